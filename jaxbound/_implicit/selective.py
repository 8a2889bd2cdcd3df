"""Work that a batch does only for the problems that need it.

Under `vmap` a `lax.cond` runs both sides for every problem. This primitive takes a real branch in a
kernel, or else gathers the problems that need the work into lanes, whether the `vmap` is inside or
outside a derivative.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, mlir

from jaxbound._core.program import trace, trace_pruned
from jaxbound._core.varying import axes_of_type, evaluate_untyped, forget, vary
from jaxbound._engines.batch import Batch, fold_vmaps
from jaxbound._engines.mapping import by_kernel, map_jaxpr
from jaxbound._engines.per_device import (
    choose_split,
    explicit_split,
    mesh_of,
    per_device,
    unbatched,
)
from jaxbound._engines.settings import lower_by_platform
from jaxbound._engines.xla.pool import running_count
from jaxbound._linalg.triangular import LOOPED_SIZE

T = TypeVar("T")

_selective = Primitive("jaxbound_where_needed")
_selective.multiple_results = True


def where_needed(needed: Array, work: Callable[[], T], width: int) -> T:
    """`work()` if it is `needed`, and zeros otherwise, `width` problems at a time.

    The result counts as a constant under differentiation. Inside `shard_map`, it is typed as
    varying over the same axes as `needed`.
    """
    program, constants = trace_pruned(work)
    jaxpr, operands = program.jaxpr, [needed, *constants]
    results = _selective.bind(*operands, jaxpr=jaxpr, batch=unbatched(len(operands)), width=width)
    return jax.tree.unflatten(jax.tree.structure(program.output), results)


def _abstract_eval(*types: Any, jaxpr: Jaxpr, batch: Batch, width: int) -> tuple[Any, Any]:
    results: list[Any] = [variable.aval for variable in jaxpr.outvars]
    sharding = jax.NamedSharding(mesh_of(types), jax.P(*explicit_split(batch, types)))
    shapes = [
        types[0].update(shape=batch.shape + one.shape, dtype=one.dtype, sharding=sharding)
        for one in results
    ]
    return shapes, jaxpr.effects


def _run(*operands: Any, jaxpr: Jaxpr, batch: Batch, width: int) -> list[Array]:
    axes = axes_of_type(jax.typeof(operands[0]))
    untyped, work = forget(list(operands)), partial(_run_untyped, jaxpr, width)
    split = choose_split(batch, [jax.typeof(one) for one in untyped], jaxpr, jaxpr.effects)
    if split is None:
        results = work(batch, untyped)
    else:
        results = per_device(work, batch, split, (untyped, batch.axes))
    return [vary(result, axes) for result in results]


def _run_untyped(jaxpr: Jaxpr, width: int, batch: Batch, operands: list[Any]) -> list[Array]:
    count = math.prod(batch.shape)
    shapes: list[Any] = [variable.aval for variable in jaxpr.outvars]

    def zeros(leading: tuple[int, ...] = ()) -> list[Array]:
        return [jnp.zeros(leading + one.shape, one.dtype) for one in shapes]

    def branch(needed: Array, *constants: Any) -> list[Array]:
        return lax.cond(needed, partial(evaluate_untyped, jaxpr, constants), zeros)

    if not count:
        return zeros(batch.shape)
    is_small = all(one.size <= LOOPED_SIZE**2 for one in shapes)
    if is_small and batch.settings.obstacle is None:
        program, _ = trace(branch, *batch.one_problem(operands))
        if (results := by_kernel(program.jaxpr, batch, operands)) is not None:
            return results
    if not batch.shape:
        return branch(*operands)
    width = min(width, count)
    needed = lax.broadcast_in_dim(operands[0], batch.shape, batch.axes[0]).ravel()
    constants = batch.with_axes(batch.axes[1:])
    places = jnp.where(needed, running_count(needed, batch) - 1, count + width)
    queue = jnp.full(count + width, count, jnp.int32)
    queue = queue.at[places].set(jnp.arange(count, dtype=jnp.int32), mode="drop")

    def trip(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        first, stored = carry
        problems = lax.dynamic_slice_in_dim(queue, first, width)
        # An idle lane repeats the trip's first problem, and its result is dropped.
        taken = constants.take(operands[1:], jnp.where(problems < count, problems, problems[0]))
        found = map_jaxpr(jaxpr, constants.as_lanes(width), taken)
        pairs = zip(stored, found, strict=True)
        return first + width, [rows.at[problems].set(lanes, mode="drop") for rows, lanes in pairs]

    start = jnp.int32(0), zeros((count,))
    flat = lax.while_loop(lambda carry: queue[carry[0]] < count, trip, start)[1]
    return [rows.reshape(batch.shape + rows.shape[1:]) for rows in flat]


def _batch(
    operands: Sequence[Any], axes: Sequence[int | None], *, batch: Batch, **params: Any
) -> list[Any]:
    batch, leading = batch.wrapped(operands, axes)
    return _selective.bind(*leading, batch=batch, **params)


def _lower(context: Any, *operands: Any, batch: Batch, platform: str | None, **params: Any) -> Any:
    jaxpr = params["jaxpr"]
    is_divided = choose_split(batch, context.avals_in, jaxpr, jaxpr.effects) is not None
    batch = replace(batch, settings=batch.settings.in_lowering(context, platform, is_divided))
    return mlir.lower_fun(_run)(context, *operands, batch=batch, **params)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    results = _selective.bind(*primals, **params)
    return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]


_selective.def_impl(
    jax.disable_jit(False)(
        lambda *operands, **params: jax.jit(partial(_selective.bind, **params))(*operands)
    )
)
_selective.def_effectful_abstract_eval(_abstract_eval)
lower_by_platform(_selective, _lower)
fold_vmaps(_selective, _batch)
ad.primitive_jvps[_selective] = _jvp
