"""Whether a trial point becomes the next iterate, and what is learnt from it."""

import os
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, select, when
from jaxbound._linalg.products import dot, largest
from jaxbound._methods.limits import cancellation, finite
from jaxbound._methods.sqp.filter import Filter, improves_on
from jaxbound._methods.sqp.quasi_newton import damped_update, multiple_of_identity
from jaxbound._methods.sqp.state import SqpState
from jaxbound._methods.sqp.tangent import rows_of, total_violation
from jaxbound._methods.stopping import NOISE_MARGIN, measure_noise


def T(n, v):
    return float(os.environ.get(n, v))


# A step must bring this share of the decrease that was predicted.
_SUFFICIENT_DECREASE = T("SD", 0.1)
# A step is meant to lower the objective if it should gain this multiple of price × violation².
_SWITCHING = T("SW", 1)
# A value counts as lower than one in the filter by this share of price × violation.
_MARGIN = T("MG", 1e-3)
# A radius that stops a step grows by the first factor, or by the second if the model was right to
# within the third.
_GROWTH, _FAST_GROWTH, _CLOSE = 2, T("FG", 8), 0.01
# After a failure, the radii shrink to between these shares of the step.
_LEAST_SHARE, _GREATEST_SHARE = 0.1, 0.5


class Verdict(NamedTuple):
    """Attributes:
    curvature: If the step is worth a second-order correction, what the tangents missed of each
        limit's value. Otherwise zero.
    """

    is_accepted: Array
    is_usable: Array
    curvature: Array


def take_in(problem: Problem, state: SqpState, trial: Evaluation) -> tuple[SqpState, Verdict]:
    """The state with the iterate, filter, trust region and Hessian for the next subproblem."""
    best, is_usable = state.progress.best, trial.is_usable(problem)
    is_first, forecast = ~state.progress.has_started, state.forecast
    scales = state.row_scales.after(rows_of(problem), best, trial, state.sizes_at(problem, trial.x))
    state = replace(
        state,
        row_scales=select(is_usable, scales, state.row_scales),
        noise=measure_noise(problem, state.start, best, trial, state.noise),
    )
    tangent = state.tangent(problem, trial)
    gaps = tangent.gaps(trial.x)
    violation = total_violation(gaps)

    price = largest(jnp.where(tangent.is_bound, 0, state.multipliers))
    noise = value_noise(problem, state)
    value = trial.value + _MARGIN * price * violation - noise
    aims_at_objective = forecast.decrease > _SWITCHING * price * state.violation**2
    gain = jnp.where(state.is_restoring, state.violation - violation, best.value - trial.value)
    error = jnp.where(state.is_restoring, cancellation(gain) * state.violation, noise)
    is_enough = gain + error >= _SUFFICIENT_DECREASE * forecast.decrease
    is_unfiltered = state.filter.accepts(violation, value)
    is_better = is_unfiltered & improves_on(state.violation, best.value, violation, value)
    is_accepted = is_usable & first_of(
        (is_first, True),
        (state.probes > 0, gain > problem.eps**0.5 * state.violation),
        (state.is_restoring, is_enough),
        otherwise=is_better & (is_enough | ~aims_at_objective),
    )

    curvature = _curvature(problem, state, trial) / tangent.units
    corrected_gain = gain - dot(tangent.of_rows(state.multipliers), curvature)
    corrects = is_usable & ~is_accepted & ~state.is_restoring & ~forecast.is_corrected
    corrects &= (violation > 0) & jnp.any(curvature != 0) & (T("SOC", 1) > 0)
    corrects &= forecast.decrease - corrected_gain < jnp.abs(forecast.decrease) / 2
    curvature = jnp.concatenate([jnp.where(corrects, curvature, 0), jnp.zeros_like(trial.x)])

    shortfall = (forecast.decrease - gain) / jnp.abs(forecast.decrease)
    is_right = jnp.abs(shortfall) < _CLOSE
    is_right &= state.is_restoring | (violation <= _CLOSE * state.violation) | (violation == 0)
    growth = jnp.where(forecast.at_radius, jnp.where(is_right, _FAST_GROWTH, _GROWTH), 1)
    # Where the parabola along the step has its minimum, if it is the decrease that was lacking.
    share = jnp.where(aims_at_objective | state.is_restoring, 0.5 / shortfall, 1)
    share = jnp.clip(jnp.where(is_usable & (share > 0), share, 0.25), _LEAST_SHARE, _GREATEST_SHARE)
    change = first_of(
        (is_first | corrects | (state.probes > 0), 1),
        (is_accepted, growth.astype(share.dtype)),
        otherwise=share * forecast.reach,
    )
    state = replace(state, radii=state.radii * change)

    def moved(state: SqpState) -> SqpState:
        is_feasible = tangent.tolerates(gaps)
        has_restored = is_feasible | (forecast.is_feasible & is_unfiltered)
        is_noted = ~aims_at_objective & ~state.is_restoring & (state.violation > 0)
        noted = select(is_noted, state.filter.with_pair(state.violation, best.value), state.filter)
        state = _with_hessian(problem, state, trial, is_first | (state.is_restoring & has_restored))
        return replace(
            state.with_progress(best=trial, iterations=state.progress.iterations + ~is_first),
            violation=violation,
            is_feasible=is_feasible,
            filter=select(is_first, Filter.empty(violation), noted),
            is_restoring=state.is_restoring & ~has_restored,
            probes=jnp.int32(0),
            start=state.start.evaluated(trial),
        )

    return when(is_accepted, moved, state), Verdict(is_accepted, is_usable, curvature)


