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
from jaxbound._core.method import Details
from jaxbound._core.program import trace
from jaxbound._core.records import select, when
from jaxbound._core.request import Request
from jaxbound._core.status import Status, status_of
from jaxbound._core.varying import untyped, vary, varying_axes
from jaxbound._engines.machine import Machine, Outcome, Run, Task
from jaxbound._evaluate.outputs import Extras
from jaxbound._fitting.shared.projection import Complement, Projection, Starts, on_kernel
from jaxbound._fitting.shared.verdict import reviewed

# A gain is slight if it is less than this share of another.
_SLIGHT = 0.05
# A curve's damping falls by this factor from one solve to the next, down to the least.
_EASING, _LEAST_DAMPING = 1e-3, 1e-9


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
        status: Why each curve was left out. For the others it is `RUNNING`.
        admitted: How many curves had a part when it last began again.
    """

    run: Run
    descent: _Descent
    best_rank: Array
    starts: Starts
    status: Array
    admitted: Array


def search(projection: Projection, task: Task, has_data: Array) -> tuple[Outcome, Starts, Array]:
    """The solve of the shared variables, each curve's solution there, and `_State.status`."""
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
            starts=Starts(outcome.x, _eased(outcome.details), has_value),
        )
        status = status_of(
            (has_started | ~starts.is_included, state.status), (~has_value, outcome.status)
        )
        return readmitting(select(is_best, moved, state)._replace(run=run, status=status))

    def readmitting(state: _State) -> _State:
        """A curve that had no value at the start may have one at the end. If so, all go on."""
        old, status = state.starts, state.run.progress.status
        waits = has_data & (state.status == int(Status.NON_FINITE))
        count = projection.count(old.is_included)
        is_due = (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))
        is_due &= (projection.count(waits) > 0) & (count > state.admitted)
        is_due &= state.run.nfev < task.max_evals
        x = jnp.where((is_due & waits)[..., None], first.starts.x, old.x)
        return state._replace(
            run=stage(partial(_begin_again, machine), task, state.run, is_due),
            descent=select(is_due, first.descent, state.descent),
            starts=Starts(x, old.warm, old.is_included | (is_due & waits)),
            admitted=jnp.where(is_due, count, state.admitted),
        )

    starts, unknown = projection.first_starts(), jnp.full((), jnp.inf, task.x0.dtype)
    status = status_of((~starts.is_included, Status.INVALID_INPUT))
    run, none = stage(machine.begin, task), jnp.int32(0)
    first = _State(run, _Descent(*[unknown] * 4), none, starts, status, none)
    first = jax.tree.map(lambda one: vary(one, varying_axes(starts)), first)
    last = lax.while_loop(lambda state: state.run.running, trip, first)
    found = stage(partial(_finish, machine), task, last.run, last.best_rank)
    return found, last.starts, last.status


def stage(function: Callable[..., Any], *arguments: Any) -> Any:
    """One of a machine's, which knows nothing of meshes."""
    return on_kernel(partial(untyped, function), *arguments)


def _eased(warm: Details) -> Details:
    """A solve that starts beside its solution needs less damping than one that came from afar."""
    if "damping" not in warm:
        return warm
    return warm | {"damping": jnp.maximum(_EASING * warm["damping"], _LEAST_DAMPING)}


def _begin_again(machine: Machine, task: Task, run: Run, is_due: Array) -> Run:
    def begin(run: Run) -> Run:
        fresh = machine.begin(replace(task, x0=run.progress.best.x))
        return replace(fresh, nfev=run.nfev).with_progress(iterations=run.progress.iterations)

    return when(is_due, begin, run)


def _finish(machine: Machine, task: Task, run: Run, best_rank: Array) -> Outcome:
    return reviewed(task.problem, machine.finish(task, run), best_rank)


def _stand_in(task: Task, request: Request) -> Evaluation:
    """The machine is handed its evaluations, and reads only their shapes from this."""
    x, matrix = request.x, jnp.outer(request.x, request.x)
    factor = matrix if task.method.needs is Needs.GAUSS_NEWTON else None
    complement = Complement(matrix, x[0] > 0, x, jnp.zeros(2, x.dtype))
    return Evaluation(x, x[0], x, factor, x[0], Extras(complement))
