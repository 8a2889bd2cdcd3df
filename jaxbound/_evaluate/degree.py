"""Whether a function is a polynomial of low degree, by reading its operations."""

import math
from collections import defaultdict
from collections.abc import Sequence

import jax
import numpy as np

from jaxbound._core.options import is_traced
from jaxbound._core.program import Program
from jaxbound._evaluate.steps import REARRANGING, Node, Step, Steps, holds

_LINEAR = {"add", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type"}
_LINEAR |= {"concatenate", "stack", "split", "unstack", "pad", "tile"}
_LINEAR |= {"select_n", "gather", "scatter-add", "dynamic_slice", "dynamic_update_slice"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}


def is_quadratic(program: Program) -> bool:
    """Whether the `value` that it returns is at most quadratic in x, its last input.

    Such a function is defined everywhere, and without effects nobody can see where it is called.
    """
    steps = Steps(program)
    degrees: dict[Node, float] = defaultdict(int, {steps.inputs[-1]: 1})
    for step in steps.steps:
        degree = _degree(step, [degrees[node] for node in step.inputs])
        for node in step.outputs:
            degrees[node] = degree if holds(node, np.floating) or not degree else math.inf
    outputs = jax.tree.unflatten(jax.tree.structure(program.output), steps.outputs)
    return degrees[outputs.value] <= 2 and not program.jaxpr.effects


def _degree(step: Step, inputs: Sequence[float]) -> float:
    if not any(inputs) or step.name in _LINEAR | REARRANGING:
        return max(inputs, default=0)
    if step.name in _PRODUCTS:
        return sum(inputs)
    if step.name == "div" and not inputs[1]:
        return inputs[0]
    power = _power(step)
    return inputs[0] * power if power in (1, 2) else math.inf


def _power(step: Step) -> float | None:
    if step.name == "pow":
        exponent = step.inputs[1].constant
        is_known = exponent is not None and not is_traced(exponent) and np.ndim(exponent) == 0
        return float(exponent) if is_known else None
    return {"square": 2, "integer_pow": step.equation.params.get("y")}.get(step.name)
