"""A backtracking line search that stops at the nearest bound.

Dennis and Schnabel (1983), algorithm A6.3.1, interpolating with the slope at the trial point
since every evaluation brings one.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import record
from jaxbound._methods.stopping import slope_along, slope_decrease

SUFFICIENT_DECREASE = 1e-4
_MOST_TRIALS = 60


@record
class Backtracking:
    """A search from the best point so far, which asks for `length` times `direction`."""

    direction: Array
    length: Array
    trials: Array

    @staticmethod
    def start(direction: Array, length: Array) -> "Backtracking":
        return Backtracking(direction, length, jnp.int32(0))

    @staticmethod
    def blank(like: Evaluation) -> "Backtracking":
        return Backtracking.start(jnp.zeros_like(like.x), jnp.zeros_like(like.value))

    def query(self, problem: Problem, origin: Evaluation) -> Array:
        return problem.move(origin.x, self.direction, self.length)

    def advance(
        self, problem: Problem, origin: Evaluation, trial: Evaluation, noise: Array
    ) -> tuple["Backtracking", Array, Array]:
        """Returns the search with its next length, whether it accepted, and whether it failed."""
        step = trial.x - origin.x
        first_slope, last_slope = slope_along(origin, step), slope_along(trial, step)
        usable = trial.is_usable(problem)
        decrease, is_noisy = measure_decrease(origin, trial, noise)
        spurious = (self.trials > 0) & is_spurious(is_noisy, first_slope, last_slope)
        enough = (decrease > 0) & (decrease >= -SUFFICIENT_DECREASE * first_slope)
        accepted = usable & enough & ~spurious
        failed = ~accepted & (spurious | jnp.all(step == 0) | (self.trials >= _MOST_TRIALS))
        fraction = jnp.where(usable, cubic_minimum(first_slope, last_slope, -decrease), 0.3)
        shorter = self.length * jnp.fmin(jnp.fmax(fraction, 0.1), 0.5)
        length = jnp.where(accepted, self.length, shorter)
        return replace(self, length=length, trials=self.trials + 1), accepted, failed


def measure_decrease(old: Evaluation, new: Evaluation, noise: Array) -> tuple[Array, Array]:
    """The fall from `old` to `new`, and whether noise so hides it that the slopes had to tell."""
    decrease = old.value - new.value
    is_noisy = (jnp.abs(decrease) <= noise) & (-slope_along(old, new.x - old.x) <= noise)
    return jnp.where(is_noisy, slope_decrease(old, new), decrease), is_noisy


def is_spurious(is_noisy: Array, first_slope: Array, last_slope: Array) -> Array:
    """Whether a decrease is not to be believed, after a longer step has been refused.

    A wrong gradient, too, predicts one once the step is so short that the values say nothing. A
    real minimum nearby shows in the change of slope.
    """
    return is_noisy & (last_slope / first_slope > 0.999)


def cubic_minimum(first_slope: Array, last_slope: Array, rise: Array) -> Array:
    """Where the cubic with these slopes at 0 and 1, and this rise between, has its minimum.

    NaN if it has none (Nocedal and Wright 2006, equation 3.59).
    """
    bend = first_slope + last_slope - 3 * rise
    size = jnp.maximum(jnp.abs(bend), jnp.maximum(jnp.abs(first_slope), jnp.abs(last_slope)))
    bend, first, last = bend / size, first_slope / size, last_slope / size
    root = jnp.sqrt(bend * bend - first * last)
    return (root + bend - first) / (last - first + 2 * root)
