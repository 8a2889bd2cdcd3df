"""Fits on which a plain Gauss–Newton iteration is slow, or ends at the wrong point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbound as jb
from jaxbound._core.problem import Problem
from jaxbound._methods.levenberg_marquardt.damping import Damping

TIMES = np.linspace(0.2, 6, 20)


def solve_from(residual, starts, **options):
    return jax.jit(jax.vmap(lambda x0: jb.least_squares(residual, x0, **options)))(np.array(starts))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("residual", "start", "least"),
    [
        (lambda x: [x[0] * x[1] + 1, 10 * x[2]], [0, 0, 0], 0),
        (lambda x: [x[0] ** 2 - 1, x[0] / 2, 100 * x[1], x[2]], [0, 0, 0], 15 / 128),
        (lambda x: [x[0] + x[1] - 2, (x[0] - x[1]) ** 2 - 4, x[2]], [3, 3, 1], 0),
    ],
)
def test_a_saddle_that_the_jacobian_cannot_see_is_left(residual, start, least, dtype):
    result = jb.least_squares(residual, np.array(start, dtype))
    assert result.success
    assert result.fun == pytest.approx(least, abs=1e-6)


def test_two_terms_that_start_equal_are_told_apart():
    def model(p):
        return p[0] * jnp.exp(-p[1] * TIMES) + p[2] * jnp.exp(-p[3] * TIMES)

    result = jb.least_squares(lambda p: model(p) - model([2, 3, 1, 0.4]), np.ones(4), lower=0)
    assert result.success
    np.testing.assert_allclose(np.sort(result.x), [0.4, 1, 2, 3], rtol=1e-7)


def test_a_rate_that_ran_onto_a_plateau_comes_back():
    def residual(p):
        return p[0] * -jnp.expm1(-p[1] * (1 + TIMES)) - 900 * -np.expm1(-0.6 * (1 + TIMES))

    result = solve_from(residual, [[1, 1], [0.1, 0.3], [3, 2.0], [500, 200]])
    assert result.success.all()
    np.testing.assert_allclose(result.x, [[900, 0.6]] * 4, rtol=1e-8)


def test_a_factor_before_an_exponential_does_not_run_away():
    kelvin = np.linspace(280, 360, 12)

    def viscosity(p):
        return p[0] * jnp.exp(p[1] / (kelvin - p[2]))

    truth = [0.02, 1500, 120]
    starts = [[1, 9e4, -9e3], [5, 2e5, -2e4], [1e-3, 3e3, 0]]
    result = solve_from(lambda p: viscosity(p) - viscosity(truth), starts)
    assert result.success.all()
    assert result.nfev.max() < 400
    np.testing.assert_allclose(result.x, [truth] * 3, rtol=1e-6)


def test_large_residuals_converge_superlinearly():
    # Gauss–Newton steps shrink the error by only 0.9 here (Fletcher 1987, section 6.1).
    def residual(x):
        return jnp.array([x[0], 0.9 * (x[0] - 1) ** 2 + x[0] - 2])

    result = jb.least_squares(residual, [2.0])
    assert result.x[0] == pytest.approx(1, rel=1e-6)
    assert result.nfev < 25


def test_a_dark_frame_ends_exactly_on_its_bound():
    fit = jb.curve_fit(jnp.multiply, TIMES, np.zeros(20), 1.0, lower=0, loss="poisson")
    assert (fit.success, fit.x, fit.active_bounds) == (True, 0, -1)


def test_a_valley_to_infinity_is_no_success():
    # The data bend the wrong way, so the best curve is a line, which is only a limit of the model.
    line = 3 - TIMES + 0.1 * np.sin(9 * TIMES) - 0.05 * TIMES**2
    box = jb.black_box(lambda p: p[0] * np.exp(-p[1] * TIMES) + p[2] - 1e4 * line)
    result = jb.least_squares(box, [1.0, 1.0, 1.0], lower=[0, 0, None], max_evals=10**5)
    assert result.x[0] > 1e6
    assert not result.success


def test_the_damping_follows_nielsens_rule():
    """Refusals in a row multiply it by 2, 4, 8 and so on, and a success starts that afresh."""
    ones, adapt = np.ones(1), jax.jit(Damping.adapt)
    problem, damping = Problem(-ones, ones, np.float64(0), None, None), Damping.start(ones[0], ones)
    for gain, factor in [(-1.0, 2), (-1.0, 4), (1.0, 1 / 3), (-1.0, 2), (0.25, 1.125), (0.5, 1)]:
        before, damping = float(damping.size), adapt(damping, problem, ones, gain > 0, gain)
        assert damping.size == pytest.approx(factor * before)
