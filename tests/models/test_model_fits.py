"""Fits with no start. Most share one compilation: 128 points, in float32."""

import jax
import lmfit
import numpy as np
import pytest
from random_curves import CASES, DECADES, EVEN, POINTS, PROFILES, SCATTERED, draw

import jaxbound as jb
from jaxbound.models import constant, exponential_decay, gaussian, gaussian_spot, polynomial

COUNT = 400
PEAK = gaussian() + constant()


def fit_single(model, x, y, p0=None):
    with jax.enable_x64(False), jb.engine("kernel"):
        fit = jb.curve_fit(model, x, y, p0, mask=np.isfinite(y))
        return jax.tree.map(np.asarray, fit)


def share_found(fit, noise):
    """A wrong minimum costs more than the truth does."""
    return np.mean(fit.success & (fit.fun <= np.nansum(noise.reshape(COUNT, -1) ** 2, axis=1) / 2))


def bump(center, width):
    return PROFILES["gaussian"](EVEN, {"center": center, "width": width})


@pytest.mark.parametrize(
    "case",
    [
        "gaussian+line",
        "voigt+constant",
        "spot+constant",
        "logistic",
        "hill+constant",
        "power_law",
        "2decays",
        "gaussian+decay+constant",
    ],
)
def test_a_model_finds_its_curves(case):
    model, x, y, _, noise = draw(*CASES[case], COUNT)
    assert share_found(fit_single(model, x, y), noise) >= 0.98


@pytest.mark.parametrize(
    ("x", "x_unit", "x_origin", "y_unit", "y_origin"),
    [
        (EVEN, 1, 0, 1, 0),
        (EVEN[::-1], 1e-9, 0, 1e-9, 0),
        (SCATTERED, 1e9, 0, 1e-9, 0),
        (np.random.default_rng(0).permutation(DECADES), 1e9, 0, 1e9, 0),
        (EVEN, 300, -4000, 1, 1e4),
    ],
)
def test_a_peak_is_found_wherever_it_lies(x, x_unit, x_origin, y_unit, y_origin):
    curves = draw(["gaussian"], 0, x, COUNT)
    fit = fit_single(PEAK, x * x_unit + x_origin, curves.y * y_unit + y_origin)
    assert share_found(fit, curves.noise * y_unit) >= 0.99


def test_a_weak_wide_peak_is_preferred_to_a_taller_spike():
    rng = np.random.default_rng(0)
    centers = rng.uniform(0.1, 0.9, (COUNT, 1))
    noise = rng.normal(size=(COUNT, POINTS))
    noise[np.arange(COUNT), rng.integers(POINTS, size=COUNT)] = 6
    assert share_found(fit_single(PEAK, EVEN, 3 * bump(centers, 0.08) + noise), noise) >= 0.99


def test_unused_points_and_bad_curves_do_no_harm():
    _, x, y, _, noise = draw(*CASES["gaussian+constant"], COUNT)
    unused = np.random.default_rng(0).uniform(size=y.shape) < 0.2
    unused[:, 0] = unused[0] = True
    y[1] = 7
    x, y, noise = np.append(np.nan, x[1:]), np.where(unused, np.nan, y), noise * ~unused
    fit = fit_single(PEAK, x, y)
    assert fit.status[0] == jb.Status.INVALID_INPUT
    assert fit.fun[1] < 1e-8
    assert share_found(fit, noise) >= 0.98


def test_like_terms_come_in_order_or_where_they_were_put():
    model, x, y, _, noise = draw(*CASES["2gaussians+constant"], COUNT)
    fit = fit_single(model, x, y)
    assert share_found(fit, noise) >= 0.99
    assert np.mean(fit.x["a_center"] < fit.x["b_center"]) >= 0.99

    y = 50 * bump(0.2, 0.04) + 20 * bump(0.7, 0.08) + noise
    fit = fit_single(model, x, y, {"a_center": 0.65})
    np.testing.assert_allclose(fit.x["a_center"], 0.7, atol=0.01)
    np.testing.assert_allclose(fit.x["b_center"], 0.2, atol=0.01)


