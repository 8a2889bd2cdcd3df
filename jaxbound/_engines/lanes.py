"""`vmap` for the pool: the lane axis stays last, and a branch that no lane takes is skipped.

`jax.vmap` moves its axis to the front, where the CPU's vector units see rows of four or five
numbers. With the lanes last, every operation of a small problem runs across them at full width.
This interpreter does that for the common primitives, and hands the others to `jax.vmap`.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxbound._core.program import trace
from jaxbound._core.varying import evaluate_untyped
from jaxbound._engines.lane_rules import Lanes, Value, apply_rule, fused_work, spread

_MOST_REPEATED_WORK = 3
_LARGEST_STORED = 100
_NO_NAMES = trace(lambda: ())[0].jaxpr.debug_info


def across_lanes(function: Callable[..., Any], width: int, *arguments: Any) -> Any:
    """Map `function` over the leaves that are `Lanes`. Every result has the lanes last."""
    program, constants = trace(function, *jax.tree.map(one_lane, arguments))
    live = jnp.ones(width, bool)
    results = _interpret(program.jaxpr, [*constants, *jax.tree.leaves(arguments)], live)
    results = [spread(result, width) for result in results]
    return jax.tree.unflatten(jax.tree.structure(program.output), results)


def one_lane(value: Value) -> Any:
    if not isinstance(value, Lanes):
        return value
    array = jax.typeof(value.array)
    return jax.ShapeDtypeStruct(array.shape[:-1], array.dtype, weak_type=array.weak_type)


def _interpret(jaxpr: Jaxpr, inputs: Sequence[Value], live: Array) -> list[Value]:
    """Only the `live` lanes' results are wanted, so the others keep no loop going."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    uses = _count_uses(jaxpr)

    def read(atom: Any) -> Value:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(atom) for atom in equation.invars], live)
        for variable, value in zip(equation.outvars, outputs, strict=True):
            known[variable] = _stored(value) if uses[variable] > 1 else value
    return [read(atom) for atom in jaxpr.outvars]


def _count_uses(jaxpr: Jaxpr) -> Counter[Any]:
    atoms = list(jaxpr.outvars)
    for equation in jaxpr.eqns:
        rereads = equation.primitive.name in ("broadcast_in_dim", "dot_general")
        atoms += list(equation.invars) * (2 if rereads else 1)
    return Counter(atom for atom in atoms if not isinstance(atom, Literal))


def _stored(value: Value) -> Value:
    """Have a small array that took some work computed once, not again in each of its users.

    XLA repeats cheap operations without counting them, which can multiply a trip's cost by ten.
    An optimisation barrier does not stop that in JAX 0.10. Dividing by a hidden 1 does, exactly.
    """
    if not isinstance(value, Lanes) or value.fused_work <= _MOST_REPEATED_WORK:
        return value
    array = value.array
    if array.size > _LARGEST_STORED * array.shape[-1]:
        return value
    if array.dtype == bool:
        return Lanes(_divide_by_one(array.astype(jnp.float32)) > 0)
    return Lanes(_divide_by_one(array)) if jnp.issubdtype(array.dtype, jnp.floating) else value


def _divide_by_one(array: Array) -> Array:
    """XLA cannot see that the divisor is 1. LLVM can, so the division costs nothing."""
    bits = lax.bitcast_convert_type(array, jnp.dtype(f"int{8 * array.dtype.itemsize}"))
    return array / ((bits | 1) & 1).astype(array.dtype)


def _call(closed: Any, inputs: Sequence[Value], live: Array) -> list[Value]:
    return _interpret(closed.jaxpr, [*closed.consts, *inputs], live)


def _apply(equation: JaxprEqn, inputs: list[Value], live: Array) -> Sequence[Value]:
    name, params, width = equation.primitive.name, equation.params, live.size
    if not any(isinstance(value, Lanes) for value in inputs):
        return _bind(equation, *inputs)
    if name == "jit":
        return _call(params["jaxpr"], inputs, live)
    if name in ("custom_jvp_call", "custom_vjp_call"):  # Nothing differentiates the pool.
        return _call(params["call_jaxpr"], inputs, live)
    if name == "cond" and not equation.effects:
        return _cond(equation, inputs, live)
    if name == "while":
        return _while(params, inputs, live)
    result = apply_rule(equation, inputs, width)
    if result is not None:
        return [Lanes(result, fused_work(equation, inputs))]
    if name == "bitcast_convert_type":  # JAX's rule overlooks that it may use the last axis.
        cast = lax.bitcast_convert_type(jnp.moveaxis(inputs[0].array, -1, 0), params["new_dtype"])
        return [Lanes(jnp.moveaxis(cast, 0, -1))]
    axes = tuple(-1 if isinstance(value, Lanes) else None for value in inputs)
    arrays = [value.array if isinstance(value, Lanes) else value for value in inputs]
    mapped = jax.vmap(lambda *values: _bind(equation, *values), axes, out_axes=-1)
    return [Lanes(array, fused_work(equation, inputs)) for array in mapped(*arrays)]


