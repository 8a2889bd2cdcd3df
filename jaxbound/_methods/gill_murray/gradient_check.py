"""The check of a supplied gradient against differences of the values, at the start.

One short step along each of two directions clears a correct gradient on a well-scaled problem. But
no single step can convict: it may be too long for the curvature or too short for the rounding,
whose scales are unknown. So a disagreement starts a ladder of steps, up until the objective bends
and then down until it is lost in rounding. Only a wrong gradient has an error in the slope that
is the same on three rungs in a row, and that no other rung rules out.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import record, select
from jaxbound._linalg.products import dot
from jaxbound._methods.stopping import NOISE_MARGIN, slope_along

_DIRECTIONS = 2
_UP, _DOWN = 16, 1 / 3
_MOST_RUNGS_UP, _MOST_RUNGS = 12, 45
_WITNESSES = 3


@record
class Ladder:
    """The steps along one direction. Errors are those of the slope along it.

    Attributes:
        error: As the last rung showed it, or NaN if that showed none clearly.
        streak: How many rungs in a row have shown that error.
        proven: The size of an error that enough rungs have shown, or zero.
        allowed: The largest error that every rung leaves possible.
    """

    length: Array
    climbing: Array
    rungs: Array
    error: Array
    streak: Array
    proven: Array
    allowed: Array

    @staticmethod
    def start(problem: Problem) -> "Ladder":
        length, nan, zero, infinity = (
            jnp.asarray(value, problem.lower.dtype)
            for value in (problem.eps ** (1 / 3), np.nan, 0, np.inf)
        )
        return Ladder(length, jnp.bool_(True), jnp.int32(0), nan, jnp.int32(0), zero, infinity)

    def advance(
        self, problem: Problem, origin: Evaluation, trial: Evaluation, longest: Array
    ) -> tuple["Ladder", Array, Array]:
        """Returns the ladder at its next rung, whether it has ended, and whether it convicts."""
        step, rise = trial.x - origin.x, trial.value - origin.value
        first, last = slope_along(origin, step), slope_along(trial, step)
        slopes = jnp.where(step == 0, 0, jnp.maximum(jnp.abs(origin.grad), jnp.abs(trial.grad)))
        size = dot(slopes, jnp.abs(step)) + jnp.abs(rise)
        noise = NOISE_MARGIN * (
            jnp.maximum(origin.noise, trial.noise) + problem.eps * dot(slopes, jnp.abs(origin.x))
        )
        usable = jnp.isfinite(size)
        miss, bend = rise - (first + last) / 2, jnp.abs(last - first)
        agrees = usable & (jnp.abs(miss) < max(1e-4, 4 * problem.eps**0.5) * size)

        # By the mean value theorem, the rise lies between the two slopes' predictions.
        clear = usable & (jnp.abs(miss) > bend + noise) & (rise != 0)
        error = jnp.where(clear, miss / self.length, jnp.nan)
        streak = jnp.where(jnp.abs(error - self.error) < 0.2 * jnp.abs(error), self.streak + 1, 1)
        # A rung vouches for the gradient only if that explains most of the rise.
        vouches = jnp.abs(miss) < jnp.abs(rise) / 2
        possible = jnp.where(vouches, (jnp.abs(miss) + bend + noise) / self.length, jnp.inf)
        straight = usable & ((bend <= 0.1 * size) | (size <= noise))
        climbing = (
            self.climbing & straight & (self.length < longest) & (self.rungs < _MOST_RUNGS_UP)
        )
        ladder = Ladder(
            length=jnp.minimum(self.length * jnp.where(climbing, _UP, _DOWN), longest),
            climbing=climbing,
            rungs=self.rungs + 1,
            error=error,
            streak=streak,
            proven=jnp.where(streak >= _WITNESSES, jnp.abs(error), self.proven),
            allowed=jnp.minimum(self.allowed, possible),
        )
        lost = ~climbing & usable & ((size <= noise) | (rise == 0))
        ended = agrees | lost | (ladder.rungs >= _MOST_RUNGS)
        convicts = ended & ~agrees & (ladder.proven > 0) & (ladder.proven <= 2 * ladder.allowed)
        return ladder, ended, convicts


@record
class GradientCheck:
    """`cleared` counts the directions along which the gradient has passed."""

    cleared: Array
    ladder: Ladder

    @staticmethod
    def start(problem: Problem) -> "GradientCheck":
        return GradientCheck(jnp.int32(0), Ladder.start(problem))

    @property
    def is_active(self) -> Array:
        return self.cleared < _DIRECTIONS

    def query(self, problem: Problem, origin: Evaluation) -> Array:
        return problem.clip(origin.x + self.ladder.length * self._direction(problem, origin))

    def advance(
        self, problem: Problem, origin: Evaluation, trial: Evaluation
    ) -> tuple["GradientCheck", Array]:
        """Also returns whether the gradient is wrong."""
        longest = jnp.min(problem.room(origin.x, self._direction(problem, origin)))
        ladder, ended, wrong = self.ladder.advance(problem, origin, trial, longest)
        onward = GradientCheck(self.cleared + 1, Ladder.start(problem))
        return select(ended & ~wrong, onward, replace(self, ladder=ladder)), wrong

    def _direction(self, problem: Problem, origin: Evaluation) -> Array:
        """Uphill where there is room, so that the start stays the best point."""
        x, sizes = origin.x, problem.magnitudes(origin.x)
        above, below = jnp.minimum(problem.upper - x, sizes), jnp.minimum(x - problem.lower, sizes)
        rises = jnp.where(above == below, origin.grad >= 0, above > below)
        # Irregular weights, so that errors in two components do not cancel along both directions.
        index = np.arange(1, x.size + 1)
        one, other = ((0.25 + 0.75 * (index * root**0.5 % 1)).astype(x.dtype) for root in (2, 3))
        direction = jnp.where(self.cleared == 0, one, other) * jnp.where(rises, above, -below)
        return jnp.where(jnp.isfinite(origin.grad), direction, 0)
