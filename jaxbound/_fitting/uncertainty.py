"""Covariances, in which NaN marks a parameter on a bound, and infinity one that is undetermined."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbound._linalg.products import dot
from jaxbound._linalg.triangular import diagonal


class Uncertainty(NamedTuple):
    """A covariance, which means something only between quantities that have neither mark."""

    matrix: Array
    is_held: Array
    is_undetermined: Array

    @staticmethod
    def of(cov: Array) -> "Uncertainty":
        variances = diagonal(cov)
        matrix = jnp.where(jnp.isfinite(cov), cov, 0)
        return Uncertainty(matrix, jnp.isnan(variances), jnp.isinf(variances))

    @property
    def cov(self) -> Array:
        held, undetermined = self.is_held, self.is_undetermined
        cov = jnp.where(undetermined[:, None] | undetermined[None], jnp.inf, self.matrix)
        return jnp.where(held[:, None] | held[None], jnp.nan, cov)

    @property
    def stderr(self) -> Array:
        return _marked_root(diagonal(self.matrix), self.is_held, self.is_undetermined)

    def through(self, jacobian: Array) -> "Uncertainty":
        """That of the quantities with this Jacobian."""
        slopes, *marks = self._followed(jacobian)
        return Uncertainty(dot(dot(slopes, self.matrix), slopes.T), *marks)

    def stderr_through(self, jacobian: Array) -> Array:
        """The same errors, without a matrix of their own."""
        slopes, *marks = self._followed(jacobian)
        return _marked_root(jnp.sum(dot(slopes, self.matrix) * slopes, axis=1), *marks)

    def _followed(self, jacobian: Array) -> tuple[Array, Array, Array]:
        """Errors are conditional on the bounds, so a quantity is held only if nothing moves it."""
        reads = jacobian != 0
        varies = (diagonal(self.matrix) > 0) | self.is_undetermined
        moves = jnp.any(reads & varies[None], axis=1)
        is_held = jnp.any(reads & self.is_held[None], axis=1) & ~moves
        is_undetermined = jnp.any(reads & self.is_undetermined[None], axis=1)
        is_marked = self.is_held | self.is_undetermined
        return jnp.where(is_marked[None], 0, jacobian), is_held, is_undetermined


def _marked_root(variances: Array, is_held: Array, is_undetermined: Array) -> Array:
    # Active rows can leave no variance, where the square root has no finite slope.
    is_zero = (variances <= 0) | is_held | is_undetermined
    root = jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, variances)))
    return jnp.where(is_held, jnp.nan, jnp.where(is_undetermined, jnp.inf, root))
