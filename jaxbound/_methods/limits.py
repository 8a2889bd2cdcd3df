"""Rows and bounds as one list of two-sided limits, and a point's distances from them."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import record
from jaxbound._linalg.products import dot, largest, ratio


def cancellation(like: Array) -> float:
    """A sum counts as zero if it is at most this fraction of the sum of its terms' sizes."""
    return 32 * float(jnp.finfo(like.dtype).eps)


def row_error(x: Array) -> float:
    """The error of a row's value at `x`, as a fraction of the sum of its terms' sizes.

    The row, its limit and x are each rounded, the first two again when scaled, and the errors of
    the sum add up like a random walk. This is much less than `cancellation`, which must also cover
    what a factorisation accumulates.
    """
    return (2.5 + math.sqrt(x.size) / 2) * float(jnp.finfo(x.dtype).eps)


def finite(gradient: Array) -> Array:
    """Without the infinite slopes that a usable point may have against a bound."""
    return jnp.where(jnp.isfinite(gradient), gradient, 0)


def relative_size(step: Array, sizes: Array) -> Array:
    """The largest entry of `step` in units of `sizes`, or 1 for a zero step."""
    size = largest(step / sizes)
    return jnp.where(size > 0, size, 1)


@record
class Gaps:
    """How far a point is from each limit. A negative gap is a violation.

    Attributes:
        scale: What a gap is compared with.
        rounding: The largest gap that counts as none.
        error: The largest violation that rounding explains.
        is_equality: The limits that may not be left in either direction.
    """

    below: Array
    above: Array
    scale: Array
    rounding: Array
    error: Array
    is_equality: Array

    def towards(self, side: Array) -> Array:
        return jnp.where(side > 0, self.above, self.below)

    def is_near(self, side: Array, tolerance: Array | float = 0.0) -> Array:
        within = jnp.maximum(tolerance * self.scale, self.rounding)
        return (self.towards(side) <= within) | self.is_equality

    @property
    def nearer_side(self) -> Array:
        return jnp.where(self.above <= self.below, 1, -1).astype(self.scale.dtype)

    @property
    def touched_side(self) -> Array:
        """+1 on or beyond the upper limit, −1 for the lower, and 0 between."""
        return jnp.where(self.is_near(self.nearer_side), self.nearer_side, 0)

    @property
    def is_violated(self) -> Array:
        return jnp.minimum(self.below, self.above) < -self.error

    @property
    def are_met(self) -> Array:
        """Whether every violation counts as none. Dependent rows can add their `error`s up."""
        return jnp.all(jnp.minimum(self.below, self.above) >= -self.rounding)

    def is_off(self, side: Array) -> Array:
        """The limits in `side` whose gap, of either sign, is more than rounding explains."""
        return (side != 0) & (jnp.abs(self.towards(side)) > self.error)


