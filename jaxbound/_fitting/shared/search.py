"""The iteration on the shared variables.

It is the loop of any solve, but its objective has a memory: each curve starts from its solution at
the best point. From a fixed start, some of a million curves would hop between minima at each step,
and the cost would be too rough to converge.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.program import trace
from jaxbound._core.records import select
from jaxbound._core.request import Request
from jaxbound._core.varying import untyped, vary, varying_axes
from jaxbound._engines.machine import Machine, Outcome, Run, Task
from jaxbound._evaluate.outputs import Extras
from jaxbound._fitting.shared.projection import Projection, Starts, on_kernel

# A gain is slight if it is less than this share of another.
_SLIGHT = 0.05


class _Descent(NamedTuple):
    """The cost at first, when the curves last had their first starts, and at the last two points."""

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


class _Memory(NamedTuple):
    """What is known at the best point.

    Attributes:
        status: Each curve's at the first evaluation, which tells why it was left out.
    """

    starts: Starts
    status: Array
    descent: _Descent


def search(projection: Projection, task: Task) -> tuple[Outcome, Starts, Array]:
    """The solve of the shared variables, each curve's solution there, and its first status."""
    projection, task = lax.stop_gradient((projection, task))
    needs, starts = task.method.needs, projection.first_starts()
    machine = Machine(trace(partial(_stand_in, task), Request(task.x0))[0], 0, False, False)

    def trip(carry: tuple[Run, _Memory]) -> tuple[Run, _Memory]:
        run, memory = carry
        shared, has_started = run.progress.query, run.progress.has_started
        # Under `vmap`, a fit that has ended goes on until the last one does.
        starts = memory.starts._replace(is_included=memory.starts.is_included & run.running)
        outcome, _, share = projection.solve(shared, starts, memory.descent.is_retry_due)
        has_value = jnp.isfinite(outcome.value)
        count, lost = map(projection.count, (has_value, starts.is_included & ~has_value))
        is_whole = jnp.where(has_started, lost == 0, count > 0)
        trial = projection.evaluation(shared, share, is_whole, needs)
        run = on_kernel(partial(untyped, machine.consume), task, run, trial)
        best = run.progress.best
        is_best = jnp.all(best.x == shared) & (best.value == trial.value)
        found = Starts(outcome.x, outcome.details, has_value), memory.descent.after(trial.value)
        starts, descent = select(is_best, found, (memory.starts, memory.descent))
        return run, _Memory(starts, jnp.where(has_started, memory.status, outcome.status), descent)

    unknown = jnp.full((), jnp.inf, task.x0.dtype)
    status = jnp.ones_like(starts.is_included, jnp.int32)
    first = (
        on_kernel(partial(untyped, machine.begin), task),
        _Memory(starts, status, _Descent(*[unknown] * 4)),
    )
    first = jax.tree.map(lambda one: vary(one, varying_axes(starts)), first)
    run, memory = lax.while_loop(lambda carry: carry[0].running, trip, first)
    return on_kernel(partial(untyped, machine.finish), task, run), memory.starts, memory.status


def _stand_in(task: Task, request: Request) -> Evaluation:
    """The machine is handed its evaluations, and reads only their shapes from this."""
    x = request.x
    point = Evaluation(x, x[0], x, jnp.outer(x, x), x[0], Extras((jnp.outer(x, x), x[0] > 0)))
    return point if task.method.needs is Needs.GAUSS_NEWTON else replace(point, gauss_newton=None)
