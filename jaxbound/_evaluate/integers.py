"""Products of integers that wrap round on their way into floats, as `kelvin**4` does in int32.

Each such product is computed in floats too. Where the two disagree, the float is the one converted.
Integers that index stay as they are, and so do unsigned ones, which hashes wrap on purpose.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._core.program import Program, trace
from jaxbound._evaluate.steps import REARRANGING, Node, Step, Steps, holds

_PRODUCTS = {"mul", "integer_pow", "square", "cumprod", "reduce_prod", "dot_general"}
_PASSING = REARRANGING | {
    *("add", "sub", "neg", "abs", "max", "min", "select_n"),
    *("concatenate", "stack", "reduce_sum", "cumsum"),
}


def without_wrapping(program: Program, constants: list[Any], x: Any) -> tuple[Program, list[Any]]:
    """The program of `x` and its constants, traced again if any product could wrap."""
    steps, doubled = Steps(program), set[Node]()
    for step in steps.steps:
        is_fed = step.name in _PASSING and not doubled.isdisjoint(step.inputs)
        if (step.name in _PRODUCTS or is_fed) and holds(step.outputs[0], np.signedinteger):
            doubled.update(step.outputs)
    if not any(_is_conversion(step, doubled) for step in steps.steps):
        return program, constants
    floats: dict[Node, Any] = {}

    def take(step: Step, values: list[Any]) -> list[Any]:
        results = steps.as_written(step, values)
        if _is_conversion(step, doubled):
            return [_unwrapped(results[0], floats[step.inputs[0]], step.inputs[0].aval.dtype)]
        if not doubled.isdisjoint(step.outputs):
            floats[step.outputs[0]] = _in_floats(step, values, floats)
        return results

    return trace(lambda x: steps.run([*constants, x], take), x)


def _is_conversion(step: Step, doubled: set[Node]) -> bool:
    is_cast = step.name == "convert_element_type" and step.inputs[0] in doubled
    return is_cast and holds(step.outputs[0], np.inexact)


def _in_floats(step: Step, values: list[Any], floats: dict[Node, Any]) -> Any:
    real = jax.dtypes.canonicalize_dtype(float)
    arrays = [floats.get(node, value) for node, value in zip(step.inputs, values, strict=True)]
    kept = step.name == "select_n"  # Its first input chooses among the others.
    arrays[kept:] = [jnp.asarray(array, real) for array in arrays[kept:]]
    params = dict(step.equation.params)
    if step.name == "dot_general":
        params["preferred_element_type"] = real
    return step.equation.primitive.bind(*arrays, **params)


def _unwrapped(converted: Any, estimate: Any, dtype: Any) -> Any:
    """Wrapping changes a number by a multiple of the whole range of its `dtype`."""
    has_wrapped = jnp.abs(estimate - converted) > float(np.iinfo(dtype).max)
    return jnp.where(has_wrapped, estimate.astype(converted.dtype), converted)
