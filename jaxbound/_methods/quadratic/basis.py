"""The working set, and the one matrix that is updated as limits come and go.

Best (1984), "Equivalence of some quadratic programming algorithms", Mathematical Programming 30.
The matrix holds a direction for each variable, of three kinds:

- an *edge* changes its own active limit by 1, and no other;
- a *free* direction changes none, has unit curvature, and is conjugate to all the others;
- a *held* one changes none either, but its curvature is unknown or not positive. It stands for a
  temporary constraint, so that the Hessian is positive definite on what is free.

Every change of kind is an update of rank one or two.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.records import record, when
from jaxbound._linalg.products import dot, largest, norm, ratio
from jaxbound._methods.limits import Limits, cancellation
from jaxbound._methods.quadratic.programme import Programme

FREE, HELD = -1, -2
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Rates(NamedTuple):
    """How fast a linear function changes along each direction, and how long each is in `sizes`."""

    values: Array
    lengths: Array


@record
class Basis:
    """The directions, and the working set.

    Attributes:
        directions: One in each row.
        owners: For an edge the index of its limit, else `FREE` or `HELD`.
        sides: For each limit, +1 if it is active at its upper end, −1 at its lower, else 0.
    """

    directions: Array
    owners: Array
    sides: Array

    @staticmethod
    def of_axes(sizes: Array, limit_count: int, kind: int) -> "Basis":
        axes = jnp.where(jnp.eye(sizes.size, dtype=bool), sizes[None], 0)
        sides = jnp.zeros(limit_count, sizes.dtype)
        return Basis(axes, jnp.full(sizes.size, kind, jnp.int32), sides)

    @property
    def free(self) -> Array:
        return self.owners == FREE

    @property
    def held(self) -> Array:
        return self.owners == HELD

    @property
    def is_edge(self) -> Array:
        return self.owners >= 0

    def direction(self, index: Array) -> Array:
        return entry(self.directions, index)

    def by_direction(self, of_limits: Array) -> Array:
        """Each edge's entry, and zero for the other directions."""
        found = of_limits.at[jnp.maximum(self.owners, 0)].get(**_IN_BOUNDS)
        return jnp.where(self.is_edge, found, jnp.zeros_like(found))

    def by_limit(self, of_directions: Array) -> Array:
        """Each active limit's entry, and zero for the others."""
        places = jnp.zeros_like(self.sides).at[jnp.maximum(self.owners, 0)]
        return places.add(jnp.where(self.is_edge, of_directions, 0), **_IN_BOUNDS)

    def rates(self, normal: Array, sizes: Array) -> Rates:
        return Rates(dot(self.directions, normal), dot(jnp.abs(self.directions), 1 / sizes))

    def refined(self, limits: Limits, vector: Array, products: Array) -> Array:
        """The `products` of `vector` with the directions, rid of the directions' own errors.

        Those errors matter beside the large share of the active normals, so that is taken out.
        """
        rest = vector - limits.combine(self.by_limit(products))
        return dot(self.directions, rest) + jnp.where(self.is_edge, products, 0)

    def rates_of_limit(self, programme: Programme, limit: Array) -> Rates:
        """With zero for those that are only errors, as all are if the limit is dependent."""
        limits, normal = programme.limits, normal_of(programme.limits, limit)
        seen, lengths = self.rates(normal, programme.sizes)

        def without_errors(seen: Array) -> Array:
            refined = self.refined(limits, normal, seen)
            terms = jnp.abs(normal) + limits.combined_sizes(self.by_limit(seen))
            is_real = jnp.abs(refined) > cancellation(seen) * dot(jnp.abs(self.directions), terms)
            return jnp.where(is_real & (jnp.abs(seen - refined) < jnp.abs(seen) / 4), refined, 0)

        cosine = largest(jnp.where(self.is_edge, 0, seen / lengths))
        doubt = float(jnp.finfo(seen.dtype).eps) ** 0.25 * largest(normal * programme.sizes)
        return Rates(when(cosine <= doubt, without_errors, seen), lengths)

    def onto_active(self, programme: Programme, step: Array) -> Array:
        """`step`, moved along the edges until it is on every active limit."""
        missing = self.sides * programme.gaps_after(step).towards(self.sides)
        return step + dot(self.by_direction(missing), self.directions)

    def gathered(self, rates: Array, resultant: Array) -> tuple["Basis", Array, Array]:
        """Reflect the free directions until only one has a rate, and hold that one.

        `resultant` is their sum, weighted by their `rates`. Also returns the new rates, and the
        index of that direction.
        """
        own = jnp.where(self.free, rates, 0)
        index = argmax(jnp.abs(own))
        peak, sign = jnp.abs(entry(own, index)), jnp.sign(entry(own, index))
        length = peak * norm(ratio(own, peak))
        is_pivot = is_at(index, own) & (peak > 0)
        mirror = ratio(own, length) + jnp.where(is_pivot, sign, 0)
        image = ratio(resultant, length) + sign * self.direction(index)
        shares = ratio(mirror, dot(mirror, mirror) / 2)
        basis = replace(
            self,
            directions=self.directions - shares[:, None] * image[None],
            owners=jnp.where(is_pivot, HELD, self.owners),
        )
        return basis, jnp.where(is_pivot, -sign * length, jnp.where(self.free, 0, rates)), index

    def pivoted(self, index: Array, rates: Array, owner: Array, side: Array) -> "Basis":
        """Leave direction `index` the only one with a rate, and give it to `owner`.

        For a limit, the `rates` are its normal's. For `FREE`, they are those of H times the
        direction. An index of −1 changes nothing.
        """
        is_pivot, pivot = is_at(index, rates), entry(rates, index)
        changes = index >= 0
        scale = jnp.where(owner == FREE, lax.rsqrt(pivot), 1 / pivot)
        shares = jnp.where(changes, jnp.where(is_pivot, -scale, rates / pivot), 0)
        kept = jnp.where(is_pivot & changes, 0, jnp.ones_like(rates))
        directions = kept[:, None] * self.directions - shares[:, None] * self.direction(index)[None]
        sides = jnp.where(is_at(entry(self.owners, index), self.sides), 0, self.sides)
        sides = jnp.where(is_at(owner, sides), side, sides)
        return Basis(
            directions,
            jnp.where(is_pivot, owner, self.owners),
            jnp.where(changes, sides, self.sides),
        )

    def keeping(self, kept: Array) -> "Basis":
        """With the active limits outside the mask let go, and their edges held."""
        owners = jnp.where(self.is_edge & ~self.by_direction(kept), HELD, self.owners)
        return replace(self, owners=owners, sides=jnp.where(kept, self.sides, 0))


def argmax(values: Array) -> Array:
    """The first of the largest, or 0 if there is a NaN."""
    index = jnp.arange(values.size, dtype=jnp.int32)
    first = jnp.min(jnp.where(values >= jnp.max(values), index, values.size))
    return jnp.where(first < values.size, first, 0)


def entry(array: Array, index: Array) -> Array:
    """`array[index]`, where a negative index counts as 0."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def is_at(index: Array, like: Array) -> Array:
    return jnp.arange(like.size, dtype=jnp.int32) == index


def normal_of(limits: Limits, limit: Array) -> Array:
    count, size = limits.matrix.shape
    axis = (jnp.arange(count, count + size, dtype=jnp.int32) == limit).astype(limits.matrix.dtype)
    return jnp.where(limit < count, entry(limits.matrix, limit), axis) if count else axis
