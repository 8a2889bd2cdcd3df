"""The slope of exp(log w + c) at w = 0, as in a mixture with an empty component.

That is w eᶜ, but autodiff meets 0 × ∞ in it. So the derivatives are taken with w a hair above zero,
and the values as they are written. Where that would mislead, the derivatives too are as written.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._core.program import Program, trace
from jaxbound._core.varying import axes_of_type, vary, varying_axes
from jaxbound._evaluate.steps import INDEXING, REARRANGING, Known, Node, Step, Steps, holds

_LOGARITHMS = {"log", "log1p"}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
# `logaddexp` has a rule of its own.
_EXPONENTIALS = {"exp", "logistic", "custom_jvp_call"}
# A term of an input is a term of the result.
_ADDITIVE = REARRANGING | INDEXING | {"add", "reduce_sum", "cumsum", "select_n"}
_ADDITIVE |= {"concatenate", "stack", "split", "convert_element_type"}


def with_empty_weights(program: Program, constants: list[Any], x: Any) -> tuple[Program, list[Any]]:
    """The program of `x` and its constants, traced again if it has such a logarithm."""
    if program.primitives().isdisjoint(_LOGARITHMS):
        return program, constants
    steps = Steps(program)
    varying = steps.descendants({steps.inputs[-1]})[1]
    logarithms = _logarithms_of_weights(steps, varying)
    later, changed = steps.descendants({step.outputs[0] for step in logarithms})
    if steps.outputs[0] not in changed or any(step.equation.effects for step in later):
        return program, constants
    axes = axes_of_type(steps.outputs[0].aval)
    if axes - varying_axes(x):  # Inside `shard_map`, this trace only settles the type of x.
        return program, constants
    others = [step for step in steps.steps if changed.isdisjoint(step.outputs)]
    tests = [step for step in others if step.name in _COMPARISONS and step.outputs[0] in varying]
    outputs = list(dict.fromkeys(node for node in steps.outputs if node in changed))

    def finish(known: Known, is_raised: Any) -> list[Any]:
        raised = {step.outputs[0]: _logarithm(step, known, is_raised) for step in logarithms}
        return list(map(steps.run_only(later, known | raised).__getitem__, outputs))

    def try_hair(known: Known) -> tuple[Array, list[Any]]:
        """It says nothing of the slope if it changes the value, or might turn a test."""
        written, near = finish(known, False), finish(known, True)
        is_sound = _is_within_rounding(written[0], near[0])
        for test in tests:
            left, right = (known.get(node, node.constant) for node in test.inputs)
            is_sound &= ~jnp.any(left == right)
        return is_sound, written

    def function(x: Array) -> Any:
        known = steps.run_only(others, dict(zip(steps.inputs, [*constants, x], strict=True)))
        still = {node: lax.stop_gradient(value) for node, value in known.items()}
        zeros = jnp.stack([jnp.any(_is_zero(step, known)) for step in logarithms])
        blanks = [
            vary(jnp.zeros(n.aval.shape, n.aval.dtype), axes_of_type(n.aval)) for n in outputs
        ]
        untried = vary(jnp.asarray(False), axes), blanks
        is_raised, written = lax.cond(jnp.any(zeros), lambda: try_hair(still), lambda: untried)
        for node, value, near in zip(outputs, written, finish(known, is_raised), strict=True):
            value = jnp.where(is_raised, value, lax.stop_gradient(near))
            known[node] = _with_slope_of(value, near) if holds(node, np.floating) else value
        return steps.result(known)

    return trace(function, x)


def _logarithms_of_weights(steps: Steps, varying: set[Node]) -> list[Step]:
    """The first in each chain. That of data over a variable is pinned, which `limits` knows."""
    quotients = (step for step in steps.steps if step.name == "div")
    pinned = {step.outputs[0] for step in quotients if step.inputs[0] not in varying}
    found = [s for s in _logarithms_in_exponents(steps.steps) if s.inputs[0] in varying - pinned]
    later = steps.descendants({step.outputs[0] for step in found})[1]
    return [step for step in found if step.inputs[0] not in later]


def _logarithms_in_exponents(steps: list[Step]) -> list[Step]:
    terms: set[Node] = set()
    found: list[Step] = []
    for step in reversed(steps):
        is_term = not terms.isdisjoint(step.outputs)
        if step.name in _EXPONENTIALS or (is_term and step.name in _ADDITIVE):
            terms.update(step.inputs)
        elif is_term and step.name == "sub":
            terms.add(step.inputs[0])
        elif is_term and step.name in _LOGARITHMS and holds(step.outputs[0], np.floating):
            found.append(step)
    return found


def _hair(like: Array) -> float:
    """A power of two that a second derivative can divide by twice."""
    return 2.0 ** (jnp.finfo(like.dtype).minexp // 3)


def _is_zero(logarithm: Step, known: Known) -> Array:
    return known[logarithm.inputs[0]] == (0 if logarithm.name == "log" else -1)


def _logarithm(step: Step, known: Known, is_raised: Any) -> Array:
    argument, is_zero = known[step.inputs[0]], _is_zero(step, known) & is_raised
    if step.name == "log":
        return jnp.log(jnp.where(is_zero, argument + _hair(argument), argument))
    raised = jnp.log(
        jnp.where(is_zero, lax.optimization_barrier(1 + argument) + _hair(argument), 1)
    )
    return jnp.where(is_zero, raised, jnp.log1p(jnp.where(is_zero, 0, argument)))


def _is_within_rounding(value: Array, near: Array) -> Array:
    rounding = 8 * float(jnp.finfo(value.dtype).eps) * jnp.abs(value) + _hair(value) ** 0.5
    return jnp.all(jnp.abs(near - value) <= rounding)


@jax.custom_jvp
def _with_slope_of(value: Array, near: Array) -> Array:
    return value


_with_slope_of.defjvp(lambda primals, tangents: (_with_slope_of(*primals), tangents[1]))
