"""How a method tells that it has arrived, or cannot go on. The verifier then decides.

These tests only choose when to ask, so unlike a verdict they may draw on the start.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, record
from jaxbound._linalg.products import dot, largest, ratio

# Rounding errors are only estimated, so a change must beat them by this factor to count.
NOISE_MARGIN = 4
# A longer first trial, relative to the variables' sizes, is likely to overflow the objective.
_LONGEST_RELATIVE_STEP = 100


@record
class Start:
    """The scales that a method takes from the point where it last started.

    Attributes:
        sizes: The variables' typical magnitudes.
        value: The objective there.
    """

    sizes: Array
    value: Array

    @staticmethod
    def at(problem: Problem, point: Evaluation) -> "Start":
        return Start(problem.magnitudes(point.x), point.value)

    def evaluated(self, best: Evaluation) -> "Start":
        return replace(self, value=jnp.where(self.value < jnp.inf, self.value, best.value))

    def sizes_at(self, x: Array) -> Array:
        return jnp.maximum(jnp.abs(x), self.sizes)

    def pooled_sizes_at(self, x: Array) -> Array:
        """For a preconditioned step, which moves a variable near zero along with the others."""
        sizes = self.sizes_at(x)
        return jnp.maximum(sizes, jnp.mean(sizes))

    def value_scale(self, problem: Problem, value: Array) -> Array:
        """What a decrease is compared with: the value, or all that has been gained if more."""
        return jnp.maximum(problem.value_scale(value), self.value - value)

    def has_vanished(self, problem: Problem, value: Array) -> Array:
        """Whether the value is all but zero. Towards x = 0, no step is ever small beside x."""
        return jnp.abs(value) <= problem.eps**1.5 * (self.value - value)


class Prediction(NamedTuple):
    """Where a quadratic model puts the minimum.

    Attributes:
        decrease: What `step` would gain.
        scales: The square roots of the inverse Hessian's diagonal; zero for a held variable.
    """

    step: Array
    decrease: Array
    scales: Array

    @staticmethod
    def of(point: Evaluation, step: Array, scales: Array) -> "Prediction":
        return Prediction(step, -slope_along(point, step) / 2, scales)

    def optimality(self, problem: Problem, point: Evaluation) -> Array:
        """`Result.optimality`: the projected gradient in the metric of the inverse Hessian."""
        scale = jnp.maximum(
            jnp.sqrt(problem.value_scale(point.value)), scaled_size(point.x, self.scales)
        )
        return ratio(jnp.sqrt(jnp.maximum(self.decrease, 0)), scale)

    def is_negligible(self, problem: Problem, start: Start, point: Evaluation) -> Array:
        """Whether both the step and its decrease are within the tolerance.

        A small step alone would be fooled by a variable with a large offset, and a small decrease
        alone by a constant in the objective.
        """
        x, length = point.x, jnp.abs(self.step)
        # Rounding any one variable moves the others' best values by this much.
        rounding = NOISE_MARGIN * problem.eps * scaled_size(x, self.scales) * self.scales
        is_nil = length <= rounding
        is_short = jnp.all(is_nil | (length <= problem.tol * problem.variable_scales(x)))
        is_slight = self.decrease <= problem.tol**2 * start.value_scale(problem, point.value)
        is_invisible = self.decrease <= problem.eps**2 * jnp.abs(point.value)
        is_final = jnp.all(is_nil) | is_invisible | start.has_vanished(problem, point.value)
        return (is_short & is_slight) | is_final


@record
class Stagnation:
    """Counts the steps in a row that lower neither the value nor the predicted decrease.

    Attributes:
        value: The objective when it last fell by more than its noise.
        decrease: The least predicted since.
    """

    value: Array
    decrease: Array
    steps: Array

    @staticmethod
    def start(like: Array) -> "Stagnation":
        return Stagnation(jnp.full_like(like, jnp.inf), jnp.full_like(like, jnp.inf), jnp.int32(0))

    def after(
        self, value: Array, decrease: Array, noise: Array, counts: Array | bool = True
    ) -> "Stagnation":
        fell = value < self.value - noise
        is_closer = fell | (decrease < 0.9 * self.decrease)
        return Stagnation(
            jnp.where(fell, value, self.value),
            jnp.where(is_closer, decrease, self.decrease),
            jnp.where(is_closer, 0, self.steps + jnp.asarray(counts, jnp.int32)),
        )


def capped_sizes(problem: Problem, sizes: Array, x: Array) -> Array:
    """The variables' magnitudes, of which a distant start says nothing."""
    return jnp.minimum(sizes, jnp.maximum(largest(x), 1)) if problem.x_scale is None else sizes


def scales_on_rows(problem: Problem, scales: Array, sizes: Array) -> Array:
    """Those of a `Prediction`. A variable that the rows all but determine counts as held."""
    freedom = scales / sizes
    return jnp.where(freedom > problem.eps**0.25 * jnp.max(freedom), scales, 0)


def scaled_size(x: Array, scales: Array) -> Array:
    """The largest variable, in units in which each has a curvature of 1."""
    return largest(jnp.where(scales > 0, ratio(x, scales), 0))


def first_length(direction: Array, sizes: Array, longest: Array) -> Array:
    """The whole of `direction`, unless that passes `longest` or is wildly out of scale."""
    return jnp.minimum(jnp.minimum(longest, 1), _LONGEST_RELATIVE_STEP / largest(direction / sizes))


def slope_along(point: Evaluation, step: Array) -> Array:
    """A variable that does not move may have an infinite slope."""
    return dot(jnp.where(step == 0, 0, point.grad), step)


def slope_decrease(old: Evaluation, new: Evaluation) -> Array:
    """The decrease from `old` to `new` by the trapezium rule on their slopes.

    Differences of values drown in rounding when x is still only accurate to √eps. Slopes do not
    (Hager and Zhang 2005).
    """
    step = new.x - old.x
    return -(slope_along(old, step) + slope_along(new, step)) / 2


def measure_noise(
    problem: Problem, start: Start, best: Evaluation, trial: Evaluation, so_far: Array
) -> Array:
    """Update a line search's estimate of the error in the values, which cancellation can enlarge.

    Over a very short step, whatever the slopes do not explain is rounding. The estimate is capped,
    since the step may instead have crossed a jump.
    """
    root_eps, step = problem.eps**0.5, trial.x - best.x
    size = jnp.maximum(jnp.abs(best.x), root_eps * start.sizes)
    short = jnp.all(jnp.abs(step) <= 4 * root_eps * size)
    decrease = best.value - trial.value
    # The step may be long after all, and its change of slope then explains this much.
    bending = jnp.abs(slope_along(trial, step) - slope_along(best, step)) / 2
    unexplained = jnp.abs(decrease - slope_decrease(best, trial)) - bending
    unexplained = jnp.minimum(unexplained, root_eps * start.value_scale(problem, best.value))
    return first_of(
        (short & jnp.isfinite(decrease), jnp.fmax(so_far, unexplained)),
        (decrease > 100 * so_far, 0),
        otherwise=so_far,
    )
