"""One iteration of TOLMIN. The steps are numbered as in docs/methods/tolmin.md."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, select, when
from jaxbound._core.status import Status, is_running, status_of
from jaxbound._linalg.products import dot, largest, norm
from jaxbound._methods.limits import Gaps, Limits, finite, relative_size
from jaxbound._methods.stopping import (
    NOISE_MARGIN,
    Prediction,
    Stagnation,
    first_length,
    measure_noise,
)
from jaxbound._methods.tolmin.direction import Direction, Subproblem
from jaxbound._methods.tolmin.feasibility import find_feasible, step_inward
from jaxbound._methods.tolmin.search import Search
from jaxbound._methods.tolmin.state import ExitCode, TolminState

# How many iterations in a row may show no progress. Powell allows two, but looks only at f.
_PATIENCE = 5
# Moving onto the active limits can bring x within rounding of others, so it may be done again.
_MOST_RESTORATIONS = 3
# A first trial is at most this many times as long as a last step that had to be cut back.
_MOST_GROWTH = 1000


@dataclass(frozen=True)
class Iteration:
    """The stages of `Tolmin.advance`, with what they all depend on."""

    problem: Problem
    limits: Limits
    gradient_tol: ArrayLike | None

    def advance(self, state: TolminState, trial: Evaluation, failures: Array) -> TolminState:
        is_search = state.progress.has_started & ~state.is_restoring
        state, noise = self._measure_noise(state, trial)
        state, has_ended = self._search_line(state, trial, is_search, noise)
        stepped = is_search & has_ended & state.search.has_moved
        failed = is_search & has_ended & ~stepped
        state = when(stepped, self._update_hessian, state)
        gaps = self.limits.gaps_at(state.progress.best)
        state = when(has_ended, lambda old: self._next_iteration(old, gaps, failed, noise), state)
        return self._restore(self._with_query(state, trial, failures), gaps)

    def _measure_noise(self, state: TolminState, trial: Evaluation) -> tuple[TolminState, Array]:
        best = state.progress.best
        measured = measure_noise(self.problem, state.start, best, trial, state.noise)
        # Rounding x moves it across the active rows, where the objective is steep.
        moving = ~self.limits.of_bounds(state.basis.active)
        across = dot(jnp.where(moving, jnp.abs(state.search.force), 0), jnp.abs(best.x))
        noise = jnp.maximum(best.noise + self.problem.eps * across, measured)
        return replace(state, noise=measured), NOISE_MARGIN * noise

    def _search_line(
        self, state: TolminState, trial: Evaluation, is_search: Array, noise: Array
    ) -> tuple[TolminState, Array]:
        """Step 4. A start or a restored point is taken as it is. Says if a direction is due."""
        old, usable = state.progress.best, trial.is_usable(self.problem)
        search, improved, ended = state.search.advance(old, trial, usable, noise, state.is_guess)
        best = select(jnp.where(is_search, improved, usable), trial, old)
        # Z Zᵀg should be about as large as the variables, whatever the objective's units.
        is_first = state.is_guess & ~state.progress.has_started & usable
        scale = jnp.where(is_first, relative_size(finite(best.grad), 1 / state.start.sizes), 1)
        state = replace(
            state.with_progress(best=best),
            basis=state.basis.scaled(1 / jnp.sqrt(scale)),
            entering=jnp.where(is_search & ended & ~search.is_blocked, 0, state.entering),
            is_restoring=jnp.bool_(False),
            search=select(is_search, search, state.search),
            start=state.start.evaluated(best),
        )
        return state, jnp.where(is_search, ended, state.progress.has_started)

    def _update_hessian(self, state: TolminState) -> TolminState:
        """Step 5: BFGS on the free columns of Z, for the step s and the change y in g."""
        problem, search, best = self.problem, state.search, state.progress.best
        step, change = search.low.length * search.direction, finite(best.grad - search.gradient)
        curvature = dot(step, change)
        # In Z's metric the step has this length, whose square is the curvature that Z expects.
        expected = search.low.length * norm(search.weights)
        # Powell asks for s·y >= 0.1 |s·g|, which discards most steps that a limit has cut short.
        rounding = problem.gradient_eps * dot(jnp.abs(finite(best.grad)), jnp.abs(step))
        is_reliable = curvature > jnp.maximum(16 * rounding, problem.eps * expected**2)
        is_reliable &= jnp.any(jnp.abs(step) > 100 * problem.eps * jnp.abs(search.origin))
        # BFGS is slow to lengthen short columns. Powell's test of each depends on the units of x.
        stretch = expected / jnp.sqrt(curvature)
        stretch = jnp.where(state.is_guess, stretch, jnp.clip(stretch, 1, 10))
        basis = state.basis.updated(search.weights, step, change, stretch)
        sizes = state.start.sizes
        if problem.x_scale is None:  # A long first step shows that the start was too small.
            sizes *= jnp.where(state.is_guess, jnp.maximum(relative_size(step, sizes), 1), 1)
        return replace(
            state.with_progress(iterations=state.progress.iterations + 1),
            basis=select(is_reliable, basis, state.basis),
            is_guess=state.is_guess & ~is_reliable,
            start=replace(state.start, sizes=sizes),
        )

    def _next_iteration(
        self, state: TolminState, gaps: Gaps, failed: Array, noise: Array
    ) -> TolminState:
        """Steps 2 and 3. Being stuck ends a stage, and the solve only if no limit was slack."""
        best, was_blocked = state.progress.best, state.search.is_blocked
        is_exhausted = failed & ~state.has_slack
        state = replace(state, tolerance=jnp.where(failed, 0, state.tolerance))
        state, direction = self._choose_direction(state, gaps)
        decrease = dot(direction.weights, direction.weights) / 2
        prediction = Prediction(direction.step, decrease, state.scales(self.problem))
        has_arrived, optimality = self._stopping_test(state, prediction)
        has_arrived &= direction.is_solved
        stagnation = state.stagnation.after(best.value, decrease, noise, counts=~was_blocked)
        is_stuck = (stagnation.steps >= _PATIENCE) | ~(state.search.first_slope < 0)
        status = status_of(
            (has_arrived & ~state.has_slack, Status.CONVERGED),
            (is_exhausted | (is_stuck & ~state.has_slack), Status.STALLED),
        )
        return replace(
            state.with_progress(status=status, optimality=optimality),
            tolerance=jnp.where(is_stuck | has_arrived, 0, state.tolerance),
            stagnation=select(is_stuck, Stagnation.start(noise), stagnation),
        )

    def _choose_direction(self, state: TolminState, gaps: Gaps) -> tuple[TolminState, Direction]:
        """Step 2: d = −Z₂ Z₂ᵀg, with the near limits active that it would otherwise cross."""
        best, limits, sizes = state.progress.best, self.limits, state.sizes(self.problem)
        gradient = finite(best.grad)
        error = 4 * self.problem.gradient_eps * jnp.abs(gradient)
        direction = Subproblem(limits, gaps, gradient, error, sizes).solve(
            state.basis, state.multipliers, state.tolerance, state.entering
        )
        step, side = direction.step, direction.basis.side
        longest, entering = direction.first_limit(limits, gaps, sizes)
        # Powell begins at min(1, longest). Until Z has a scale, 1 means nothing.
        length = jnp.where(
            state.is_guess,
            jnp.minimum(0.5 / relative_size(step, sizes), longest),
            first_length(step, sizes, longest),
        )
        # Near a singular minimum Z can be far too long, which each search would have to undo.
        last = state.search
        growth = relative_size(last.low.length * last.direction, sizes) / relative_size(step, sizes)
        was_cut = last.has_moved & (last.high.length < jnp.inf)
        length = jnp.where(was_cut, jnp.fmin(length, _MOST_GROWTH * growth), length)
        force = limits.combine(direction.multipliers)
        # A multiplier within the residual of g + Nᵀλ owes its sign to Z, which may be wrong.
        shares = side * direction.multipliers * limits.value_sizes(sizes)
        resists = direction.is_nonzero & (shares > largest((gradient + force) * sizes))
        resists &= gaps.is_near(side)
        state = replace(
            state,
            basis=direction.basis,
            multipliers=direction.multipliers,
            binding=jnp.where(resists | gaps.is_equality, gaps.nearer_side, 0),
            tolerance=direction.tolerance,
            has_slack=direction.slack_cost > 0,
            entering=entering,
            search=Search.start(best, step, direction.weights, force, length, longest),
        )
        return state, direction

    def _stopping_test(self, state: TolminState, prediction: Prediction) -> tuple[Array, Array]:
        """Step 3. Also returns the optimality."""
        problem, best = self.problem, state.progress.best
        if self.gradient_tol is None:
            is_negligible = prediction.is_negligible(problem, state.start, best)
            return is_negligible, prediction.optimality(problem, best)
        # ‖g + Nᵀλ‖ <= ACC, where a vertex has no residual.
        residual = norm(finite(best.grad) + state.search.force)
        residual = jnp.where(jnp.any(state.basis.free), residual, 0)
        return residual <= self.gradient_tol, residual

    def _with_query(self, state: TolminState, trial: Evaluation, failures: Array) -> TolminState:
        """A start that cannot be used is moved off the boundary, where objectives are singular."""
        search, progress = state.search, state.progress

        def start_nearby(_: object) -> tuple[Array, Array]:
            step = step_inward(self.limits, state.basis, trial.x, state.start.sizes, failures == 0)
            gives_up = jnp.all(step == 0) | (failures > self.problem.size)
            return trial.x + step, status_of((gives_up, Status.NON_FINITE))

        query = self.limits.move(search.origin, search.length * search.direction)
        query, status = when(~progress.has_started, start_nearby, (query, progress.status))
        is_asked = is_running(status) & jnp.all(jnp.isfinite(query))
        query = jnp.where(is_asked, self.problem.clip(query), progress.best.x)
        return state.with_progress(query=query, status=status)

    def _restore(self, state: TolminState, gaps: Gaps) -> TolminState:
        """Step 6: move the query back onto the active limits, and inside the others.

        Powell does so after each stage. But a step has the rounding errors of its origin, too large
        for an end much nearer zero, so here every point is restored before it is evaluated.
        """
        limits, progress, side = self.limits, state.progress, state.basis.side
        query, ahead = progress.query, self.limits.gaps(progress.query)
        has_stopped = progress.has_started & ~is_running(progress.status)
        touched = jnp.where(gaps.is_near(side) & progress.has_started, side, 0)
        # The last point must be on its bounds exactly.
        is_inexact = limits.is_bound & (ahead.towards(touched) != 0)
        is_off = jnp.where(has_stopped, ahead.is_off(touched) | is_inexact, ~ahead.is_near(touched))
        has_drifted = jnp.any(is_off & (touched != 0))

        def restore(state: TolminState) -> TolminState:
            sizes = limits.balance(query, state.sizes(self.problem))
            found = find_feasible(limits, query, touched, sizes)
            restored = jnp.where(found.is_feasible, self.problem.clip(found.x), query)
            is_lost = ~found.is_feasible & ~ahead.are_met
            # Rounding at a distant start may have excused a conflict that shows here.
            is_infeasible = jnp.any(found.conflict) & (has_stopped | is_lost)
            is_restoring = has_stopped & (has_drifted | ~ahead.are_met) & jnp.any(restored != query)
            is_restoring &= state.restorations < _MOST_RESTORATIONS
            status = status_of(
                (is_infeasible, Status.INFEASIBLE),
                (is_lost, Status.STALLED),
                (is_restoring, Status.RUNNING),
                otherwise=progress.status,
            )
            finding = found.stage + int(ExitCode.EQUALITIES_CONFLICT)
            return replace(
                state.with_progress(query=restored, status=status),
                is_restoring=is_restoring,
                restorations=state.restorations + is_restoring.astype(jnp.int32),
                finding=first_of((is_infeasible, finding), otherwise=state.finding),
                conflict=found.conflict & is_infeasible,
            )

        is_due = has_drifted | jnp.any(ahead.is_violated)
        return when(is_due & (has_stopped | is_running(progress.status)), restore, state)
