"""`least_squares` and `curve_fit` against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal
from problems import DECAY_BOX, DECAY_START, DECAY_TIMES, decay, decay_counts

import jaxbound as jb

COUNTS = decay_counts()
SIGMA = np.sqrt(COUNTS)
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
QUADRATIC = np.vander(DECAY_TIMES, 3)


def decay_in_numpy(times, amplitude, rate, baseline):
    return amplitude * np.exp(-rate * times) + baseline


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_robust_losses_agree_with_scipy(loss):
    spiked, start = COUNTS + 150 * (DECAY_TIMES == 5), [200, 0.4, 15]
    upper = [1000, 5, 18]
    result = jb.least_squares(
        lambda p, y: decay(DECAY_TIMES, p) - y,
        start,
        (spiked,),
        upper=upper,
        loss=loss,
        loss_scale=10,
    )
    expected = scipy.optimize.least_squares(
        lambda p: decay_in_numpy(DECAY_TIMES, *p) - spiked,
        start,
        bounds=(-np.inf, upper),
        loss=loss,
        f_scale=10,
        **TIGHT,
    )
    assert result.success
    assert_allclose(result.x, expected.x, rtol=1e-5)
    assert_allclose(result.fun, expected.cost, rtol=1e-10)
    assert_array_equal(result.active_bounds, expected.active_mask)


def test_many_variables_and_a_tree_of_residuals_in_reverse_mode():
    rng = np.random.default_rng(0)
    matrix, target = rng.normal(size=(20, 10)), rng.normal(size=20)

    def residual(x):
        misfit = matrix @ x - target
        return {"head": misfit[:4].reshape(2, 2), "tail": misfit[4:]}

    result = jb.least_squares(residual, np.ones(10), lower=0, jac="vjp")
    expected, _ = scipy.optimize.nnls(matrix, target)
    assert result.success
    assert_allclose(result.x, expected, atol=1e-7)
    assert_array_equal(result.x == 0, expected == 0)


def test_supplied_jacobian_with_aux_and_parameters_by_name():
    def line(times, p):
        return p["slope"] * times + p["intercept"], 2 * p["slope"]

    def jacobian(times, p):
        return {"slope": times, "intercept": jnp.ones_like(times)}

    start = {"slope": 0, "intercept": 0}
    fit = jb.curve_fit(line, DECAY_TIMES, COUNTS, start, jac=jacobian, has_aux=True)
    (slope, intercept), cov = np.polyfit(DECAY_TIMES, COUNTS, 1, cov=True)
    assert_allclose([fit.x["slope"], fit.x["intercept"], fit.aux], [slope, intercept, 2 * slope])
    assert_allclose(fit.cov, cov[::-1, ::-1])
    assert_allclose(fit.stderr["slope"], cov[0, 0] ** 0.5)


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_weighted_masked_fit_agrees_with_scipy(absolute_sigma):
    used = DECAY_TIMES != 3
    ydata, sigma = np.where(used, COUNTS, np.nan), np.where(used, SIGMA, 0)
    options = {"sigma": sigma, "absolute_sigma": absolute_sigma, "mask": used}
    fit = jb.curve_fit(decay, DECAY_TIMES, ydata, DECAY_START, **DECAY_BOX, **options)
    x, cov = scipy.optimize.curve_fit(
        decay_in_numpy,
        DECAY_TIMES[used],
        COUNTS[used],
        DECAY_START,
        SIGMA[used],
        absolute_sigma,
        **TIGHT,
    )
    assert fit.success
    assert fit.dof == 8
    assert_allclose(fit.x, x, rtol=1e-6)
    assert_allclose(fit.cov, cov, rtol=1e-4)
    assert_allclose(fit.stderr, np.diag(cov) ** 0.5, rtol=1e-4)
    misfit = (decay_in_numpy(DECAY_TIMES, *x) - COUNTS) / SIGMA
    assert_allclose(fit.residual, used * misfit, atol=1e-5)
    assert "stderr: [" in repr(fit)


def linear_fit(design, ydata=COUNTS, upper=1e6):
    return jb.curve_fit(jnp.matmul, design, ydata, np.zeros(3), upper=upper)


def ordinary_least_squares(design, ydata):
    """The solution and its standard errors."""
    x, (squares,), *_ = np.linalg.lstsq(design, ydata)
    variance = squares / (len(ydata) - len(x))
    return x, np.sqrt(variance) * np.linalg.norm(np.linalg.pinv(design), axis=1)


def test_an_ill_conditioned_fit_keeps_its_digits():
    design = np.vander(DECAY_TIMES + 2000, 3)
    fit = linear_fit(design, upper=1e12)
    x, stderr = ordinary_least_squares(design / design[0], COUNTS)
    assert fit.success
    assert_allclose(fit.x * design[0], x, rtol=1e-6)
    assert_allclose(fit.stderr * design[0], stderr, rtol=1e-6)


def test_errors_are_conditional_on_a_parameter_at_its_bound():
    fit = linear_fit(QUADRATIC, upper=[1e6, 1e6, 150])
    x, stderr = ordinary_least_squares(QUADRATIC[:, :2], COUNTS - 150)
    assert_allclose(fit.x, [*x, 150], rtol=1e-7)
    assert_allclose(fit.stderr, [*stderr, np.nan], rtol=1e-7)
    assert fit.dof == 10


def test_undetermined_parameters_have_infinite_errors():
    x, stderr = ordinary_least_squares(QUADRATIC[:, 1:], COUNTS)
    idle, twins = linear_fit(QUADRATIC * [0, 1, 1]), linear_fit(QUADRATIC[:, [1, 1, 2]])
    assert idle.success
    assert twins.success
    assert_allclose(idle.x, [0, *x], rtol=1e-7)
    assert_allclose(idle.stderr, [np.inf, *stderr], rtol=1e-7)
    assert_allclose(twins.stderr, [np.inf, np.inf, stderr[1]], rtol=1e-7)


def test_an_exact_fit_succeeds():
    fit = linear_fit(QUADRATIC, QUADRATIC @ [0.1, 0, 0.3])
    assert fit.success
    assert_allclose(fit.x, [0.1, 0, 0.3], atol=1e-8)


@pytest.fixture(scope="module")
def fit_rate():
    """The mean count is proportional to the exposure, so the likelihood has a closed form."""
    exposure = DECAY_TIMES + 1
    return jax.jit(lambda y: jb.curve_fit(jnp.multiply, exposure, y, 1.0, lower=0, loss="poisson"))


def test_poisson_fit_is_the_maximum_likelihood(fit_rate):
    counts, exposure = np.array([0, 0, 1, 0, 3, 1, 0, 2, 5, 2, 4, 3.0]), DECAY_TIMES + 1
    fit, rate = fit_rate(counts), counts.sum() / exposure.sum()
    assert fit.success
    assert_allclose(fit.x, rate, rtol=1e-7)
    assert_allclose(fit.stderr, np.sqrt(rate / exposure.sum()), rtol=1e-7)
    assert_allclose(fit.fun, scipy.special.kl_div(counts, rate * exposure).sum())


def test_poisson_fit_of_negative_counts(fit_rate):
    assert fit_rate(-COUNTS).status == jb.Status.INVALID_INPUT
