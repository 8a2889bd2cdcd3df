"""Calls that people make every day, and the cause that is given when one stalls."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxbound as jb


def peak(t, p, xp=jnp):
    return p[0] * xp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]


def polynomial(t, p):
    return jnp.polyval(p, t)


def noisy(values, noise):
    return np.random.default_rng(0).normal(values, noise)


def test_the_rounding_of_a_narrow_line_s_centre_excuses_no_other_parameter():
    t, real = np.linspace(6560, 6566, 121, dtype=np.float32), [1000, 6562.8, 0.3, 20]
    y = noisy(peak(t.astype(float), real, np), 1).astype(np.float32)
    fit = jb.curve_fit(peak, t, y, np.float32([800, 6562.7, 0.4, 10]))
    truth = scipy.optimize.least_squares(lambda p: peak(t, p, np) - y, real, x_scale="jac").x
    assert fit.success
    assert np.all((np.abs(fit.x - truth) < fit.stderr / 2)[np.array([0, 2, 3])])


def test_a_parabola_through_years_needs_a_shift_or_float64():
    year = np.arange(1990.0, 2021)
    y = noisy(50 + 0.3 * (year - 2005) + 0.05 * (year - 2005) ** 2, 0.05)

    def fit(t, dtype):
        return jb.curve_fit(polynomial, t.astype(dtype), y.astype(dtype), np.ones(3, dtype))

    coarse = fit(year, np.float32)
    assert coarse.status == jb.Status.STALLED
    assert "float64" in coarse.message
    for t, dtype in (year - 2005, np.float32), (year, np.float64):
        found = fit(t, dtype)
        assert found.success
        assert np.all(np.abs(found.x - np.polyfit(t, y, 2)) < found.stderr / 10)


def test_a_line_through_unix_times():
    t = 1.7e9 + np.arange(50)
    y = noisy(20 + 0.5 * (t - t[0]), 0.2)
    fit = jb.curve_fit(polynomial, t, y, [1.0, 1.0])
    assert fit.success
    assert_allclose(fit.x[0], np.polyfit(t - t[0], y, 1)[0], rtol=1e-5)


@pytest.mark.parametrize("method", ["lm", "bfgs"])
def test_a_peak_started_on_the_baseline_is_found_or_its_idle_parameters_are_named(method):
    t = np.linspace(400, 700, 150)
    y = noisy(peak(t, [5, 550, 12, 1], np), 0.1)
    starts = np.array([[1.0, 1, 1, 1], [5, 2000, 12, 1], [50, -300, 3, 0]])
    fits = jax.vmap(lambda p0: jb.curve_fit(peak, t, y, p0, method=method))(starts)
    assert np.all(fits.success == (np.abs(fits.x[:, 1] - 550) < 1))
    assert "These had no effect: x[" in fits.message


def test_a_peak_whose_tail_barely_reaches_the_data_is_no_success_there():
    t = np.linspace(9990, 10010, 48, dtype=np.float32)
    y = noisy(peak(t, [100, 10000, 1, 300], np), 2).astype(np.float32)
    starts = np.float32([[120, 10010 + gap, 1, 280] for gap in np.linspace(5, 15, 4000)])
    fits = jax.vmap(lambda p0: jb.curve_fit(peak, t, y, p0))(starts)
    with np.errstate(all="ignore"):
        heights = np.array([np.ptp(peak(t, p, np)) for p in np.asarray(fits.x, float)])
    assert np.all(heights[fits.success] > 0.02)


@pytest.mark.parametrize("method", ["lm", "bfgs"])
def test_a_start_of_ones_far_below_and_beside_a_peak_is_no_success(method):
    random = np.random.default_rng(0)
    centre, height = 10 ** random.uniform([3, 0], [5, 6], (300, 2)).T[..., None]
    t = np.float32(centre + np.linspace(-8, 8, 48)[None])
    y = np.float32(height * noisy(np.exp(-((t - centre) ** 2) / 2) + 1, 0.02))
    fits = jax.vmap(partial(jb.curve_fit, peak, p0=np.ones(4, np.float32), method=method))(t, y)
    assert np.all(fits.success == (np.abs(fits.x[:, 1] - centre[:, 0]) < 1))
    assert "had no effect" in fits.message


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("has_held_variable", [False, True])
def test_a_peak_that_widens_into_a_constant_is_no_success(dtype, has_held_variable):
    def lorentzian(t, p):
        return (
            p[0] / (1 + ((t - p[1]) / p[2]) ** 2)
            + p[3]
            + jnp.sum(jnp.array(p[4:])) * jnp.sin(9 * t)
        )

    t = np.linspace(55, 56.2, 40)
    y = noisy(np.linspace(10, 100, 100)[:, None] * lorentzian(t, [1, 55.6, 0.1, 0.2])[None], 0.2)
    most = np.array([np.inf] * 4 + [0] * has_held_variable)
    fits = jb.curve_fit(lorentzian, t, y, np.ones(most.size, dtype), lower=-most, upper=most)
    is_constant = np.array([np.ptp(lorentzian(t, p)) < 0.02 for p in np.asarray(fits.x, float)])
    assert not np.any(fits.success & is_constant)
    assert np.all(fits.success[fits.fun < 40 * 0.2**2])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_weights_that_the_model_normalises_are_at_a_minimum(dtype):
    t = np.linspace(0, 4, 24)
    parts = np.stack([np.exp(-t), np.exp(-3 * t), np.ones_like(t)], axis=1)

    def mixture(parts, p):
        return p[3] * (parts @ p[:3]) / jnp.sum(p[:3])

    curves = noisy(np.tile(parts @ [2, 1, 0.3], (200, 1)), 0.02)
    fits = jb.curve_fit(mixture, parts, curves, np.array([1, 2, 2, 1], dtype))
    assert np.all(fits.success)
    assert_allclose(2 * fits.fun, np.linalg.lstsq(parts, curves.T)[1], rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_rayleigh_quotient_is_at_a_minimum_whatever_the_vector_s_length(dtype):
    random = np.random.default_rng(0)
    data = (random.normal(size=(100, 30, 4)) * np.array([[[1, 2, 3, 4]]])).astype(dtype)
    results = jax.vmap(
        lambda x0, data: jb.minimize(lambda x: jnp.sum((data @ x) ** 2) / (x @ x), x0)
    )(random.uniform(0.3, 1.5, (100, 4)).astype(dtype), data)
    assert np.all(results.success)
    assert_allclose(results.fun, np.linalg.svdvals(data)[:, -1] ** 2, rtol=1e-4)


def test_springs_at_rest_are_at_a_minimum_wherever_they_lie():
    def energy(points):
        lengths = jnp.linalg.norm(points - jnp.roll(points, 1, axis=0), axis=1)
        return 1 + jnp.sum((lengths - np.array([1, 1.1, 0.9])) ** 2)

    starts = np.random.default_rng(0).uniform(0.3, 1.5, (300, 3, 2))
    results = jax.vmap(partial(jb.minimize, energy))(starts)
    assert np.all(results.success)
    assert_allclose(results.fun, 1, atol=1e-12)


def test_a_parameter_whose_square_overflows_is_still_fitted():
    t = np.linspace(0, 3, 20, dtype=np.float32)
    y = 2 * np.exp(-0.7 * t)
    for unit in np.float32([1e19, 1e20, 1e22]):
        start = np.float32([unit, 1])
        fit = jb.curve_fit(lambda t, p, unit=unit: p[0] / unit * jnp.exp(-p[1] * t), t, y, start)
        assert fit.success
        assert_allclose(fit.x, [2 * unit, 0.7], rtol=1e-3)


@pytest.mark.parametrize("method", ["bfgs", "gill-murray", "l-bfgs-b", "cg", "tolmin"])
def test_a_start_of_any_size_costs_few_evaluations(method):
    centre = np.float32([-7, 4, -6])
    starts = np.float32(np.logspace(-12, 6, 10)[:, None] * [1, 2, -1])
    results = jax.vmap(
        lambda x0: jb.minimize(lambda x: jnp.sum((x - centre) ** 2), x0, method=method)
    )(starts)
    assert np.all(results.success)
    assert_allclose(results.x, np.tile(centre, (10, 1)), rtol=1e-5)
    assert results.nfev.max() < 40


@pytest.mark.parametrize(
    ("objective", "cause", "words"),
    [
        (lambda x: jnp.abs(x[0] - x[1] ** 2) * 5 + jnp.sum((x - 3) ** 2), 1, "kink"),
        (lambda x: 2 + jnp.exp(-((50 * x[0]) ** 2)) + x[1] ** 2, 2, "plateau"),
        (lambda x: jnp.where(x[0] > 0.5, x[0] + x[1] ** 2, jnp.nan), 3, "NaN"),
    ],
    ids=["kink", "plateau", "wall"],
)
def test_a_stall_names_its_cause(objective, cause, words):
    result = jb.minimize(objective, [1.0, 2.0])
    assert result.status == jb.Status.STALLED
    assert result.details["stall_cause"] == cause
    assert words in result.message


def test_a_parameter_that_another_switches_off_is_no_plateau():
    t = np.linspace(-3, 3, 20)
    fit = jb.curve_fit(
        peak, t, 1 - np.exp(-(t**2)), [1.0, 0, 1, 0], lower=[0, -1, 0.5, -9], upper=2
    )
    assert fit.success
    assert fit.x[0] == 0


def test_large_residuals_with_a_curvature_of_their_own():
    """The first residual cannot vanish, and at the minimum its slope does."""

    def residual(x, floor):
        return jnp.stack([7 * (floor + x[0] ** 2), 1 - x[0], 7 * (x[2] - x[1] ** 2), 1 - x[1]])

    floors = np.linspace(1, 30, 12)
    results = jax.vmap(lambda c: jb.least_squares(residual, [2.0, -1, 1], args=(c,)))(floors)
    assert np.all(results.success)
    assert_allclose(results.x[:, 1:], 1, atol=1e-4)


@pytest.mark.parametrize(("dtype", "jac"), [("float32", None), ("float64", "forward-difference")])
def test_redundant_parameters_are_no_obstacle(dtype, jac):
    def decay(t, p):
        return (p[0] + p[1]) * jnp.exp(-p[2] * (t - p[3]))

    t = np.linspace(0, 3, 15)
    curves = noisy(np.tile(2 * np.exp(-t), (100, 1)), 0.03)
    fits = jb.curve_fit(decay, t, curves, np.ones(4, dtype), jac=jac)
    truth = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), t, curves[0])[0]
    assert np.all(fits.success)
    assert_allclose(fits.x[0, 2], truth[1], rtol=1e-4)


@pytest.mark.parametrize(("dtype", "noise"), [("float32", 0.02), ("float64", 0)])
def test_two_exponentials_may_merge(dtype, noise):
    def decays(t, p):
        return p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t)

    t = np.linspace(0, 4, 24)
    curves = noisy(np.tile(2 * np.exp(-t), (300, 1)), noise)
    fits = jb.curve_fit(decays, t, curves, np.array([1, 3, 1, 0.3], dtype), lower=0, upper=30)
    assert np.mean(fits.success) > 0.9
    assert np.all(fits.fun <= np.sum((curves - 2 * np.exp(-t)) ** 2, axis=1) / 2 + 1e-20)


@pytest.mark.parametrize("method", ["bfgs", "bobyqa"])
def test_a_loss_that_vanishes_over_a_region_is_at_its_minimum_there(method):
    def solve(start):
        return jb.minimize(lambda x: jnp.maximum(1 - x, 0) ** 2, start, method=method)

    found = jax.vmap(solve)(np.array([-3.0, 0.5, 1.5, 4]))
    assert found.success.all()
    assert_allclose(found.fun, 0, atol=1e-20)
