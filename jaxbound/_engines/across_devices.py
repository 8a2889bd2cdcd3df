"""One problem whose variables or data are sharded over an explicit mesh.

The methods say nothing about sharding, so they run with the mesh's axes automatic and the
compiler places their arrays. The objective keeps the explicit types that it was traced with.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec, auto_axes, explicit_axes, use_abstract_mesh

from jaxbound._core.program import Program, trace
from jaxbound._engines.per_device import explicit_split, mesh_of
from jaxbound._engines.plan import Plan


def spans_devices(plan: Plan, types: Sequence[Any]) -> bool:
    """Whether an array of a single problem is explicitly sharded."""
    if not mesh_of(types).explicit_axes:
        return False
    own = [_own_spec(aval, axes) for aval, axes in zip(types, plan.batch.axes, strict=True)]
    made: list[Any] = [
        var.aval for step in plan.machine.objective.equations() for var in step.outvars
    ]
    return any(map(any, own)) or any(any(aval.sharding.spec) for aval in made if _is_array(aval))


def result_shardings(plan: Plan, types: Sequence[Any]) -> list[NamedSharding]:
    """Batch axes are divided as the operands' are, and an axis of variables as the start is."""
    start = jax.tree.unflatten(plan.structure, range(len(types))).x0
    (names,) = _own_spec(types[start], plan.batch.axes[start])
    mesh, split = mesh_of(types), explicit_split(plan.batch, types)

    def spec(shape: tuple[int, ...]) -> PartitionSpec:
        if shape[-1:] != types[start].shape[-1:]:
            return PartitionSpec(*split)
        return PartitionSpec(*split, *[None] * len(shape[:-1]), names)

    return [NamedSharding(mesh, spec(leaf.shape)) for leaf in jax.tree.leaves(plan.outcome)]


def across_devices(
    work: Callable[..., list[Any]], plan: Plan, operands: Sequence[Any], *others: Any
) -> list[Any]:
    """`work(plan, operands, *others)`, which has an array or `None` for each result."""
    types = [jax.typeof(operand) for operand in operands]
    mesh, shardings = mesh_of(types), result_shardings(plan, types)

    def automatic(*arguments: Any) -> list[Any]:
        parts = {field.name: getattr(plan.machine, field.name) for field in fields(plan.machine)}
        programs: dict[str, Any] = {
            name: _explicit_inside(part, mesh.explicit_axes)
            for name, part in parts.items()
            if isinstance(part, Program)
        }
        return work(replace(plan, machine=replace(plan.machine, **programs)), *arguments)

    with use_abstract_mesh(mesh):
        specs = [sharding.spec for sharding in shardings]
        return auto_axes(automatic, axes=mesh.explicit_axes, out_sharding=specs)(operands, *others)


def _explicit_inside(program: Program, axes: tuple[Any, ...]) -> Program:
    types: list[Any] = [variable.aval for variable in program.jaxpr.invars]
    specs = tuple(aval.sharding.spec for aval in types)
    evaluate = explicit_axes(lambda *inputs: program(inputs), axes=axes, in_sharding=specs)
    shapes = [jax.ShapeDtypeStruct(one.shape, one.dtype, weak_type=one.weak_type) for one in types]
    return trace(evaluate, *shapes)[0]


def _own_spec(aval: Any, batch_axes: tuple[int, ...]) -> tuple[Any, ...]:
    return tuple(aval.sharding.spec)[len(batch_axes) :]


def _is_array(aval: Any) -> bool:
    return hasattr(aval, "sharding")