def _bind(equation: JaxprEqn, *inputs: Any) -> list[Any]:
    given = {
        atom: value
        for atom, value in zip(equation.invars, inputs, strict=True)
        if not isinstance(atom, Literal)
    }
    alone = Jaxpr((), list(given), equation.outvars, [equation], debug_info=_NO_NAMES)
    return evaluate_untyped(alone, list(given.values()))


def _cond(equation: JaxprEqn, inputs: list[Value], live: Array) -> list[Value]:
    index, *operands = inputs
    width = live.size
    index = spread(index, width)
    branches = dict(enumerate(equation.params["branches"]))
    idle = next((number for number, branch in branches.items() if not branch.jaxpr.eqns), None)
    if idle is None:
        types: list[Any] = [variable.aval for variable in equation.outvars]
        results = [jnp.zeros((*aval.shape, width), aval.dtype) for aval in types]
    else:  # It costs nothing, so every lane starts with its results.
        results = [spread(value, width) for value in _call(branches.pop(idle), operands, live)]
    for number, branch in branches.items():
        taken = live & (index == number)

        def merged(results: list[Array], branch: Any = branch, taken: Array = taken) -> list[Array]:
            return _where(taken, _call(branch, operands, taken), results)

        results = lax.cond(jnp.any(taken), merged, lambda results: results, results)
    return [Lanes(result) for result in results]


def _while(params: dict[str, Any], inputs: list[Value], live: Array) -> list[Value]:
    """A counter that all lanes share stays shared, so that it can index without a gather."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    test_constants, constants, start = inputs[:first], inputs[first:second], inputs[second:]
    test, body = params["cond_jaxpr"], params["body_jaxpr"]
    differs, width = _flags(start), live.size
    while True:
        (in_step,) = [not flag for flag in _differing(test.jaxpr, _flags(test_constants) + differs)]
        after = _differing(body.jaxpr, _flags(constants) + differs)
        after = [old or new or not in_step for old, new in zip(differs, after, strict=True)]
        if after == differs:
            break
        differs = after

    def pack(values: Sequence[Value]) -> list[Array]:
        return [spread(v, width) if flag else v for v, flag in zip(values, differs, strict=True)]

    def unpack(carry: list[Array]) -> list[Value]:
        return [Lanes(v) if flag else v for v, flag in zip(carry, differs, strict=True)]

    def continues(carry: list[Array]) -> Array:
        (answer,) = _call(test, [*test_constants, *unpack(carry)], live)
        return answer if in_step else live & spread(answer, width)

    def iterate(carry: list[Array]) -> list[Array]:
        going = live if in_step else continues(carry)
        values = _call(body, [*constants, *unpack(carry)], going)
        return pack(values) if in_step else _where(going, values, carry)

    return unpack(lax.while_loop(lambda carry: jnp.any(continues(carry)), iterate, pack(start)))


def _flags(values: Sequence[Value]) -> list[bool]:
    return [isinstance(value, Lanes) for value in values]


def _differing(jaxpr: Jaxpr, inputs: list[bool]) -> list[bool]:
    """Which outputs may differ between lanes, given which inputs do."""
    tainted = {variable for variable, flag in zip(jaxpr.invars, inputs, strict=True) if flag}

    def differs(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in tainted

    for equation in jaxpr.eqns:
        if any(map(differs, equation.invars)):
            tainted.update(equation.outvars)
    return [differs(atom) for atom in jaxpr.outvars]


def _where(taken: Array, values: Sequence[Value], others: list[Array]) -> list[Array]:
    return [
        lax.select(lax.broadcast(taken, other.shape[:-1]), spread(value, taken.size), other)
        for value, other in zip(values, others, strict=True)
    ]
