"""The step from the present iterate, or the reason for taking none."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, select, when
from jaxbound._core.status import Status, status_of
from jaxbound._linalg.products import largest
from jaxbound._methods.limits import Gaps, cancellation, finite
from jaxbound._methods.quadratic.basis import HELD, Basis
from jaxbound._methods.quadratic.programme import Programme
from jaxbound._methods.quadratic.solve import Solution, factorise, solve
from jaxbound._methods.sqp.acceptance import Verdict, value_noise
from jaxbound._methods.sqp.state import Forecast, SqpState
from jaxbound._methods.sqp.tangent import Tangent, rows_of
from jaxbound._methods.stopping import Prediction, Stagnation

# Feasible steps in a row that may gain nothing before the verifier is asked.
_PATIENCE = 3


def plan_step(problem: Problem, state: SqpState, verdict: Verdict) -> SqpState:
    """Solve the subproblem, and ask for its solution unless the search is over."""
    best, was_restoring = state.progress.best, state.is_restoring
    tangent = state.tangent(problem, best)
    gaps = _exact_gaps(tangent, tangent.gaps_at(best), best.x)
    solution, radii = _solve(problem, state, tangent, gaps, verdict.curvature)

    sides = solution.basis.sides
    at_radius = (tangent.of_bounds(sides) != 0) & (tangent.of_bounds(gaps.towards(sides)) > radii)
    working = jnp.where(_of_limits(tangent, at_radius), 0, sides)
    corrects = jnp.any(verdict.curvature != 0)
    is_restoring = was_restoring | (~solution.is_feasible & ~corrects)
    restored = state.violation - solution.violation + jnp.where(was_restoring, solution.decrease, 0)
    forecast = Forecast(
        decrease=jnp.where(is_restoring, jnp.minimum(restored, state.violation), solution.decrease),
        is_feasible=solution.is_feasible,
        reach=jnp.minimum(largest(solution.step / state.radii), radii[0] / state.radii[0]),
        at_radius=at_radius,
        is_corrected=jnp.bool_(False),
    )
    is_on = jnp.abs(gaps.towards(working)) <= gaps.rounding + tangent.tolerance
    binding = jnp.where(solution.resists & is_on & ~is_restoring, working, 0)
    binding = jnp.where(gaps.is_equality, tangent.gaps(best.x).nearer_side, binding)
    multipliers = jnp.where(
        solution.resists | gaps.is_equality | (sides == 0), solution.multipliers, 0
    )
    state = replace(
        state,
        basis=solution.basis,
        is_factored=jnp.bool_(True),
        working=working,
        multipliers=finite(multipliers),
        binding=binding,
        forecast=select(corrects, replace(state.forecast, is_corrected=corrects), forecast),
        is_restoring=is_restoring,
    )
    state = when(is_restoring & ~was_restoring, _setting_objective_aside, state)

    bounds, query = tangent.of_bounds(working), tangent.move(best.x, solution.step)
    query = first_of((bounds < 0, problem.lower), (bounds > 0, problem.upper), otherwise=query)
    state = state.with_progress(query=problem.clip(jnp.where(jnp.isfinite(query), query, best.x)))
    if state.progress.multipliers is not None:
        state = state.with_progress(multipliers=tangent.of_rows(state.multipliers) / tangent.units)
    is_closed = jnp.all((working == 0) | (gaps.towards(working) == 0)) & (state.violation == 0)
    return _concluded(problem, state, verdict, solution.step, is_closed, corrects)


def _exact_gaps(tangent: Tangent, gaps: Gaps, x: Array) -> Gaps:
    """With none where a row's is only rounding, or where a bound may not be left."""
    error = jnp.where(tangent.is_bound, 0, gaps.error)
    is_fixed = tangent.is_bound & gaps.is_equality
    below, above = (
        jnp.where((jnp.abs(gap) <= error) | is_fixed, 0, gap) for gap in (gaps.below, gaps.above)
    )
    return replace(gaps, below=below, above=above, error=error)


