"""The derivative of a root that was found by other means."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxbound._core.program import Program, trace


def as_root_of(function: Callable[[Array], Array], root: Array) -> Array:
    """The scalar `root`, which moves with all that `function` closes over so as to stay one.

    Unlike `lax.custom_root`, it does not differentiate the function until that is asked for.
    """
    return _root(*trace(function, root), root)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(program: Program, constants: list[Any], root: Array) -> Array:
    return root


@partial(_root.defjvp, symbolic_zeros=True)
def _root_jvp(program: Program, primals: Any, tangents: Any) -> tuple[Array, Array]:
    constants, root = primals[0], _root(program, *primals)
    changes = {k: one for k, one in enumerate(tangents[0]) if not isinstance(one, SymbolicZero)}

    def function(varied: dict[int, Array], root: Array) -> Array:
        return program([varied.get(k, one) for k, one in enumerate(constants)], root)

    varied = {k: constants[k] for k in changes}
    linear = jax.linearize(function, varied, root)[1]
    slope = linear(jax.tree.map(jnp.zeros_like, varied), jnp.ones_like(root))
    factor = jnp.where(slope == 0, 0, -1 / jnp.where(slope == 0, 1, slope))
    return root, factor * linear(changes, jnp.zeros_like(root))
