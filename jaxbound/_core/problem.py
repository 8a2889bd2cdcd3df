"""The problem as a method sees it: a flat vector in a box."""

from dataclasses import replace
from enum import Enum, auto

import jax.numpy as jnp
from jax import Array

from jaxbound._core.records import record, static


@record
class Rows:
    """Constraints `lower <= matrix @ x + c(x) <= upper`. Absent limits are infinite.

    Attributes:
        nonlinear: Which rows are c(x) alone, as an `Evaluation` brings it. The others are linear.
            Empty if all are.
    """

    matrix: Array
    lower: Array
    upper: Array
    nonlinear: tuple[bool, ...] = static(default=())

    @property
    def has_linear(self) -> bool:
        return not (self.nonlinear and all(self.nonlinear))


@record
class Multipliers:
    """Which limits are active, and how hard they push: `grad + bounds + matrixᵀ rows = 0`.

    A flag is −1 at the lower limit, +1 at the upper and 0 between. With equal limits it is the
    side that pushes.

    Attributes:
        switched_off: With an L1 term, the variables that are at its kink. They are on no bound.
    """

    active_bounds: Array
    bounds: Array
    active_rows: Array
    rows: Array
    switched_off: Array | None = None

    @property
    def active_entries(self) -> Array:
        """A mask over the rows' matrix: the active rows, in the free variables."""
        return (self.active_rows != 0)[:, None] & (self.active_bounds == 0)[None]

    def with_kinks_as_bounds(self) -> "Multipliers":
        """For a derivative or a covariance, where a kink holds its variable as a bound does."""
        if self.switched_off is None:
            return self
        return replace(self, active_bounds=jnp.where(self.switched_off, -1, self.active_bounds))


class Quadratic(Enum):
    """The terms of a `FORM`, xᵀH x, cancel, so it loses small curvatures that `SQUARES` keep."""

    SQUARES = auto()
    FORM = auto()


@record
class Problem:
    """All that a method knows before its first evaluation. Absent bounds are infinite.

    Attributes:
        has_bounds: False if it is known, when tracing, that every bound is infinite.
        is_differenced: Whether gradients come from finite differences.
        gradient_is_supplied: Whether the user wrote the derivatives, so that they may be wrong.
        quadratic: The objective's kind, if tracing has shown a quadratic, and all rows are linear.
        has_constant_hessian: Whether it is quadratic, and evaluations bring its Hessian.
        conjugate_axes: For a large quadratic, rows Z with Z H Zᵀ = I; NaN if H is not definite.
        l1: The weights of a term Σ l1·|x|, which evaluations lack. `Orthantwise` adds it.
    """

    lower: Array
    upper: Array
    tol: Array
    x_scale: Array | None
    f_scale: Array | None
    rows: Rows | None = None
    conjugate_axes: Array | None = None
    l1: Array | None = None
    has_bounds: bool = static(default=True)
    is_differenced: bool = static(default=False)
    gradient_is_supplied: bool = static(default=False)
    quadratic: Quadratic | None = static(default=None)
    has_constant_hessian: bool = static(default=False)

    @property
    def size(self) -> int:
        return self.lower.shape[-1]

    @property
    def all_rows(self) -> Rows:
        """The `rows`, or an empty list of them."""
        none = self.lower[:0]
        return self.rows or Rows(none.reshape(0, self.size), none, none)

    @property
    def has_nonlinear_rows(self) -> bool:
        return self.rows is not None and bool(self.rows.nonlinear)

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.lower.dtype).eps)

    @property
    def gradient_eps(self) -> float:
        """The relative accuracy of gradients near the solution."""
        return self.eps ** (2 / 3) if self.is_differenced else self.eps

    def clip(self, x: Array) -> Array:
        return jnp.minimum(jnp.maximum(x, self.lower), self.upper)

    def blocks(self, x: Array, direction: Array) -> Array:
        """Which variables sit on the bound that `direction` points at, or cannot move at all."""
        at_lower, at_upper = x <= self.lower, x >= self.upper
        return (at_lower | (direction > 0)) & (at_upper | (direction < 0))

    def is_on_bound(self, x: Array) -> Array:
        return (x <= self.lower) | (x >= self.upper)

    def projected_gradient(self, x: Array, grad: Array) -> Array:
        """With zero for each variable that a bound keeps from going downhill."""
        return jnp.where(self.blocks(x, -grad), 0, grad) if self.has_bounds else grad

    def room(self, x: Array, direction: Array) -> Array:
        """For each variable, the multiple of `direction` that takes it to a bound."""
        gap = jnp.where(direction > 0, self.upper, self.lower) - x
        return jnp.where(direction == 0, jnp.inf, gap / jnp.where(direction == 0, 1, direction))

    def move(self, x: Array, direction: Array, length: Array) -> Array:
        """`x + length * direction`, with a variable that reaches its bound exactly on it."""
        arrived = self.room(x, direction) <= length * (1 + 4 * self.eps)
        bound = jnp.where(direction > 0, self.upper, self.lower)
        moved = jnp.where(arrived & jnp.isfinite(bound), bound, x + length * direction)
        return self.clip(moved)

    def magnitudes(self, x0: Array) -> Array:
        """A positive typical size for each variable: the user's, or else a guess from the start."""
        if self.x_scale is not None:
            return self.x_scale
        width = self.upper - self.lower
        return jnp.where(x0 != 0, jnp.abs(x0), jnp.where((width > 0) & (width < 1), width, 1))

    def variable_scales(self, x: Array) -> Array:
        """What a step is compared with."""
        return jnp.abs(x) if self.x_scale is None else jnp.maximum(jnp.abs(x), self.x_scale)

    def value_scale(self, value: Array) -> Array:
        """What a decrease is compared with."""
        return jnp.abs(value) if self.f_scale is None else jnp.maximum(jnp.abs(value), self.f_scale)

    def box_multipliers(self, x: Array, grad: Array) -> Multipliers:
        at_lower, at_upper = x <= self.lower, x >= self.upper
        at_upper &= ~at_lower | (grad < 0)
        return Multipliers(
            active_bounds=jnp.where(at_upper, jnp.int32(1), -at_lower.astype(jnp.int32)),
            bounds=jnp.where(self.blocks(x, -grad), -grad, 0),
            active_rows=jnp.zeros(0, jnp.int32),
            rows=jnp.zeros(0, x.dtype),
        )
