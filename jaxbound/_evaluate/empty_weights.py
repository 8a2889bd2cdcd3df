"""The slope of exp(log w + c) at w = 0, as in a mixture with an empty component.

That is w eᶜ, but autodiff meets 0 × ∞ in it. So the derivatives are taken with w a hair above zero,
and the values as they are written.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._core.program import Program, trace
from jaxbound._evaluate.steps import INDEXING, REARRANGING, Known, Node, Step, Steps, holds

_LOGARITHMS = {"log", "log1p"}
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
    logarithms = _logarithms_in_exponents(steps.steps) & steps.descendants({steps.inputs[-1]})[1]
    later, changed = steps.descendants(logarithms)
    if not logarithms or any(step.equation.effects for step in later):
        return program, constants
    outputs = list(dict.fromkeys(node for node in steps.outputs if node in changed))

    def function(x: Array) -> Any:
        zeros: list[Array] = []

        def take(step: Step, values: list[Any]) -> list[Any]:
            if logarithms.isdisjoint(step.outputs):
                return steps.as_written(step, values)
            zeros.append(values[0] == (0 if step.name == "log" else -1))
            return [_raised_logarithm(step.name, values[0], zeros[-1])]

        def as_written(known: Known) -> list[Any]:
            own = [step for step in steps.steps if not changed.isdisjoint(step.outputs)]
            read = {node for step in own for node in step.inputs} - changed
            given = {
                node: lax.stop_gradient(value) for node, value in known.items() if node in read
            }
            return list(map(steps.run_only(own, given).__getitem__, outputs))

        given = dict(zip(steps.inputs, [*constants, x], strict=True))
        known = steps.run_only(steps.steps, given, take)
        raised = [known[node] for node in outputs]
        written = lax.cond(
            jnp.any(jnp.stack(list(map(jnp.any, zeros)))),
            lambda: as_written(known),
            lambda: list(map(lax.stop_gradient, raised)),
        )
        for node, value, near in zip(outputs, written, raised, strict=True):
            known[node] = _with_slope_of(value, near) if holds(node, np.floating) else value
        return steps.result(known)

    return trace(function, x)


def _logarithms_in_exponents(steps: list[Step]) -> set[Node]:
    terms: set[Node] = set()
    found: set[Node] = set()
    for step in reversed(steps):
        is_term = not terms.isdisjoint(step.outputs)
        if step.name in _EXPONENTIALS or (is_term and step.name in _ADDITIVE):
            terms.update(step.inputs)
        elif is_term and step.name == "sub":
            terms.add(step.inputs[0])
        elif is_term and step.name in _LOGARITHMS and holds(step.outputs[0], np.floating):
            found.update(step.outputs)
    return found


def _hair(like: Array) -> float:
    """A power of two that a second derivative can divide by twice."""
    return 2.0 ** (jnp.finfo(like.dtype).minexp // 3)


def _raised_logarithm(name: str, argument: Array, is_zero: Array) -> Array:
    if name == "log":
        return jnp.log(jnp.where(is_zero, argument + _hair(argument), argument))
    raised = jnp.log(
        jnp.where(is_zero, lax.optimization_barrier(1 + argument) + _hair(argument), 1)
    )
    return jnp.where(is_zero, raised, jnp.log1p(jnp.where(is_zero, 0, argument)))


@jax.custom_jvp
def _with_slope_of(value: Array, near: Array) -> Array:
    return value


@_with_slope_of.defjvp
def _slope_if_near(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    """Where the hair has changed the value, it says nothing of the slope at zero."""
    value, near = lax.stop_gradient(primals)
    rounding = 8 * float(jnp.finfo(value.dtype).eps) * jnp.abs(value) + _hair(value) ** 0.5
    is_far = jnp.isfinite(value) & (jnp.abs(near - value) > rounding)
    return _with_slope_of(*primals), tangents[1] * jnp.where(is_far, jnp.nan, 1).astype(near.dtype)
