"""The tests of convergence that methods share.

None has an absolute floor, so none depends on the units of the objective or of a variable. They
judge the step to the minimum of a local model, and the decrease that it promises. Small steps
alone would be fooled by a variable with a large offset, and small decreases alone by a constant
added to the objective, so both are asked for.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, record
from jaxbound._core.status import Status, status_of
from jaxbound._linalg.products import dot, largest, ratio

# A variable that tends to zero never has a small relative step. It counts as zero once it has
# shrunk by this factor, and its last step too.
_VANISHED = 1e-12
# Towards a singular zero at the end of a curved valley, that would take for ever. So this factor
# will do after so many iterations, if the value has vanished too.
_NEARLY_VANISHED, _CRAWL = 1e-3, 500
# A solve that has gone this many times further than its start's size is running away.
_RUNAWAY = 1e20
_LONGEST_RELATIVE_STEP = 100
# Rounding errors are only estimated, so a change must beat them by this factor to count.
NOISE_MARGIN = 4


@record
class Track:
    """What the tests remember of the path so far.

    Attributes:
        typical: The variables' sizes, judged at the start.
        reach: Their largest sizes so far.
        was_zero: Which of them counted as zero at the last two iterates.
        first_value: The objective at the start.
        vanishing: The share of its `reach` below which a variable counts as zero.
    """

    typical: Array
    reach: Array
    was_zero: Array
    first_value: Array
    vanishing: Array

    @staticmethod
    def start(problem: Problem, blank: Evaluation) -> "Track":
        size = jnp.abs(blank.x)
        vanishing = jnp.full_like(blank.value, _VANISHED)
        return Track(problem.magnitudes(blank.x), size, size == 0, blank.value, vanishing)

    def moved(self, old: Evaluation, new: Evaluation) -> "Track":
        reach = jnp.maximum(self.reach, jnp.abs(new.x))
        return replace(
            self,
            reach=reach,
            was_zero=jnp.maximum(jnp.abs(old.x), jnp.abs(new.x)) <= self.vanishing * reach,
            first_value=jnp.where(self.first_value < jnp.inf, self.first_value, new.value),
        )

    def after(self, iterations: Array, best: Evaluation) -> "Track":
        """Make allowance for a crawl. The cap keeps an astronomical start from passing for one."""
        is_zero = jnp.abs(best.value) <= _VANISHED**2 * jnp.minimum(self.first_value, 1)
        vanishing = jnp.where(is_zero & (iterations >= _CRAWL), _NEARLY_VANISHED, _VANISHED)
        return replace(self, vanishing=vanishing.astype(best.value.dtype))

    def sizes(self, x: Array) -> Array:
        return jnp.maximum(jnp.abs(x), self.typical)

    def has_vanished(self, step: Array) -> Array:
        return self.was_zero & (jnp.abs(step) <= self.vanishing * self.reach)

    def value_scale(self, problem: Problem, value: Array) -> Array:
        """What a decrease is compared with: the value, or all that has been gained if more."""
        scale = jnp.maximum(jnp.abs(value), self.first_value - value)
        return scale if problem.f_scale is None else jnp.maximum(scale, problem.f_scale)

    def first_length(self, point: Evaluation, direction: Array, longest: Array) -> Array:
        """The whole of `direction`, unless that passes `longest` or is wildly out of scale."""
        stretch = largest(direction / self.sizes(point.x))
        return jnp.minimum(jnp.minimum(longest, 1), _LONGEST_RELATIVE_STEP / stretch)

    def growth(self, x: Array) -> Array:
        return largest(x / jnp.maximum(self.typical, 1))


class Estimate(NamedTuple):
    """Where a quadratic model puts the minimum.

    Attributes:
        promise: The decrease that `step` would bring.
        spread: The square roots of the inverse Hessian's diagonal.
    """

    step: Array
    promise: Array
    spread: Array

    @staticmethod
    def of(point: Evaluation, step: Array, spread: Array) -> "Estimate":
        return Estimate(step, -dot(jnp.where(step == 0, 0, point.grad), step) / 2, spread)

    def relative_step(self, problem: Problem, track: Track, point: Evaluation) -> Array:
        # Rounding any one variable moves the others' best values by this much.
        level = largest(jnp.where(self.spread > 0, ratio(point.x, self.spread), 0))
        blur = NOISE_MARGIN * problem.eps * level * self.spread
        return relative_step(problem, track, point.x, self.step, blur)

    def optimality(self, problem: Problem, track: Track, point: Evaluation) -> Array:
        gaining = relative_decrease(self.promise, track.value_scale(problem, point.value))
        moving = self.relative_step(problem, track, point)
        # One test is enough when it is met far beyond what the precision can show.
        decisive = (moving == 0) | (self.promise <= problem.eps**3 * jnp.abs(point.value))
        return jnp.where(decisive, jnp.minimum(gaining, moving), jnp.maximum(gaining, moving))


def relative_step(problem: Problem, track: Track, x: Array, step: Array, blur: Array) -> Array:
    """The largest relative change that `step` makes. Changes within `blur` are rounding."""
    size = jnp.abs(x) if problem.x_scale is None else jnp.maximum(jnp.abs(x), problem.x_scale)
    ignored = (jnp.abs(step) <= blur) | track.has_vanished(step)
    return largest(jnp.where(ignored, 0, ratio(step, size)))


def relative_decrease(decrease: Array, scale: Array) -> Array:
    """On the scale of a step, since near a minimum the value changes with its square."""
    return jnp.sqrt(ratio(jnp.maximum(decrease, 0), scale))


def slope_decrease(old: Evaluation, new: Evaluation) -> Array:
    """The decrease from `old` to `new` by the trapezium rule on their slopes.

    Differences of values drown in rounding when x is still only accurate to √eps. Slopes do not
    (Hager and Zhang 2005).
    """
    step = new.x - old.x
    return -dot(jnp.where(step == 0, 0, old.grad + new.grad), step) / 2


def measure_noise(
    problem: Problem, track: Track, best: Evaluation, trial: Evaluation, so_far: Array
) -> Array:
    """Update the estimate of the error in the values, which cancellation can make large.

    Over a very short step, whatever the slopes do not explain is rounding. The estimate is capped,
    since the step may instead have crossed a jump.
    """
    root_eps, step = problem.eps**0.5, trial.x - best.x
    size = jnp.maximum(jnp.abs(best.x), root_eps * track.typical)
    short = jnp.all(jnp.abs(step) <= 4 * root_eps * size)
    decrease = best.value - trial.value
    # For a tiny variable the step may be long after all, and its change of slope explain this much.
    is_far = jnp.abs(step) > 4 * root_eps * jnp.abs(best.x)
    bending = jnp.sum(jnp.where(is_far, jnp.abs((trial.grad - best.grad) * step), 0)) / 2
    unexplained = jnp.abs(decrease - slope_decrease(best, trial)) - bending
    unexplained = jnp.minimum(unexplained, root_eps * track.value_scale(problem, best.value))
    return first_of(
        (short & jnp.isfinite(decrease), jnp.fmax(so_far, unexplained)),
        (decrease > 100 * so_far, 0),
        otherwise=so_far,
    )


def has_run_away(track: Track, best: Evaluation) -> Array:
    """Whether x or the value has grown beyond what any solution is likely to be."""
    return (track.growth(best.x) > _RUNAWAY) | _is_overflowing(best)


def final_status(problem: Problem, track: Track, best: Evaluation, status: Array) -> Array:
    """The status of a solve that has run away, or has ended with `status`.

    One that ends far off on a slope has only outrun its precision. One that runs away on the level
    is following an asymptote.
    """
    terms = jnp.where(problem.blocks(best.x, -best.grad), 0, best.grad * best.x)
    # Along a trough the terms may be all rounding, and cancel.
    slope = jnp.maximum(100 * jnp.abs(jnp.sum(terms)), jnp.sum(jnp.abs(terms)))
    gain = track.first_value - best.value
    claims, has_plunged = status == int(Status.CONVERGED), gain > 2 * jnp.abs(track.first_value)
    # A start near zero makes any x seem far, which is reason enough only to doubt a success.
    growth = jnp.where(claims & has_plunged, largest(best.x / track.typical), track.growth(best.x))
    is_falling = (growth > problem.eps**-0.5) & (slope > gain)
    ran_away = has_run_away(track, best)
    return status_of(
        (ran_away & (slope < problem.eps**0.5 * gain) & ~_is_overflowing(best), Status.STALLED),
        (ran_away | (is_falling & has_plunged), Status.UNBOUNDED),
        (is_falling & claims, Status.STALLED),
        otherwise=status,
    )


def _is_overflowing(best: Evaluation) -> Array:
    return best.value < -(float(jnp.finfo(best.value.dtype).max) ** 0.75)


from collections.abc import Callable
from jax import lax
from jaxbound._core.records import first_true
from jaxbound._linalg.inverse_factor import hold_variable


def hold_blocked(
    problem: Problem,
    point: Evaluation,
    factor: Array,
    free: Array,
    hold: Callable[[Array, Array], Array] = hold_variable,
) -> tuple[Array, Array, Array]:
    """Hold each free variable that the Newton step would push out of the box.

    Returns Z, the variables that stay free, and the Newton step on those.
    """

    def with_step(factor: Array, free: Array) -> tuple[Array, Array, Array, Array]:
        step = -dot(factor, dot(jnp.where(free & jnp.isfinite(point.grad), point.grad, 0), factor))
        blocked = problem.blocks(point.x, step) | ~jnp.isfinite(point.grad)
        return factor, free, step, free & blocked

    def hold_next(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        factor, free, _, blocked = carry
        chosen = first_true(blocked)
        return with_step(hold(factor, chosen), free & ~chosen)

    return lax.while_loop(lambda carry: jnp.any(carry[3]), hold_next, with_step(factor, free))[:3]