def _of_limits(tangent: Tangent, of_bounds: Array, of_rows: Array | float = 0) -> Array:
    return jnp.concatenate([jnp.full(len(tangent.matrix), of_rows, of_bounds.dtype), of_bounds])


def _solve(
    problem: Problem, state: SqpState, tangent: Tangent, gaps: Gaps, curvature: Array
) -> tuple[Solution, Array]:
    """Also returns the radii that it kept to."""
    best = state.progress.best
    sizes = tangent.balance(best.x, state.sizes_at(problem, best.x))
    grad = jnp.where(state.is_restoring, 0, finite(best.grad))
    programme = Programme.of(tangent, gaps, grad, state.hessian, sizes)
    basis = select(state.is_factored, state.basis, Basis.of_axes(sizes, gaps.below.size, HELD))
    guess = jnp.where(jnp.isfinite(gaps.towards(state.working)), state.working, 0)
    basis = factorise(programme, basis, jnp.where(gaps.is_equality, 1, guess))

    radii = state.radii
    if problem.is_quadratic:  # A convex model that is exact needs no trust region.
        is_trusted = ~jnp.any(basis.held) & (state.progress.iterations == 0) & ~state.is_factored
        radii = jnp.where(is_trusted, radii / problem.eps, radii)
    limit = _of_limits(tangent, radii, jnp.inf)
    below, above = gaps.below + curvature, gaps.above - curvature
    gaps = replace(gaps, below=jnp.minimum(below, limit), above=jnp.minimum(above, limit))
    nonlinear = rows_of(problem).nonlinear or (False,) * len(tangent.matrix)
    soft = jnp.array(nonlinear + (False,) * problem.size)
    return solve(replace(programme, gaps=gaps), basis, soft, state.is_restoring), radii


def _setting_objective_aside(state: SqpState) -> SqpState:
    """The rows' curvature is known for the objective's multipliers, and not for the violation's."""
    return replace(
        state,
        filter=state.filter.with_pair(state.violation, state.progress.best.value),
        hessian=jnp.zeros_like(state.hessian),
        is_guess=jnp.bool_(True),
        is_factored=jnp.bool_(False),
    )


def _concluded(
    problem: Problem,
    state: SqpState,
    verdict: Verdict,
    step: Array,
    is_closed: Array,
    corrects: Array,
) -> SqpState:
    """End if the step is negligible, or begin to probe if the violation is stationary."""
    progress, forecast = state.progress, state.forecast
    best = progress.best
    prediction = Prediction(step, jnp.abs(forecast.decrease), state.scales(problem))
    is_still = jnp.all(progress.query == best.x)
    stagnation = state.stagnation.after(
        best.value, prediction.decrease, value_noise(problem, state), verdict.is_accepted
    )
    stagnation = select(state.is_feasible, stagnation, Stagnation.start(best.value))
    has_arrived = is_closed & prediction.is_negligible(problem, state.start, best)
    has_arrived |= (state.is_feasible & is_still) | (stagnation.steps >= _PATIENCE)

    # While the trust region grows, a small gain shows only that the way is long.
    is_stationary = forecast.decrease <= cancellation(step) * state.violation
    is_stationary &= ~verdict.is_accepted | ~jnp.any(forecast.at_radius)
    is_stationary = state.is_restoring & (is_stationary | is_still)
    status = status_of(
        (corrects, Status.RUNNING),
        (has_arrived & ~state.is_restoring, Status.CONVERGED),
        (is_stationary & (state.is_feasible | ~verdict.is_usable), Status.STALLED),
        (is_still & ~state.is_restoring, Status.STALLED),
    )
    optimality = jnp.where(state.is_restoring, jnp.inf, prediction.optimality(problem, best))
    return replace(
        state.with_progress(status=status, optimality=optimality),
        stagnation=stagnation,
        probes=(is_stationary & (status == int(Status.RUNNING))).astype(jnp.int32),
    )
