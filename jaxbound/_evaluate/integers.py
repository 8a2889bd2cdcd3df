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
_ARITHMETIC = _PRODUCTS | {"add", "sub", "neg", "abs", "div", "reduce_sum", "cumsum"}
_FOLLOWED = _ARITHMETIC | REARRANGING | {"max", "min", "select_n", "concatenate", "stack"}


def without_wrapping(program: Program, constants: list[Any], x: Any) -> tuple[Program, list[Any]]:
    """The program of `x` and its constants, traced again if any product could wrap."""
    steps, doubled, quotients = Steps(program), set[Node](), set[Node]()
    for step in steps.steps:
        is_fed = step.name in _FOLLOWED and not doubled.isdisjoint(step.inputs)
        if (step.name in _PRODUCTS or is_fed) and holds(step.outputs[0], np.signedinteger):
            doubled.update(step.outputs)
            if step.name == "div" or not quotients.isdisjoint(step.inputs):
                quotients.update(step.outputs)
    if not any(_is_conversion(step, doubled) for step in steps.steps):
        return program, constants
    floats: dict[Node, Any] = {}

    def take(step: Step, values: list[Any]) -> list[Any]:
        if _is_conversion(step, doubled):
            real = step.outputs[0].aval.dtype
            pairs = zip(step.inputs, values, strict=True)
            arrays = [jnp.asarray(floats.get(node, value), real) for node, value in pairs]
            return [step.on_companions(*arrays)]
        results = steps.as_written(step, values)
        if not doubled.isdisjoint(step.outputs):
            is_modular = step.outputs[0] not in quotients
            floats[step.outputs[0]] = _true_value(step, values, results[0], floats, is_modular)
        return results

    return trace(lambda x: steps.run([*constants, x], take), x)


def _is_conversion(step: Step, doubled: set[Node]) -> bool:
    can_convert = step.name in ("convert_element_type", "dot_general")
    return (
        can_convert and not doubled.isdisjoint(step.inputs) and holds(step.outputs[0], np.inexact)
    )


def _true_value(
    step: Step, values: list[Any], result: Any, floats: dict[Node, Any], is_modular: bool
) -> Any:
    """The integer `result` as a float, or if it is wrong, the step's result on the `floats`."""
    real = jax.dtypes.canonicalize_dtype(float)
    kept = step.name == "select_n"  # Its first input chooses among the others.
    plain = [jnp.asarray(value, real) for value in values[kept:]]
    true = [floats.get(node, one) for node, one in zip(step.inputs[kept:], plain, strict=True)]
    params = dict(step.equation.params)
    if step.name == "dot_general":
        params["preferred_element_type"] = real
    estimate = step.equation.primitive.bind(*values[:kept], *true, **params)
    if step.name not in _ARITHMETIC:
        return estimate
    # Sums and products err by multiples of the whole range, and may come right again.
    is_wrong = jnp.abs(estimate - result.astype(real)) > float(np.iinfo(result.dtype).max)
    if not is_modular:
        for one, other in zip(true, plain, strict=True):
            is_wrong |= jnp.any(one != other)
    return jnp.where(is_wrong, jnp.trunc(estimate), result.astype(real))
