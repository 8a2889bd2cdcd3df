"""BOBYQA through the public interface.

Bounded black boxes of one size share a compilation, so most problems here have four variables, of
which the spare ones are fixed.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import (
    QUARTIC_BOX,
    QUARTIC_MINIMUM,
    QUARTIC_SOLUTION,
    QUARTIC_START,
    powell_quartic,
    rosenbrock,
)

import jaxbound as jb

MANUAL = jb.Bobyqa(9, 0.1, 1e-6)


def solve(fun, x0, lower=-np.inf, upper=np.inf, method="bobyqa", **options):
    """The result, its x without the padding, and every value computed."""
    size, values = len(x0), []
    x0, lower, upper = (
        np.pad(np.broadcast_to(np.asarray(part, float), size), (0, 4 - size))
        for part in (x0, lower, upper)
    )

    def watched(x):
        assert np.all((lower <= x) & (x <= upper)), x
        with np.errstate(all="ignore"):
            values.append(float(fun(x[:size])))
        return values[-1]

    box = jb.black_box(watched)
    result = jb.minimize(box, x0, lower=lower, upper=upper, method=method, **options)
    assert result.nfev == len(values)
    return result, np.asarray(result.x)[:size], np.array(values)


def test_the_manuals_example():
    radii = []
    result, x, values = solve(
        powell_quartic,
        QUARTIC_START,
        **QUARTIC_BOX,
        method=MANUAL,
        callback=lambda progress: radii.append(float(progress.details["rho"])),
    )
    assert result.success
    assert result.nfev <= 105
    assert result.ngev == 0
    assert result.details["exit_code"] == 0
    np.testing.assert_allclose(x, QUARTIC_SOLUTION, atol=1e-5)
    samples = [215, 186.731, 201.6561, 215.1236, 186.371, 162.816, 230.4641, 215.4596, 162.176]
    steps = [131.57283369, 86.341095058, 44.489837299, 14.255761322]
    np.testing.assert_allclose(values[:13], samples + steps, rtol=1e-9)
    np.testing.assert_allclose(list(dict.fromkeys(radii)), 10.0 ** -np.arange(1, 7), rtol=1e-12)
    np.testing.assert_array_equal(result.active_bounds, [-1, 0, 0, -1])
    gradient = jax.grad(powell_quartic)(QUARTIC_SOLUTION)
    np.testing.assert_allclose(result.grad, gradient, atol=1e-3)
    np.testing.assert_allclose(result.bound_multipliers, -gradient, atol=1e-3)


def test_a_callback_sees_every_rho_even_if_the_start_is_the_minimum():
    radii = []
    result, _, _ = solve(
        lambda x: x @ x,
        np.zeros(4),
        lower=-100,
        method=MANUAL,
        callback=lambda progress: radii.append(float(progress.details["rho"])),
    )
    assert result.success
    np.testing.assert_allclose(list(dict.fromkeys(radii))[-5:], 10.0 ** -np.arange(2, 7))


def test_a_given_rho_begin_moves_the_start_clear_of_the_bounds():
    points = []
    solve(lambda x: points.append(x.copy()) or 1, [0.01, 0, 0.95], 0, 1, MANUAL, max_evals=2)
    np.testing.assert_allclose(points, [[0.1, 0, 0.9], [0.2, 0, 0.9]])


@pytest.mark.parametrize("method", ["bobyqa", MANUAL], ids=["checked", "manual"])
@pytest.mark.parametrize("seed", range(4))
def test_one_evaluation_in_ten_fails(method, seed):
    fails = np.random.default_rng(seed).random(2000) < 0.1
    fails[:seed] = True
    failures, bad = iter(fails), [np.nan, np.inf, -np.inf, np.nan][seed]
    result, x, _ = solve(
        lambda x: bad if next(failures) else powell_quartic(x),
        QUARTIC_START,
        **QUARTIC_BOX,
        method=method,
    )
    assert result.success
    np.testing.assert_allclose(x, QUARTIC_SOLUTION, atol=1e-6 if method == "bobyqa" else 1e-5)


def test_no_finite_value_anywhere():
    result, x, values = solve(lambda x: np.nan, [1.0, 2.0])
    assert result.status == jb.Status.NON_FINITE
    assert np.isnan(x).all()
    assert 5 < values.size < 20


def bowl(x):
    return np.sum(np.cosh(x - 1)) + (x[0] - x[-1]) ** 2


UNITS = np.array([1e-9, 1.0, 1e9])
SOLVABLE = {
    "tiny values": (lambda x: 1e-12 * rosenbrock(x), [-1.2, 1], 1, 1e-6),
    "huge values": (lambda x: 1e12 * rosenbrock(x), [-1.2, 1], 1, 1e-6),
    "offset value": (lambda x: 1e7 + rosenbrock(x), [-1.2, 1], 1, 1e-3),
    "offset variables": (lambda x: rosenbrock(x - 1e6), [1e6 - 1.2, 1e6 + 1], 1e6 + 1, 1e-11),
    "mixed units": (lambda x: bowl(x / UNITS), 3 * UNITS, UNITS, 1e-6),
    "mixed units from zero": (lambda x: bowl(x / UNITS), [0, 0, 0], UNITS, 1e-6),
    "a start near zero": (bowl, [1e-12, 2, -1e-9], 1, 1e-6),
    "cancellation": (lambda x: bowl(x) - 3, [0, 2, 3], 1, 1e-6),
    "narrow valley": (
        lambda x: 1e10 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 2) ** 2,
        [3, 4],
        1,
        1e-6,
    ),
    "failure as 1e30": (lambda x: 1e30 if x[0] > 2.1 else bowl(x), [2, 3], 1, 1e-6),
    "start outside the domain": (lambda x: np.sum(x - np.log(x)), [-0.5, 2], 1, 1e-6),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_scales_do_not_matter(name):
    fun, x0, solution, tolerance = SOLVABLE[name]
    result, x, _ = solve(fun, x0)
    assert result.success
    np.testing.assert_allclose(x, solution, rtol=tolerance)


def test_a_valley_far_from_zero_is_followed_to_its_end_from_any_start():
    def offset(start):
        return jb.minimize(lambda x: rosenbrock(x - 1e6), start, method="bobyqa")

    results = jax.vmap(offset)(np.random.default_rng(0).normal([-1.2, 1], 0.1, (300, 2)) + 1e6)
    assert results.success.all()
    np.testing.assert_allclose(results.x, 1e6 + 1, rtol=1e-11)


def test_a_singular_minimum():
    result, x, _ = solve(powell_quartic, QUARTIC_START, lower=-100)
    assert result.success
    np.testing.assert_allclose(x, 0, atol=1e-4)


def test_a_variable_without_effect_stays_near():
    result, x, _ = solve(lambda x: bowl(x[:2]), [2, 3, 5])
    assert result.success
    np.testing.assert_allclose(x[:2], 1, rtol=1e-6)
    assert abs(x[2]) < 100


def test_boxes_of_any_width():
    lower, upper = [0, -1e20, 2e9], [3e-9, 1e20, 5e9]
    result, x, _ = solve(lambda x: np.sum(np.cosh(x / UNITS - 1)), [0, 0, 4e9], lower, upper)
    assert result.success
    np.testing.assert_allclose(x[:2], UNITS[:2], rtol=1e-6)
    assert x[2] == 2e9


@pytest.mark.parametrize("method", ["bobyqa", MANUAL], ids=["checked", "manual"])
def test_a_wall_of_nan_is_no_minimum(method):
    result, x, _ = solve(lambda x: np.nan if x.sum() < 3 else bowl(x), [3, 4], method=method)
    assert result.status == jb.Status.STALLED
    assert x.sum() == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize(
    "fun", [lambda x: x[0] + x[1] ** 2, lambda x: -x @ x, lambda x: 1e-12 * (x[0] - x[1])]
)
def test_unbounded(fun):
    assert solve(fun, [1.0, 2.0])[0].status == jb.Status.UNBOUNDED


def test_exit_code_3_when_the_model_overflows():
    result, _, values = solve(
        lambda x: 1.7e308 * np.prod(np.cos(10 * (x - [1, 2, 3, 4])) ** 2 * 0.99 + 0.01),
        [1, 2, 3, 4],
        method=MANUAL,
    )
    assert (result.status, result.details["exit_code"]) == (jb.Status.STALLED, 3)
    assert result.fun == values.min()


def test_exit_code_4_when_the_model_cannot_be_completed():
    def on_the_axes_only(x):
        return bowl(x) if np.sum(x != [2, 3, 4]) <= 1 else np.nan

    result, _, values = solve(on_the_axes_only, [2, 3, 4], method=MANUAL)
    assert (result.status, result.details["exit_code"]) == (jb.Status.STALLED, 4)
    assert result.fun == np.nanmin(values)


def test_a_kink_is_no_minimum():
    result, _, _ = solve(lambda x: 100 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2, [-1.2, 1])
    assert not result.success or result.fun < 1e-6


def test_a_looser_tolerance_saves_evaluations():
    tight, _, _ = solve(powell_quartic, QUARTIC_START, **QUARTIC_BOX)
    loose, x, _ = solve(powell_quartic, QUARTIC_START, **QUARTIC_BOX, tol=1e-3)
    assert loose.success
    assert loose.nfev < tight.nfev
    assert tight.fun == pytest.approx(QUARTIC_MINIMUM, rel=1e-13)
    np.testing.assert_allclose(x, QUARTIC_SOLUTION, rtol=1e-3)


def test_a_budget_below_npt_returns_the_best_sample():
    result, _, values = solve(powell_quartic, QUARTIC_START, **QUARTIC_BOX, max_evals=4)
    assert result.status == jb.Status.MAX_EVALS
    assert result.fun == values.min()


def test_a_float32_batch_with_fixed_variables_and_its_derivative():
    def fun(x, centre):
        return jnp.sum(jnp.cosh(x - centre))

    def solution(centre, lower, upper):
        x0 = jnp.full(3, 0.3, jnp.float32)
        result = jb.minimize(fun, x0, (centre,), lower=lower, upper=upper, method="bobyqa")
        return result.x.sum(), result

    random = np.random.default_rng(0)
    centres = random.uniform(-2, 2, (16, 3)).astype(np.float32)
    fixed = (np.arange(16)[:, None] >> np.arange(3)[None]) % 2 == 1
    lower, upper = (np.where(fixed, 0.5, bound).astype(np.float32) for bound in (-1, 3))
    with jax.numpy_dtype_promotion("strict"), jax.checking_leaks():
        slopes, result = jax.vmap(jax.grad(solution, has_aux=True))(centres, lower, upper)
    expected = np.clip(centres, lower, upper)
    assert result.x.dtype == np.float32
    assert result.success.all()
    np.testing.assert_allclose(result.x, expected, atol=3e-3)
    np.testing.assert_array_equal(result.x[expected != centres], expected[expected != centres])
    np.testing.assert_allclose(slopes, expected == centres, atol=1e-4)


def test_one_variable_with_x_scale():
    result = jb.minimize(
        lambda x: jnp.exp(x / 1e6) - 2 * x / 1e6,
        0.0,
        method=jb.Bobyqa(rho_end=1e-6),
        x_scale=1e6,
    )
    assert result.success
    assert result.nfev < 40
    assert result.x == pytest.approx(1e6 * np.log(2), abs=10)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"npt": 5}, ValueError, "npt must be from 6 to 15"),
        ({"npt": 16}, ValueError, "npt must be from 6 to 15"),
        ({"npt": 9.0}, TypeError, "npt must be an integer"),
        ({"rho_begin": 0.0}, ValueError, "rho_begin must be positive"),
        ({"rho_begin": np.inf}, ValueError, "rho_begin must be finite"),
        ({"rho_begin": 0.1, "rho_end": 1.0}, ValueError, "rho_end must not exceed"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        jb.minimize(powell_quartic, QUARTIC_START, method=jb.Bobyqa(**options))


def test_a_warm_start_is_refused():
    earlier, _, _ = solve(bowl, [2, 3], max_evals=3)
    with pytest.raises(ValueError, match="takes no warm_start"):
        solve(bowl, [2, 3], warm_start=earlier)
