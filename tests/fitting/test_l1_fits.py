"""Fits with an L1 term. The model's columns are orthonormal, so the truth is a soft threshold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbound as jb

COLUMNS = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 4)))[0]
BASIS = COLUMNS[:, :3]
DATA = COLUMNS @ np.array([3.0, -2.0, 0.25, 0.5])
START = [1.0, 1.0, 1.0]


def model(basis, a, b, c):
    return basis @ jnp.stack([a, b, c])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_statistics_leave_out_the_term_and_what_it_switches_off(dtype):
    weights = jb.per_curve(np.array([0.0, 1.0], dtype))
    data, start = np.stack([DATA, DATA]).astype(dtype), np.ones(3, dtype)
    fit = jb.curve_fit(model, BASIS.astype(dtype), data, start, l1={"b": weights, "c": weights})
    squares, varied, rtol = np.array([0.25, 0.25 + 1 + 0.25**2]), np.array([3, 2]), 1e-3
    error = np.sqrt(squares / (12 - varied))
    assert fit.success.all()
    assert_allclose(fit.x, [[3, -2, 0.25], [3, -1, 0]], rtol)
    assert_allclose(fit.fun, squares / 2 + [0, 1], rtol)
    assert_allclose([fit.chi2, fit.to_dataframe()["chi2"]], [squares] * 2, rtol)
    assert_array_equal(fit.dof, 12 - varied)
    assert_allclose(fit.stderr, [[error[0]] * 3, [error[1], error[1], np.nan]], rtol)
    assert_allclose(fit.aic, 12 * np.log(squares / 12) + 2 * varied, rtol)
    assert not fit.active_bounds.any()


def test_the_errors_have_a_derivative_in_the_weight():
    def error(l1):
        return jb.curve_fit(model, BASIS, DATA, START, l1=l1).stderr[0]

    expected = np.sqrt((0.25 + 0.25**2 + 2) / 10)
    assert_allclose(jax.jit(jax.value_and_grad(error))(1.0), [expected, 0.2 / expected], 1e-6)


def test_a_fixed_parameter_keeps_its_term_and_a_tied_one_takes_none():
    options = {"fixed": "a", "tied": {"c": lambda p: 0 * p["b"]}}
    start = {"a": 3.0, "b": 1.0, "c": 0.0}
    solve = jax.jit(
        lambda c: jb.curve_fit(model, BASIS, DATA, start, l1={"a": 1, "b": 1, "c": c}, **options)
    )
    fit = solve(0.0)
    assert_allclose(fit.x["b"], -1, 1e-6)
    assert_allclose(fit.fun, (0.25 + 0.25**2 + 1) / 2 + 4, 1e-6)
    assert solve(1.0).status == jb.Status.INVALID_INPUT
    with pytest.raises(ValueError, match=r"l1\['c'\] must be 0 for a tied"):
        jb.curve_fit(model, BASIS, DATA, start, l1=1.0, **options)


def test_multistart_passes_named_weights_on():
    found = jb.multistart(model, BASIS, DATA, START, l1={"c": 1.0}, solver=jb.curve_fit, starts=4)
    assert found.n_minima == 1
    assert_allclose(found.best.x, [3, -2, 0], 1e-6)


@pytest.mark.parametrize("options", [{"shared": "a"}, {"intervals": 0.95}])
def test_refusals(options):
    with pytest.raises(ValueError, match="cannot be used with l1"):
        jb.curve_fit(model, BASIS, np.stack([DATA, DATA]), START, l1=1.0, **options)
