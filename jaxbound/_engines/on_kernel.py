"""A whole solve on a kernel."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._core.fingerprint import Keyed
from jaxbound._core.records import when
from jaxbound._engines.batch import Batch
from jaxbound._engines.kernel.compiler import collector_paused
from jaxbound._engines.kernel.cuda.driver import Gpu
from jaxbound._engines.kernel.entry import Axes, Stages
from jaxbound._engines.kernel.routines import Routine, routine_of
from jaxbound._engines.machine import Machine, Outcome, Run, Task
from jaxbound._engines.processor import AnyKernel, compile_for, objection_on, objection_to_batch

# An evaluation of up to so many scalars costs no more than a few times the method's own work.
_CHEAP = 10_000


class _Kernels(NamedTuple):
    """A solve, compiled.

    Attributes:
        results: The structure of what `solve` gives.
        residual: For a fit. One more evaluation costs less than carrying the residual through the
            solve, and XLA drops the call if nothing reads it.
    """

    solve: AnyKernel
    results: Any
    residual: AnyKernel | None


def run_on_kernel(machine: Machine, batch: Batch, task: Task, monitor: Any) -> Outcome | str:
    """What `machine.finish` gives for each problem, or the reason why no kernel can."""
    operands, structure = jax.tree.flatten(task)
    one = batch.one_problem(operands)
    key = machine.fingerprint(), structure, tuple(one), jax.enable_x64.value
    solve = Keyed(key, (machine, jax.tree.unflatten(structure, one)))
    found = _compiled(solve, batch.kernel_axes, batch.settings.gpu)
    if isinstance(found, str):
        return found
    if reason := objection_to_batch(found.solve, batch.shape):
        return reason
    context = monitor, batch.settings.threads
    outcome = jax.tree.unflatten(found.results, found.solve(batch.shape, operands, *context))
    if found.residual is None:
        return outcome
    (residual,) = found.residual(batch.shape, [*operands, outcome.x, outcome.value], *context)
    return replace(outcome, extras=outcome.extras._replace(residual=residual))


@lru_cache(maxsize=64)
@collector_paused()
def _compiled(
    solve: Keyed[tuple[Machine, Task]], axes: tuple[Axes, ...], gpu: Gpu | None
) -> _Kernels | str:
    machine, task = solve.value
    if reason := objection_on(gpu, [routine_of(machine.objective.jaxpr)]):
        return reason
    stages, results = stages_of(machine, task)
    if reason := objection_on(gpu, filter(None, stages)):
        return reason
    point, residual = machine.objective.output, None
    if point.extras.residual is not None:
        routine, _ = _traced(partial(_residual, machine), task, point.x, point.value)
        own = None if any(one != () for one in axes) else ()
        residual = compile_for(gpu, Stages(routine), (*axes, own, own))
    return _Kernels(compile_for(gpu, stages, axes), results, residual)


def stages_of(machine: Machine, task: Task) -> tuple[Stages, Any]:
    """The stages for tasks of these shapes, and the structure of their outcome."""

    def begin(task: Task) -> tuple[Array, Run]:
        run = machine.begin(task)
        return run.running, run

    def step(task: Task, _: Array, run: Run) -> tuple[Array, Run]:
        if _may_wait(machine, run):
            task = replace(task, method=task.method.in_company())
        run = machine.consume(task, run, machine.evaluate(task, run))
        return run.running, run

    def finish(task: Task, _: Array, run: Run) -> Outcome:
        outcome = machine.finish(task, run)
        return replace(outcome, extras=outcome.extras._replace(residual=None))

    first, state = _traced(begin, task)
    last, outcome = _traced(finish, task, *state)
    return Stages(last, first, _traced(step, task, *state)[0]), jax.tree.structure(outcome)


def _may_wait(machine: Machine, run: Run) -> bool:
    """A lane that waits for others goes on evaluating in vain, so that must be cheap."""
    is_cheap = routine_of(machine.objective.jaxpr).usual_work() <= _CHEAP
    return is_cheap and run.history is None and run.refinement is None


def _traced(function: Callable[..., Any], *examples: Any) -> tuple[Routine, Any]:
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    return routine_of(jaxpr), shapes


def _residual(machine: Machine, task: Task, x: Array, value: Array) -> Array:
    def evaluate(_: Array) -> Array:
        return machine.evaluation_at(task.problem, task.constants, x).extras.residual

    like = machine.objective.output.extras.residual
    return when(~jnp.isnan(value), evaluate, jnp.full(like.shape, jnp.nan, like.dtype))
