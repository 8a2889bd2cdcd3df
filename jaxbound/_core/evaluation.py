"""What is known at one point."""

from enum import Enum, auto
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbound._core.problem import Problem
from jaxbound._core.records import record
from jaxbound._core.stencil import Spacing


class Needs(Enum):
    """The most that a method must be told at each point."""

    VALUE = auto()
    GRADIENT = auto()
    GAUSS_NEWTON = auto()


@record
class Evaluation:
    """The objective at `x`.

    Attributes:
        gauss_newton: For least squares, the upper triangular R with RᵀR = JᵀJ.
        noise: A lower estimate of the rounding error in `value`.
        extras: A pytree that rides along with the point; methods never read it.
        spacing: Likewise, for the engine, if the gradient comes from differences.
    """

    x: Array
    value: Array
    grad: Array
    gauss_newton: Array | None
    noise: Array
    extras: Any
    spacing: Spacing | None = None

    def is_usable(self, problem: Problem) -> Array:
        """Whether all is finite that a step depends on. A slope against a bound may be infinite."""
        usable = jnp.isfinite(self.grad) | problem.blocks(self.x, -self.grad)
        if self.gauss_newton is not None:
            usable &= jnp.isfinite(jnp.sum(self.gauss_newton, axis=0))
        return jnp.isfinite(self.value) & jnp.all(usable)
