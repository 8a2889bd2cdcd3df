"""The interpolation points, and the inverse of their matrix.

The quadratic of least Frobenius curvature through points y₁ … yₘ solves a linear system with

        ⎡ A   1  Y ⎤
    W = ⎢ 1ᵀ  0  0 ⎥ ,    Aᵢⱼ = (yᵢ·yⱼ)² / 2.
        ⎣ Yᵀ  0  0 ⎦

Without its row and column for the constant, W⁻¹ is H = [[Z Zᵀ, Ξ], [Ξᵀ, Υ]]. Column k of H holds
the coefficients of the k-th Lagrange function. A fixed variable, and a point that is not needed
because of one, have zeros throughout.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.records import record
from jaxbound._linalg.products import dot, ratio
from jaxbound._methods.bobyqa.masks import pick


class Candidate(NamedTuple):
    """What H says of a new point.

    Attributes:
        lagrange: The value there of each Lagrange function.
        tail: The rest of H w, where w is the column that the point would have in W.
        denominators: For each old point, the factor by which det W would change if it gave way.
    """

    lagrange: Array
    tail: Array
    beta: Array
    denominators: Array

    @property
    def is_sound(self) -> Array:
        """Which replacements are safe. Without rounding, no denominator is below lagrange²."""
        return (self.denominators > self.lagrange**2 / 2) & (self.denominators < jnp.inf)


@record
class Interpolation:
    """Points, as rows relative to a base, and H as `factor` (Z), `slopes` (Ξ) and `corner` (Υ)."""

    points: Array
    in_use: Array
    factor: Array
    slopes: Array
    corner: Array

    def squared_distances(self, point: Array) -> Array:
        return jnp.where(self.in_use, jnp.sum((self.points - point[None]) ** 2, axis=1), 0)

    def curve(self, weights: Array, vector: Array) -> Array:
        """The product of Σ weightsₖ yₖ yₖᵀ with `vector`."""
        return dot(weights * dot(self.points, vector), self.points)

    def fit(self, values: Array, origin: Array) -> tuple[Array, Array]:
        """The least curved quadratic with these values: its weights, and gradient at `origin`."""
        weights = dot(self.factor, dot(values, self.factor))
        return weights, dot(values, self.slopes) + self.curve(weights, origin)

    def consider(self, start: Array, step: Array) -> Candidate:
        """The point `step` away from the one that `start` marks.

        Working with the difference of their two columns of W cancels the largest terms exactly.
        """
        origin = pick(start, self.points)
        along = dot(self.points, step)
        column = along * (along / 2 + dot(self.points, origin))
        reduced, sloped = dot(column, self.factor), dot(column, self.slopes)
        lagrange = dot(self.factor, reduced) + dot(self.slopes, step) + start.astype(step.dtype)
        tail = sloped + dot(self.corner, step)
        across, length = dot(origin, step), dot(step, step)
        beta = across**2 + length * (dot(origin, origin) + 2 * across + length / 2)
        beta -= dot(reduced, reduced) + dot(step, sloped + tail)
        denominators = jnp.sum(self.factor**2, axis=1) * beta + lagrange**2
        return Candidate(lagrange, tail, beta, denominators)

    def exchange(self, leaving: Array, point: Array, candidate: Candidate) -> "Interpolation":
        """Put `point` in the place that `leaving` marks: a change of rank two in H."""
        row, slope = pick(leaving, self.factor), pick(leaving, self.slopes)
        column = dot(self.factor, row)
        alpha, tau = dot(row, row), pick(leaving, candidate.lagrange)
        sigma = pick(leaving, candidate.denominators)
        miss = leaving.astype(point.dtype) - candidate.lagrange
        with_miss = (tau * slope - alpha * candidate.tail) / sigma
        with_column = -(tau * candidate.tail + candidate.beta * slope) / sigma
        corner = jnp.outer(slope, with_column) - jnp.outer(candidate.tail, with_miss)
        # Powell rotates Z until `row` has one entry, and changes that column. Rotated back, his
        # change has rank one, so no rotation is needed.
        shrink = 1 / jnp.sqrt(sigma)
        change = shrink * miss + (tau * shrink - 1) * ratio(column, alpha)
        return replace(
            self,
            points=jnp.where(leaving[:, None], point[None], self.points),
            factor=self.factor + jnp.outer(change, row),
            slopes=self.slopes + jnp.outer(miss, with_miss) + jnp.outer(column, with_column),
            corner=self.corner + (corner + corner.T) / 2,
        )

    def shifted(self, origin: Array) -> "Interpolation":
        """The same points, relative to `origin`."""
        middle = self.points - origin[None] / 2
        mixing = dot(middle, origin)[:, None] * middle + (dot(origin, origin) / 4 * origin)[None]
        change = dot(self.factor, dot(self.factor.T, mixing))
        # Υ must stay exactly symmetric, or the denominators soon go wrong.
        half = dot(mixing.T, self.slopes + change / 2)
        return replace(
            self,
            points=jnp.where(self.in_use[:, None], self.points - origin[None], 0),
            slopes=self.slopes + change,
            corner=self.corner + (half + half.T),
        )


class Pattern(NamedTuple):
    """Powell's first points: the base, one on each axis, a second on each, then pairs of axes.

    Attributes:
        seconds: For each point after the first n + 1, the axis on which it is the second, if any.
        pairs: For each of those points, the two axes whose first steps it adds up, if any.
    """

    free: Array
    seconds: Array
    pairs: Array

    @staticmethod
    def of(free: Array, count: int) -> "Pattern":
        index = jnp.arange(free.size, dtype=jnp.int32)
        rank = jnp.sum(free[None] & (index[None] < index[:, None]), axis=1, dtype=jnp.int32)
        size = jnp.maximum(jnp.sum(free, dtype=jnp.int32), 1)
        extra = jnp.arange(count - free.size - 1, dtype=jnp.int32)
        gap, one = lax.div(extra, size), lax.rem(extra, size)
        other = lax.rem(one + gap, size)
        is_pair = (gap > 0) & (2 * extra < size * (size + 1))

        def axis(ranks: Array) -> Array:
            return free[None] & (rank[None] == ranks[:, None])

        return Pattern(free, axis(extra), is_pair[:, None] & (axis(one) | axis(other)))

    @property
    def has_second(self) -> Array:
        return jnp.any(self.seconds, axis=0)

    @property
    def is_pair(self) -> Array:
        """Which of all the points lie off the axes."""
        return jnp.concatenate([jnp.zeros(self.free.size + 1, bool), jnp.any(self.pairs, axis=1)])

    def arrange(self, first: Array, second: Array) -> Array:
        """A number for each point, from those of the axes' points; zero for the others."""
        seconds = jnp.sum(jnp.where(self.seconds, second[None], 0), axis=1)
        return jnp.concatenate([jnp.zeros(1, first.dtype), jnp.where(self.free, first, 0), seconds])

    def interpolation(self, first: Array, second: Array) -> Interpolation:
        """The points with these steps along the axes, and H from divided differences."""
        free, curved = self.free, self.has_second
        a, b = jnp.where(free, first, 1), jnp.where(curved, second, -1)
        own = jnp.eye(free.size, dtype=bool) & free[None]
        at_base, at_a, at_b = 1 / (a * b), 1 / (a * (a - b)), 1 / (b * (b - a))

        def on(axes: Array, numbers: Array) -> Array:
            return jnp.where(axes, numbers[None], 0)

        is_pair = jnp.any(self.pairs, axis=1)
        sides = on(self.pairs, a)
        # The product of the two entries in each row.
        area = jnp.sum(jnp.where(self.pairs & _is_first(self.pairs), sides, 0), axis=1)
        area *= jnp.sum(jnp.where(self.pairs & ~_is_first(self.pairs), sides, 0), axis=1)
        mixed = jnp.where(is_pair, 1 / area, 0)
        root = 2**0.5
        factor = [
            (mixed + root * jnp.sum(on(self.seconds, at_base), axis=1))[None],
            (root * on(self.seconds, at_a) - jnp.where(self.pairs, mixed[:, None], 0)).T,
            on(jnp.eye(mixed.size, dtype=bool), mixed + root * jnp.sum(on(self.seconds, at_b), 1)),
        ]
        slopes = [
            on(free[None], jnp.where(curved, -(a + b) * at_base, -1 / a)),
            on(own, jnp.where(curved, -b * at_a, 1 / a)),
            on(self.seconds, -a * at_b),
        ]
        points = [jnp.zeros_like(a)[None], on(own, a), on(self.seconds, b) + sides]
        in_use = [jnp.ones(1, bool), free, jnp.any(self.seconds, axis=1) | is_pair]
        return Interpolation(
            points=jnp.concatenate(points),
            in_use=jnp.concatenate(in_use),
            factor=jnp.concatenate(factor),
            slopes=jnp.concatenate(slopes),
            corner=on(own, jnp.where(curved, 0, -(a**2) / 2)),
        )


def _is_first(rows: Array) -> Array:
    index = lax.broadcasted_iota(jnp.int32, rows.shape, 1)
    return index == jnp.min(jnp.where(rows, index, rows.shape[1]), axis=1, keepdims=True)
