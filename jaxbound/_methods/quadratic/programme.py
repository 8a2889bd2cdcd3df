"""A quadratic programme in the step from a point."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxbound._linalg.products import dot, largest
from jaxbound._methods.limits import Gaps, Limits, cancellation, row_error


@dataclass(frozen=True)
class Programme:
    """Minimise `grad·d + d·hessian·d / 2` with `-gaps.below <= N d <= gaps.above`.

    Attributes:
        limits: Only their normals N are read.
        hessian: A matrix, or the diagonal of one.
        sizes: The variables' magnitudes, in which directions are compared.
        normal_sizes: |N| times them.
        grad_error: The rounding that `grad` brings with it.
    """

    limits: Limits
    gaps: Gaps
    grad: Array
    hessian: Array
    sizes: Array
    normal_sizes: Array
    grad_error: Array | float = 0.0

    @staticmethod
    def of(limits: Limits, gaps: Gaps, grad: Array, hessian: Array, sizes: Array) -> "Programme":
        terms = limits.value_sizes(sizes)
        return Programme(limits, gaps, grad, hessian, sizes, jnp.where(terms > 0, terms, 1))

    @property
    def most_pivots(self) -> int:
        return 50 + 10 * self.gaps.below.size

    def bend(self, direction: Array) -> tuple[Array, Array]:
        """H times `direction`, and the rounding error of each entry."""
        if self.hessian.ndim == 1:
            product = self.hessian * direction
            return product, cancellation(product) * jnp.abs(product)
        terms = dot(jnp.abs(self.hessian), jnp.abs(direction))
        return dot(self.hessian, direction), cancellation(terms) * terms

    def length(self, step: Array) -> Array:
        return largest(step / self.sizes)

    def gaps_after(self, step: Array, travel: Array | float = 0.0) -> Gaps:
        """A step carries the rounding of the greatest `length` that it has had, its `travel`."""
        values, gaps = self.limits.values(step), self.gaps
        travel = jnp.maximum(travel, self.length(step))
        error = gaps.error + (row_error(step) * travel) * self.normal_sizes
        return replace(gaps, below=gaps.below + values, above=gaps.above - values, error=error)
