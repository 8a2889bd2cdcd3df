"""Trial points for when derivatives show no way on. All satisfy the linear rows."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.status import Status, status_of
from jaxbound._methods.limits import Limits
from jaxbound._methods.quadratic.basis import entry
from jaxbound._methods.quadratic.dual import project
from jaxbound._methods.sqp.state import SqpState
from jaxbound._methods.sqp.tangent import nonlinear_limits

# The lengths of the probes, beside the variables' sizes. Each is tried forwards and backwards.
_PROBE_LENGTHS = (0.5, 0.5, 0.5, 0.02, 1e-3, 1e-5, 30, 1e4)
# The part of a step that is tried after the whole has led to NaN.
_SHARE = 0.5
# How far an unusable start is moved off the limits that it is on, and how often.
_INWARD, _MOST_STARTS = 0.01, 3


def linear_limits(problem: Problem) -> Limits:
    """With the nonlinear rows left unlimited."""
    limits = Limits.of(problem)
    return _without(limits, nonlinear_limits(problem)) if problem.has_nonlinear_rows else limits


def shortened(problem: Problem, state: SqpState) -> SqpState:
    """Ask for a part of a step that led to NaN.

    A smaller trust region alone would not keep a small variable off a bound where that happens.
    """
    x, forecast = state.progress.best.x, state.forecast
    forecast = replace(
        forecast,
        decrease=_SHARE * forecast.decrease,
        at_radius=jnp.bool_(False),
        is_amended=jnp.bool_(True),
    )
    query = problem.clip(x + _SHARE * (state.progress.query - x))
    return replace(state.with_progress(query=query), forecast=forecast)


def probe_violation(problem: Problem, state: SqpState) -> SqpState:
    """Ask for the next point around a stationary point of the violation, or end.

    It may be a saddle or a maximum of any order, as the origin is for x y z = 1.
    """
    best, conflict = state.progress.best, state.multipliers != 0
    if not problem.has_nonlinear_rows:  # The violation is convex, and no point is of any use.
        none = replace(best, value=jnp.full_like(best.value, jnp.inf))
        state = state.with_progress(best=none, status=jnp.int32(Status.INFEASIBLE))
        return replace(state, conflict=conflict)
    tangent, sizes = state.tangent(problem, best), state.sizes_at(problem, best.x)
    pair, is_back = jnp.divmod(state.probes - 1, 2)
    length = entry(jnp.array(_PROBE_LENGTHS, sizes.dtype), pair) * jnp.where(is_back == 1, -1, 1)
    step = length * sizes * entry(_scattered(problem.size).astype(sizes.dtype), pair)
    is_violated = tangent.gaps(best.x).is_violated
    found = project(_without(tangent, is_violated), best.x + step, sizes)
    is_spent = pair >= len(_PROBE_LENGTHS)
    state = state.with_progress(
        query=problem.clip(jnp.where(found.is_feasible, found.x, best.x)),
        status=status_of((is_spent, Status.INFEASIBLE)),
    )
    return replace(state, conflict=is_spent & conflict)


def start_inward(problem: Problem, state: SqpState, trial: Evaluation, failures: Array) -> SqpState:
    """`Method.start_again`, within the linear rows."""
    limits, x = linear_limits(problem), trial.x
    gaps, sizes = limits.gaps(x), state.sizes_at(problem, x)
    side = jnp.where(gaps.is_equality, 0, gaps.touched_side)
    inward = -sizes * limits.combine(limits.per_size(side, sizes))
    is_inside = jnp.all(side == 0) & jnp.isfinite(trial.value)
    step = jnp.where(is_inside, _scattered(problem.size)[0].astype(x.dtype), inward)
    sizes = jnp.where(
        problem.is_on_bound(x), jnp.minimum(sizes, problem.upper - problem.lower), sizes
    )
    found = project(limits, x + _INWARD * sizes * step, state.sizes_at(problem, x))
    is_hopeless = (failures >= _MOST_STARTS) | ~found.is_feasible | jnp.all(found.x == x)
    # Halfway, it is off every limit that either end is off.
    return state.with_progress(
        query=problem.clip((x + found.x) / 2), status=status_of((is_hopeless, Status.NON_FINITE))
    )


def _without(limits: Limits, dropped: Array) -> Limits:
    lower = jnp.where(dropped, -jnp.inf, limits.lower)
    upper = jnp.where(dropped, jnp.inf, limits.upper)
    return replace(limits, lower=lower, upper=upper)


def _scattered(size: int) -> Array:
    """A direction for each length, with entries of magnitude ½ to 1 and signs in no pattern."""
    turns = np.outer(np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]), np.arange(1, size + 1) ** 1.5) % 1
    return jnp.asarray(np.where(turns < 0.5, 1 - turns, -turns), np.float32)
