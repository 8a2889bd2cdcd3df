"""Taking out of a curve's objective the costly work that is the same for all curves.

An exponential of a shared rate, its convolution with an instrument's response, or the solution of
a kinetic scheme is then computed once, and not at every evaluation of every curve.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxbound._core.program import Program, trace
from jaxbound._core.request import Request
from jaxbound._evaluate.steps import REARRANGING, Node, Step, Steps

# These are left in place, so that a kernel still sees the zeros of the Jacobian through them.
_CHEAP = REARRANGING | {
    *("add", "add_any", "sub", "mul", "neg", "convert_element_type", "select_n", "stop_gradient"),
    *("iota", "eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not"),
    *("concatenate", "stack", "split", "unstack", "pad"),
}
# The operations that part the variables into parameters, on NumPy's arrays.
_PARTING: dict[str, Callable[[Step, list[Any]], Sequence[Any]]] = {
    "slice": lambda step, given: [given[0][_slices(**step.equation.params)]],
    "stop_gradient": lambda step, given: given,
    "reshape": lambda step, given: [given[0].reshape(step.outputs[0].aval.shape)],
    "squeeze": lambda step, given: [given[0].reshape(step.outputs[0].aval.shape)],
    "concatenate": lambda step, given: [np.concatenate(given, step.equation.params["dimension"])],
    "unstack": lambda step, given: list(np.moveaxis(given[0], step.equation.params["axis"], 0)),
}


def hoisted(
    objective: Program, constants: list[Any], are_own: list[bool], x: Array, is_own: Any
) -> tuple[Program, list[Any]]:
    """The same objective and its constants, for points that have the shared entries of `x`.

    `are_own` flags the constants that differ among the curves, and `is_own` such variables.
    """
    if objective.jaxpr.effects:  # A model that prints must do so for each curve.
        return objective, constants
    steps = Steps(objective)
    own = _dependence(steps, [*are_own, is_own])
    costly = [node for step in steps.steps if step.name not in _CHEAP for node in step.outputs]
    reads_input = _dependence(steps, [True] * len(steps.inputs))  # A kernel folds the others.
    common = {node for node in costly if reads_input[node] and not np.any(own[node])}
    kept, needed = steps.ancestors(set(steps.outputs), common)
    before = steps.ancestors(needed & common, set())[0]
    known = steps.run_only(before, dict(zip(steps.inputs, [*constants, x], strict=True)))
    given = {node: known[node] for node in [*steps.inputs, *(needed & common)]}

    def rest(request: Request) -> Any:
        return steps.result(steps.run_only(kept, given | {steps.inputs[-1]: request.x}))

    return trace(rest, Request(x))


def _dependence(steps: Steps, flags: list[Any]) -> dict[Node, Any]:
    """For each array, whether it depends on flagged inputs: as a whole, or entry by entry."""
    own = dict(zip(steps.inputs, flags, strict=True))
    for step in steps.steps:
        given = [own.get(node, False) for node in step.inputs]
        is_mixed = any(map(np.any, given)) and not all(map(np.all, given))
        if is_mixed and step.name in _PARTING and not _transposes(step):
            masks = [
                np.broadcast_to(m, n.aval.shape) for m, n in zip(given, step.inputs, strict=True)
            ]
            own.update(zip(step.outputs, _PARTING[step.name](step, masks), strict=True))
        else:
            own.update(dict.fromkeys(step.outputs, any(map(np.any, given))))
    return own


def _transposes(step: Step) -> bool:
    return step.name == "reshape" and step.equation.params["dimensions"] is not None


def _slices(start_indices: Any, limit_indices: Any, strides: Any) -> tuple[slice, ...]:
    return tuple(map(slice, start_indices, limit_indices, strides or [1] * len(start_indices)))
