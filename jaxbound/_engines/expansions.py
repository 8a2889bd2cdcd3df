"""Equations that an engine can follow once they are written in simpler ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from jaxbound._core.program import open_jaxpr
from jaxbound._core.varying import run_jaxpr


def expansion_of(equation: JaxprEqn) -> Any:
    """A closed jaxpr that computes the same for one problem, or `None` if there is no simpler."""
    primitive: Any = equation.primitive
    if primitive.name == "call_hi_primitive":
        # Later versions of JAX keep a few functions, such as `searchsorted`, whole until lowering.
        return _traced(equation, partial(primitive.to_lojax, **equation.params))
    if is_mapped_loop(equation):
        return _traced(equation, partial(_loop_with_one_test, **equation.params))
    is_composite = primitive.name == "jaxbound_linear_map" or is_foreign(equation)
    return _implementation(equation) if is_composite and not equation.effects else None


def is_mapped_loop(equation: JaxprEqn) -> bool:
    """Whether it is a `while_loop` that `vmap` has given a test for each of its members."""
    is_loop = equation.primitive.name == "while"
    return is_loop and equation.params["cond_jaxpr"].out_avals[0].shape != ()


def is_foreign(equation: JaxprEqn) -> bool:
    """Whether another library has defined its primitive, as Equinox does for Diffrax's loops."""
    implementation: Any = equation.primitive.impl
    module = getattr(getattr(implementation, "func", implementation), "__module__", None) or ""
    is_ours = equation.primitive.name.startswith("jaxbound_")
    return not is_ours and module.partition(".")[0] not in ("jax", "jaxlib")


def _traced(equation: JaxprEqn, function: Callable[..., Any]) -> Any:
    with equation.ctx.manager:  # The settings under which it was traced.
        return jax.make_jaxpr(function)(*(atom.aval for atom in equation.invars))


def _implementation(equation: JaxprEqn) -> Any:
    """What the primitive does outside `jit`, if that is written in JAX."""
    try:
        closed = _traced(equation, partial(equation.primitive.impl, **equation.params))
    except Exception:  # It is NumPy or C.
        return None
    promised: list[Any] = [variable.aval for variable in equation.outvars]
    fits = [(one.shape, one.dtype) for one in closed.out_avals] == [
        (one.shape, one.dtype) for one in promised
    ]
    is_circular = any(one.primitive is equation.primitive for one in closed.eqns)
    return closed if fits and not is_circular else None


def _loop_with_one_test(
    *inputs: Any, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
) -> list[Any]:
    """It runs while any member does. The members' axes lead every array that it carries."""
    carried = cond_nconsts + body_nconsts

    def call(closed: Any, *given: Any) -> list[Any]:
        jaxpr, constants = open_jaxpr(closed)
        return run_jaxpr(jaxpr, [*constants, *given])

    def tests(carry: list[Any]) -> Any:
        return call(cond_jaxpr, *inputs[:cond_nconsts], *carry)[0]

    def trip(carry: list[Any]) -> list[Any]:
        goes_on, after = tests(carry), call(body_jaxpr, *inputs[cond_nconsts:carried], *carry)
        members = tuple(range(goes_on.ndim))
        return [
            lax.select(lax.broadcast_in_dim(goes_on, new.shape, members), new, old)
            for new, old in zip(after, carry, strict=True)
        ]

    return lax.while_loop(lambda carry: jnp.any(tests(carry)), trip, list(inputs[carried:]))
