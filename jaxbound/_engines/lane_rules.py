"""How common primitives act on arrays whose last axis runs over lanes."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxbound._engines.lane_sums import FOLDS, SHORT, contract, fold_axes, sum_axes, term_count


@dataclass(frozen=True)
class Lanes:
    """An array with a last axis of lanes. A plain array is shared by them all.

    Attributes:
        fused_work: Roughly how many operations XLA would repeat in each user of the array.
    """

    array: Array
    fused_work: int = 0


Value = Any  # `Lanes` or a plain array.

# XLA computes these once and stores the result. It copies the others into each of their users.
_COSTLY = {"div", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "pow", "tanh", "erf", "logistic"}
_ELEMENTWISE = _COSTLY | {
    *("add", "add_any", "sub", "mul", "neg", "abs", "sign", "square", "integer_pow", "rem"),
    *("sin", "cos", "tan", "atan", "atan2", "sinh", "cosh", "erfc", "floor", "ceil", "round"),
    *("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "and", "or", "xor", "not"),
    *("min", "max", "clamp", "select_n", "convert_element_type", "copy", "stop_gradient"),
}
_REARRANGING = {"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"}
# If both operands have more rows than this, a true matrix product wins.
_LARGEST_SLICED_PRODUCT = 24


def spread(value: Value, width: int, shape: tuple[int, ...] | None = None) -> Array:
    """`value` with a lane axis, and with its own axes broadcast to `shape`."""
    if isinstance(value, Lanes):
        array = value.array
        if shape is None or array.shape[:-1] == shape:
            return array
        return lax.broadcast_in_dim(array, (*shape, width), (*range(array.ndim - 1), len(shape)))
    shape = jnp.shape(value) if shape is None else shape
    return lax.broadcast_in_dim(value, (*shape, width), tuple(range(jnp.ndim(value))))


def apply_rule(equation: JaxprEqn, inputs: list[Value], width: int) -> Array | None:
    """The result of `equation` with the lanes last, or `None` if there is no rule for it."""
    name, params = equation.primitive.name, equation.params
    if equation.primitive.multiple_results:
        return None
    output: Any = equation.outvars[0].aval
    shape, lane_axis = output.shape, len(output.shape)
    if name in _ELEMENTWISE:
        return equation.primitive.bind(*(spread(v, width, shape) for v in inputs), **params)
    if name == "concatenate":
        return lax.concatenate([spread(v, width) for v in inputs], params["dimension"])
    if name == "stack":
        return jnp.stack([spread(v, width) for v in inputs], params["axis"])
    if name == "dot_general":
        return _dot(equation, inputs, width)
    if name == "dynamic_update_slice" and not any(isinstance(v, Lanes) for v in inputs[2:]):
        operand, update = (spread(v, width) for v in inputs[:2])
        return lax.dynamic_update_slice(operand, update, [*inputs[2:], jnp.zeros_like(inputs[-1])])
    first, *others = inputs
    if any(isinstance(value, Lanes) for value in others):
        return None
    array = first.array
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], lane_axis)
        return lax.broadcast_in_dim(array, (*shape, width), axes)
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return array.reshape(*shape, width)
    if name == "transpose":
        return lax.transpose(array, (*params["permutation"], lane_axis))
    if name == "pad":
        return lax.pad(array, others[0], (*params["padding_config"], (0, 0, 0)))
    if name == "dynamic_slice":
        return lax.dynamic_slice(array, [*others, jnp.zeros_like(others[0])], (*shape, width))
    if name == "reduce_sum":
        return sum_axes(array, params["axes"]) if array.size and array.dtype.itemsize >= 4 else None
    if name in FOLDS and 0 < term_count(equation) <= SHORT:
        return fold_axes(FOLDS[name], array, params["axes"])
    return None


def fused_work(equation: JaxprEqn, inputs: list[Value]) -> int:
    name = equation.primitive.name
    inherited = sum(value.fused_work for value in inputs if isinstance(value, Lanes))
    if name in _REARRANGING:
        return inherited
    if name in ("dot_general", *FOLDS):
        length = term_count(equation)
        return (inherited + 2) * length if length <= SHORT else 0
    return 0 if name in _COSTLY else inherited + 1


def _dot(equation: JaxprEqn, inputs: list[Value], width: int) -> Array | None:
    contracted, batched = equation.params["dimension_numbers"]
    left, right, output = (atom.aval for atom in (*equation.invars, *equation.outvars))
    length = term_count(equation)
    is_shared = not all(isinstance(value, Lanes) for value in inputs)
    if (
        batched[0]
        or not left.dtype == right.dtype == output.dtype  # type: ignore[attr-defined]
        or output.dtype not in (jnp.float32, jnp.float64)  # type: ignore[attr-defined]
        or not 0 < min(left.size, right.size) <= _LARGEST_SLICED_PRODUCT * length  # type: ignore[attr-defined]
        or (is_shared and length > SHORT)  # One large matrix product, across the lanes.
    ):
        return None
    return contract([spread(value, width) for value in inputs], contracted)
