"""What the ready models predict, and how they are named and added."""

import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from random_curves import PROFILES

from jaxbound import models
from jaxbound.models import constant, gaussian, gaussian_spot, hill, polynomial, power_law, voigt

SHAPES = {
    "gaussian": {"center": 3.3, "width": 1.2},
    "lorentzian": {"center": 3.3, "width": 1.2},
    "voigt": {"center": 3.3, "width": 1.2, "lorentzian_width": 0.7},
    "exponential_decay": {"rate": 0.4},
    "logistic": {"center": 3.3, "rate": -1.5},
    "hill": {"center": 3.3, "exponent": 1.7},
    "power_law": {"exponent": 1.7},
}
SPOT = {"height": 2.0, "center_x": 1.2, "center_y": 2.5, "width_x": 0.8, "width_y": 1.4}


@pytest.mark.parametrize("kind", SHAPES)
def test_a_model_is_its_formula(kind):
    model, x = getattr(models, kind)(), np.arange(8)
    params = {"height": -2.0, **SHAPES[kind]}
    assert model.names == tuple(params)
    expected = -2 * PROFILES[kind](x, params)
    np.testing.assert_allclose(jax.jit(model)(x, params), expected, rtol=1e-13)
    single = jax.jit(model)(x, jax.tree.map(np.float32, params))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, expected, rtol=1e-5)


def test_terms_add():
    model = sum([gaussian("a_"), polynomial(2), constant("dark_")])
    assert model == gaussian("a_") + (polynomial(2) + constant("dark_"))
    assert repr(model) == "gaussian('a_') + polynomial(2) + constant('dark_')"
    assert model.names == ("a_height", "a_center", "a_width", "c0", "c1", "c2", "dark_offset")
    assert pickle.loads(pickle.dumps(model)) == model
    x = np.arange(5.0)
    expected = np.exp(-((x - 2) ** 2) / 18) + 4 + 5 * x + 6 * x**2 + 7
    params = dict(zip(model.names, range(1, 8), strict=True))
    np.testing.assert_allclose(model(list(x), params), expected)


def test_a_spot_takes_its_points_in_any_form():
    model, params = gaussian_spot() + constant(), SPOT | {"offset": 1.0}
    grid = np.mgrid[:4, :5]
    expected = 1 + 2 * PROFILES["gaussian_spot"](grid, SPOT)
    for xdata in (grid, tuple(grid), np.ogrid[:4, :5], np.moveaxis(grid, 0, -1)):
        np.testing.assert_allclose(jax.jit(model)(xdata, params), expected)
    np.testing.assert_allclose(jax.jit(model)(grid.reshape(2, -1), params), expected.ravel())


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: gaussian() + voigt(), ValueError, "called 'height'; give each term a prefix"),
        (lambda: gaussian_spot() + polynomial(1), ValueError, "a spot adds only to"),
        (lambda: gaussian() + 1, TypeError, "unsupported operand"),
        (lambda: gaussian(2.0), TypeError, r"prefix of gaussian\(\) must be a string"),
        (lambda: polynomial("a_"), TypeError, "degree must be an integer"),
        (lambda: polynomial(-1), ValueError, "degree must not be negative"),
        (lambda: gaussian()(0.0, {"height": 1}), ValueError, "lacks 'center', 'width'"),
        (lambda: gaussian()(0.0, [1, 2, 3]), TypeError, "params must be a dict"),
        (lambda: gaussian_spot()((np.ones(3), np.ones(4)), SPOT), ValueError, "np.meshgrid"),
        (lambda: gaussian_spot()(np.ones(5), SPOT), ValueError, r"must be a pair \(x, y\)"),
    ],
)
def test_mistakes_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_voigt_profile_is_accurate_down_to_either_width_being_zero(dtype):
    x = np.append(np.linspace(-8, 8, 161), np.geomspace(8, 1e12, 30)).astype(dtype)
    small = [0, 1e-12, 1e-6, 1e-3, 0.03, 0.3, 1]
    for width, lorentzian_width in [(1, s) for s in small] + [(s, 1) for s in small]:
        params = {"height": 1, "center": 0, "width": width, "lorentzian_width": lorentzian_width}
        predicted = jax.jit(voigt())(x, jax.tree.map(dtype, params))
        error = predicted - PROFILES["voigt"](x.astype(float), params)
        assert np.abs(error).max() < (1e-6 if dtype is np.float32 else 3e-14)


def test_the_voigt_profile_has_accurate_slopes_and_curvatures():
    def exact(center, width, lorentzian_width):
        def faddeeva(x):
            z = mpmath.mpc(x, lorentzian_width) / (width * mpmath.sqrt(2))
            return (mpmath.exp(-z * z) * mpmath.erfc(-1j * z)).real

        return faddeeva(1.5 - center) / faddeeva(0)

    def value(p):
        return voigt()(1.5, dict(zip(voigt().names, (1.0, *p), strict=True)))

    derivatives = jax.jit(lambda p: (jax.grad(value)(p), jnp.diag(jax.hessian(value)(p))))
    for point in [(0.2, 0.8, 0.5), (0.2, 0.8, 0.0), (0.2, 1e-5, 0.5)]:
        for order, found in enumerate(derivatives(np.array(point)), 1):
            with mpmath.workdps(40):
                expected = [
                    mpmath.diff(exact, point, tuple(n)) for n in order * np.eye(3, dtype=int)
                ]
            np.testing.assert_allclose(found, np.array(expected, float), atol=1e-10)


@pytest.mark.parametrize(
    ("model", "params", "slope_in_height"),
    [
        (hill(), {"center": 2.0, "exponent": 0.5}, 0),
        (hill(), {"center": 2.0, "exponent": -0.5}, 1),
        (power_law(), {"exponent": 0.5}, 0),
    ],
)
def test_the_slopes_are_finite_where_x_is_zero(model, params, slope_in_height):
    slopes = jax.jit(jax.grad(lambda p: model(0.0, p)))({"height": 3.0, **params})
    assert slopes == dict.fromkeys(params, 0) | {"height": slope_in_height}
