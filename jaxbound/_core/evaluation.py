"""What is known at one point."""

from enum import Enum, auto
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.problem import Problem, Rows
from jaxbound._core.records import record
from jaxbound._core.stencil import Spacing


class Needs(Enum):
    """The most that a method must be told at each point."""

    VALUE = auto()
    GRADIENT = auto()
    GAUSS_NEWTON = auto()


@record
class NonlinearRows:
    """c(x), with an entry for each of the problem's rows. Those of linear rows are zero.

    Attributes:
        hessian: That of λᵀc, for the multipliers of the request, if the method wants it.
    """

    values: Array
    jacobian: Array
    hessian: Array | None = None


@record
class Smooth:
    """The objective without its L1 term."""

    value: Array
    grad: Array


@record
class Evaluation:
    """The objective at `x`.

    Attributes:
        gauss_newton: For least squares, the upper triangular R with RᵀR = JᵀJ.
        noise: A lower estimate of the rounding error in `value`.
        extras: A pytree that rides along with the point; methods never read it.
        spacing: Likewise, for the engine, if the gradient comes from differences.
        hessian: The objective's, if the method wants it and autodiff can give it.
        smooth: What the value and the gradient were before an L1 term was added, if one was.
    """

    x: Array
    value: Array
    grad: Array
    gauss_newton: Array | None
    noise: Array
    extras: Any
    spacing: Spacing | None = None
    nonlinear: NonlinearRows | None = None
    hessian: Array | None = None
    smooth: Smooth | None = None

    def is_usable(self, problem: Problem) -> Array:
        """Whether all is finite that a step depends on. A slope against a bound may be infinite."""
        usable = jnp.isfinite(self.grad) | problem.blocks(self.x, -self.grad)
        if self.gauss_newton is not None:
            usable &= jnp.isfinite(jnp.sum(self.gauss_newton, axis=0))
        usable = jnp.isfinite(self.value) & jnp.all(usable)
        if self.nonlinear is None:
            return usable
        assert problem.rows is not None
        values = self.nonlinear.values
        # A row with room to spare needs no slope, as a norm has none at the centre of its ball.
        is_inside = (problem.rows.lower < values) & (values < problem.rows.upper)
        has_slope = jnp.all(jnp.isfinite(self.nonlinear.jacobian), axis=1)
        return usable & jnp.all(is_inside | (has_slope & jnp.isfinite(values)))

    def row_values(self, rows: Rows) -> Array:
        values = jnp.matmul(rows.matrix, self.x, precision=lax.Precision.HIGHEST)
        return values if self.nonlinear is None else values + self.nonlinear.values

    def row_normals(self, rows: Rows) -> Array:
        """The Jacobian of all rows, with zero for a slope that is not finite."""
        if self.nonlinear is None:
            return rows.matrix
        jacobian = self.nonlinear.jacobian
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        return rows.matrix + jacobian if rows.has_linear else jacobian
