"""Whether a function is a polynomial of low degree, by reading its operations."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbound._core.options import is_traced
from jaxbound._core.problem import Quadratic
from jaxbound._core.program import Program
from jaxbound._evaluate.steps import REARRANGING, Node, Step, Steps, holds

_LINEAR = REARRANGING | {"add", "sub", "neg", "reduce_sum", "cumsum", "convert_element_type"}
_LINEAR |= {"concatenate", "stack", "split", "unstack", "pad", "tile"}
_LINEAR |= {"select_n", "gather", "scatter-add", "dynamic_slice", "dynamic_update_slice"}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_SUMS = {"reduce_sum", "dot_general", "conv_general_dilated"}


def quadratic_of(program: Program) -> Quadratic | None:
    """The kind of the `value` that it returns, if that is at most quadratic in x, its last input.

    Such a function is defined everywhere, and without effects nobody can see where it is called.
    """
    value = _outputs(program.part(lambda point: point.value))
    if value.degree > 2 or program.jaxpr.effects:
        return None
    return Quadratic.FORM if value.has_form else Quadratic.SQUARES


def degree_of(program: Program) -> float:
    """That of the first thing that it returns."""
    return _outputs(program)[0].degree


class _Polynomial(NamedTuple):
    """What an array is, as a function of x.

    Attributes:
        is_summed: Whether its entries are sums along an axis, as those of H x are.
        has_form: Whether such a factor has been multiplied by one that is not.
    """

    degree: float = 0
    is_summed: bool = False
    has_form: bool = False


def _outputs(program: Program) -> Any:
    """The program's result, with a `_Polynomial` in place of each array."""
    steps = Steps(program)
    known: dict[Node, _Polynomial] = defaultdict(_Polynomial, {steps.inputs[-1]: _Polynomial(1)})
    for step in steps.steps:
        inputs = [known[node] for node in step.inputs]
        degree = _degree(step, [one.degree for one in inputs])
        summed = {one.is_summed for one in inputs if one.degree}
        has_form = step.name in _PRODUCTS and len(summed) == 2
        has_form |= any(one.has_form for one in inputs)
        for node in step.outputs:
            own = degree if holds(node, np.floating) or not degree else math.inf
            known[node] = _Polynomial(own, step.name in _SUMS or any(summed), has_form)
    return steps.result({node: known[node] for node in steps.outputs})


def _degree(step: Step, inputs: Sequence[float]) -> float:
    if not any(inputs) or step.name in _LINEAR:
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
