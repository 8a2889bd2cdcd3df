"""Powell's line search for conjugate gradients: Newton's method on the slope, within a bracket.

Conjugacy needs a nearly exact minimum, which the second trial gives if the objective is quadratic.
"""

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, record
from jaxbound._methods.backtracking import is_spurious, measure_decrease
from jaxbound._methods.stopping import slope_along

# The slope at which a search may end, as a fraction of the first. The first trial is only a guess.
_FLATNESS, _FIRST_FLATNESS = 0.2, 0.05
# The longest extrapolation, as a multiple of the length so far, with and without a minimum in view.
_AIMED_GROWTH, _BLIND_GROWTH = 100, 9
# A search that has found a lower point ends after so many trials, or so many since that point.
_ENOUGH_TRIALS, _ENOUGH_MISSES = 20, 5
_MOST_TRIALS = 60


@record
class PowellSearch:
    """A search that asks for the point `step` times the direction beyond the best one.

    Attributes:
        length: How far along the direction the best point is.
        slope: The slope there.
        limit: A length that lies beyond the minimum, seen from there. Infinite if none is known.
        misses: The trials since the best.
    """

    step: Array
    length: Array
    slope: Array
    first_slope: Array
    limit: Array
    trials: Array
    misses: Array

    @staticmethod
    def start(slope: Array, step: Array) -> "PowellSearch":
        zero, none = jnp.zeros_like(slope), jnp.int32(0)
        return PowellSearch(step, zero, slope, slope, zero + jnp.inf, none, none)

    @property
    def has_moved(self) -> Array:
        return self.length > 0

    @property
    def is_flat(self) -> Array:
        flatness = jnp.where(self.trials > 1, _FLATNESS, _FIRST_FLATNESS).astype(self.slope.dtype)
        return self.has_moved & (jnp.abs(self.slope) <= -flatness * self.first_slope)

    def advance(
        self, problem: Problem, direction: Array, best: Evaluation, trial: Evaluation, noise: Array
    ) -> tuple["PowellSearch", Array, Array]:
        """Returns the search, whether the trial is the new best point, and whether to give up."""
        usable, new_slope = trial.is_usable(problem), slope_along(trial, direction)
        decrease, is_noisy = measure_decrease(best, trial, noise)
        spurious = (self.limit < jnp.inf) & is_spurious(is_noisy, self.slope, new_slope)
        improved = usable & (decrease > 0) & ~spurious

        # The mean curvature over the step, moved toward that of the cubic at the better end.
        excess = -2 * decrease / self.step - new_slope - self.slope
        curvature = (new_slope - self.slope + jnp.where(improved, -2, 2) * excess) / self.step
        reached, turned = self.length + self.step, new_slope * self.step >= 0
        length = jnp.where(improved, reached, self.length)
        slope = jnp.where(improved, new_slope, self.slope)
        limit = first_of((~improved, reached), (turned, self.length), otherwise=self.limit)
        onward = jnp.where(curvature > 0, _AIMED_GROWTH * length, _BLIND_GROWTH * length)
        widest = jnp.where(limit < jnp.inf, (limit - length) / 2, onward)
        newton = -slope / curvature
        # A jump in the objective would otherwise shrink the step to nothing at once.
        newton = jnp.where(~improved & (newton / widest < 1e-3), 1e-3 * widest, newton)
        step = first_of(
            (~usable, widest / 2),
            ((curvature > 0) & (jnp.abs(newton) < jnp.abs(widest)), newton),
            otherwise=widest,
        )

        trials, misses = self.trials + 1, jnp.where(improved, 0, self.misses + 1)
        search = PowellSearch(step, length, slope, self.first_slope, limit, trials, misses)
        enough = search.has_moved & ((trials >= _ENOUGH_TRIALS) | (misses >= _ENOUGH_MISSES))
        spent = spurious | jnp.all(trial.x == best.x) | enough | (trials >= _MOST_TRIALS)
        return search, improved, spent
