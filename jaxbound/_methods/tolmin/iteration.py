"""One iteration of TOLMIN: take in a trial, choose a direction, and test for convergence."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import select, when
from jaxbound._core.status import Status, is_running, status_of
from jaxbound._linalg.products import dot, largest, norm
from jaxbound._methods.legacy import (
    NOISE_MARGIN,
    Estimate,
    final_status,
    has_run_away,
    measure_noise,
)
from jaxbound._methods.sounding import Site, Sounding, finds_way_down
from jaxbound._methods.survey import is_escape_over, probe_sizes
from jaxbound._methods.tolmin.basis import Basis
from jaxbound._methods.tolmin.direction import Direction, Subproblem
from jaxbound._methods.tolmin.feasibility import find_feasible
from jaxbound._methods.tolmin.limits import Gaps, Limits, relative_size
from jaxbound._methods.tolmin.search import Search, finite_gradient
from jaxbound._methods.tolmin.state import (
    ESCAPING,
    PROBING,
    RESTORING,
    SEARCHING,
    SOUNDING,
    STARTING,
    ExitCode,
    TolminState,
    forget_distance,
)

# How many iterations in a row may show no progress.
_PATIENCE = 5
# Moving onto the active limits can bring x within rounding of others, so it may be done again.
_MOST_RESTORATIONS = 3


class News(NamedTuple):
    """What a trial has brought about.

    Attributes:
        needs_plan: A new direction is due.
        failed: The line search found no lower point.
        measured: Z holds the curvature that has just been measured.
        is_saddle: Some of that curvature is negative.
        restored: x has just been moved onto the active limits.
    """

    needs_plan: Array
    failed: Array
    measured: Array
    is_saddle: Array
    restored: Array


@dataclass(frozen=True)
class Iteration:
    """The stages of `Tolmin.advance`, with what they all depend on."""

    problem: Problem
    limits: Limits
    gradient_tol: ArrayLike | None

    def advance(self, state: TolminState, trial: Evaluation) -> TolminState:
        state, noise = self._measure_noise(state, trial)
        state, news = self._take_in(state, trial, noise)
        gaps = self._gaps(state)
        state = when(news.needs_plan, lambda state: self._plan(state, gaps, news, noise), state)
        search = when(
            (state.phase == PROBING) | news.is_saddle,
            lambda search: self._aim_review(state, gaps, search),
            state.search,
        )
        state = replace(state, search=search)
        if self.gradient_tol is None:
            claims = (state.progress.status == int(Status.CONVERGED)) & jnp.any(state.basis.free)
            state = self._sound(state, gaps, trial, noise, claims)
        return self._with_query_and_status(state, gaps)

    def _measure_noise(self, state: TolminState, trial: Evaluation) -> tuple[TolminState, Array]:
        best = state.progress.best
        measured = measure_noise(self.problem, state.track, best, trial, state.noise)
        # Rounding x moves it across the active rows, where the objective is steep.
        moving = ~self.limits.of_bounds(state.basis.active)
        across = dot(jnp.where(moving, jnp.abs(state.search.push), 0), jnp.abs(best.x))
        noise = jnp.maximum(best.noise + self.problem.eps * across, measured)
        return replace(state, noise=measured), NOISE_MARGIN * noise

    def _take_in(
        self, state: TolminState, trial: Evaluation, noise: Array
    ) -> tuple[TolminState, News]:
        """Hand the trial to the phase that asked for it, and update Z."""
        problem, old = self.problem, state.progress.best
        starting, searching, restoring, probing, escaping = (
            state.phase == phase for phase in (STARTING, SEARCHING, RESTORING, PROBING, ESCAPING)
        )
        usable = trial.is_usable(problem)
        search, improved, ended = state.search.advance(problem, old, trial, noise)
        # Away from a saddle the slope is no guide, so only a clear fall in the value counts.
        escaped = escaping & usable & (old.value - trial.value > noise)
        escaped |= (state.phase == SOUNDING) & finds_way_down(
            problem, state.track, old, trial, noise
        )
        improved = starting | (searching & improved) | (restoring & usable) | escaped
        best = select(improved, trial, old)
        stepped, failed = (
            searching & ended & search.has_moved,
            searching & ended & ~search.has_moved,
        )

        change = jnp.where(probing, trial.grad - old.grad, best.grad - search.gradient)
        response = state.basis.response(change)
        review, lesson = lax.cond(
            probing,
            lambda: state.review.take_probe(
                problem, state.basis, state.search, old, response, usable
            ),
            lambda: (state.review, search.lesson(problem, best, response, state.is_guess)),
        )
        lesson = lesson._replace(is_valid=lesson.is_valid & (probing | stepped))
        basis = state.basis.learn(lesson)

        surveyed = probing & ~jnp.any(review.pending)
        is_saddle = surveyed & (review.least_curvature < 0)
        shorter = state.search.length / 8
        no_escape = escaping & ~escaped & is_escape_over(problem, old, search.direction, shorter)
        measured = (surveyed & ~is_saddle) | no_escape
        track = select(improved, state.track.moved(old, trial), state.track)
        state = replace(
            state.with_progress(
                best=best,
                iterations=state.progress.iterations + (stepped | escaped).astype(jnp.int32),
                status=status_of((failed, review.if_failed)),
            ),
            phase=jnp.where(is_saddle, ESCAPING, state.phase),
            basis=basis.scaled(jnp.where(starting & state.is_guess, _first_scale(state, best), 1)),
            arrival=jnp.where(searching & (search.is_blocked | ~ended), state.arrival, 0),
            restorations=jnp.where(stepped, 0, state.restorations + restoring.astype(jnp.int32)),
            is_guess=state.is_guess & ~lesson.is_valid,
            search=select(searching, search, replace(state.search, length=shorter)),
            review=review,
            track=forget_distance(problem, track, best.x).after(state.progress.iterations, best),
        )
        needs_plan = starting | restoring | stepped | failed | escaped | measured
        needs_plan &= is_running(state.progress.status)
        return state, News(needs_plan, failed, measured, is_saddle, restoring)

    def _gaps(self, state: TolminState) -> Gaps:
        best = state.progress.best
        gaps = self.limits.gaps(best.x)
        # No other gain can pay for leaving a bound against an infinite slope.
        rows = jnp.zeros_like(self.limits.units, bool)
        pinned = jnp.concatenate([rows, ~jnp.isfinite(best.grad)])
        return replace(gaps, is_equality=gaps.is_equality | pinned)

    def _plan(self, state: TolminState, gaps: Gaps, news: News, noise: Array) -> TolminState:
        """Choose the next direction, and end the solve or have it reviewed if it is short."""
        problem, best, track = self.problem, state.progress.best, state.track
        direction, search, arrival = self._choose_direction(state, gaps)
        estimate = self._estimate(state, direction, search)
        optimality = jnp.where(
            direction.is_solved, estimate.optimality(problem, track, best), jnp.inf
        )
        patience = state.patience.after(
            best.value, estimate.promise, noise, counts=~state.search.is_blocked
        )
        stuck = news.failed | (patience.idle_steps >= _PATIENCE) | ~(search.first_slope < 0)
        review = replace(state.review, if_failed=status_of())
        if self.gradient_tol is None:
            is_optimal = optimality <= problem.tol
            released = jnp.any(state.basis.active & ~direction.basis.active)
            review = replace(
                review, is_complete=review.is_complete & ~released & direction.is_solved
            )
            review, status = when(
                news.measured,
                lambda old: old[0].rule(problem, track, best, estimate, noise),
                (review, status_of()),
            )
            claims = (is_optimal & (direction.slack_cost == 0)) | stuck | news.restored
            claims &= ~news.measured
        else:
            residual = norm(finite_gradient(best) + search.push)
            optimality = jnp.where(jnp.any(direction.basis.free), residual, 0)
            claims = (optimality <= self.gradient_tol) & (direction.slack_cost == 0)
            stalled = stuck & (state.tolerance == 0)
            status = status_of((claims, Status.CONVERGED), (stalled, Status.STALLED))
        planned = replace(
            state.with_progress(status=status, optimality=optimality),
            phase=jnp.int32(SEARCHING),
            basis=direction.basis,
            arrival=arrival,
            multipliers=direction.multipliers,
            tolerance=jnp.where(stuck | claims, 0, direction.tolerance),
            search=search,
            review=review,
            patience=replace(patience, idle_steps=jnp.where(stuck, 0, patience.idle_steps)),
        )
        return when(claims, lambda state: self._review(state, gaps, direction, noise), planned)

    def _choose_direction(self, state: TolminState, gaps: Gaps) -> tuple[Direction, Search, Array]:
        best, limits = state.progress.best, self.limits
        gradient, sizes = finite_gradient(best), _sizes(state)
        blur = 4 * self.problem.gradient_eps * jnp.abs(gradient)
        subproblem = Subproblem(limits, gaps, gradient, blur, sizes)
        direction = subproblem.solve(state.basis, state.multipliers, state.tolerance, state.arrival)
        step = direction.step
        longest, arrival = direction.first_limit(limits, gaps, sizes)
        # Until the curvature is known, a step moves some variable by half its size.
        length = jnp.where(
            state.is_guess,
            jnp.minimum(0.5 / relative_size(step, sizes), longest),
            state.track.first_length(best, step, longest),
        )
        push = limits.combine(direction.multipliers)
        return (
            direction,
            Search.start(best, step, direction.weights, push, length, longest),
            arrival,
        )

    def _estimate(self, state: TolminState, direction: Direction, search: Search) -> Estimate:
        spread = direction.basis.spread
        # A variable that the rows all but determine says nothing of how sharp the minimum is.
        freedom = spread / _sizes(state)
        spread = jnp.where(freedom > self.problem.eps**0.25 * jnp.max(freedom), spread, 0)
        return Estimate(search.direction, dot(direction.weights, direction.weights) / 2, spread)

    def _review(
        self, state: TolminState, gaps: Gaps, direction: Direction, noise: Array
    ) -> TolminState:
        """Build Z afresh. Restore x to the active limits if it has drifted, or else probe."""
        problem, limits, best, old = self.problem, self.limits, state.progress.best, state.basis
        strict = limits.gaps(best.x)
        # A limit that does not push is released, since the objective may curve down away from it.
        kept = gaps.is_equality | (old.active & direction.firm & gaps.is_near(old.side))
        allowed = jnp.where(limits.is_bound, 0, strict.rounding)
        drifted = kept & (jnp.abs(gaps.towards(gaps.nearer_side)) > allowed)
        restores = jnp.any(drifted) & (state.restorations < _MOST_RESTORATIONS)
        side = jnp.where(kept, gaps.nearer_side, 0)
        # If such limits blocked the last probes, the directions along them all are probed now.
        is_retry = state.review.is_repeat(problem, state.track, best, noise)
        is_retry &= ~state.review.is_complete
        side = jnp.where((restores | is_retry) & (side == 0), strict.touched_side, side)

        spread = norm(old.factor)
        sizes = probe_sizes(problem, state.track, best, spread)
        metric = limits.balance(best.x, sizes)
        scale = jnp.exp(jnp.mean(jnp.log(spread / metric)))
        basis = Basis.holding(
            limits, metric * jnp.where(jnp.isfinite(1 / scale + scale), scale, 1), side
        )
        order = jnp.where(old.active, old.order, basis.order + jnp.max(old.order))
        basis = replace(basis, order=jnp.where(basis.active, order, 0))
        shift = basis.restore(limits, strict, best.x) - best.x
        reviewed = replace(
            state.with_progress(status=status_of()),
            phase=jnp.where(restores, jnp.int32(RESTORING), jnp.int32(PROBING)),
            basis=basis,
            search=state.search.aimed(best, shift, jnp.ones_like(best.value)),
            review=state.review.begin(basis, sizes),
        )
        if self.gradient_tol is not None:
            return select(restores, reviewed, state)
        at_vertex = ~restores & ~jnp.any(basis.free)
        is_optimal = (state.progress.optimality <= problem.tol) | is_retry
        verdict = status_of((is_optimal, Status.CONVERGED), otherwise=Status.STALLED)
        return reviewed.with_progress(status=status_of((at_vertex, verdict)))

    def _aim_review(self, state: TolminState, gaps: Gaps, search: Search) -> Search:
        best, typical = state.progress.best, state.track.typical
        return state.review.aim(self.problem, self.limits, gaps, state.basis, search, best, typical)

    def _sound(
        self, state: TolminState, gaps: Gaps, trial: Evaluation, noise: Array, claims: Array
    ) -> TolminState:
        """Begin a sounding along the active limits before success, or go on with one."""
        best, basis = state.progress.best, state.basis

        def room(direction: Array) -> Array:
            return jnp.min(self.limits.room(gaps, direction, _sizes(state), basis.active)) / 2

        def next_step(old: tuple[Sounding, Array]) -> tuple[Sounding, Array]:
            site = Site(
                self.problem, state.track, _along_limits(state, best), state.review.sizes, room
            )
            fresh = Sounding.start(site, jnp.where(basis.free[None], basis.factor, 0))
            sounding = select(
                claims, fresh, old[0].advance(site, _along_limits(state, trial), noise)
            )
            return sounding, status_of((sounding.is_over, Status.CONVERGED))

        sounds = claims | (state.phase == SOUNDING)
        sounding, status = when(sounds, next_step, (state.sounding, state.progress.status))
        aimed = state.search.aimed(best, sounding.direction, sounding.length)
        return replace(
            state.with_progress(status=status),
            phase=jnp.where(sounds, SOUNDING, state.phase),
            search=select(sounds, aimed, state.search),
            sounding=sounding,
        )

    def _with_query_and_status(self, state: TolminState, gaps: Gaps) -> TolminState:
        problem, search, best = self.problem, state.search, state.progress.best
        query = problem.clip(self.limits.move(search.origin, search.length * search.direction))
        status = when(
            ~is_running(state.progress.status) | has_run_away(state.track, best),
            partial(final_status, problem, state.track, _along_limits(state, best)),
            state.progress.status,
        )
        query = jnp.where(is_running(status) & jnp.all(jnp.isfinite(query)), query, best.x)
        return self._keep_feasible(state.with_progress(query=query, status=status), gaps)

    def _keep_feasible(self, state: TolminState, gaps: Gaps) -> TolminState:
        """Powell's restoration, made before a point is evaluated so that it costs no evaluation.

        A step has the rounding errors of its origin, too large for an end much nearer zero.
        The last query is the answer, which may prove rows inconsistent that rounding had excused.
        """
        limits, query, status = self.limits, state.progress.query, state.progress.status
        held = jnp.where(gaps.is_near(state.basis.side), state.basis.side, 0)
        ahead = limits.gaps(query)
        has_left = (held != 0) & ~ahead.is_near(held)
        has_ended = (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))

        def restore(state: TolminState) -> TolminState:
            found = find_feasible(limits, query, held, limits.balance(query, _sizes(state)))
            is_infeasible = has_ended & jnp.any(found.conflict)
            # Limits that are nearly dependent can defeat the factorisation, and then be crossed.
            is_far = largest(found.x - query) > self.problem.eps**0.5 * largest(query)
            verdict = status_of(
                (is_infeasible, Status.INFEASIBLE),
                (has_ended & (is_far | ~found.is_feasible), Status.STALLED),
                otherwise=status,
            )
            restored = jnp.where(found.is_feasible, self.problem.clip(found.x), query)
            finding = found.stage + int(ExitCode.EQUALITIES_CONFLICT)
            return replace(
                state.with_progress(query=restored, status=verdict),
                finding=jnp.where(is_infeasible, finding, state.finding),
                conflict=found.conflict & is_infeasible,
            )

        is_due = jnp.any(ahead.is_violated | has_left) & (is_running(status) | has_ended)
        return when(is_due, restore, state)


def _sizes(state: TolminState) -> Array:
    return state.track.sizes(state.progress.best.x)


def _along_limits(state: TolminState, point: Evaluation) -> Evaluation:
    """With the part of the gradient that the active limits resist taken out."""
    return replace(point, grad=finite_gradient(point) + state.search.push)


def _first_scale(state: TolminState, first: Evaluation) -> Array:
    """What makes Z Zᵀ g about as large as the variables, whatever the objective's units."""
    return 1 / jnp.sqrt(relative_size(finite_gradient(first), 1 / state.track.typical))
