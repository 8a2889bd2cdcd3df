"""A line search for the strong Wolfe conditions (Moré and Thuente 1994).

Its state is scalars only. The method keeps the direction and the point where the search began,
asks for `problem.move(origin, direction, search.length)`, and makes each trial that `improved` its
best point, so that no point is evaluated twice and an interrupted solve loses nothing.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, record, select
from jaxbound._methods.backtracking import (
    SUFFICIENT_DECREASE,
    cubic_minimum,
    is_spurious,
    measure_decrease,
)
from jaxbound._methods.stopping import slope_along

# The limits on trials, for a search that has found a lower point and for one that has not.
_ENOUGH_TRIALS, _MOST_TRIALS = 20, 60
_NARROW_BRACKET = 0.1
_SHRINKAGE = 0.66


@record
class Sample:
    """The objective at `length` along the line. `rise` is its change from length zero."""

    length: Array
    rise: Array
    slope: Array


class Finding(NamedTuple):
    """What a search made of a trial.

    Attributes:
        improved: The trial is the new best point.
        finished: The search has ended at the best point, which may be an earlier trial.
        failed: It has ended without leaving its origin.
    """

    search: "MoreThuente"
    improved: Array
    finished: Array
    failed: Array


@record
class MoreThuente:
    """A search that asks for `length`, which is never above `longest`.

    Attributes:
        low: The best point, which always shows sufficient decrease.
        far: The other end of a bracket, downhill from `low`. Infinitely far until there is one.
        widths: The bracket's widths after the last two trials, the latest first.
    """

    length: Array
    longest: Array
    first_slope: Array
    low: Sample
    far: Sample
    widths: tuple[Array, Array]
    trials: Array

    @staticmethod
    def start(slope: Array, length: Array, longest: Array) -> "MoreThuente":
        """`slope` is negative: that of the objective along the direction, at the origin."""
        zero, infinity = jnp.zeros_like(slope), jnp.full_like(slope, jnp.inf)
        return MoreThuente(
            length=jnp.minimum(length, longest),
            longest=longest,
            first_slope=slope,
            low=Sample(zero, zero, slope),
            far=Sample(infinity, zero, zero),
            widths=(infinity, infinity),
            trials=jnp.int32(0),
        )

    @staticmethod
    def blank(like: Evaluation) -> "MoreThuente":
        zero = jnp.zeros_like(like.value)
        return MoreThuente.start(zero, zero, zero)

    @property
    def is_bracketed(self) -> Array:
        return self.far.length < jnp.inf

    def advance(
        self,
        problem: Problem,
        direction: Array,
        best: Evaluation,
        trial: Evaluation,
        noise: Array,
        *,
        flatness: float = 0.9,
    ) -> Finding:
        """The search ends where the slope's size is at most `flatness` times the first."""
        low, usable = self.low, trial.is_usable(problem)
        decrease, is_noisy = measure_decrease(best, trial, noise)
        rise = jnp.where(usable, low.rise - decrease, jnp.inf)
        new = Sample(self.length, rise, slope_along(trial, direction))
        spurious = self.is_bracketed & is_spurious(is_noisy, low.slope, new.slope)
        lower = usable & (decrease > 0) & ~spurious
        required_slope = SUFFICIENT_DECREASE * self.first_slope
        improved = lower & (rise <= required_slope * new.length)

        # A trial that is lower, but not by enough, is judged against the line that it missed.
        tilt = jnp.where(lower & ~improved, required_slope, 0)
        turned = new.slope * (new.length - low.length) > 0
        search = replace(
            self,
            low=select(improved, new, low),
            far=select(improved, select(turned, low, self.far), new),
            trials=self.trials + 1,
        )._safeguarded(self._interpolate(new, improved, tilt))

        flat = jnp.abs(new.slope) <= -flatness * self.first_slope
        # Beyond a bound, or a point that could not be evaluated, the slope may never level off.
        walled = ~turned & ((new.length >= self.longest) | (self.far.rise == jnp.inf))
        has_moved = search.low.length > 0
        spent = (
            spurious
            | jnp.all(trial.x == best.x)
            | (search.widths[0] < _NARROW_BRACKET * search.low.length)
            | (search.trials >= jnp.where(has_moved, _ENOUGH_TRIALS, _MOST_TRIALS))
        )
        finished = (improved & (flat | walled)) | (spent & has_moved)
        return Finding(search, improved, finished, spent & ~has_moved)

    def _interpolate(self, new: Sample, improved: Array, tilt: Array) -> Array:
        """The four cases of section 4, on a scale with `low` at 0 and `new` at 1."""
        low, far = self.low, self.far
        span = new.length - low.length
        first, last = (low.slope - tilt) * span, (new.slope - tilt) * span
        rise = new.rise - low.rise - tilt * span
        cubic = cubic_minimum(first, last, rise)
        quadratic = first / (2 * (first - rise))
        secant = first / (first - last)
        end = jnp.where(self.is_bracketed, (far.length - low.length) / span, 5)

        # A jump in the objective would otherwise shrink the step to nothing at once.
        higher = jnp.maximum(jnp.minimum(cubic, (cubic + quadratic) / 2), 1e-3)
        turned = jnp.fmin(cubic, secant)
        beyond = jnp.where(cubic > 1, cubic, end)
        levelling = jnp.where(
            self.is_bracketed,
            jnp.minimum(jnp.minimum(beyond, secant), 1 + _SHRINKAGE * (end - 1)),
            jnp.clip(jnp.maximum(beyond, secant), jnp.where(low.length > 0, 2.1, 1), end),
        )
        rest = far.length - new.length
        onward = cubic_minimum(new.slope * rest, far.slope * rest, far.rise - new.rise)
        steepening = jnp.where(self.is_bracketed, 1 + onward * (end - 1), end)
        return low.length + span * first_of(
            (new.rise == jnp.inf, 0.3),
            (~improved, higher),
            (last > 0, turned),
            (last > first, levelling),
            otherwise=steepening,
        )

    def _safeguarded(self, length: Array) -> "MoreThuente":
        """Ask for `length`, or bisect if it is outside the bracket or that shrinks too slowly."""
        low, far = self.low.length, self.far.length
        width = jnp.abs(far - low)
        inside = (length > jnp.minimum(low, far)) & (length < jnp.maximum(low, far))
        bisects = self.is_bracketed & (~inside | (width >= _SHRINKAGE * self.widths[1]))
        length = jnp.where(bisects, (low + far) / 2, length)
        return replace(
            self, length=jnp.minimum(length, self.longest), widths=(width, self.widths[0])
        )
