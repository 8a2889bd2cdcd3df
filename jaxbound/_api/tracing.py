"""From an objective to the programs that a machine runs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._api.unsupported import refuse_unsupported
from jaxbound._core.compiled import run_as_one
from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.program import Program, trace
from jaxbound._core.request import Replies, Request
from jaxbound._core.stencil import Stencil
from jaxbound._core.varying import axes_of_type, is_inside_shard_map, vary, varying_axes
from jaxbound._engines.host import Host
from jaxbound._engines.machine import Machine, Outcome, Task
from jaxbound._evaluate.degree import quadratic_of
from jaxbound._evaluate.lagrangian import factored_hessian, with_hessians
from jaxbound._evaluate.outputs import is_difference, is_supplied
from jaxbound._linalg.triangular import LOOPED_SIZE

Objective = Callable[[Request, Needs], Evaluation]


class Course(NamedTuple):
    """The options of a `Machine` that are plain values."""

    history: int
    with_information: bool
    starts_central: bool


def machine_for(
    objective: Objective,
    task: Task,
    course: Course,
    observer: Callable[[Outcome], bool] | None = None,
    host: Host | None = None,
    operands: Sequence[Any] = (),
) -> tuple[Machine, Task]:
    """What the primitive takes. Only the `host` reads the `operands`."""
    needs = task.method.needs
    if course.with_information and needs is Needs.GRADIENT:
        needs = Needs.GAUSS_NEWTON
    task, program, autodiff = _trace_objective(objective, needs, task, host, list(operands))
    return Machine(program, *course, observer, host, autodiff), task


def _trace_objective(
    objective: Objective, needs: Needs, task: Task, host: Host | None, operands: list[Any]
) -> tuple[Task, Program, Program | str | None]:
    """The task with its constants, the objective's program, and `Machine.autodiff`.

    The constants end with `operands`, which only the host reads.
    """

    def traced(task: Task, last: list[Any]) -> tuple[Task, Program]:
        stencil = Stencil.stand_in(task.x0) if task.problem.is_differenced else None
        request = Request(task.x0, stencil)
        if host is not None:
            request = host.answered(request, [source.replies for source in host.sources])
        program, constants = trace(lambda _, request: objective(request, needs), last, request)
        refuse_unsupported(program)
        return replace(task, constants=[*constants, *last]), program

    if is_inside_shard_map():
        # If the devices have different problems, the start must be typed as differing too, or
        # its gradient would be summed over them.
        axes = varying_axes(task) | axes_of_type(traced(task, operands)[1].output.value)
        task = replace(task, x0=vary(jnp.asarray(task.x0), axes))
    if host is not None:
        reason = f"{host.description}; use jax.lax.stop_gradient on what it depends on"
        return *traced(task, operands), reason
    if needs is not Needs.VALUE and not task.problem.is_differenced:
        task, program = traced(task, [])
        if not task.problem.has_nonlinear_rows:
            task = replace(task, problem=replace(task.problem, quadratic=quadratic_of(program)))
        if task.method.wants_hessian and not task.problem.gradient_is_supplied:
            return _with_second_derivatives(task, program)
        return task, program, None

    exact_needs = Needs.GRADIENT if needs is Needs.VALUE else needs
    try:
        exact, own = trace(lambda x: objective(Request(x), exact_needs), task.x0)
    except Exception as error:  # It only matters if the solve is differentiated.
        return *traced(task, []), f"JAX cannot differentiate its objective: {error}"
    refuse_unsupported(exact)
    task, program = traced(task, own)
    others = task.constants[: len(task.constants) - len(own)]
    return task, program, trace(lambda _, own, x: exact(own, x), others, own, task.x0)[0]


def _with_second_derivatives(task: Task, first: Program) -> tuple[Task, Program, Program | None]:
    """Unless the functions have none, in which case the method learns the curvature."""
    rows = first.output.nonlinear
    multipliers = None if rows is None else vary(jnp.zeros_like(rows.values), varying_axes(task.x0))
    request = Request(task.x0, multipliers=multipliers)
    try:
        second, own = trace(partial(with_hessians, first), task.constants, request)
    except (NotImplementedError, TypeError, ValueError):
        return task, first, None
    if own:  # The rules of derivatives may close over arrays of their own.
        first = trace(lambda _, *rest: first(*rest), own, task.constants, task.x0)[0]
    problem = replace(task.problem, has_constant_hessian=task.problem.quadratic is not None)
    task = replace(task, problem=problem, constants=[*own, *task.constants])
    if problem.has_constant_hessian and problem.size > LOOPED_SIZE:
        return _with_hessian_in_advance(task, first, second)
    return task, second, first


def _with_hessian_in_advance(
    task: Task, first: Program, second: Program
) -> tuple[Task, Program, Program]:
    """XLA forms and factors a large constant Hessian, once, and leaves the rest to a kernel."""
    given = lax.stop_gradient((task.constants, jnp.zeros_like(task.x0)))
    hessian, axes = run_as_one(partial(factored_hessian, second), *given)

    def evaluate(hessian: Array, constants: list[Any], x: Array) -> Evaluation:
        return replace(first(constants, x), hessian=hessian)

    inputs = hessian, task.constants, task.x0
    problem = replace(task.problem, conjugate_axes=axes)
    return (
        replace(task, problem=problem, constants=[hessian, *task.constants]),
        trace(evaluate, *inputs)[0],
        trace(lambda _, *rest: first(*rest), *inputs)[0],
    )


def reply_shapes(task: Task, derivative: Any, shape: tuple[int, ...]) -> Replies:
    """What the host returns for a function whose output has `shape`."""
    size, count, dtype = task.problem.size, math.prod(shape), task.x0.dtype
    shapes: Any = (
        jax.ShapeDtypeStruct((count,), dtype),
        jax.ShapeDtypeStruct((size, count), dtype) if is_supplied(derivative) else None,
        jax.ShapeDtypeStruct((2, size, count), dtype) if is_difference(derivative) else None,
        jax.ShapeDtypeStruct((), np.int32),
    )
    return Replies(*shapes)
