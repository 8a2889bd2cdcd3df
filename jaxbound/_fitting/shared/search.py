"""The iteration on the shared variables.

It is the loop of any solve, but its objective has a memory: each curve starts from its solution at
the best point. From a fixed start, some of a million curves would hop between minima at each step,
and the cost would be too rough to converge.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.program import trace
from jaxbound._core.records import select
from jaxbound._core.request import Request
from jaxbound._core.status import NO_EFFECT, STALL_CAUSE, Cause, Status, status_of
from jaxbound._core.varying import untyped, vary, varying_axes
from jaxbound._engines.machine import Machine, Outcome, Run, Task
from jaxbound._evaluate.outputs import Extras
from jaxbound._fitting.shared.projection import Complement, Projection, Starts, on_kernel

# A gain is slight if it is less than this share of another.
_SLIGHT = 0.05


class _Descent(NamedTuple):
    """The cost at first, when the curves last had their first starts, before, and now."""

    first: Array
    tried: Array
    previous: Array
    value: Array

    @property
    def is_retry_due(self) -> Array:
        """Poor shared values may have trapped a curve. So try again once they have settled."""
        gain = self.tried - self.value
        has_moved = gain > _SLIGHT * (self.first - self.value)
        return has_moved & (self.previous - self.value <= _SLIGHT * gain)

    def after(self, value: Array) -> "_Descent":
        old = select(self.value < jnp.inf, self, _Descent(value, value, value, value))
        return _Descent(old.first, jnp.where(old.is_retry_due, value, old.tried), old.value, value)


class _State(NamedTuple):
    """The solve, and what is known at its best point.

    Attributes:
        best_rank: The highest of the Schur complement at any best point.
        status: Each curve's at the first evaluation, which tells why it was left out.
    """

    run: Run
    descent: _Descent
    best_rank: Array
    starts: Starts
    status: Array


def search(projection: Projection, task: Task) -> tuple[Outcome, Starts, Array]:
    """The solve of the shared variables, each curve's solution there, and its first status."""
    projection, task = lax.stop_gradient((projection, task))
    machine = Machine(trace(partial(_stand_in, task), Request(task.x0))[0], 0, False, False)

    def trip(state: _State) -> _State:
        shared, has_started = state.run.progress.query, state.run.progress.has_started
        # Under `vmap`, a fit that has ended goes on until the last one does.
        starts = state.starts._replace(is_included=state.starts.is_included & state.run.running)
        outcome, _, share = projection.solve(shared, starts, state.descent.is_retry_due)
        has_value = jnp.isfinite(outcome.value)
        count, lost = map(projection.count, (has_value, starts.is_included & ~has_value))
        is_whole = jnp.where(has_started, lost == 0, count > 0)
        trial = projection.evaluation(shared, share, is_whole, task.method.needs)
        run = stage(machine.consume, task, state.run, trial)
        is_best = jnp.all(run.progress.best.x == shared) & (run.progress.best.value == trial.value)
        moved = state._replace(
            descent=state.descent.after(trial.value),
            best_rank=jnp.maximum(state.best_rank, trial.extras.aux.rank),
            starts=Starts(outcome.x, outcome.details, has_value),
        )
        status = jnp.where(has_started, state.status, outcome.status)
        return select(is_best, moved, state)._replace(run=run, status=status)

    starts, unknown = projection.first_starts(), jnp.full((), jnp.inf, task.x0.dtype)
    status = jnp.full_like(starts.is_included, int(Status.RUNNING), jnp.int32)
    first = _State(
        stage(machine.begin, task), _Descent(*[unknown] * 4), jnp.int32(0), starts, status
    )
    first = jax.tree.map(lambda one: vary(one, varying_axes(starts)), first)
    last = lax.while_loop(lambda state: state.run.running, trip, first)
    found = stage(partial(_finish, machine), task, last.run, last.best_rank)
    return found, last.starts, last.status


def stage(function: Callable[..., Any], *arguments: Any) -> Any:
    """One of a machine's, which knows nothing of meshes."""
    return on_kernel(partial(untyped, function), *arguments)


def _finish(machine: Machine, task: Task, run: Run, best_rank: Array) -> Outcome:
    """A variable that the curves' own always make up for is redundant, and not on a plateau.

    To the verifier the two look alike, since far enough away the curves can no longer do so.
    """
    found, problem = machine.finish(task, run), task.problem
    if STALL_CAUSE not in found.details:
        return found
    complement, is_level = found.extras.aux, found.details[NO_EFFECT]
    effects = complement.squares * problem.magnitudes(found.x) ** 2
    is_redundant = (
        (found.details[STALL_CAUSE] == int(Cause.PLATEAU))
        & jnp.all(~is_level | (effects > problem.eps * jnp.abs(found.value)))
        & (complement.rank == best_rank)
        & (best_rank < problem.size)
        & (found.optimality <= jnp.maximum(problem.tol, problem.eps**0.5))
    )
    cause = jnp.where(is_redundant, int(Cause.NONE), found.details[STALL_CAUSE])
    status = status_of((is_redundant, Status.CONVERGED), otherwise=found.status)
    return replace(found, status=status, details=found.details | {STALL_CAUSE: cause})


def _stand_in(task: Task, request: Request) -> Evaluation:
    """The machine is handed its evaluations, and reads only their shapes from this."""
    x, matrix = request.x, jnp.outer(request.x, request.x)
    factor = matrix if task.method.needs is Needs.GAUSS_NEWTON else None
    return Evaluation(x, x[0], x, factor, x[0], Extras(Complement(matrix, x[0] > 0, x)))
