"""The named losses, and a function as the loss of `least_squares`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxbound as jb
from jaxbound._evaluate.losses import LOSSES

POINTS = np.array([0.9, 1.0, 1.05, 1.2, 1.3, 7.0])


@pytest.mark.parametrize(
    ("name", "rho"),
    [
        ("huber", lambda z: np.where(z.real <= 1, z, 2 * np.sqrt(z) - 1)),
        ("soft_l1", lambda z: 2 * (np.sqrt(1 + z) - 1)),
        ("cauchy", lambda z: np.log(1 + z)),
        ("arctan", np.arctan),
    ],
)
def test_a_named_loss_has_scipys_formula_and_its_derivative(name, rho):
    residual = POINTS - 1.1
    z = (residual / 0.15) ** 2
    terms, first = jax.jit(LOSSES[name])(residual, 0.15), rho(z + 1e-20j).imag / 1e-20
    np.testing.assert_allclose(terms.cost, 0.15**2 * rho(z) / 2, rtol=1e-12)
    np.testing.assert_allclose(terms.slope, first * residual, rtol=1e-12)
    np.testing.assert_allclose(terms.weight, np.sqrt(first), rtol=1e-12)


def power(exponent):
    """ρ = ((1 + z)^exponent − 1) / exponent: robust below 1, and the opposite above."""

    def rho(z):
        t = 1 + z
        return (
            (t**exponent - 1) / exponent,
            t ** (exponent - 1),
            (exponent - 1) * t ** (exponent - 2),
        )

    return rho


def locate(exponent, scale):
    return jb.least_squares(lambda x: x - POINTS, 1.0, loss=power(exponent), loss_scale=scale)


def true_location(exponent, scale):
    def slope(x):
        return np.sum((x - POINTS) * (1 + ((x - POINTS) / scale) ** 2) ** (exponent - 1))

    return scipy.optimize.brentq(slope, 0.5, 6, xtol=1e-14)


def test_the_minimum_and_the_cost_are_those_of_the_function():
    exponents = np.array([0.4, 1, 3])
    results = jax.vmap(locate, (0, None))(exponents, 0.5)
    assert results.success.all()
    for exponent, x, cost in zip(exponents, results.x, results.fun, strict=True):
        truth = true_location(exponent, 0.5)
        assert x == pytest.approx(truth, rel=1e-7)
        rho = power(exponent)(((truth - POINTS) / 0.5) ** 2)[0]
        assert cost == pytest.approx(0.5**2 * rho.sum() / 2, rel=1e-10)


def test_the_solution_has_derivatives_by_the_scale_and_by_what_the_loss_closes_over():
    found = jax.grad(lambda p: locate(*p).x)(jnp.array([0.4, 0.5]))
    at, steps = np.array([0.4, 0.5]), 1e-5 * np.eye(2)
    expected = [(true_location(*at + h) - true_location(*at - h)) / 2e-5 for h in steps]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("loss", "error", "message"),
    [
        (jnp.log1p, ValueError, r"loss must return shape \(3, 6\)"),
        (lambda z: np.stack([z, z, z]), TypeError, "Write loss with jax.numpy"),
    ],
)
def test_a_wrong_function_is_named(loss, error, message):
    with pytest.raises(error, match=message):
        jb.least_squares(lambda x: x - POINTS, 1.0, loss=loss)


def test_curve_fit_does_not_take_scipys_form():
    with pytest.raises(TypeError, match="use least_squares"):
        jb.curve_fit(jnp.multiply, POINTS, POINTS, 1.0, loss=power(0.5))
