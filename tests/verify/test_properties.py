"""What holds for every method, on seeded problems in random boxes and units."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from traps import (
    FITS,
    INF,
    IS_THOROUGH,
    SIZE,
    SOLVERS,
    Trap,
    bowl,
    height,
    ring,
    solve_traced,
    solver,
    valley,
)

import jaxbound as jb

pytestmark = pytest.mark.parametrize(("method", "dtype"), SOLVERS)
derivatives = jax.jit(lambda *at: (jax.grad(height, 1)(*at), jax.hessian(height, 1)(*at)))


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


def test_success_implies_the_optimality_conditions(method, dtype):
    traps, successes = list(generated(method, 40)), 0
    for trap in traps:
        result, posed = solver(method, dtype)(trap), trap.operands(dtype)
        if not result.success:
            continue
        successes += 1
        u = trap.undisguised(result.x)
        grad, hessian = map(np.array, derivatives(FITS.index(trap.landscape), u))
        step = np.clip(u - grad / np.linalg.norm(hessian, 2), trap.lower, trap.upper) - u
        assert_allclose(step, 0, atol=30 * np.finfo(dtype).eps ** 0.5, err_msg=str(trap))
        on_bound = (result.x == posed.lower) | (result.x == posed.upper)
        assert_array_equal(result.active_bounds != 0, on_bound)
    assert successes >= (0.9 if method in ("bobyqa", "cg") else 1) * len(traps)


def test_books_are_kept_on_any_budget(method, dtype):
    for trap, budget in zip(generated(method, 8), [1, 2, 3, 7, 12, 20, 45, 300], strict=True):
        assert_keeps_its_books(solver(method, dtype), trap._replace(max_evals=budget))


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


def test_a_batch_agrees_with_single_solves(method, dtype):
    if not IS_THOROUGH and (method, dtype) != ("bfgs", "float32"):
        pytest.skip("set JAXBOUND_THOROUGH to compile a pool for every method")
    traps = list(generated(method, 12, [bowl]))
    traps[5] = traps[5]._replace(failures=1.1)
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *(trap.operands(dtype) for trap in traps))
    with jb.pool_width(5):
        batch = jax.jit(jax.vmap(partial(solve_traced, method)))(stacked)
    for trap, status, x in zip(traps, batch.status, np.asarray(batch.x), strict=True):
        alone = solver(method, dtype)(trap)
        assert status == alone.status
        accuracy = 100 * np.finfo(dtype).eps ** 0.5
        assert_allclose(trap.undisguised(x), trap.undisguised(alone.x), atol=accuracy)
