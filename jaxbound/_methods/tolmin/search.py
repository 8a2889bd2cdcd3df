"""TOLMIN's line search, on both the decrease and the change of slope."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.records import first_of, record, select
from jaxbound._linalg.products import dot
from jaxbound._methods.backtracking import cubic_minimum, is_spurious

# The manual's constants in f(α) <= f(0) + 0.1 α f′(0) and f′(α) >= 0.7 f′(0).
_DECREASE, _FLATTENING = 0.1, 0.7
_MOST_TRIALS = 60
# Powell extrapolates by at most the first factor. The second is for a length that was a guess.
_GROWTH, _GROWTH_OF_GUESS = 10, 1000


class Sample(NamedTuple):
    """A point of the line. `gain` is how far the value there is below that at the origin."""

    length: Array
    gain: Array
    slope: Array


@record
class Search:
    """A search that asks for `origin` plus `length` times `direction`.

    Attributes:
        weights: What Z turns into the direction.
        force: Nᵀλ. Slopes are taken with it added to the gradient, so that the large part across
            the active limits leaves no rounding error in them.
        longest: The length at which an inactive limit is reached.
        low: The best point so far.
        high: The nearest point that is too far. Its length is infinite until there is one.
    """

    origin: Array
    gradient: Array
    direction: Array
    weights: Array
    force: Array
    length: Array
    longest: Array
    first_slope: Array
    low: Sample
    high: Sample
    trials: Array

    @staticmethod
    def start(
        point: Evaluation,
        direction: Array,
        weights: Array,
        force: Array,
        length: Array,
        longest: Array,
    ) -> "Search":
        slope, zero = _slope(point, force, direction), jnp.zeros_like(length)
        low, high = Sample(zero, zero, slope), Sample(zero + jnp.inf, zero, zero)
        return Search(
            point.x,
            point.grad,
            direction,
            weights,
            force,
            length,
            longest,
            slope,
            low,
            high,
            jnp.int32(0),
        )

    @property
    def has_moved(self) -> Array:
        return self.low.length > 0

    @property
    def is_blocked(self) -> Array:
        return self.low.length >= self.longest

    def advance(
        self, best: Evaluation, trial: Evaluation, usable: Array, noise: Array, is_guess: Array
    ) -> tuple["Search", Array, Array]:
        """Returns the search with its next length, whether the trial is best, and if it ended."""
        slope, span = _slope(trial, self.force, self.direction), self.length - self.low.length
        decrease = best.value - trial.value
        is_noisy = (jnp.abs(decrease) <= noise) & (-span * self.low.slope <= noise)
        decrease = jnp.where(is_noisy, -span * (self.low.slope + slope) / 2, decrease)
        sample = Sample(self.length, jnp.where(usable, self.low.gain + decrease, jnp.nan), slope)
        spurious = (self.high.length < jnp.inf) & is_spurious(is_noisy, self.low.slope, slope)
        enough = sample.gain >= -_DECREASE * self.length * self.first_slope
        improved = enough & (decrease > 0) & ~spurious
        low, high = select(improved, (sample, self.high), (self.low, sample))
        search = replace(self, low=low, high=high, trials=self.trials + 1)
        accepted = improved & ((slope >= _FLATTENING * self.first_slope) | search.is_blocked)
        is_narrow = low.length >= 0.9 * high.length
        ended = accepted | spurious | is_narrow | (search.trials >= _MOST_TRIALS)
        ended |= ~(self.first_slope < 0)
        return replace(search, length=search._next_length(is_guess)), improved, ended

    def _next_length(self, is_guess: Array) -> Array:
        low, high = self.low, self.high
        secant = self.first_slope / (self.first_slope - low.slope)
        most = jnp.where(is_guess, jnp.clip(jnp.abs(secant), _GROWTH, _GROWTH_OF_GUESS), _GROWTH)
        growth = jnp.where(low.slope > 0.9 * self.first_slope, secant, most)
        width = high.length - low.length
        cubic = cubic_minimum(width * low.slope, width * high.slope, low.gain - high.gain)
        return first_of(
            (high.length == jnp.inf, jnp.minimum(low.length * growth, self.longest)),
            (jnp.isnan(high.gain), low.length + width / 2),
            otherwise=low.length + width * jnp.fmin(jnp.fmax(cubic, 0.1), 0.7),
        )


def _slope(point: Evaluation, force: Array, direction: Array) -> Array:
    return dot(jnp.where(direction == 0, 0, point.grad + force), direction)
