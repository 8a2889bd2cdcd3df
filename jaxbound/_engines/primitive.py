"""A solve as one JAX primitive, so that plain `jax.vmap` runs a pool of lanes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jaxbound._core.fingerprint import Keyed
from jaxbound._core.varying import forget, vary, varying_axes
from jaxbound._engines.across_devices import across_devices, result_shardings, spans_devices
from jaxbound._engines.batch import fold_vmaps
from jaxbound._engines.host_loop import HostLoop
from jaxbound._engines.machine import Machine, Outcome, Task
from jaxbound._engines.monitor import Monitor
from jaxbound._engines.per_device import choose_split, per_device, unbatched
from jaxbound._engines.plan import Plan
from jaxbound._engines.settings import lower_by_platform

# From the operands, their tangents and the results, to the results' tangents. `None` is zero.
Derivative = Callable[[Plan, list[Any], list[Any], list[Any]], list[Any]]

_solve = Primitive("jaxbound_solve")
_solve.multiple_results = True


def solve(machine: Machine, task: Task) -> Outcome:
    operands, structure = jax.tree.flatten(task)
    plan = Plan(machine, structure, unbatched(len(operands)), machine.outcome_shapes(task))
    return jax.tree.unflatten(jax.tree.structure(plan.outcome), _solve.bind(*operands, plan=plan))


def define_derivative(differentiate: Derivative) -> None:
    ad.primitive_jvps[_solve] = partial(_jvp, differentiate)


def _abstract_eval(*operands: Any, plan: Plan) -> tuple[list[Any], frozenset[object]]:
    operands, _ = _without_monitor(plan, operands)
    # The start's type says how the results vary over the devices of a `shard_map`.
    start = jax.tree.unflatten(plan.structure, operands).x0
    shardings = result_shardings(plan, operands)
    shapes = [
        start.update(
            shape=plan.batch.shape + leaf.shape,
            dtype=leaf.dtype,
            weak_type=False,
            sharding=sharding,
        )
        for leaf, sharding in zip(jax.tree.leaves(plan.outcome), shardings, strict=True)
    ]
    return shapes, plan.machine.effects


def _batch(operands: Sequence[Any], axes: Sequence[int | None], *, plan: Plan) -> list[Any]:
    """Fold this `vmap` into the plan's batch, so that nested ones share one pool."""
    if plan.machine.observer is not None:
        raise ValueError(
            "callback cannot be used on a batch, whose problems advance together on the device; "
            "pass history=N to record the first N iterations of each"
        )
    batch, leading = plan.batch.wrapped(operands, axes)
    return _solve.bind(*leading, plan=replace(plan, batch=batch))


def _jvp(
    differentiate: Derivative, primals: Sequence[Any], tangents: Sequence[Any], *, plan: Plan
) -> tuple[Any, Any]:
    # Binding again, where `custom_jvp` would call the loop, keeps this rule for higher derivatives.
    results = _solve.bind(*primals, plan=plan)
    given = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    derive: Any = partial(_place, differentiate, plan)
    derive = jax.jit(derive) if _is_placed(plan, primals) else derive
    changes = derive(list(primals), given, list(results))
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if change is None else change
        for result, change in zip(results, changes, strict=True)
    ]


def _lower(context: Any, *operands: Any, plan: Plan, platform: str | None) -> Any:
    # A batch that is yet to be divided will be on one device when it runs.
    is_divided = _split(plan, _without_monitor(plan, context.avals_in)[0]) is not None
    batch = replace(
        plan.batch, settings=plan.batch.settings.in_lowering(context, platform, is_divided)
    )
    return mlir.lower_fun(_run)(context, *operands, plan=replace(plan, batch=batch))


def _run(*operands: Any, plan: Plan) -> list[Any]:
    operands, monitor = _without_monitor(plan, operands)
    axes = varying_axes(jax.tree.unflatten(plan.structure, operands).x0)
    results = _place(
        lambda plan, operands: plan.run(*operands, monitor=monitor), plan, forget(list(operands))
    )
    return [vary(result, axes) for result in results]


def _without_monitor(plan: Plan, operands: Sequence[Any]) -> tuple[Any, Any]:
    """A monitor follows the task's operands, only ever in a program that nothing transforms."""
    count = len(plan.batch.axes)
    return operands[:count], next(iter(operands[count:]), None)


def _place(work: Callable[..., list[Any]], plan: Plan, operands: list[Any], *tail: Any) -> Any:
    """`work(plan, operands)` or `work(plan, operands, tangents, results)`, where they lie."""
    batch, types = plan.batch, [jax.typeof(operand) for operand in operands]
    if spans_devices(plan, types):
        return across_devices(work, plan, operands, *tail)
    split = _split(plan, types)
    if split is None:
        return work(plan, operands, *tail)
    everywhere = [tuple(range(len(batch.shape)))] * len(jax.tree.leaves(plan.outcome))
    groups = zip([operands, *tail], [batch.axes, batch.axes, everywhere], strict=False)
    return per_device(
        lambda share, *lists: work(replace(plan, batch=share), *lists), batch, split, *groups
    )


def _split(plan: Plan, types: Sequence[Any]) -> tuple[Any, ...] | None:
    return choose_split(plan.batch, types, plan.machine.objective.jaxpr, plan.machine.effects)


def _is_placed(plan: Plan, operands: Sequence[Any]) -> bool:
    types = [jax.typeof(operand) for operand in operands]
    return spans_devices(plan, types) or _split(plan, types) is not None


def _run_eagerly(*operands: Any, plan: Plan) -> list[Any]:
    is_placed = _is_placed(plan, operands)
    if not is_placed:
        if plan.machine.calls_host and not plan.batch.shape:
            task = jax.tree.unflatten(plan.structure, operands)
            return jax.tree.leaves(HostLoop(plan.machine, task).run())
        plan, operands = plan.with_literals_hoisted(operands)
    # Also under `jax.disable_jit`: the objective is traced by now in any case.
    with jax.disable_jit(False):
        solve = _compile(Keyed(plan.fingerprint(), plan))
        is_plain_batch = plan.batch.shape and not (is_placed or plan.machine.effects)
        if not (is_plain_batch and plan.batch.settings.beside(operands).on_cpu):
            return solve(*operands)
        monitor = Monitor()
        compiled = solve.lower(*operands, monitor.operand).compile()
    return monitor.watch(partial(compiled, *operands, monitor.operand), math.prod(plan.batch.shape))


# Each compiled solve holds hundreds of memory maps, of which Linux allows a process 65,530.
@lru_cache(maxsize=32)
def _compile(plan: Keyed[Plan]) -> Any:
    return jax.jit(partial(_solve.bind, plan=plan.value))


_solve.def_impl(_run_eagerly)
_solve.def_effectful_abstract_eval(_abstract_eval)
lower_by_platform(_solve, _lower)
fold_vmaps(_solve, _batch)
