"""The last check of a minimum: longer steps along its flattest direction.

No Hessian tells a minimum from an inflection, or from a plateau. But at an ordinary minimum a
longer step finds the same curvature again, and then one evaluation settles it. Otherwise the steps
grow, on one side and then the other, until the value clearly rises or falls.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_true
from jaxbound._linalg.products import dot, largest, ratio
from jaxbound._methods.backtracking import slope_along
from jaxbound._methods.legacy import Track

_GROWTH = 8
# The longest step, relative to the variables' sizes.
_LONGEST = 0.5


class Site(NamedTuple):
    """Where a sounding is taken.

    Attributes:
        probe_sizes: The magnitudes with which the curvature was measured.
        room: The multiple of a direction that reaches a limit which steps are not bent along.
    """

    problem: Problem
    track: Track
    best: Evaluation
    probe_sizes: Array
    room: Callable[[Array], ArrayLike] = lambda direction: jnp.inf

    def longest(self, direction: Array) -> Array:
        by_size = _LONGEST / largest(direction / self.track.sizes(self.best.x))
        return jnp.minimum(by_size, self.room(direction))

    def first_length(self, direction: Array) -> Array:
        """Well beyond both the probes and the Newton step."""
        probed = self.problem.gradient_eps**0.5 / largest(ratio(direction, self.probe_sizes))
        newton, longest = jnp.abs(slope_along(self.best, direction)), self.longest(direction)
        wanted = _GROWTH * jnp.maximum(probed, newton)
        return jnp.clip(wanted, self.problem.eps**2 * longest, longest)


class Sounding(NamedTuple):
    """It asks for `length` times `direction`, along which the measured curvature is 1.

    Attributes:
        turns: How many of the two sides have been found to lead nowhere.
    """

    direction: Array
    length: Array
    turns: Array

    @staticmethod
    def start(site: Site, basis: Array) -> "Sounding":
        """`basis` is Z, with Z Zᵀ the measured inverse Hessian."""
        stretches = jnp.max(jnp.abs(basis) / site.track.sizes(site.best.x)[:, None], axis=0)
        column = dot(basis, first_true(stretches == jnp.max(stretches)).astype(basis.dtype))
        direction = jnp.where(slope_along(site.best, column) > 0, -column, column)
        return Sounding(direction, site.first_length(direction), jnp.int32(0))

    @property
    def is_over(self) -> Array:
        return (self.turns >= 2) | ~jnp.isfinite(self.length)

    def advance(self, site: Site, trial: Evaluation, noise: Array) -> "Sounding":
        problem, best = site.problem, site.best
        step, rise, usable = trial.x - best.x, trial.value - best.value, trial.is_usable(problem)
        curvature = (slope_along(trial, step) - slope_along(best, step)) / self.length**2
        is_ordinary = usable & (jnp.abs(curvature - 1) < 0.5)
        longest = site.longest(self.direction)
        turns = ~usable | (rise > noise) | (self.length >= 0.9 * longest)
        further = jnp.minimum(_GROWTH * self.length, longest)
        return Sounding(
            direction=jnp.where(turns, -self.direction, self.direction),
            length=jnp.where(turns, site.first_length(-self.direction), further),
            turns=jnp.where(is_ordinary, 2, self.turns + turns.astype(jnp.int32)),
        )


def finds_way_down(
    problem: Problem, track: Track, best: Evaluation, trial: Evaluation, noise: Array
) -> Array:
    """Whether a sounding's trial is clearly lower, so that the solve goes on from it."""
    # Where the minimum is zero, the noise that short steps have shown may be far too small.
    margin = jnp.maximum(noise, problem.eps**1.5 * track.value_scale(problem, best.value))
    return trial.is_usable(problem) & (best.value - trial.value > margin)
