"""A few steps of variable projection (Golub and Pereyra, with Kaufman's Jacobian).

The heights are solved for at every trial, so the steps are in the nonlinear parameters alone, and
reach the minimum from further off than a fit's do. Each takes one pass over the points.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._linalg.products import dot
from jaxbound._linalg.triangular import cholesky, diagonal, solve_normal
from jaxbound._models.projection import Points, Remainder, resolution
from jaxbound._models.terms import Limits, Shape, Values

MOST_TRIALS = 5
# A step costs the damping times its squared length times the sum of squares. As it cannot gain
# more than that sum, it is at most 1 / (2 √damping) long.
FIRST_DAMPING = 0.1
AFTER_SUCCESS, AFTER_FAILURE = 0.3, 10.0


class Sought(NamedTuple):
    """A term, with the starts that the user gave it and its bounds."""

    shape: Shape
    given: Values
    limits: Limits

    def inside(self, p: Values) -> Values:
        """The nearest values within the bounds. Those of a given value may not apply."""
        return {
            name: value if name in self.given else jnp.clip(value, *self.limits.get(name, ()))
            for name, value in p.items()
        }

    def as_given(self, p: Values) -> Values:
        return {
            name: jnp.full_like(value, self.given.get(name, value)) for name, value in p.items()
        }

    def moved(self, points: Points, p: Values, step: Array) -> Values:
        return self.shape.moved(points, p, dict(zip(self.shape.nonlinear, step, strict=True)))

    def profile(self, points: Points, p: Values, is_placed: Array | bool = True) -> Array:
        return jnp.where(points.used & is_placed, self.shape.scaled_profile(points, p), 0)


class Trial(NamedTuple):
    """Each term's nonlinear parameters, the height of its scaled profile, and what is left."""

    values: list[Values]
    heights: Array
    sum_of_squares: Array


class _State(NamedTuple):
    trials: Array
    best: Trial
    gram: Array
    damping: Array
    proposal: list[Values]
    goes_on: Array


def lower_of(one: Trial, other: Trial) -> Trial:
    """The better trial; the first if they tie or the other is NaN."""
    is_lower = other.sum_of_squares < one.sum_of_squares
    return jax.tree.map(lambda a, b: jnp.where(is_lower, b, a), one, other)


def polish(
    terms: Sequence[Sought],
    points: Points,
    remainder: Remainder,
    values: list[Values],
    placed: Array,
    is_wanted: Array,
) -> Trial:
    """Improve the `placed` terms together. The sum of squares is infinite unless `is_wanted`."""
    dtype, count = remainder.residual.dtype, len(terms)
    owners = np.array([k for k, term in enumerate(terms) for _ in term.shape.nonlinear], int)
    ends = np.cumsum([len(term.shape.nonlinear) for term in terms])[:-1]
    used = jnp.sum(points.used, dtype=dtype)

    def advance(state: _State) -> _State:
        gram = _gram(terms, points, remainder, state.proposal, placed)
        heights, left = _regress(gram, count, jnp.zeros(count, dtype))
        is_lower = left < state.best.sum_of_squares
        best = lower_of(state.best, Trial(state.proposal, heights, left))
        gram = jnp.where(is_lower, gram, state.gram)
        damping = state.damping * jnp.where(is_lower, AFTER_SUCCESS, AFTER_FAILURE).astype(dtype)

        # The slopes are those of profiles of height 1.
        factors = jnp.stack([*[1] * count, *(best.heights[k] for k in owners), 1], dtype=dtype)
        penalty = (np.arange(count + owners.size) >= count) * damping * best.sum_of_squares
        step, predicted = _regress(factors[:, None] * gram * factors[None], penalty.size, penalty)
        steps = jnp.split(step[count:], ends)
        proposal = [
            term.inside(term.moved(points, p, own))
            for term, p, own in zip(terms, best.values, steps, strict=True)
        ]
        # A gain below one point's share of the sum is lost in the noise.
        is_promising = (best.sum_of_squares - predicted) * used > best.sum_of_squares
        goes_on = is_promising & (state.trials + 1 < MOST_TRIALS)
        return _State(state.trials + 1, best, gram, damping, proposal, goes_on)

    start = _State(
        trials=jnp.int32(0),
        best=Trial(values, jnp.zeros(count, dtype), jnp.asarray(jnp.inf, dtype)),
        gram=jnp.zeros((count + owners.size + 1,) * 2, dtype),
        damping=jnp.asarray(FIRST_DAMPING / AFTER_SUCCESS, dtype),
        proposal=values,
        goes_on=is_wanted,
    )
    return lax.while_loop(lambda state: state.goes_on, advance, start).best


def _gram(
    terms: Sequence[Sought],
    points: Points,
    remainder: Remainder,
    values: list[Values],
    placed: Array,
) -> Array:
    """The inner products of the profiles, their slopes and the residual, less the baseline."""
    dtype = remainder.residual.dtype
    profiles, slopes = [], []
    for k, (term, p) in enumerate(zip(terms, values, strict=True)):

        def profile(step: Array, term: Sought = term, p: Values = p, k: int = k) -> Array:
            return term.profile(points, term.moved(points, p, step), placed[k])

        size = len(term.shape.nonlinear)
        value, slope = jax.linearize(profile, jnp.zeros(size, dtype))
        profiles.append(value)
        slopes += [slope(direction) for direction in np.eye(size, dtype=dtype)]
    rows = jnp.stack([*profiles, *slopes, remainder.residual])
    gram = dot(rows, rows.T)
    # This keeps the matrix definite, though profiles coincide or the baseline cancels them.
    gram += jnp.diag(resolution(gram) * diagonal(gram))
    for vector in remainder.basis:
        overlaps = dot(rows, vector)
        gram -= overlaps[:, None] * overlaps[None]
    return gram


def _regress(gram: Array, count: int, penalty: Any) -> tuple[Array, Array]:
    """The coefficients of the first `count` rows that best fit the last, and what they leave."""
    matrix, right = gram[:count, :count], gram[:count, -1]
    matrix += jnp.diag(jnp.where(diagonal(matrix) > 0, penalty, 1))
    coefficients = solve_normal(cholesky(matrix), right)
    return coefficients, gram[-1, -1] - dot(coefficients, right)