def test_the_axes_of_a_square_image_are_questioned():
    axes = np.arange(7), np.arange(7)
    with pytest.warns(UserWarning, match="if it holds the axes of an image"):
        jb.curve_fit(gaussian_spot(), axes, np.ones((7, 7)))


def start_for(model, x, y, **given):
    return model._guess(x, y, np.isfinite(y), given)


@pytest.mark.parametrize(
    ("given", "center"), [({}, 0.2), ({"height": -1.0}, 0.5), ({"center": 0.79}, 0.8)]
)
def test_a_given_start_chooses_the_feature(given, center):
    y = 9 * bump(0.2, 0.02) - 5 * bump(0.5, 0.02) + 4 * bump(0.8, 0.02)
    start = start_for(PEAK, EVEN, y, **given)
    assert {name: start[name] for name in given} == given
    assert start["center"] == pytest.approx(center, abs=0.011)
    assert start["width"] == pytest.approx(0.02, rel=0.3)


def test_a_start_follows_the_units_and_lies_within_the_bounds():
    model = polynomial(1) + gaussian("peak_") + exponential_decay("decay_")
    noise = np.random.default_rng(0).normal(0, 0.02, POINTS)
    y = 1 + 2 * EVEN + 5 * bump(0.6, 0.05) + 8 * np.exp(-9 * EVEN) + noise
    plain = np.array([*start_for(model, EVEN, y).values()])
    np.testing.assert_allclose(plain, [1, 2, 5, 0.6, 0.05, 8, 9], rtol=0.1)
    for across, up in [(1e-9, 1e9), (1e9, 1e-9)]:
        start = start_for(model, across * EVEN, up * y)
        units = up, up / across, up, across, across, up, 1 / across
        np.testing.assert_allclose(np.array([*start.values()]) / units, plain, rtol=1e-6)
        limits = model._limits(across * EVEN, float, False)
        assert all(limits[name][0] < value < limits[name][1] for name, value in start.items())
    for hopeless in (np.nan, np.inf, 0.0):
        assert np.isfinite([*start_for(model, EVEN, np.full(POINTS, hopeless)).values()]).all()


def test_a_peak_may_have_its_centre_beyond_the_data():
    centers = [-0.1, 1.1]
    fit = fit_single(PEAK, EVEN, np.stack([1 + 5 * bump(center, 0.2) for center in centers]))
    assert fit.success.all()
    np.testing.assert_allclose(fit.x["center"], centers, atol=1e-3)


def test_a_polynomial_starts_at_its_answer():
    x = np.linspace(40, 70, POINTS)
    y = np.random.default_rng(0).normal(np.sin(x / 9))
    start = start_for(constant() + polynomial(3), x, y, offset=2.0)
    expected = np.polynomial.polynomial.polyfit(x, y, 3) - [2, 0, 0, 0]
    np.testing.assert_allclose([start[f"c{k}"] for k in range(4)], expected, rtol=1e-7)


def test_a_fit_agrees_with_lmfit_and_has_its_derivative():
    y = np.random.default_rng(0).normal(3 + 5 * bump(0.4, 0.07), 0.2)
    theirs = lmfit.models.GaussianModel() + lmfit.models.ConstantModel()

    def reference(y):
        return theirs.fit(y, x=EVEN, amplitude=1, center=0.4, sigma=0.07, c=3).params

    def center(y):
        fit = jb.curve_fit(PEAK, EVEN, y)
        return fit.x["center"], fit.x

    slopes, found = jax.jit(jax.grad(center, has_aux=True))(y)
    expected = [reference(y)[name].value for name in ("height", "center", "sigma", "c")]
    np.testing.assert_allclose([found[name] for name in PEAK.names], expected, rtol=1e-5)
    nudge = 0.1 * bump(0.45, 0.03)
    change = reference(y + nudge)["center"].value - reference(y - nudge)["center"].value
    assert slopes @ nudge == pytest.approx(change / 2, rel=0.01)