def value_noise(problem: Problem, state: SqpState) -> Array:
    """Rounding x moves it across the active rows, where the objective is steep."""
    best = state.progress.best
    free = jnp.where(problem.is_on_bound(best.x), 0, best.grad)
    return NOISE_MARGIN * (best.noise + state.noise + problem.eps * dot(abs(free), abs(best.x)))


def _curvature(problem: Problem, state: SqpState, trial: Evaluation) -> Array:
    """What the tangents at the best point missed of the rows' values at `trial`."""
    best = state.progress.best
    if best.nonlinear is None or trial.nonlinear is None:
        return jnp.zeros_like(state.row_scales.units)
    along = dot(finite(best.nonlinear.jacobian), trial.x - best.x)
    return finite(trial.nonlinear.values - best.nonlinear.values - along)


def _with_hessian(problem: Problem, state: SqpState, trial: Evaluation, begins: Array) -> SqpState:
    """At `trial`. If the pursuit of the objective `begins` there, the rows have no weights yet."""
    best, restores = state.progress.best, state.is_restoring & ~begins
    if trial.hessian is not None:
        hessian = jnp.where(restores, 0, trial.hessian)
        if trial.nonlinear is not None:
            assert trial.nonlinear.hessian is not None
            hessian += jnp.where(begins & state.is_restoring, 0, trial.nonlinear.hessian)
        hessian = finite(hessian)
        is_same = jnp.all(hessian == state.hessian) & (trial.nonlinear is None)
        return replace(state, hessian=hessian, is_factored=state.is_factored & is_same)

    rows, sizes = rows_of(problem), state.sizes_at(problem, trial.x)
    change = jnp.where(restores, 0, finite(trial.grad - best.grad))
    if trial.nonlinear is not None:
        units = jnp.where(state.row_scales.units > 0, state.row_scales.units, 1)
        weights = state.multipliers[: units.size] / units
        change += dot(weights, trial.row_normals(rows) - best.row_normals(rows))
    step = trial.x - best.x
    # The slope of a variable that stays on its bound has no say in any step.
    change = jnp.where(problem.is_on_bound(best.x) & (step == 0), 0, change)
    learnt, is_guess = damped_update(state.hessian, step, change, sizes, state.is_guess)
    slope = largest(finite(problem.projected_gradient(trial.x, trial.grad)) * sizes)
    guess = multiple_of_identity(jnp.where(slope > 0, slope, 1), sizes)
    guesses = begins & (state.is_guess | state.is_restoring)
    return replace(
        state,
        hessian=first_of((guesses, guess), (begins, state.hessian), otherwise=learnt),
        is_guess=jnp.where(begins, guesses, is_guess),
        is_factored=jnp.bool_(False),
    )