@record
class Limits:
    """`lower <= N x <= upper`, where N is `matrix` stacked on the identity.

    Attributes:
        matrix: The user's rows, each divided by its entry of `units` to have unit size.
    """

    matrix: Array
    lower: Array
    upper: Array
    units: Array

    @staticmethod
    def of(problem: Problem) -> "Limits":
        rows = problem.all_rows
        units = jnp.max(jnp.abs(rows.matrix), axis=1)
        units = jnp.where(units == 0, 1, units)
        return Limits(
            rows.matrix / units[:, None],
            jnp.concatenate([rows.lower / units, problem.lower]),
            jnp.concatenate([rows.upper / units, problem.upper]),
            units,
        )

    @property
    def is_bound(self) -> Array:
        return jnp.arange(self.lower.size) >= len(self.matrix)

    @property
    def are_valid(self) -> Array:
        ordered = (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        return jnp.all(ordered) & jnp.all(jnp.isfinite(self.matrix))

    def of_rows(self, entries: Array) -> Array:
        return entries[: len(self.matrix)]

    def of_bounds(self, entries: Array) -> Array:
        return entries[len(self.matrix) :]

    def values(self, x: Array) -> Array:
        """N x."""
        return jnp.concatenate([dot(self.matrix, x), x])

    def value_sizes(self, x: Array) -> Array:
        """|N| |x|."""
        return jnp.concatenate([dot(jnp.abs(self.matrix), jnp.abs(x)), jnp.abs(x)])

    def combine(self, weights: Array) -> Array:
        """Nᵀ w."""
        return dot(self.of_rows(weights), self.matrix) + self.of_bounds(weights)

    def combined_sizes(self, weights: Array) -> Array:
        """|N|ᵀ |w|."""
        sizes = jnp.abs(weights)
        return dot(self.of_rows(sizes), jnp.abs(self.matrix)) + self.of_bounds(sizes)

    def gaps(self, x: Array) -> Gaps:
        """The gaps at `x`. Their rounding depends on `x` and the rows alone, never on the path."""
        return self._gaps(x)

    @jax.jit  # A solve needs them in a dozen places, and traces this once.
    def _gaps(self, x: Array) -> Gaps:
        values, scale = self.values(x), self.value_sizes(self._rounding_sizes(x))
        # A bound is reached exactly, so no other variable's error counts for it.
        rounding = cancellation(x) * jnp.where(self.is_bound, jnp.abs(values), scale)
        below, above = values - self.lower, self.upper - values
        return Gaps(below, above, scale, rounding, row_error(x) * scale, self.lower == self.upper)

    def gaps_at(self, point: Evaluation) -> Gaps:
        """No other gain can pay for leaving a bound against an infinite slope."""
        gaps = self.gaps(point.x)
        pinned = jnp.concatenate([jnp.zeros_like(self.units, bool), ~jnp.isfinite(point.grad)])
        return replace(gaps, is_equality=gaps.is_equality | pinned)

    def _rounding_sizes(self, x: Array) -> Array:
        """|x|, but for a variable near zero, the correction that a row's rounding asks of it."""
        precision, entries = jnp.finfo(x.dtype), jnp.abs(self.matrix)
        terms = self.of_rows(self.value_sizes(x))
        rivals = jnp.max(ratio(terms[:, None], entries), axis=0, initial=0, where=entries > 0)
        least = float(precision.eps) * jnp.minimum(rivals, largest(x))
        underflow = float(precision.tiny / precision.eps**2)
        return jnp.maximum(jnp.abs(x), jnp.maximum(least, underflow))

    def room(self, gaps: Gaps, step: Array, sizes: Array, ignored: Array) -> Array:
        """For each limit, the multiple of `step` that reaches it."""
        rates = self.values(step)
        # Otherwise rounding errors in a step along a limit would seem to cross it at once.
        terms = jnp.where(
            gaps.is_near(rates),
            self.value_sizes(sizes) * largest(step / sizes),
            self.value_sizes(step),
        )
        blocks = ~ignored & (jnp.abs(rates) > cancellation(step) * terms)
        return jnp.where(blocks, jnp.maximum(gaps.towards(rates), 0) / jnp.abs(rates), jnp.inf)

    def per_size(self, side: Array, sizes: Array) -> Array:
        """Weights with which the limits count alike, whatever their units."""
        scale = self.value_sizes(sizes)
        return side / jnp.where(scale > 0, scale, 1)

    def move(self, x: Array, step: Array) -> Array:
        """`x + step`, with each variable that arrives at zero or a bound exactly there.

        Rows that meet at zero have no terms there, and so no rounding to hide a remainder in.
        """
        moved = x + step
        rounding = cancellation(x) * (jnp.abs(step) + jnp.abs(x) / 16)
        for bound in (jnp.zeros_like(x), self.of_bounds(self.lower), self.of_bounds(self.upper)):
            moved = jnp.where((jnp.abs(moved - bound) <= rounding) & (step != 0), bound, moved)
        return moved

    def sizes_that_matter(self, x: Array) -> Array:
        """For each variable, the least change that rivals the other terms of a row, or infinity."""
        values = self.values(x)
        violation = jnp.maximum(jnp.maximum(self.lower - values, values - self.upper), 0)
        is_limited = jnp.isfinite(self.lower) | jnp.isfinite(self.upper)
        terms = self.of_rows(jnp.where(is_limited, self.value_sizes(x) + violation, 0))
        influence = jnp.abs(self.matrix) / jnp.where(terms > 0, terms, jnp.inf)[:, None]
        return 1 / jnp.max(influence, axis=0, initial=0)

    def balance(self, x: Array, sizes: Array) -> Array:
        """`sizes`, with none so small that independent rows would look parallel in such units."""
        least = float(jnp.finfo(x.dtype).eps) ** 0.25
        wanted = self.sizes_that_matter(x)
        wanted = jnp.where(wanted < jnp.inf, jnp.minimum(wanted, jnp.max(sizes)), 0)
        return jnp.maximum(sizes, least * wanted)

    def first_sizes(self, problem: Problem, x0: Array) -> Array:
        """The variables' magnitudes. Where the start is zero, the rows may hint at one."""
        sizes = problem.magnitudes(x0)
        if problem.x_scale is None:
            width, hint = problem.upper - problem.lower, self.sizes_that_matter(x0)
            hint = jnp.minimum(
                jnp.minimum(hint, jnp.max(sizes)), jnp.where(width > 0, width, jnp.inf)
            )
            sizes = jnp.where((x0 == 0) & jnp.isfinite(self.sizes_that_matter(x0)), hint, sizes)
        return self.balance(x0, sizes)
