"""The derivative of a solve or a batch of them, from the optimality conditions at the solution."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.compiled import run_as_one
from jaxbound._core.status import Status
from jaxbound._core.varying import varying_axes
from jaxbound._engines.batch import Batch
from jaxbound._engines.kernel.routines import routine_of
from jaxbound._engines.machine import Outcome, Task
from jaxbound._engines.per_device import mesh_of
from jaxbound._engines.plan import Plan
from jaxbound._engines.processor import objection_on
from jaxbound._engines.xla.pool import pool_width
from jaxbound._implicit.inverse import invert_conditions, is_dense
from jaxbound._implicit.optimality import has_solution, push_forward
from jaxbound._implicit.solver import Inverse
from jaxbound._linalg.triangular import LOOPED_SIZE


def differentiate(
    plan: Plan, operands: list[Any], tangents: list[Array | None], results: list[Array]
) -> list[Array | None]:
    """The tangents of `results`. `None` stands for zero."""
    positions = jax.tree.unflatten(plan.structure, range(len(operands)))
    given = {i: tangents[i] for i in _inputs_that_matter(positions) if tangents[i] is not None}
    if not given or 0 in plan.batch.shape:
        return [None] * len(results)
    structure: Any = jax.tree.structure(plan.outcome)
    outcome = replace(jax.tree.unflatten(structure, results), history=None, details={})
    tangent = run_as_one(partial(_tangent, plan), operands, given, outcome)
    unchanged = jax.tree.map(lambda _: None, plan.outcome)
    tangent = replace(tangent, history=unchanged.history, details=unchanged.details)
    return structure.flatten_up_to(tangent)


def _inputs_that_matter(task: Task) -> list[int]:
    """The start, the tolerances and the method's options choose a path, not where it ends."""
    problem = task.problem
    return jax.tree.leaves((problem.lower, problem.upper, problem.rows, problem.l1, task.constants))


def _tangent(
    plan: Plan, operands: list[Any], tangents: dict[int, Array], outcome: Outcome
) -> Outcome:
    """The tangent of `outcome`, from the `tangents` of the numbered operands."""
    exact, batch, varied = plan.machine.exact, plan.batch, sorted(tangents)
    mapped = [0 if axes else None for axes in batch.axes]

    def invert(operands: list[Any], outcome: Outcome) -> Inverse:
        task = jax.tree.unflatten(plan.structure, operands)
        return invert_conditions(exact, task, outcome, pool_width(plan.machine, batch))

    inverse, solved = None, has_solution(outcome)
    if is_dense(jax.tree.unflatten(plan.structure, operands)):
        for level in reversed(range(len(batch.shape))):
            invert = jax.vmap(invert, ([0 if level in axes else None for axes in batch.axes], 0))
        inverse = invert(operands, outcome)
        # Zeros would pass for the derivative of a success, so that keeps its NaN.
        converged = outcome.status == int(Status.CONVERGED)
        solved &= converged | jnp.all(jnp.isfinite(inverse.matrix), axis=(-2, -1))

    # Zero times NaN is NaN, so masking the results is not enough to keep a failed problem out of
    # the gradient of a shared input. It is given the inputs of a solved one, and no tangents.
    everywhere = tuple(range(len(batch.shape)))
    outcome, inverse = jax.tree.map(
        partial(_substitute, batch, solved, everywhere), (outcome, inverse)
    )
    operands, changes = list(operands), []
    for i, (axes, operand) in enumerate(zip(batch.axes, operands, strict=True)):
        # An input that the devices of a `shard_map` share must stay shared.
        sharing = tuple(varying_axes(solved) - varying_axes(operand))
        if sharing and not axes and i not in tangents:
            continue
        kept = lax.pmax(solved.astype(jnp.int32), sharing) > 0 if sharing else solved
        operands[i] = _substitute(batch, kept, axes, operand)
        if i in tangents:
            changes.append(_silence(batch, kept, axes, tangents[i]))

    def one(operands: list[Any], changes: list[Array], outcome: Outcome, inverse: Any) -> Outcome:
        def assemble(inputs: list[Array]) -> Task:
            given = dict(zip(varied, inputs, strict=True))
            leaves = [given.get(i, operand) for i, operand in enumerate(operands)]
            return jax.tree.unflatten(plan.structure, leaves)

        inputs = [operands[i] for i in varied]
        task = assemble(inputs)
        start = lax.stop_gradient(task.problem.clip(task.x0))
        outcome = replace(outcome, x=jnp.where(jnp.any(solved), outcome.x, start))
        return push_forward(exact, assemble, inputs, changes, outcome, inverse, on_kernel)

    on_kernel = _suits_kernel(plan, operands)
    for _ in batch.shape:
        one = jax.vmap(one, (mapped, [mapped[i] for i in varied], 0, 0))
    tangent = one(operands, changes, outcome, inverse)
    return jax.tree.map(partial(_silence, batch, solved, everywhere), tangent)


def _suits_kernel(plan: Plan, operands: list[Any]) -> bool:
    exact = plan.machine.exact
    if plan.batch.settings.obstacle or not mesh_of(list(map(jax.typeof, operands))).empty:
        return False
    is_plain = exact.output.x.size <= LOOPED_SIZE and not exact.jaxpr.effects
    return is_plain and objection_on(None, [routine_of(exact.jaxpr)]) is None


def _over_batch(
    batch: Batch, solved: Array, axes: tuple[int, ...], array: Any
) -> tuple[Array, Array]:
    """`array` with every batch axis, and `solved` in its shape. A shared array stays shared."""
    if not axes:
        return jnp.any(solved), array
    shape = batch.shape + array.shape[len(axes) :]
    array = lax.broadcast_in_dim(array, shape, (*axes, *range(solved.ndim, len(shape))))
    return lax.broadcast_in_dim(solved, shape, tuple(range(solved.ndim))), array


def _substitute(batch: Batch, solved: Array, axes: tuple[int, ...], array: Any) -> Any:
    is_inexact = jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)
    if not axes and not is_inexact:
        return array
    keep, array = _over_batch(batch, solved, axes, array)
    donor = jnp.unravel_index(jnp.argmax(solved), solved.shape) if axes else ()
    stand_in = array[donor] if axes else array
    if is_inexact:
        # With no solved problem to copy, ones stand for NaN: other devices may share a gradient.
        stand_in = lax.stop_gradient(jnp.where(jnp.isnan(stand_in) & ~jnp.any(solved), 1, stand_in))
    return jnp.where(keep, array, jnp.broadcast_to(stand_in, jnp.shape(array)))


def _silence(batch: Batch, solved: Array, axes: tuple[int, ...], tangent: Any) -> Array:
    keep, tangent = _over_batch(batch, solved, axes, tangent)
    return jnp.where(keep, tangent, jnp.zeros_like(tangent))
