"""A solve as one JAX primitive, so that plain `jax.vmap` runs the lane pool."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxbound._core.fingerprint import Keyed
from jaxbound._core.varying import forget, vary, varying_axes
from jaxbound._engines.across_devices import across_devices, result_shardings, spans_devices
from jaxbound._engines.derivative import differentiate
from jaxbound._engines.loop import always_jit
from jaxbound._engines.machine import Machine, Outcome, Task
from jaxbound._engines.one_kernel import JAX_IS_TESTED, is_possible
from jaxbound._engines.per_device import choose_split, per_device, unbatched
from jaxbound._engines.plan import Plan, host_loop

_solve = Primitive("jaxbound_solve")
_solve.multiple_results = True


def solve(machine: Machine, task: Task) -> Outcome:
    operands, structure = jax.tree.flatten(task)
    plan = Plan(machine, structure, unbatched(len(operands)), machine.outcome_shapes(task))
    return jax.tree.unflatten(jax.tree.structure(plan.outcome), _solve.bind(*operands, plan=plan))


def _abstract_eval(*operands: Any, plan: Plan) -> tuple[list[Any], frozenset[object]]:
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


def _batch(
    operands: Sequence[Any], axes: Sequence[int | None], *, plan: Plan
) -> tuple[list[Any], list[int]]:
    """Fold this `vmap` into the plan's batch, so that nested ones share one pool."""
    if plan.machine.observer is not None:
        raise ValueError(
            "callback cannot be used on a batch, whose problems advance together on the device; "
            "pass history=N to record the first N iterations of each"
        )
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    leading = [
        operand if axis is None else jnp.moveaxis(operand, axis, 0) for operand, axis in pairs
    ]
    batch = plan.batch.wrapped(size, [axis is not None for axis in axes])
    results = _solve.bind(*leading, plan=replace(plan, batch=batch))
    return results, [0] * len(results)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, plan: Plan) -> tuple[Any, Any]:
    plan = plan.reading(None)  # The derivative reads results that the user may not.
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


def _prune(read: list[bool], *details: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Tell the solve which results are read, since XLA cannot prune a kernel from outside."""
    equation = details[-1]  # What comes before it depends on the version of JAX.
    plan = equation.params["plan"]
    if not any(read) and not equation.effects:
        return [False] * len(equation.invars), None
    if not plan.machine.calls_host:
        equation = equation.replace(params={"plan": plan.reading(read)})
    return [True] * len(equation.invars), equation


def _lower(context: Any, *operands: Any, plan: Plan, on_cpu: bool) -> Any:
    # A batch that is yet to be divided will be on one device when it runs.
    is_local = is_possible(context, is_divided=_split(plan, context.avals_in) is not None)
    batch = replace(plan.batch, on_cpu=on_cpu, has_kernels=on_cpu and is_local)
    return mlir.lower_fun(_run)(context, *operands, plan=replace(plan, batch=batch))


def _run(*operands: Any, plan: Plan) -> list[Any]:
    axes = varying_axes(jax.tree.unflatten(plan.structure, operands).x0)
    results = _place(lambda plan, operands: plan.run(*operands), plan, forget(list(operands)))
    return [vary(result, axes) for result in results]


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
    if not _is_placed(plan, operands):
        if plan.machine.calls_host and not plan.batch.shape:
            task = jax.tree.unflatten(plan.structure, operands)
            return jax.tree.leaves(host_loop(plan.machine, task).run())
        plan, operands = plan.with_literals_hoisted(operands)
    return _compile(Keyed(plan.fingerprint(), plan))(*operands)


# Each compiled solve holds hundreds of memory maps, of which Linux allows a process 65,530.
@lru_cache(maxsize=32)
def _compile(plan: Keyed[Plan]) -> Callable[..., Any]:
    return always_jit(partial(_solve.bind, plan=plan.value))


_solve.def_impl(_run_eagerly)
_solve.def_effectful_abstract_eval(_abstract_eval)
mlir.register_lowering(_solve, partial(_lower, on_cpu=False))
mlir.register_lowering(_solve, partial(_lower, on_cpu=True), platform="cpu")
batching.primitive_batchers[_solve] = _batch
ad.primitive_jvps[_solve] = _jvp
if JAX_IS_TESTED:
    partial_eval.dce_rules[_solve] = _prune
