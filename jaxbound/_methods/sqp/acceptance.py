"""Whether a trial point becomes the next iterate, and what is learnt from it."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, select, when
from jaxbound._linalg.products import dot, largest, ratio
from jaxbound._methods.limits import cancellation, finite
from jaxbound._methods.sqp.filter import Filter, improves_on
from jaxbound._methods.sqp.hessian import with_hessian
from jaxbound._methods.sqp.radius import SLIGHT, distance_to_rows, growth, shrinkage
from jaxbound._methods.sqp.state import SqpState
from jaxbound._methods.sqp.tangent import violations
from jaxbound._methods.stopping import NOISE_MARGIN, measure_noise

# A step must bring this share of the decrease that was predicted.
_SUFFICIENT_DECREASE = 0.1
# A value counts as lower than one in the filter by this share of what its violation is worth.
_MARGIN = 1e-3
# Where the objective is level, a unit of violation is still worth this share of what was gained.
_LEAST_PRICE = 1e-3
# A step of restoration may fall short of a new record by this share of the way to it.
_RECORD_SHARE = 0.5
# The rows' units are renewed once a row's slope has grown by this factor.
_STALE = 10


class Verdict(NamedTuple):
    """What became of a trial.

    Attributes:
        curvature: If the step is worth a second-order correction, what the tangents missed of each
            limit's value. Otherwise zero.
    """

    is_accepted: Array
    is_usable: Array
    curvature: Array


class _Trial(NamedTuple):
    """A trial point, measured against the forecast.

    Attributes:
        misses: Each row's violation.
        curvature: What the tangents at the iterate missed of each row's value.
        gain: The decrease that the step brought, in what the forecast's is of.
        corrected: What that would be, to first order, back on the rows that the step followed.
    """

    point: Evaluation
    misses: Array
    is_feasible: Array
    curvature: Array
    gain: Array
    corrected: Array

    @property
    def violation(self) -> Array:
        return jnp.sum(self.misses)

    @staticmethod
    def of(problem: Problem, state: SqpState, point: Evaluation) -> "_Trial":
        tangent = state.tangent(problem, point)
        gaps = tangent.gaps(point.x)
        misses = tangent.of_rows(violations(gaps))
        curvature = _curvature(state, point) / tangent.units
        is_followed = tangent.of_rows(state.working) != 0
        correction = -tangent.of_rows(state.multipliers) * curvature
        correction += jnp.where(state.is_restoring, misses, 0)
        lowered = state.progress.best.value - point.value
        gain = jnp.where(state.is_restoring, state.violation - jnp.sum(misses), lowered)
        corrected = gain + jnp.sum(jnp.where(is_followed, correction, 0))
        return _Trial(point, misses, gaps.are_met, curvature, gain, corrected)


def take_in(problem: Problem, state: SqpState, point: Evaluation) -> tuple[SqpState, Verdict]:
    """The state with the iterate, filter, trust region and Hessian for the next subproblem."""
    best, is_usable, forecast = state.progress.best, point.is_usable(problem), state.forecast
    is_first, is_probe = ~state.progress.has_started, state.probes > 0
    rows, sizes = problem.all_rows, state.sizes_at(problem, point.x)
    stretch = jnp.where(is_first & is_usable, distance_to_rows(rows, point, sizes), 1)
    scales = state.row_scales.after(rows, best, point, stretch * sizes)
    state = replace(
        state,
        radius=stretch * state.radius,
        row_scales=select(is_usable, scales, state.row_scales),
        noise=measure_noise(problem, state.start, best, point, state.noise),
    )
    trial = _Trial.of(problem, state, point)

    # Where the objective is level, a violation still has a price.
    gained = jnp.where(is_first, 0, jnp.abs(state.start.value - best.value))
    prices = jnp.maximum(jnp.abs(state.multipliers[: trial.misses.size]), _LEAST_PRICE * gained)
    noise = value_noise(problem, state)
    value = point.value + _MARGIN * dot(prices, trial.misses) - noise
    is_unfiltered = state.filter.accepts(trial.violation, value)
    is_better = is_unfiltered & improves_on(state.violation, best.value, trial.violation, value)
    least = jnp.max(prices, initial=0) * state.violation**2
    aims_at_objective = forecast.decrease > least
    is_better &= ~aims_at_objective | (
        trial.gain + noise >= _SUFFICIENT_DECREASE * forecast.decrease
    )
    is_accepted = is_usable & first_of(
        (is_first, True),
        (is_probe, trial.gain > problem.eps**0.75 * state.violation),
        (state.is_restoring, _restores(state, trial)),
        otherwise=is_better,
    )

    corrects = is_usable & ~is_accepted & ~state.is_restoring & ~forecast.is_amended
    corrects &= jnp.any(trial.curvature != 0)
    corrects &= forecast.decrease - trial.corrected < jnp.abs(forecast.decrease) / 2
    is_amended = corrects | (~is_usable & ~forecast.is_amended)
    gain = jnp.where(is_usable, trial.gain, jnp.nan)
    change = jnp.where(
        is_accepted,
        growth(state, gain, trial.violation, largest(sizes / state.sizes_at(problem, best.x))),
        shrinkage(forecast, gain, aims_at_objective | state.is_restoring),
    )
    state = replace(
        state, radius=state.radius * jnp.where(is_first | is_probe | is_amended, 1, change)
    )

    def moved(state: SqpState) -> SqpState:
        is_noted = ~aims_at_objective & ~state.is_restoring & (state.violation > 0)
        noted = select(is_noted, state.filter.with_pair(state.violation, best.value), state.filter)
        state = replace(state, filter=select(is_first, Filter.empty(trial.violation), noted))
        has_restored = trial.is_feasible | is_unfiltered
        return _moved(problem, state, trial, is_first | has_restored)

    curvature = jnp.concatenate([jnp.where(corrects, trial.curvature, 0), jnp.zeros_like(point.x)])
    return when(is_accepted, moved, state), Verdict(is_accepted, is_usable, curvature)


def _restores(state: SqpState, trial: _Trial) -> Array:
    """Whether the violation falls, or would fall to a new record once the step is corrected.

    Otherwise the curvature of the rows that are met would keep steps short while others are not.
    """
    forecast = state.forecast
    rounding = cancellation(trial.gain) * state.violation
    hoped = state.record - (state.violation - forecast.decrease)
    is_record = jnp.abs(trial.corrected - forecast.decrease) < _RECORD_SHARE * hoped
    is_record &= ~forecast.is_feasible & (trial.violation <= state.filter.ceiling)
    return (trial.gain + rounding >= _SUFFICIENT_DECREASE * forecast.decrease) | is_record


def _moved(problem: Problem, state: SqpState, trial: _Trial, begins: Array) -> SqpState:
    """With `trial` as the iterate. The pursuit of the objective may begin there, or begin again."""
    progress, point = state.progress, trial.point
    state = with_hessian(problem, state, point)
    # Only a feasible point can show that the objective falls without limit.
    is_far = jnp.any(problem.eps * jnp.abs(point.x) > jnp.maximum(state.start.sizes, 1))
    must_return = is_far & ~trial.is_feasible & problem.has_nonlinear_rows
    state = replace(
        state.with_progress(best=point, iterations=progress.iterations + progress.has_started),
        violation=trial.violation,
        is_feasible=trial.is_feasible,
        record=jnp.minimum(
            state.record, jnp.minimum(trial.violation, state.violation - trial.corrected)
        ),
        is_restoring=(state.is_restoring & ~begins) | must_return,
        was_restoring=state.is_restoring,
        probes=jnp.int32(0),
        start=state.start.evaluated(point),
    )
    if point.nonlinear is None:
        return state
    return _in_present_units(problem, state, trial.misses)


def _in_present_units(problem: Problem, state: SqpState, misses: Array) -> SqpState:
    """Far from the start, its units would make the filter's ceiling too low for long steps.

    They are not renewed where the objective has lured x away from the rows.
    """
    best, old = state.progress.best, state.row_scales.units
    normals = best.row_normals(problem.all_rows)
    units = jnp.maximum(dot(jnp.abs(normals), state.sizes_at(problem, best.x)), old)
    violation = dot(misses, ratio(old, units))
    is_due = jnp.any(units > _STALE * old) & (state.was_restoring | (violation <= SLIGHT))
    renewed = replace(
        state,
        row_scales=replace(state.row_scales, units=units),
        violation=violation,
        record=violation,
        filter=Filter.empty(violation),
    )
    return select(is_due, renewed, state)


def value_noise(problem: Problem, state: SqpState) -> Array:
    """Rounding x moves it across the active rows, where the objective is steep."""
    best = state.progress.best
    free = jnp.where(problem.is_on_bound(best.x), 0, best.grad)
    return NOISE_MARGIN * (best.noise + state.noise + problem.eps * dot(abs(free), abs(best.x)))


def _curvature(state: SqpState, trial: Evaluation) -> Array:
    """What the tangents at the best point missed of the rows' values at `trial`."""
    best = state.progress.best
    if best.nonlinear is None or trial.nonlinear is None:
        return jnp.zeros_like(state.row_scales.units)
    along = dot(finite(best.nonlinear.jacobian), trial.x - best.x)
    return finite(trial.nonlinear.values - best.nonlinear.values - along)
