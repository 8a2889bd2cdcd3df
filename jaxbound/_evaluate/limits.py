"""Derivatives at the limits of a formula, where autodiff meets 0 × ∞ and the truth is 0.

In (x / a)**b at x = 0, or 1 / (1 + exp(u)) where exp overflows, an intermediate value is *pinned*:
it is 0 or infinite, and stays so when the variables move. The operation that it enters gets a gate
on each side, which passes the value and stops the derivative. That holds in any mode and order.

A value that is NaN, in the branch of a `where` that is not taken, is gated likewise.

A pole of the variables themselves, as of log w at w = 0, pins nothing. There 0 × ∞ may be any
number, and stays NaN unless `empty_weights` knows it. Only operations that could meet a pinned
value get gates, so that most functions get none.
"""

import operator
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from functools import reduce
from itertools import compress
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbound._core.options import is_traced
from jaxbound._core.program import Program
from jaxbound._evaluate.steps import INDEXING, REARRANGING, Node, Step, Steps, holds

_OVERFLOWING = {"exp", "exp2", "expm1", "sinh", "cosh", "pow"}
# These can be finite at an infinite argument, as a quotient can.
_LEVELLING = {"exp", "exp2", "expm1", "pow", "rsqrt", "tanh", "logistic", "atan", "erf", "erfc"}
# These are finite at zero, where their slope is not.
_STEEP = {"sqrt", "cbrt", "pow"}
# These are NaN outside their domains.
_PARTIAL = {"sqrt", "rsqrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh"}
_LINEAR = {"reduce_sum", "add", "sub", "neg", "abs", "convert_element_type"}
_LINEAR |= {"real", "imag", "complex", "conj"}
_CHOOSING = {"max", "min", "select_n"}
_NONLINEAR = {"mul", "div", "integer_pow", "square", "log", "log1p", "sin", "cos", "tan"}
_NONLINEAR |= _OVERFLOWING | _LEVELLING | _STEEP | _PARTIAL
_FOLLOWED = _NONLINEAR | _LINEAR | _CHOOSING | REARRANGING
# A value beyond this power of the largest float counts as overflown, since its derivatives may be.
_VAST = 0.75


class _Fate(IntEnum):
    """What may become of an infinite value."""

    STAYS = 0  # The result is infinite too, so no derivative matters.
    LEVELS_OFF = 1
    OVERFLOWS_AND_LEVELS_OFF = 2  # As in a logistic curve, whose data may be logarithms of zero.


def with_limits(
    program: Program, zeros: Sequence[bool] = ()
) -> Callable[[Sequence[Any], Any], Any]:
    """The same function of its constants and x, with derivatives that are 0 where it is pinned.

    `zeros` marks those of the first constants that stand for a literal zero.
    """
    steps = Steps(program)
    for node in compress(steps.inputs, zeros):
        node.constant = 0
    analysis = _Analysis(steps)
    if not analysis.gated:
        return program
    return lambda constants, x: analysis.steps.run([*constants, x], _Gates(analysis).take)


class _Analysis:
    """What each array could be, whatever the values.

    Attributes:
        varying: Those that depend on x. The others are data.
        pinnable: Those with entries that may be constant.
        infinite: Those that may be infinite or NaN, and yet leave the result finite.
        gated: The results of the steps that need gates.
    """

    def __init__(self, steps: Steps) -> None:
        self.steps, self._fates = steps, _fates(steps.steps)
        self._droppable = _droppable(steps.steps)
        self.varying = {steps.inputs[-1]}
        self.pinnable, self.infinite, self.gated = set[Node](), set[Node](), set[Node]()
        for step in steps.steps:
            for node in step.inputs:
                if node not in self.varying and (node in self.pinnable or _may_be_zero(node)):
                    self.pinnable.add(node)
                    if self._fates[node] is _Fate.OVERFLOWS_AND_LEVELS_OFF:
                        self.infinite.add(node)
            if not self.varying.isdisjoint(step.inputs):
                self.varying.update(node for node in step.outputs if holds(node, np.inexact))
            elif step.name in INDEXING and step.inputs[0] in self.pinnable:
                self.pinnable.update(step.outputs)
            if step.name in _FOLLOWED and holds(step.outputs[0], np.inexact):
                self._follow(step)

    def _follow(self, step: Step) -> None:
        name, inputs, (result,) = step.name, step.inputs, step.outputs
        is_fed = not self.infinite.isdisjoint(inputs)
        overflows = name in _OVERFLOWING and result in self.varying
        is_undefined = name in _PARTIAL and result in self._droppable
        if self._fates[result] and (
            is_fed or overflows or is_undefined or _pole(step) in self.pinnable
        ):
            self.infinite.add(result)
        if result not in self.varying:
            return
        is_extreme = is_fed or result in self.infinite
        is_all_pinnable = all(node in self.pinnable for node in self.varying.intersection(inputs))
        has_zero = name in ("mul", "div", "pow") and not self.pinnable.isdisjoint(inputs)
        if is_extreme or is_all_pinnable or has_zero or name == "exp" or name in _CHOOSING:
            self.pinnable.add(result)
        is_steep = name in _STEEP and inputs[0] in self.varying and inputs[0] in self.pinnable
        if is_steep or (is_extreme and name in _NONLINEAR):
            self.gated.add(result)


