"""One curve, less what some known profiles explain of it by linear least squares."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbound._models.coordinates import Coordinates, Extent


class Points(NamedTuple):
    """Where a curve was sampled. Points that are not `used` lie at the low end of the extents."""

    coordinates: Coordinates
    extents: tuple[Extent, ...]
    used: Array


class Remainder(NamedTuple):
    """A `residual` that is orthogonal to each vector of `basis`, which have length 1 or 0.

    All are zero at points that are not used.
    """

    residual: Array
    has_baseline: bool
    basis: tuple[Array, ...] = ()

    def without(self, profile: Array) -> "Remainder":
        """With `profile` fitted too, by a step of modified Gram–Schmidt."""
        square = inner(profile, profile)
        for vector in self.basis:
            profile = profile - inner(vector, profile) * vector
        left = inner(profile, profile)
        is_new = left > resolution(left) ** 2 * square
        vector = jnp.where(is_new, profile * (1 / jnp.sqrt(left)), 0)
        residual = self.residual - inner(vector, self.residual) * vector
        return self._replace(residual=residual, basis=(*self.basis, vector))

    def merit(self, profile: Array) -> Array:
        overlaps = [inner(vector, profile) for vector in self.basis]
        return merit_from_sums(inner(profile, self.residual), inner(profile, profile), overlaps)


def merit_from_sums(with_residual: Array, square: Array, with_basis: Sequence[Array]) -> Array:
    """The fall in the sum of squares if a profile were fitted too, with the sign of its height.

    The arguments are its inner products. One that is nearly in the basis, or not finite, has 0.
    """
    left = square - sum(overlap * overlap for overlap in with_basis)
    merit = with_residual * jnp.abs(with_residual) / left
    return jnp.where(left > resolution(left) * square, merit, 0)


def inner(one: Array, other: Array) -> Array:
    return jnp.sum(one * other)


def resolution(like: Array) -> float:
    """The share of a sum over the points that may be rounding error."""
    return 32 * float(jnp.finfo(like.dtype).eps)
