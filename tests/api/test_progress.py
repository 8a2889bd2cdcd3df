"""Watching a solve, reading its result, and continuing it."""

import pickle
from dataclasses import replace

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import QUARTIC_BOX, QUARTIC_SOLUTION, QUARTIC_START, powell_quartic

import jaxbound as jb

ROWS = 60


def solve(x0=QUARTIC_START, **options):
    defaults = {"method": "bfgs", "history": ROWS}
    return jb.minimize(powell_quartic, x0, **QUARTIC_BOX, **(defaults | options))


@pytest.fixture(scope="module")
def watched():
    """A finished solve, and what its callback saw."""
    seen = []
    return solve(callback=seen.append), seen


@pytest.fixture
def result(watched):
    return watched[0]


def test_callback_sees_each_iteration(watched):
    result, seen = watched
    assert result.success
    assert_allclose(result.x, QUARTIC_SOLUTION, atol=1e-6)
    assert [progress.nit for progress in seen] == list(range(1, result.nit + 1))
    assert seen[0].status == jb.Status.RUNNING
    assert_allclose([one.fun for one in seen], [powell_quartic(np.array(one.x)) for one in seen])


def test_history_holds_the_same_and_is_padded_with_the_last(watched):
    result, seen = watched
    assert len(seen) < ROWS
    padded = seen + seen[-1:] * (ROWS - len(seen))
    for name in ("x", "fun", "optimality", "nfev"):
        assert_array_equal(getattr(result.history, name), [getattr(one, name) for one in padded])


def test_only_true_stops_a_solve(result):
    stopped = solve(callback=lambda progress: progress.nit == 3)
    assert (stopped.status, stopped.nit) == (jb.Status.STOPPED, 3)
    assert_array_equal(stopped.x, result.history.x[2])
    assert solve(callback=lambda progress: len("written")).success


def test_an_error_in_the_callback_arrives_as_it_is():
    with pytest.raises(ZeroDivisionError):
        solve(callback=lambda progress: 1 / 0)


def test_callback_and_short_history_under_jit(result):
    seen = []

    def callback(progress):
        seen.append(float(progress.fun))
        return len(seen) == 4

    stopped = jax.jit(lambda x0: solve(x0, callback=callback, history=2))(QUARTIC_START)
    assert stopped.status == jb.Status.STOPPED
    assert_allclose(seen, result.history.fun[:4])
    assert_allclose(stopped.history.x, result.history.x[:2])


def test_warm_start_carries_curvature_but_not_the_point(result):
    nearby = QUARTIC_SOLUTION + np.array([0, 0.01, -0.01, 0])
    warm = solve(nearby, warm_start=result, method=None)
    assert warm.success
    assert_allclose(warm.x, QUARTIC_SOLUTION, atol=1e-6)
    assert warm.nfev < solve(nearby, callback=lambda _: None).nfev
    assert_array_equal(solve(nearby, warm_start=result, max_iter=0).x, nearby)


def test_warm_start_recovers_from_a_wrong_active_set_or_from_nan(result):
    assert_allclose(solve([2, -2, 3, 3], warm_start=result).x, QUARTIC_SOLUTION, atol=1e-6)
    failed = replace(result, details=jax.tree.map(lambda array: array * np.nan, result.details))
    assert_allclose(solve(warm_start=failed).x, QUARTIC_SOLUTION, atol=1e-6)


def batch_of(result, *statuses):
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * len(statuses)), result)
    return replace(batch, status=np.int32(statuses))


def test_unsuitable_warm_starts(result):
    with pytest.raises(ValueError, match="warm_start has 4 variables, but this problem has 2"):
        jb.minimize(sum, [1.0, 2.0], warm_start=result)
    with pytest.raises(ValueError, match="warm_start comes from method 'bfgs'"):
        jb.least_squares(abs, QUARTIC_START, method="lm", warm_start=result)
    with pytest.raises(ValueError, match="warm_start is a batch"):
        solve(warm_start=batch_of(result, 0, 0))


def test_statuses_keep_their_numbers():
    names = (
        "CONVERGED RUNNING MAX_ITER MAX_EVALS STALLED UNBOUNDED INFEASIBLE NON_FINITE "
        "BAD_GRADIENT INVALID_INPUT STOPPED SKIPPED"
    )
    assert [jb.Status[name] for name in names.split()] == list(range(12))


def test_each_status_has_its_own_message(result):
    results = [replace(result, status=np.int32(status)) for status in jb.Status]
    assert len({one.message for one in results}) == len(jb.Status)
    assert [bool(one.success) for one in results] == [True] + [False] * (len(jb.Status) - 1)


def test_repr_of_one_solve(result):
    assert repr(result).startswith("Result of 'bfgs': CONVERGED")
    assert "x: [1, -0.0852326, 0.409304, 1]" in repr(result)


def test_repr_and_message_of_a_batch_count_by_status(result):
    batch = batch_of(result, 0, 7, 0)
    assert repr(batch).split("\n  ")[1:] == ["CONVERGED: 2", "NON_FINITE: 1"]
    assert "NON_FINITE (1 of 3)" in batch.message


def test_result_can_be_shown_but_not_read_while_tracing(result):
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(lambda same: same, result))
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda traced: traced.message, result)


def test_result_survives_pickling(result):
    chex.assert_trees_all_equal(pickle.loads(pickle.dumps(result)), result)