def _may_be_zero(data: Node) -> bool:
    """Of single numbers only a literal zero counts, or every division by one would need gates."""
    if not holds(data, np.inexact):
        return False
    return data.aval.size > 1 or (not is_traced(data.constant) and bool(data.constant == 0))


def _droppable(steps: list[Step]) -> set[Node]:
    """What goes on into a branch of a `where`."""
    found: set[Node] = set()
    for step in reversed(steps):
        if step.name == "select_n" or not found.isdisjoint(step.outputs):
            found.update(node for node in step.inputs if holds(node, np.inexact))
    return found


def _fates(steps: list[Step]) -> dict[Node, _Fate]:
    fates: dict[Node, _Fate] = defaultdict(lambda: _Fate.STAYS)
    for step in reversed(steps):
        fate = max((fates[node] for node in step.outputs), default=_Fate.STAYS)
        if fate and step.name in _OVERFLOWING:
            fate = _Fate.OVERFLOWS_AND_LEVELS_OFF
        for node in step.inputs:
            levels_off = step.name in _LEVELLING | _CHOOSING or node is _divisor(step)
            fates[node] = max(fates[node], fate, _Fate(levels_off))
    return fates


def _divisor(step: Step) -> Node | None:
    is_reciprocal = step.name == "integer_pow" and step.equation.params["y"] < 0
    return step.inputs[-1] if step.name == "div" or is_reciprocal else None


def _pole(step: Step) -> Node | None:
    """The input at whose zero the result may be infinite."""
    return step.inputs[0] if step.name in ("log", "rsqrt", "pow") else _divisor(step)


class _Gates:
    """One run of the steps, which notes where each array is pinned."""

    def __init__(self, analysis: _Analysis) -> None:
        self._analysis = analysis
        self._pinned: dict[Node, Any] = {}

    def take(self, step: Step, values: list[Any]) -> list[Any]:
        analysis = self._analysis
        results = analysis.steps.as_written(step, values)
        result = next(iter(step.outputs), None)
        if result not in analysis.varying or result not in analysis.pinnable:
            return results
        self._pinned[result] = pinned = self._pinned_after(step, values, results[0])
        if result not in analysis.gated:
            return results

        # Elsewhere the derivative with respect to the data, which a pinned value has, must pass.
        largest = float(jnp.finfo(results[0].dtype).max)
        causes = [jnp.abs(results[0]) > largest**_VAST, *map(jnp.isinf, values)]
        is_closed = pinned & _any([*causes, values[0] == 0] if step.name in _STEEP else causes)
        is_closed |= jnp.isnan(results[0])
        gated = [
            _stopped(is_closed, value) if node in analysis.varying else value
            for node, value in zip(step.inputs, values, strict=True)
        ]
        if _divisor(step) in analysis.varying:
            # The derivative of a quotient has the square of its divisor.
            gated[-1] = _stopped(jnp.abs(values[-1]) > largest**0.5, gated[-1])
        return [_stopped(is_closed, analysis.steps.as_written(step, gated)[0])]

    def _pinned_after(self, step: Step, values: list[Any], result: Any) -> Any:
        analysis, name = self._analysis, step.name
        masks = [self._pinned.get(node, node not in analysis.varying) for node in step.inputs]
        if masks[0] is False and (name in REARRANGING or name == "reduce_sum"):
            return jnp.zeros(result.shape, bool)
        if name in REARRANGING:
            return step.on_companions(masks[0]) if name != "pvary" else masks[0]
        if name == "reduce_sum":
            return jnp.all(masks[0], step.equation.params["axes"])
        if name == "select_n":
            return lax.select_n(values[0], *(jnp.broadcast_to(m, result.shape) for m in masks[1:]))
        found = [reduce(operator.and_, masks)]
        for node, mask, value in zip(step.inputs, masks, values, strict=True):
            if name in _CHOOSING:
                found.append(mask & (value == result))
            elif node in analysis.infinite:
                found.append(mask & jnp.isinf(value))
            is_factor = name in ("mul", "div") or node is _pole(step)
            if is_factor and node in analysis.pinnable:
                found.append(mask & (value == 0))
        is_regular = reduce(operator.and_, map(jnp.isfinite, values))
        if (pole := _pole(step)) is not None:
            is_regular &= values[step.inputs.index(pole)] != 0
        if step.outputs[0] in analysis.infinite:
            found.append(is_regular & (abs(result) > float(jnp.finfo(result.dtype).max) ** _VAST))
        if name == "exp":
            found.append(is_regular & (result == 0))
        return jnp.broadcast_to(_any(found), result.shape)


def _any(masks: Iterable[Any]) -> Any:
    return reduce(operator.or_, masks)


def _stopped(mask: Any, value: Any) -> Any:
    """`value`, with no derivative under the mask. A selection drops NaN, as a product would not."""
    return jnp.where(mask, lax.stop_gradient(value), value)
