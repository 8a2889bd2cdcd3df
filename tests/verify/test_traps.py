"""Every method on each trap in every disguise, and on seeded problems in random boxes and units.

There is no false success, and the defaults find the answer. The tests share their compiled solves.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from traps import (
    DOUBTFUL,
    INF,
    SIZE,
    SOLVABLE,
    SOLVERS,
    START,
    UNBOUNDED,
    Trap,
    asymptote,
    bowl,
    cone,
    disguises,
    growth,
    narrowing,
    on_mixed,
    plateau,
    ring,
    solve_traced,
    solver,
    valley,
    with_rows,
)

import jaxbound as jb

DEFAULTS = ["bfgs", "lm", "tolmin", "sqp", "curved sqp"]
# The shift puts the answer nearer to a singularity than the probes are long, so it may be missed.
TOO_FINE = {
    ("float32", name, "shifted")
    for name in ("unfenced barrier", "unfenced logarithms", "roots", "roots from the bound")
}
every_solver = pytest.mark.parametrize(("method", "dtype"), SOLVERS)


def outcomes(method, dtype, traps):
    for name, plain in traps.items():
        for disguise, trap in disguises(plain, dtype).items():
            if trap.suits(method):
                yield (name, disguise), trap, solver(method, dtype)(trap)


def is_right(trap, result, dtype):
    tolerance = trap.tolerance(dtype)
    return trap.excess(result.x) <= tolerance and trap.violation(result.x) <= tolerance


def is_level(trap, result, dtype):
    """Whether each variable is right, or so far out on the plateau that it has no effect."""
    if trap.landscape is not plateau:
        return False
    heights = np.asarray(plateau(trap.undisguised(result.x))) ** 2
    return np.all(np.minimum(heights, 1 - heights) <= trap.tolerance(dtype))


def describe(case, trap, result):
    status = jb.Status(int(result.status)).name
    return f"{case}: {status} after {result.nfev}, {trap.excess(result.x):.1e} too high"


@every_solver
def test_success_is_true_and_the_defaults_succeed(method, dtype):
    faults = []
    for case, trap, result in outcomes(method, dtype, SOLVABLE | DOUBTFUL):
        if result.success:
            # The shift makes the well so narrow beside x that every probe steps over it.
            is_unseen = case[1] == "shifted" and is_level(trap, result, dtype)
            is_fine = is_right(trap, result, dtype) or is_unseen
        else:
            is_due = method in DEFAULTS and case[0] in SOLVABLE and (dtype, *case) not in TOO_FINE
            is_due &= not is_level(trap, result, dtype)
            is_fine = not is_due and result.status != jb.Status.UNBOUNDED
        if not is_fine:
            faults.append(describe(case, trap, result))
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(("method", "dtype"), [pair for pair in SOLVERS if pair[0] != "lm"])
def test_an_endless_fall_is_no_success_and_the_defaults_name_it(method, dtype):
    faults = [
        describe(case, trap, result)
        for case, trap, result in outcomes(method, dtype, UNBOUNDED)
        if result.success or (method in DEFAULTS and result.status != jb.Status.UNBOUNDED)
    ]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("gap", [1, 1e-3])
def test_rows_that_contradict_only_together(gap):
    plain = with_rows(
        Trap(cone, START),
        on_mixed([1, 0, 0, 0], 1, INF),
        on_mixed([0, 1, 0, 0], 1, 1),
        on_mixed([0, 0, 1, 0], 1, 5),
        on_mixed([1, 1, 1, 0], -INF, 3 - gap),
    )
    for disguise, trap in disguises(plain, "float64").items():
        assert solver("tolmin", "float64")(trap).status == jb.Status.INFEASIBLE, disguise


@pytest.mark.parametrize("method", ["cg", "bfgs"])
def test_a_factor_that_has_shrunk_to_almost_nothing_still_counts(method):
    successes = 0
    for rate in range(10, 90, 4):
        trap = Trap(growth, [1, rate, 0, 0], max_evals=5000)
        result = solver(method, "float64")(trap)
        assert not result.success or is_right(trap, result, "float64"), describe(rate, trap, result)
        successes += result.success
    assert successes


@pytest.mark.parametrize("method", ["bfgs", "tolmin"])
def test_an_asymptote_is_no_endless_fall(method):
    for disguise, trap in disguises(Trap(asymptote, [1, 2, 3, 4]), "float64").items():
        result = solver(method, "float64")(trap)
        assert result.status != jb.Status.UNBOUNDED, disguise
        assert is_right(trap, result, "float64"), describe(disguise, trap, result)


@pytest.mark.parametrize("method", ["bfgs", "tolmin"])
def test_a_crawl_to_a_singular_zero_succeeds(method):
    result = solver(method, "float64")(Trap(narrowing, [1, 2, 3, 4], max_evals=4000))
    assert result.success
    assert result.fun < 1e-24


@pytest.mark.parametrize("method", ["bfgs", "tolmin"])
def test_a_crawl_from_an_astronomical_start_is_no_singular_zero(method):
    for scale in (1e-12, 1, 1e12):
        trap = Trap(valley, 1e7 * START, scale=scale, max_evals=4000)
        result = solver(method, "float64")(trap)
        assert not result.success or is_right(trap, result, "float64"), describe(
            scale, trap, result
        )


@partial(jax.jit, static_argnums=0)
def derivatives(fit, u):
    return [derive(lambda u: jnp.sum(fit(u) ** 2))(u) for derive in (jax.grad, jax.hessian)]


def generated(method, count, landscapes=(valley, bowl, ring)):
    """Some bounds are absent, some are equal, and most starts are outside them."""
    for seed in range(count):
        random = np.random.default_rng(seed)
        lower = random.uniform(-2, 1, SIZE)
        upper = lower + random.choice([0, 0.1, 2, 4, INF], SIZE)
        lower[random.random(SIZE) < 0.2] = -INF
        yield Trap(
            landscapes[seed % len(landscapes)],
            random.uniform(-2, 2, SIZE),
            **({} if method == "cg" else {"lower": lower, "upper": upper}),
            scale=10 ** random.uniform(-12, 12),
            units=10 ** random.uniform(-5, 4, SIZE),
        )


def assert_keeps_its_books(solve, trap):
    """It stays in the box and the budget, counts exactly, and returns the best that it saw."""
    result, posed = solve(trap, is_logged=True), trap.operands(solve.dtype)
    points, values = map(np.array, zip(*solve.log, strict=True))
    assert np.all((posed.lower <= points) & (points <= posed.upper))
    assert result.nfev == len(values) <= trap.max_evals
    assert result.status != jb.Status.RUNNING
    if result.status == jb.Status.MAX_EVALS:
        assert result.nfev == trap.max_evals
    if not np.isfinite(values).any():
        assert result.status == jb.Status.NON_FINITE
        assert np.isnan(result.x).all()
        return result
    eps = np.finfo(solve.dtype).eps
    assert_allclose(values[np.all(points == result.x[None], axis=1)][-1], result.fun, rtol=10 * eps)
    # A probe, or a trial that fell too little to be taken, may be lower by a hair.
    values = values[np.isfinite(values)]
    noise = trap.noise * (1 + trap.noise if solve.method == "lm" else 1)  # Residuals are squared.
    hair = (eps**0.5 if result.success else 1e-3) * values[0] + 10 * noise * trap.scale
    assert result.fun <= values.min() + hair
    return result


@every_solver
def test_success_implies_the_optimality_conditions(method, dtype):
    traps, successes = list(generated(method, 40)), 0
    for trap in traps:
        result, posed = solver(method, dtype)(trap), trap.operands(dtype)
        if not result.success:
            continue
        successes += 1
        u = trap.undisguised(result.x)
        grad, hessian = map(np.array, derivatives(trap.landscape, u))
        step = np.clip(u - grad / np.linalg.norm(hessian, 2), trap.lower, trap.upper) - u
        assert_allclose(step, 0, atol=30 * np.finfo(dtype).eps ** 0.5, err_msg=str(trap))
        on_bound = (result.x == posed.lower) | (result.x == posed.upper)
        assert_array_equal(result.active_bounds != 0, on_bound)
    assert successes >= (0.9 if method in ("bobyqa", "cg") else 1) * len(traps)


@every_solver
def test_books_are_kept_on_any_budget(method, dtype):
    for trap, budget in zip(generated(method, 8), [1, 2, 3, 7, 12, 20, 45, 300], strict=True):
        assert_keeps_its_books(solver(method, dtype), trap._replace(max_evals=budget))


@every_solver
def test_every_solve_ends_whatever_the_objective_returns(method, dtype):
    spoilers = [
        {"failures": 0.3, "filler": np.nan},
        {"failures": 0.3, "filler": INF},
        {"failures": 0.3, "filler": -INF},
        {"failures": 1.1},
        {"noise": 1e-3},
        {"noise": 100.0},
    ]
    for trap, spoiler in zip(generated(method, len(spoilers)), spoilers, strict=True):
        spoiled = trap._replace(**spoiler)
        result = solver(method, dtype)(spoiled._replace(max_evals=5000))
        # Failures keep restarting conjugate gradients, which then crawl until the budget ends.
        assert result.status != jb.Status.MAX_EVALS or method == "cg", spoiler
        assert_keeps_its_books(solver(method, dtype), spoiled._replace(max_evals=50))


@every_solver
def test_a_batch_agrees_with_single_solves(method, dtype):
    traps = list(generated(method, 12, [bowl]))
    traps[5] = traps[5]._replace(failures=1.1)
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *(trap.operands(dtype) for trap in traps))
    with jb.pool_width(5):
        batch = jax.jit(jax.vmap(partial(solve_traced, method, only=bowl)))(stacked)
    for trap, status, x in zip(traps, batch.status, np.asarray(batch.x), strict=True):
        alone = solver(method, dtype)(trap)
        assert status == alone.status
        accuracy = 100 * np.finfo(dtype).eps ** 0.5
        assert_allclose(trap.undisguised(x), trap.undisguised(alone.x), atol=accuracy)
