"""The step from the present iterate, or the reason for taking none."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, select
from jaxbound._core.status import Status, is_running, status_of
from jaxbound._linalg.products import dot, largest
from jaxbound._methods.limits import Gaps, cancellation, finite, row_error
from jaxbound._methods.quadratic.basis import FREE, HELD, Basis
from jaxbound._methods.quadratic.programme import Programme
from jaxbound._methods.quadratic.solve import Solution, factorise, solve
from jaxbound._methods.sqp.acceptance import Verdict, value_noise
from jaxbound._methods.sqp.state import Forecast, SqpState
from jaxbound._methods.sqp.tangent import Tangent, nonlinear_limits
from jaxbound._methods.stopping import Prediction, Stagnation

# Feasible steps in a row that may gain nothing before the verifier is asked.
_PATIENCE = 3
# A variable that a step leaves less than this share of may be tending to zero.
_SHRINKING = 0.9
# A step of this many radii is none of the trust region's doing.
_FORCED = 4


class _Attempt(NamedTuple):
    """Which subproblem to solve.

    Attributes:
        is_elastic: Whether it is that of the restoration phase.
        curvature: That of `Verdict`.
        is_factored: Whether the state's basis serves for it.
    """

    is_elastic: Array
    curvature: Array
    radius: Array
    is_factored: Array

    @property
    def corrects(self) -> Array:
        return jnp.any(self.curvature != 0)


def plan_step(problem: Problem, state: SqpState, verdict: Verdict) -> SqpState:
    """Solve the subproblem, and ask for its solution unless the search is over."""
    best = state.progress.best
    tangent = state.tangent(problem, best)
    gaps = _exact_gaps(tangent, tangent.gaps_at(best), state.violation == 0)
    attempt, solution, at_radius = _solved(problem, state, tangent, gaps, verdict.curvature)

    sides, is_restoring = solution.basis.sides, attempt.is_elastic | ~solution.is_feasible
    working = jnp.where(at_radius, 0, sides)
    restored = state.violation - solution.violation
    restored = jnp.minimum(restored + attempt.is_elastic * solution.decrease, state.violation)
    forecast = Forecast(
        decrease=jnp.where(is_restoring, restored, solution.decrease),
        is_feasible=solution.is_feasible,
        reach=largest(solution.step / state.sizes_at(problem, best.x)) / attempt.radius,
        at_radius=jnp.any(at_radius),
        is_amended=jnp.bool_(False),
    )
    # At the iterate itself, and not at the end of a step that may never be taken.
    present = -solution.basis.by_limit(dot(solution.basis.directions, finite(best.grad)))
    binds = solution.resists & (sides * present > 0) & gaps.is_near(working) & ~is_restoring
    binding = jnp.where(binds, working, 0)
    counts = solution.resists | gaps.is_equality | (sides == 0)
    gives_up = is_restoring & ~state.is_restoring
    state = replace(
        state,
        basis=solution.basis,
        is_factored=~is_restoring,
        working=working,
        multipliers=jnp.where(counts, finite(solution.multipliers), 0),
        binding=jnp.where(gaps.is_equality, gaps.nearer_side, binding),
        radius=attempt.radius,
        filter=select(gives_up, state.filter.with_pair(state.violation, best.value), state.filter),
        record=jnp.where(gives_up & ~state.was_restoring, state.violation, state.record),
        forecast=select(
            attempt.corrects, replace(state.forecast, is_amended=attempt.corrects), forecast
        ),
        is_restoring=is_restoring,
    )
    state = state.with_progress(query=_moved(problem, state, tangent, solution.step, verdict))
    if state.progress.multipliers is not None:
        state = state.with_progress(multipliers=tangent.of_rows(state.multipliers) / tangent.units)
    is_closed = jnp.all((working == 0) | (gaps.towards(working) == 0)) & (state.violation == 0)
    state = _concluded(problem, state, verdict, solution.step, is_closed)
    is_final = ~is_running(state.progress.status) & (state.binding != 0)
    return replace(state, multipliers=jnp.where(is_final, finite(present), state.multipliers))


def _exact_gaps(tangent: Tangent, gaps: Gaps, are_met: Array) -> Gaps:
    """With none where a row's is only rounding, unless those may add up to another's violation."""
    error = jnp.where(tangent.is_bound, 0, gaps.error)  # A bound is reached exactly.
    below, above = (
        jnp.where(are_met & (jnp.abs(gap) <= error), 0, gap) for gap in (gaps.below, gaps.above)
    )
    return replace(gaps, below=below, above=above, error=error)


def _solved(
    problem: Problem, state: SqpState, tangent: Tangent, gaps: Gaps, curvature: Array
) -> tuple[_Attempt, Solution, Array]:
    """Also returns the limits that are active at the trust region's radius, and not at their own.

    If the tangents conflict, the step that violates them least is one of restoration, unless a
    second attempt can do better: without a correction, or with the violation's own curvature.
    """
    first = _Attempt(state.is_restoring, curvature, state.radius, state.is_factored)
    if not problem.has_nonlinear_rows:
        return first, *_solve(problem, state, tangent, gaps, first)

    def attempted(
        carry: tuple[Array, _Attempt, Solution, Array],
    ) -> tuple[Array, _Attempt, Solution, Array]:
        attempt = carry[1]
        solution, at_radius = _solve(problem, state, tangent, gaps, attempt)
        is_curved = state.was_restoring & (state.progress.multipliers is not None)
        again = ~solution.is_feasible & ~attempt.is_elastic & (attempt.corrects | is_curved)
        shorter = attempt.radius * jnp.where(attempt.corrects, state.forecast.reach / 2, 1)
        second = _Attempt(
            ~attempt.corrects, 0 * curvature, shorter, attempt.is_factored & attempt.corrects
        )
        return again, select(again, second, attempt), solution, at_radius

    none = gaps.is_equality & False
    start = jnp.bool_(True), first, Solution.blank(state.basis), none
    return lax.while_loop(lambda carry: carry[0], attempted, start)[1:]


def _solve(
    problem: Problem, state: SqpState, tangent: Tangent, gaps: Gaps, attempt: _Attempt
) -> tuple[Solution, Array]:
    best = state.progress.best
    sizes = state.sizes_at(problem, best.x)
    radii, sizes = attempt.radius * sizes, tangent.balance(best.x, sizes)
    curvature: Array | float = 0.0
    if best.nonlinear is not None and best.nonlinear.hessian is not None:
        curvature = jnp.where(state.was_restoring, finite(best.nonlinear.hessian), 0)
    hessian = jnp.where(attempt.is_elastic, curvature, state.hessian)
    grad = jnp.where(attempt.is_elastic, 0, finite(best.grad))
    programme = Programme.of(tangent, gaps, grad, hessian, sizes)
    basis = Basis.of_axes(sizes, gaps.below.size, HELD)
    if (axes := problem.conjugate_axes) is not None:
        ready = replace(basis, directions=axes, owners=jnp.full_like(basis.owners, FREE))
        basis = select(jnp.isfinite(axes[0, 0]) & ~attempt.is_elastic, ready, basis)
    basis = select(attempt.is_factored, state.basis, basis)
    guess = jnp.where(jnp.isfinite(gaps.towards(state.working)), state.working, 0)
    basis = factorise(programme, basis, jnp.where(gaps.is_equality, gaps.nearer_side, guess))

    if problem.has_constant_hessian:  # A convex model that is exact needs no trust region.
        is_trusted = ~jnp.any(basis.held) & (state.progress.iterations == 0) & ~attempt.is_factored
        radii = jnp.where(is_trusted, radii / problem.eps, radii)
    limit = jnp.concatenate([jnp.full_like(tangent.units, jnp.inf), radii])
    below, above = gaps.below + attempt.curvature, gaps.above - attempt.curvature
    trusted = replace(gaps, below=jnp.minimum(below, limit), above=jnp.minimum(above, limit))
    grad_error = row_error(best.x) * dot(jnp.abs(hessian), jnp.abs(best.x))
    programme = replace(programme, gaps=trusted, grad_error=grad_error)
    solution = solve(programme, basis, nonlinear_limits(problem), attempt.is_elastic)
    sides = solution.basis.sides
    return solution, (sides != 0) & (gaps.towards(sides) > limit)


def _moved(
    problem: Problem, state: SqpState, tangent: Tangent, step: Array, verdict: Verdict
) -> Array:
    x, bounds = state.progress.best.x, tangent.of_bounds(state.working)
    moved = tangent.move(x, step)
    if problem.has_nonlinear_rows:
        # Where a row's gradient vanishes at zero, steps only ever halve the distance.
        is_tiny = jnp.abs(moved) < problem.eps * state.sizes_at(problem, x)
        is_halving = is_tiny & (jnp.abs(moved) < _SHRINKING * jnp.abs(x))
        moved = jnp.where(is_halving & verdict.is_accepted & (state.violation > 0), 0, moved)
    moved = first_of((bounds < 0, problem.lower), (bounds > 0, problem.upper), otherwise=moved)
    return problem.clip(jnp.where(jnp.isfinite(moved), moved, x))


def _concluded(
    problem: Problem, state: SqpState, verdict: Verdict, step: Array, is_closed: Array
) -> SqpState:
    """End if the step is negligible, or begin to probe if the violation is stationary."""
    progress, forecast = state.progress, state.forecast
    best, noise = progress.best, value_noise(problem, state)
    prediction = Prediction(step, jnp.abs(forecast.decrease), state.scales(problem))
    # A step that only mends rounding takes no notice of the radius, and would be refused again.
    is_still = jnp.all(progress.query == best.x) | (
        ~verdict.is_accepted & (forecast.reach > _FORCED)
    )
    stagnation = state.stagnation.after(best.value, prediction.decrease, noise, verdict.is_accepted)
    stagnation = select(state.is_feasible, stagnation, Stagnation.start(best.value))
    is_level = forecast.at_radius & (prediction.decrease <= noise)
    # A value of zero may be all that is left of a sum of squares, or just the way down through it.
    is_negligible = prediction.is_negligible(problem, state.start, best)
    is_negligible &= prediction.decrease <= state.start.value_scale(problem, best.value)
    has_arrived = is_closed & (is_negligible | is_level)
    has_arrived |= (state.is_feasible & is_still) | (stagnation.steps >= _PATIENCE)

    # While the trust region grows, a small gain shows only that the way is long.
    is_stationary = forecast.decrease <= cancellation(step) * state.violation
    is_stationary &= ~verdict.is_accepted | ~forecast.at_radius
    is_stationary = state.is_restoring & (is_stationary | is_still)
    if progress.multipliers is not None:  # One more evaluation brings the violation's curvature.
        is_stationary &= state.was_restoring | ~verdict.is_accepted
    status = status_of(
        (forecast.is_amended, Status.RUNNING),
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
