"""Fits under nonlinear constraints, against parameters that eliminate them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import jaxbound as jb

T = np.linspace(0, 3, 12)
SIGMA, LEVEL = 0.3, 0.95
RISE = norm.ppf((1 + LEVEL) / 2) ** 2 / 2
NOISE = SIGMA * np.random.default_rng(0).normal(size=(3, T.size))


def wave(t, a, b, base):
    return a * jnp.cos(t) + b * jnp.sin(t) + base


def circle(p):
    return p["a"] ** 2 + p["b"] ** 2


def polar(ydata, radius):
    """The profile of the angle, and at its minimum the parameters and their covariance."""

    def misfit(angle):
        return ydata - radius * np.cos(T - angle)

    def profile(angle):
        return np.sum((misfit(angle) - misfit(angle).mean()) ** 2) / (2 * SIGMA**2)

    angle = minimize_scalar(profile, bounds=(-1, 2), options={"xatol": 1e-12}).x
    x = np.array([radius * np.cos(angle), radius * np.sin(angle), misfit(angle).mean()])
    slopes = np.array([[-x[1], 0], [x[0], 0], [0, 1]])
    jacobian = np.column_stack([np.cos(T), np.sin(T), np.ones_like(T)]) @ slopes / SIGMA
    return profile, angle, x, slopes @ np.linalg.inv(jacobian.T @ jacobian) @ slopes.T


def test_curves_on_a_circle():
    """The amplitude is a fixed parameter that only the constraint reads."""
    angles, radii = np.array([0.8, 0.05, 0.8, 0.8]), np.array([2.0, 2.0, -1.0, 2.0])
    ydata = 2.2 * np.cos(T[None] - angles[:, None]) + 0.5 + NOISE[[0, 1, 2, 2]]
    fit = jb.curve_fit(
        lambda t, a, b, base, square: wave(t, a, b, base),
        T,
        ydata,
        {"a": 1.0, "b": 1.0, "base": 0.0, "square": jb.per_curve(radii * abs(radii))},
        fixed="square",
        sigma=SIGMA,
        absolute_sigma=True,
        where=np.arange(4) < 3,
        constraints=[
            jb.LinearConstraint([0, 0, 1, 0], upper=50),
            # The second row repeats the first, and must not cost another degree of freedom.
            jb.NonlinearConstraint(lambda p: (circle(p) - p["square"]) * np.array([1, 1e6]), 0, 0),
        ],
    )
    assert_array_equal(fit.status, [0, 0, jb.Status.INFEASIBLE, jb.Status.SKIPPED])
    for k in 0, 1:
        one, (profile, angle, x, cov) = fit[k], polar(ydata[k], 2.0)
        assert_allclose([one.x[name] for name in ("a", "b", "base")], x, atol=1e-6)
        assert_allclose(one.cov[:3, :3], cov, atol=1e-7)
        assert one.dof == T.size - 2
        assert_allclose(one.aic, 2 * profile(angle) + 4)

    lost = pickle.loads(pickle.dumps(fit))[2]
    assert np.isfinite(lost.fun)
    assert np.isnan([lost.stderr["a"], lost.stderr["base"], lost.aic, lost.bic]).all()


def test_black_box_with_a_tie_in_an_inequality():
    ydata = 3 * np.cos(T - 0.8) + NOISE[0]
    fit = jb.curve_fit(
        jb.black_box(lambda t, p: p["a"] * np.cos(t) + p["b"] * np.sin(t) + p["base"]),
        T,
        ydata,
        {"a": 1.0, "b": 1.0, "base": 0.0, "square": 2.0},
        tied={"square": circle},
        sigma=SIGMA,
        absolute_sigma=True,
        constraints=jb.NonlinearConstraint(lambda p: p["square"], upper=4),
    )
    profile, angle, x, cov = polar(ydata, 2.0)
    assert fit.success
    assert_allclose([fit.x[name] for name in ("a", "b", "base")], x, atol=1e-6)
    assert_allclose(fit.cov[:3, :3], cov, atol=1e-7)
    assert fit.stderr["square"] < 1e-6
    assert fit.dof == T.size - 2
    assert_allclose(fit.aic, 2 * profile(angle) + 6)


def test_likelihood_has_the_curvature_of_its_constraint():
    """A point is measured with unit errors, and is known to lie on a circle."""

    def found(given):
        fit = jb.likelihood_fit(
            lambda p, seen, radius: jnp.sum((p - seen) ** 2) / 2,
            np.array([1.0, 0.0]),
            (given[:2], given[2]),
            constraints=jb.NonlinearConstraint(lambda p, seen, radius: p @ p - radius**2, 0, 0),
        )
        return fit.cov, fit.cov

    def expected(given):
        distance = jnp.linalg.norm(given[:2])
        tangent = jnp.array([-given[1], given[0]]) / distance
        return jnp.outer(tangent, tangent) * given[2] / distance

    given = np.array([3.0, 4.0, 2.0])
    slopes, cov = jax.jit(jax.jacrev(found, has_aux=True))(given)
    assert_allclose(cov, expected(given), atol=1e-7)
    assert_allclose(slopes, jax.jacfwd(expected)(given), atol=1e-7)


def test_intervals_follow_a_curved_row():
    fit = jb.likelihood_fit(
        lambda p: ((p["a"] - 9.6) ** 2 + (p["b"] - 2.8) ** 2) / 2,
        {"a": 1.0, "b": 1.0, "angle": 0.0},
        tied={"angle": lambda p: jnp.arctan2(p["b"], p["a"])},
        constraints=jb.NonlinearConstraint(circle, 16, 16),
        intervals=LEVEL,
    )
    # Round the circle, the cost is a constant less 40 times the cosine of the turn.
    ends = np.arctan2(2.8, 9.6) + np.array([-1, 1]) * np.arccos(1 - RISE / 40)
    found = {name: [end[name] for end in fit.interval] for name in fit.x}
    assert_allclose(fit.stderr["angle"], 40**-0.5, rtol=1e-6)
    assert_allclose(found["angle"], ends, atol=5e-4)
    assert_allclose(found["b"], 4 * np.sin(ends), atol=2e-4)
    # The angles include zero, so the circle itself ends this one.
    assert_allclose(found["a"], [4 * np.cos(ends[1]), 4], atol=2e-4)


@pytest.mark.parametrize(
    ("function", "shared", "error", "message"),
    [
        (circle, "a", ValueError, "shared cannot be used with a NonlinearConstraint"),
        (jb.black_box(circle), None, TypeError, "constraints.fun is a black box"),
    ],
)
def test_what_a_fit_cannot_take_is_named(function, shared, error, message):
    p0, row = {"a": 1.0, "b": 1.0, "base": 0.0}, jb.NonlinearConstraint(function, upper=1)
    with pytest.raises(error, match=message):
        jb.curve_fit(wave, T, NOISE, p0, shared=shared, constraints=row)
