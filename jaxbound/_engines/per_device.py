"""A batch on a mesh: each device solves its own share, with no collective in its loop."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec, get_abstract_mesh, use_abstract_mesh

from jaxbound._core.options import is_traced
from jaxbound._core.program import Program
from jaxbound._engines.batch import Batch
from jaxbound._engines.settings import Settings

# These place arrays on the mesh themselves, or may, which they cannot do inside one device's share.
_PLACING = (
    "sharding_constraint",
    "shard_map",
    "custom_partitioning",
    "device_put",
    "jaxbound_solve",
)

_tracing_share = ContextVar("tracing_share", default=False)


def unbatched(operands: int) -> Batch:
    """The batch of one problem, with what the context of the call says about running it."""
    return Batch((), ((),) * operands, Settings.requested(), is_share=_tracing_share.get())


def mesh_of(types: Sequence[Any]) -> Any:
    """The mesh that arrays of these types are on, or else the one that is set. It may be empty."""
    meshes = (aval.sharding.mesh for aval in types)
    return next((mesh for mesh in meshes if not mesh.empty), get_abstract_mesh())


def on_mesh_of(array: Any) -> AbstractContextManager[Any]:
    """Set the mesh of an explicitly sharded array, unless one is set."""
    mesh = jax.typeof(array).sharding.mesh
    if not mesh.explicit_axes or not get_abstract_mesh().empty:
        return nullcontext()
    return use_abstract_mesh(mesh) if is_traced(array) else jax.set_mesh(array.sharding.mesh)


def explicit_split(batch: Batch, types: Sequence[Any]) -> tuple[Any, ...]:
    """For each batch axis, the explicit mesh axes that the operands' types divide it over."""
    split = [None] * len(batch.shape)
    for aval, axes in zip(types, batch.axes, strict=True):
        for axis, names in zip(axes, aval.sharding.spec, strict=False):
            split[axis] = split[axis] or names
    return tuple(split)


def choose_split(
    batch: Batch, types: Sequence[Any], jaxpr: Jaxpr, effects: Any
) -> tuple[Any, ...] | None:
    """The mesh axes to divide each batch axis over, if any, for work that evaluates `jaxpr`."""
    mesh, split = mesh_of(types), explicit_split(batch, types)
    if 0 in batch.shape:
        return None
    if any(split):
        return split
    is_free = bool(batch.shape) and mesh.are_all_axes_auto and not batch.is_share
    if not is_free or effects or any(_placing(jaxpr)):
        return None
    # On an automatic mesh only the compiler will know where the problems are. They are independent,
    # so any division is right, and at worst they are moved once before the loop.
    axis = next(
        (axis for axis, size in enumerate(batch.shape) if size % mesh.size == 0),
        batch.shape.index(max(batch.shape)),
    )
    names = mesh.axis_names
    while _parts(mesh, names) > batch.shape[axis]:
        names = names[:-1]
    return (*split[:axis], names, *split[axis + 1 :]) if _parts(mesh, names) > 1 else None


def per_device(
    work: Callable[..., Any],
    batch: Batch,
    split: tuple[Any, ...],
    *groups: tuple[Sequence[Any], Sequence[tuple[int, ...]]],
) -> Any:
    """`work(batch, *lists)` on each device's share. Its results must have every batch axis.

    Each of `groups` is a list of arrays or `None`s, and the batch axes that each of them has.
    """
    mesh = mesh_of([jax.typeof(array) for array in jax.tree.leaves([one for one, _ in groups])])
    parts = [_parts(mesh, names) for names in split]
    share = tuple(math.ceil(size / count) for size, count in zip(batch.shape, parts, strict=True))

    def padded(array: Any, axes: tuple[int, ...]) -> Any:
        for position, axis in enumerate(axes):
            length = share[axis] * parts[axis]
            if array is not None and length > batch.shape[axis]:
                array = jnp.take(array, jnp.arange(length) % batch.shape[axis], position)
        return array

    # With a checkpoint, reverse mode keeps only the inputs, whose types are `shard_map`'s own.
    @jax.checkpoint  # type: ignore[attr-defined]
    def on_device(*lists: list[Any]) -> Any:
        inside = get_abstract_mesh()
        lists = _retyped(lists, mesh)
        token = _tracing_share.set(True)
        try:
            with use_abstract_mesh(mesh):
                results = work(replace(batch, shape=share, is_share=True), *lists)
        finally:
            _tracing_share.reset(token)
        return _retyped(results, inside)

    specs = tuple(
        [PartitionSpec(*(split[axis] for axis in axes)) for axes in all_axes]
        for _, all_axes in groups
    )
    with use_abstract_mesh(mesh):
        results = jax.shard_map(
            on_device,
            in_specs=specs,
            out_specs=PartitionSpec(*split),
            axis_names=set(mesh.axis_names) - set(mesh.manual_axes),
            check_vma=False,
        )(*[list(map(padded, *group)) for group in groups])
    return jax.tree.map(lambda result: result[tuple(map(slice, batch.shape))], results)


def _parts(mesh: Any, names: Any) -> int:
    return math.prod(mesh.shape[name] for name in jax.tree.leaves(names))


def _placing(jaxpr: Jaxpr) -> Iterator[bool]:
    return (step.primitive.name.startswith(_PLACING) for step in Program(jaxpr, None).equations())


def _retyped(tree: Any, mesh: Any) -> Any:
    """The same values, typed as whole arrays on `mesh`.

    The objective was traced outside the `shard_map`, and its jaxpr accepts only the types that it
    saw there. So each device's share passes for a smaller batch on the outer mesh.
    """

    def retype(array: Any) -> Any:
        with use_abstract_mesh(jax.typeof(array).sharding.mesh):
            return _retype.bind(array, mesh=mesh)

    return jax.tree.map(retype, tree)


def _transpose(cotangent: Any, array: Any, *, mesh: Any) -> list[Any]:
    is_zero = isinstance(cotangent, ad.Zero)
    return [ad.Zero(array.aval) if is_zero else _retyped(cotangent, array.aval.sharding.mesh)]


_retype = Primitive("jaxbound_retype")
_retype.def_abstract_eval(
    lambda aval, *, mesh: aval.update(sharding=NamedSharding(mesh, PartitionSpec()))
)
mlir.register_lowering(_retype, lambda _, value, *, mesh: [value])
batching.defvectorized(_retype)
ad.deflinear2(_retype, _transpose)
