"""Correlated noise, likelihoods and `likelihood_fit`, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from jax.scipy import stats
from named_decay import NOISE, TIGHT, TIMES, TRUTH, curves, decay, in_numpy
from numpy.testing import assert_allclose, assert_array_equal

import jaxbound as jb
from jaxbound._evaluate.likelihoods import least_rician_cost, rician

YDATA, START = curves(), np.array([1, 1, 0.1])
COVARIANCE = NOISE**2 * 0.3 ** np.abs(TIMES[:, None] - TIMES[None])
USED = TIMES[3] != TIMES
DTYPES = pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-5), ("float32", 3e-3)])


def least(cost, start):
    options = {"xatol": 1e-10, "fatol": 1e-13, "maxfev": 10_000}
    return scipy.optimize.minimize(cost, start, method="Nelder-Mead", options=options)


def errors_by_curvature(x, costs, used=slice(None), h=1e-4):
    """From each point's second derivative, without the model's own."""
    prediction = in_numpy(TIMES, *x)
    curvature = (costs(prediction + h) - 2 * costs(prediction) + costs(prediction - h)) / h**2
    jacobian = scipy.optimize.approx_fprime(x, lambda x: in_numpy(TIMES, *x))[used]
    return np.sqrt(np.diag(np.linalg.inv(jacobian.T * curvature[used] @ jacobian)))


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_correlated_noise_with_a_masked_point_agrees_with_scipy(absolute_sigma):
    matrix = np.where(USED[:, None] & USED[None], COVARIANCE, np.nan)
    options = {"covariance": matrix, "absolute_sigma": absolute_sigma, "mask": USED}
    fit = jb.curve_fit(decay, TIMES, np.where(USED, YDATA, np.nan), START, **options)
    block = COVARIANCE[USED][:, USED]
    x, cov = scipy.optimize.curve_fit(
        in_numpy, TIMES[USED], YDATA[USED], START, block, absolute_sigma, **TIGHT
    )
    assert fit.success
    assert fit.dof == 16
    assert_allclose(fit.x, x, rtol=1e-5)
    assert_allclose(fit.cov, cov, rtol=1e-4)


def test_each_curve_may_have_its_own_covariance_and_a_bad_one_its_own_status():
    matrices = jb.per_curve(np.stack([COVARIANCE, -COVARIANCE, np.tril(COVARIANCE)]))
    with jb.engine("kernel"):
        fit = jb.curve_fit(decay, TIMES, curves(3), START.astype("float32"), covariance=matrices)
    assert_array_equal(fit.status, [jb.Status.CONVERGED] + [jb.Status.INVALID_INPUT] * 2)
    x, _ = scipy.optimize.curve_fit(in_numpy, TIMES, YDATA, START, COVARIANCE, **TIGHT)
    assert_allclose(fit.x[0], x, atol=1e-3)


def test_a_bad_covariance_spoils_no_gradient():
    def error(scale):
        matrices = jb.per_curve(scale**2 * np.stack([np.eye(4), np.zeros((4, 4))]))
        options = {"covariance": matrices, "absolute_sigma": True}
        return jb.curve_fit(jnp.multiply, np.ones(4), np.eye(4)[:2], 1.0, **options).stderr[0]

    assert_allclose(jax.jit(jax.grad(error))(3.0), 0.5)


@DTYPES
def test_rician_fit_is_the_maximum_likelihood(dtype, rtol):
    imaginary = np.random.default_rng(1).normal(0, NOISE, TIMES.size)
    magnitudes = np.hypot(YDATA + 0.05, imaginary)

    def costs(signal):
        return -scipy.stats.rice.logpdf(magnitudes, np.abs(signal) / NOISE, scale=NOISE)

    both = np.stack([magnitudes, -magnitudes])
    fit = jb.curve_fit(decay, TIMES, both, START.astype(dtype), sigma=NOISE, loss="rician", lower=0)
    expected = least(lambda x: costs(in_numpy(TIMES, *x)).sum(), list(TRUTH.values()))
    assert_array_equal(fit.status, [jb.Status.CONVERGED, jb.Status.INVALID_INPUT])
    assert_allclose(fit.x[0], expected.x, rtol=rtol)
    assert_allclose(fit.stderr[0], errors_by_curvature(expected.x, costs), rtol=max(rtol, 1e-4))
    saturated = np.min([costs(np.full(20, signal)) for signal in np.linspace(0, 3, 3001)], axis=0)
    assert_allclose(fit.chi2[0], 2 * (expected.fun - saturated.sum()), rtol=2e-3)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_rician_terms_keep_their_digits_at_any_ratio_of_signal_to_noise(dtype):
    signals = np.array([0, 1e-3, 0.5, 2, 3.7, 4, 19, 21, 300, 1e4], dtype)
    magnitudes = signals + 0.5
    terms, eps = rician(jnp.asarray(signals), jnp.asarray(magnitudes), None), np.finfo(dtype).eps
    with mpmath.workdps(40):
        for k, (signal, y) in enumerate(zip(signals.tolist(), magnitudes.tolist(), strict=True)):

            def cost(v, y=y):
                return (v**2 + mpmath.mpf(y) ** 2) / 2 - mpmath.log(mpmath.besseli(0, v * y))

            expected = [float(mpmath.diff(cost, mpmath.mpf(signal), order)) for order in range(3)]
            found = terms.cost[k], terms.slope[k], terms.curvature[k]
            assert_allclose(found, expected, atol=30 * eps ** (5 / 6))
    assert np.all(terms.cost >= least_rician_cost(jnp.asarray(magnitudes)) - 1e-3)


@DTYPES
def test_a_negative_log_likelihood_of_the_users(dtype, rtol):
    """Its sum is negative, and its curvature too at the outlier."""
    ydata = np.where(USED, YDATA + 3 * (TIMES[8] == TIMES), np.nan)

    def costs(prediction):
        return -scipy.stats.t.logpdf(ydata, 4, prediction, NOISE)

    def loss(prediction, observed):
        return -stats.t.logpdf(observed, 4, prediction, NOISE) - 1

    fit = jb.curve_fit(decay, TIMES, ydata, np.array([9, 3, 2], dtype), loss=loss, mask=USED)
    expected = least(lambda x: costs(in_numpy(TIMES, *x))[USED].sum(), list(TRUTH.values()))
    assert fit.success
    assert_allclose(fit.x, expected.x, rtol=rtol, atol=rtol / 10)
    assert_allclose([fit.fun, fit.aic], [expected.fun - 19, 2 * (expected.fun - 19) + 6], rtol=rtol)
    assert_allclose(fit.stderr, errors_by_curvature(expected.x, costs, USED), rtol=max(rtol, 1e-4))
    assert "-2 log L" in fit.report()
    assert "chi2" not in fit.report()


def test_a_loss_need_not_be_least_at_the_observation_and_has_a_derivative():
    """The model gives the logarithm of a Poisson rate, whose estimate is that of the mean."""
    counts = np.array([0, 3, 1, 4.0])

    def fit(exposure):
        def loss(log_rate, counts):
            return exposure * jnp.exp(log_rate) - counts * log_rate

        found = jb.curve_fit(lambda x, p: x * 0 + p, counts, counts, 5.0, loss=loss)
        return jnp.stack([found.x, found.stderr])

    values, slopes = jax.jit(lambda e: jax.jvp(fit, (e,), (1.0,)))(0.5)
    assert_allclose(values, [np.log(4), 8**-0.5])
    assert_allclose(slopes, [-2, 0], atol=1e-7)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"covariance": COVARIANCE, "sigma": 1}, ValueError, "only one"),
        ({"covariance": COVARIANCE[1:]}, ValueError, r"must have shape \(20, 20\)"),
        ({"covariance": np.triu(COVARIANCE)}, ValueError, "symmetric"),
        ({"covariance": np.ones((20, 20))}, ValueError, "positive definite"),
        ({"covariance": COVARIANCE, "loss": "poisson"}, ValueError, "points are independent"),
        ({"sigma": COVARIANCE}, ValueError, "pass it as covariance="),
        ({"loss": "rician"}, ValueError, "needs sigma"),
        ({"loss": "rician", "sigma": 1, "ydata": -abs(YDATA)}, ValueError, "must not be negative"),
        ({"loss": "rician", "sigma": 1, "loss_scale": 2}, ValueError, "no effect"),
        ({"loss": jnp.subtract, "sigma": 1}, ValueError, "the function sets the variance"),
        ({"loss": lambda p, y: jnp.sum(p - y)}, ValueError, "each point's .* likelihood_fit"),
    ],
)
def test_bad_noise_is_named(options, kind, message):
    with pytest.raises(kind, match=message):
        jb.curve_fit(**{"model": decay, "xdata": TIMES, "ydata": YDATA, "p0": START} | options)


SAMPLES = np.random.default_rng(0).normal(1, 2, (3, 50))


def normal_cost(p, samples):
    return -jnp.sum(stats.norm.logpdf(samples, p["mean"], p["width"]))


@DTYPES
def test_a_batch_of_unbinned_likelihoods(dtype, rtol):
    start = {"mean": np.zeros((), dtype), "width": np.ones((), dtype)}
    samples = np.vstack([SAMPLES, np.full(50, np.nan)]).astype(dtype)
    with jb.engine("kernel"):
        fit = jax.vmap(lambda s: jb.likelihood_fit(normal_cost, start, (s,), lower={"width": 0}))(
            samples
        )
    assert_array_equal(fit.success, [True, True, True, False])
    width = SAMPLES.std(axis=1)
    assert_allclose(fit.x["mean"][:3], SAMPLES.mean(axis=1), rtol=rtol)
    assert_allclose(fit.stderr["mean"][:3], width / 50**0.5, rtol=rtol)
    assert_allclose(fit.stderr["width"][:3], width / 100**0.5, rtol=rtol)
    assert np.isnan(fit.cov[3]).all()


def test_the_error_of_a_likelihood_has_a_derivative():
    def error(mean):
        start = {"mean": mean, "width": 1.0}
        return jb.likelihood_fit(normal_cost, start, (SAMPLES[0],), fixed="mean").stderr["width"]

    gaps = 0.5 - SAMPLES[0]
    assert_allclose(
        jax.jit(jax.grad(error))(0.5), gaps.mean() / np.mean(gaps**2) ** 0.5 / 10, rtol=1e-6
    )


def test_errors_and_intervals_on_a_simplex_are_the_multinomial_ones():
    """The Hessian is indefinite across the simplex. One share is fixed twice, and one is empty."""
    counts, rest = np.array([10, 30, 20, 0, 7.0]), 0.9

    seen = counts > 0

    def cost(shares):
        return -counts[seen] @ jnp.log(shares[seen]) - 500 * (shares.sum() - 1) ** 2

    total = jb.LinearConstraint([np.ones(5), np.eye(5)[4]], [1, 0.1], [1, 0.1])
    options = {"fixed": "x[4]", "lower": 0, "constraints": total, "intervals": 0.95}
    fit = jb.likelihood_fit(cost, np.full(5, 0.1), **options)
    shares = counts[:3] / 60
    assert fit.success
    assert_allclose(fit.x, [*rest * shares, 0, 0.1], atol=1e-7)
    assert_allclose(
        fit.cov[:3, :3], rest**2 * (np.diag(shares) - np.outer(shares, shares)) / 60, rtol=1e-5
    )
    assert_array_equal(fit.stderr[3:], [np.nan, 0])
    assert_allclose(fit.aic, 2 * fit.fun + 6)
    for ends in fit.interval:
        found = np.asarray(ends[:3]) / rest
        rise = 60 * (
            scipy.special.rel_entr(shares, found) + scipy.special.rel_entr(1 - shares, 1 - found)
        )
        assert_allclose(rise, scipy.stats.chi2.ppf(0.95, 1) / 2, rtol=1e-3)
    assert_allclose(np.array(fit.interval)[:, 3] / rest, [0, -np.expm1(-1.92073 / 60)], rtol=1e-3)


def test_a_likelihood_must_be_differentiable_and_is_mapped_by_vmap():
    with pytest.raises(TypeError, match="cannot be a black box"):
        jb.likelihood_fit(jb.black_box(np.sum), [1.0])
    with pytest.raises(TypeError, match=r"with jax\.vmap"):
        jb.likelihood_fit(normal_cost, {"mean": 0, "width": 1}, (jb.per_curve(SAMPLES),))
