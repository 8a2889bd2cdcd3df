"""The less common forms of SciPy's fits, against SciPy or a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.sparse import csr_array, issparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jaxbound.scipy as ours

pytestmark = pytest.mark.filterwarnings("ignore:JAX cannot trace this function")

TIMES = np.linspace(0, 3, 12)
CURVE = 2 * np.exp(-TIMES) + 0.05 * np.random.default_rng(2).normal(size=12)
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def decay(t, a, b):
    return a * np.exp(-b * t)


def misfit(p):
    return decay(TIMES, *p) - CURVE


def slopes(p):
    return np.stack([decay(TIMES, 1, p[1]), -TIMES * decay(TIMES, *p)], axis=1)


def soft(z):
    rho, root = np.empty((3, z.size)), np.sqrt(1 + z)
    rho[:] = 2 * (root - 1), 1 / root, -0.5 / root**3
    return rho


def soft_in_jax(z):
    return jnp.stack([2 * ((1 + z) ** 0.5 - 1), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5])


@pytest.mark.parametrize("options", [{}, {"sigma": 0.1}, {"nan_policy": "omit"}])
def test_a_scalar_ydata_counts_for_every_point(options):
    params, cov = ours.curve_fit(lambda t, a, b: decay(t, a, b) - CURVE, TIMES, 0, **options)
    expected = scipy.optimize.curve_fit(decay, TIMES, CURVE, **TIGHT)
    np.testing.assert_allclose(params, expected[0], rtol=1e-6)
    np.testing.assert_allclose(cov, expected[1], rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "xdata", "truth"),
    [
        (lambda x, half, n: 1 / (1 + (x / half) ** n), np.arange(12.0), [3, 0.7]),
        (lambda k, a, b: a * 1e-12 * k**4 + b, np.arange(300, 1500, 100, np.int32), [2, 1]),
    ],
)
def test_a_zero_dose_and_integers_that_would_wrap(model, xdata, truth):
    ydata = model(xdata.astype(float), *truth) + 0.01 * np.sin(7 * TIMES)
    params, cov = ours.curve_fit(model, xdata, ydata)
    expected = scipy.optimize.curve_fit(model, xdata, ydata, **TIGHT)
    np.testing.assert_allclose(params, expected[0], rtol=1e-6)
    np.testing.assert_allclose(cov, expected[1], rtol=1e-5)


def test_more_parameters_than_points():
    for ydata in ([1.0], 1.0):
        with pytest.raises(TypeError, match="2 parameters, but only 1 data"):
            ours.curve_fit(decay, [1.0], ydata)
    with pytest.raises(ValueError, match="as many residuals as variables"):
        ours.least_squares(np.sum, [1, 1], method="lm")
    with pytest.warns(ours.OptimizeWarning, match="Covariance"):
        params, cov = ours.curve_fit(decay, [1.0], [1.0], method="trf")
    assert decay(1, *params) == pytest.approx(1)
    assert np.isinf(cov).all()


def test_full_output_holds_the_factors_of_the_jacobian():
    params, _, info, _, _ = ours.curve_fit(decay, TIMES, CURVE, full_output=True)
    r, pivoted = np.triu(info["fjac"].T[:2]), slopes(params)[:, info["ipvt"]]
    assert info["fjac"].shape == (2, 12)
    np.testing.assert_allclose(r.T @ r, pivoted.T @ pivoted, rtol=1e-7)
    np.testing.assert_allclose(r.T @ info["qtf"], pivoted.T @ info["fvec"], atol=1e-8)


@pytest.mark.parametrize("jac", [None, lambda t, a, b: np.stack([t * 1j, t**0], axis=1)])
def test_a_complex_point_counts_as_two(jac):
    data = 2j * TIMES + 1 + CURVE * (0.1 - 0.2j)
    params, cov = ours.curve_fit(lambda t, a, b: a * 1j * t + b, TIMES, data, jac=jac)
    expected = [TIMES @ data.imag / (TIMES @ TIMES), data.real.mean()]
    variance = np.sum(np.abs(expected[0] * 1j * TIMES + expected[1] - data) ** 2) / (24 - 2)
    np.testing.assert_allclose(params, expected, rtol=1e-7)
    np.testing.assert_allclose(cov, np.diag(variance / [TIMES @ TIMES, 12]), atol=1e-10)


@pytest.mark.parametrize("limit", [1, 2, None])
def test_every_call_is_counted_and_none_is_repeated(limit):
    values, jacobians = [], []
    found = ours.least_squares(
        lambda p: values.append(tuple(p)) or misfit(p),
        [1, 3],
        lambda p: jacobians.append(tuple(p)) or slopes(p),
        max_nfev=limit,
        callback=lambda intermediate_result: None,
    )
    assert found.nfev == len(values) == len(set(values)) == (limit or found.nfev)
    assert found.njev == len(jacobians) == len(set(jacobians))
    np.testing.assert_array_equal(found.fun, misfit(found.x))
    np.testing.assert_array_equal(found.jac, slopes(found.x))


def test_functions_may_reuse_their_buffers():
    vector, matrix = np.empty(12), np.empty((12, 2))
    found = ours.least_squares(
        lambda p: np.positive(misfit(p), out=vector),
        [1, 3],
        lambda p: np.positive(slopes(p), out=matrix),
    )
    np.testing.assert_array_equal(found.fun, misfit(found.x))
    np.testing.assert_array_equal(found.jac, slopes(found.x))


@pytest.mark.parametrize("loss", ["linear", soft])
def test_the_jacobian_comes_back_in_the_form_given(loss):
    call = {"fun": misfit, "x0": [1, 1], "loss": loss, "f_scale": 0.05}
    expected = scipy.optimize.least_squares(**call, jac=slopes, **TIGHT).jac
    sparse = ours.least_squares(**call, jac=lambda p: csr_array(slopes(p))).jac
    operator = ours.least_squares(**call, jac=lambda p: aslinearoperator(slopes(p))).jac
    assert issparse(sparse)
    assert isinstance(operator, LinearOperator)
    np.testing.assert_allclose([sparse.toarray(), operator @ np.eye(2)], [expected] * 2, atol=1e-6)


def test_jac_sparsity_gives_a_sparse_jacobian():
    with pytest.warns(ours.OptimizeWarning, match="jac_sparsity"):
        found = ours.least_squares(misfit, [1, 1], jac_sparsity=csr_array(np.ones((12, 2))))
    np.testing.assert_allclose(found.jac.toarray(), slopes(found.x), atol=1e-8)


@pytest.mark.parametrize(("loss", "scale"), [(soft, 0.05), (soft, 1e4), (soft_in_jax, 0.05)])
def test_a_function_as_loss(loss, scale):
    call = {"fun": misfit, "x0": [1, 1], "jac": slopes, "f_scale": scale}
    found = ours.least_squares(**call, loss=loss)
    named = "soft_l1" if scale < 1 else "linear"
    expected = scipy.optimize.least_squares(**call, loss=named, **TIGHT)
    assert found.success
    for field in ("x", "cost", "fun", "jac", "grad"):
        np.testing.assert_allclose(found[field], expected[field], atol=1e-6, err_msg=field)


def test_each_numpy_loss_is_the_one_that_runs():
    call = {"fun": misfit, "x0": [1, 1], "jac": slopes, "f_scale": 0.05}
    once, twice = (ours.least_squares(**call, loss=lambda z, k=k: k * soft(z)) for k in (1, 2))
    assert twice.cost == pytest.approx(2 * once.cost)


@pytest.mark.filterwarnings("ignore:Unknown solver options")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": np.sqrt}, r"loss must return shape \(3, 12\)"),
        ({"loss": "huber", "f_scale": 0}, "f_scale must be positive"),
        ({"x_scale": "auto"}, "x_scale must be 'jac'"),
        ({"x_scale": -1}, "x_scale must be positive"),
        ({"tr_solver": "best"}, "tr_solver must be"),
        ({"max_nfev": 0}, "max_nfev must be positive"),
        ({"jac_sparsity": np.ones((2, 12))}, r"jac_sparsity must have shape \(12, 2\)"),
        ({"jac": lambda p: slopes(p).T}, r"jac returns must have shape \(12, 2\)"),
        ({"jac": lambda p: slopes(p) * np.nan}, "Jacobian or the loss is not finite"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ours.least_squares(misfit, [1, 1], **options)
