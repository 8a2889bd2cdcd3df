"""The wrapper that takes over when a method has arrived, or cannot go on."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.method import Details, Frame, Method, Wrapper, WrapperState
from jaxbound._core.preconditioner import Preconditioner
from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.records import record, select, static, when, when_in_place
from jaxbound._core.status import NO_EFFECT, STALL_CAUSE, Cause, Status, is_running, status_of
from jaxbound._core.waiting import once_gathered
from jaxbound._linalg.products import dot
from jaxbound._methods.stopping import Start
from jaxbound._verify.check import Check, Outcome, Stage
from jaxbound._verify.constants import LARGEST_DENSE, MOST_RETURNS, SIGNIFICANT_SHARE
from jaxbound._verify.dense import DenseModel
from jaxbound._verify.divergence import has_run_away, is_held_back, is_unbounded
from jaxbound._verify.hessian import HessianModel
from jaxbound._verify.jacobian import JacobianModel, clear_rank
from jaxbound._verify.krylov import KrylovModel
from jaxbound._verify.model import Model, Site
from jaxbound._verify.values import ValuesModel


@record
class VerifiedState(WrapperState):
    """The method's state, whose `progress` the check shares, and the check's own.

    Attributes:
        best_rank: That of `Site`.
        tested: With values alone, the point under test, since a probe may be lower than that.
        returns: With nonlinear rows, how often the present probe has been brought back to them.
    """

    check: Check
    start: Start
    best_rank: Array
    tested: Evaluation | None = None
    returns: Array | None = None


def verified(method: Method[Any]) -> Method[Any]:
    """The method under the verifier, unless the user chose its manual's own tests."""
    return method if method.has_own_tests else Verified(method)


@record
class Verified(Wrapper):
    """It alone says `CONVERGED` or `STALLED`. If it finds a lower point, the method goes on.

    Attributes:
        waits: Whether a check that is due waits for those of other lanes.
    """

    method: Method[Any]
    waits: bool = static(default=False)

    def in_company(self) -> Self:
        # A trip of these methods costs far more than the start of a check.
        is_costly = self.needs is Needs.VALUE or self.method.takes_nonlinear_rows
        return replace(self, waits=not is_costly)

    def is_waiting(self, state: VerifiedState) -> Array | bool:
        return self.waits and state.check.at(Stage.DUE)

    def start(self, problem: Problem, blank: Evaluation, warm: Details | None) -> VerifiedState:
        if warm is not None:
            warm = {name: one for name, one in warm.items() if name not in (STALL_CAUSE, NO_EFFECT)}
        check = Check.resting(self._blank_model(problem, blank), blank)
        inner = self.method.start(problem, blank, warm)
        tested = blank if self.needs is Needs.VALUE else None
        returns = jnp.int32(0) if problem.has_nonlinear_rows else None
        return VerifiedState(inner, check, Start.at(problem, blank), jnp.int32(0), tested, returns)

    def settle(self, problem: Problem, state: VerifiedState) -> VerifiedState:
        inner = self.method.settle(problem, state.inner)
        start = replace(state.start, sizes=state.start.sizes_at(inner.progress.query))
        return replace(state, inner=inner, start=start)

    def advance(self, problem: Problem, state: VerifiedState, trial: Evaluation) -> VerifiedState:
        return self.receive(problem, state, trial, jnp.int32(0))

    def receive(
        self, problem: Problem, state: VerifiedState, trial: Evaluation, failures: Array
    ) -> VerifiedState:
        if state.returns is not None:
            return self._receive_on_rows(problem, state, trial, failures)
        if state.tested is None:
            return self._receive(problem, state, trial, failures)
        # The budget may end a check, and the result is then the lowest point seen.
        was_checking, lowest = ~state.check.at(Stage.RESTING), state.progress.best
        state = state.with_progress(best=select(was_checking, state.tested, lowest))
        state = self._receive(problem, state, trial, failures)
        best = state.progress.best
        is_lower = jnp.isfinite(trial.value) & (trial.value < lowest.value)
        lowest = select(is_lower, replace(trial, grad=lowest.grad), lowest)
        reported = select(state.check.is_under_way & (lowest.value < best.value), lowest, best)
        return replace(state, tested=best).with_progress(best=reported)

    def _receive_on_rows(
        self, problem: Problem, state: VerifiedState, trial: Evaluation, failures: Array
    ) -> VerifiedState:
        """The check sees only points on the nonlinear rows. A probe that stays off met a limit."""
        assert state.returns is not None
        query, strays = when(
            ~state.check.at(Stage.RESTING),
            lambda _: self.method.feasible_set(problem, state.inner).brought_back(trial),
            (trial.x, jnp.bool_(False)),
        )
        returns = strays & (state.returns < MOST_RETURNS)
        trial = select(strays, state.progress.best, trial)
        count = jnp.where(returns, state.returns + 1, 0)
        state = when(~returns, lambda state: self._receive(problem, state, trial, failures), state)
        query = jnp.where(returns, query, state.progress.query)
        return replace(state, returns=count).with_progress(query=query)

    def _receive(
        self, problem: Problem, state: VerifiedState, trial: Evaluation, failures: Array
    ) -> VerifiedState:
        was_waiting, iterations = self.is_waiting(state), state.progress.iterations
        was_checking = ~(state.check.at(Stage.RESTING) | was_waiting)
        state = self._to_check(problem, state, trial, was_checking)
        iterates = state.check.at(Stage.RESTING)
        inner = when_in_place(
            iterates,
            lambda inner: self._to_method(problem, state, inner, trial, failures, was_checking),
            state.inner,
        )
        progress = inner.progress
        start = state.start.evaluated(progress.best)
        rank = jnp.where(was_waiting, 0, clear_rank(problem, trial))
        best_rank = jnp.maximum(state.best_rank, rank)
        state = replace(state, inner=inner, start=start, best_rank=best_rank)

        has_stopped = (progress.status == int(Status.CONVERGED)) | (
            progress.status == int(Status.STALLED)
        )
        is_due = self._is_review_due(problem, iterations, inner)
        begins = iterates & progress.has_started & (has_stopped | is_due)
        begins &= self.method.is_feasible(problem, inner)
        if self.waits:
            is_ready = begins | was_waiting
            due = state.check.going((is_ready, Stage.DUE), otherwise=state.check.stage)
            state = replace(state, check=due)
            begins, iterates = once_gathered(is_ready), iterates | is_ready
        asked: dict[str, Any] = {"query": progress.query, "optimality": progress.optimality}
        asked |= {"best": progress.best} if self.needs is Needs.VALUE else {}
        check, asked = when_in_place(
            begins | ~iterates,
            lambda old: self._check_on(problem, state, begins, *old),
            (state.check, asked),
        )
        state = replace(state, check=check).with_progress(**asked)
        return state.with_progress(status=self._status(problem, state, check.is_under_way))

    def _check_on(
        self, problem: Problem, state: VerifiedState, begins: Array, check: Check, asked: Any
    ) -> tuple[Check, Any]:
        """Take the check as far as it can go without an evaluation, and renew what is `asked`."""
        site = self._site(problem, state)
        check = when_in_place(
            begins, lambda check: check.begin(site, self.method.scales(problem, state.inner)), check
        )
        if self.needs is Needs.VALUE:
            point = check.model.with_gradient(site, site.point)
            site = site._replace(point=select(check.at(Stage.JUDGING), point, site.point))
            asked = asked | {"best": site.point}
        check, optimality = when_in_place(
            check.at(Stage.JUDGING), lambda old: old[0].judge(site), (check, asked["optimality"])
        )
        check, query = when_in_place(
            check.is_under_way, lambda old: old[0].aim(site), (check, asked["query"])
        )
        return check, asked | {"query": query, "optimality": optimality}

    def is_closing(self, problem: Problem, state: VerifiedState) -> Array:
        return self.method.is_closing(problem, state.inner) | ~state.check.at(Stage.RESTING)

    def resume(self, problem: Problem, state: VerifiedState) -> VerifiedState:
        check = state.check.going(otherwise=Stage.RESTING)
        return replace(state, inner=self.method.resume(problem, state.inner), check=check)

    def multipliers(self, problem: Problem, state: VerifiedState) -> Multipliers:
        return self.method.multipliers(problem, state.inner)

    def is_feasible(self, problem: Problem, state: VerifiedState) -> Array:
        return self.method.is_feasible(problem, state.inner)

    def frame(self, problem: Problem, state: VerifiedState) -> Frame | None:
        return self.method.frame(problem, state.inner)

    def details(self, problem: Problem, state: VerifiedState) -> Details:
        check, inner = state.check, state.inner
        has_ended = check.at(Stage.ENDED)
        measured = self.method.with_curvature(problem, inner, check.model.curvature)
        has_stalled = state.progress.status == int(Status.STALLED)
        # A solve that runs away on the level ends without a check.
        cause = jnp.where(has_ended, check.cause, jnp.int32(Cause.ASYMPTOTE))
        cause = jnp.where(self.method.is_feasible(problem, inner), cause, int(Cause.VIOLATION))
        cause = jnp.where(has_stalled & state.progress.has_started, cause, 0)
        return self.method.details(problem, select(has_ended, measured, inner)) | {
            STALL_CAUSE: cause,
            NO_EFFECT: (check.model.findings.no_effect | check.model.collapsed()) & has_ended,
        }

    def _to_check(
        self, problem: Problem, state: VerifiedState, trial: Evaluation, is_checking: Array
    ) -> VerifiedState:
        progress = state.progress
        if self.needs is Needs.VALUE:
            trial = state.check.model.with_gradient(self._site(problem, state), trial)

        def take_in(old: Outcome) -> Outcome:
            site = self._site(problem, state)
            check = _lend(old.check, self.traced_preconditioner)
            check, moved = check.take_in(site, site.limits.on_tangent(trial))
            return Outcome(_lend(check, None), moved)

        check, moved = when_in_place(
            is_checking,
            take_in,
            Outcome(state.check, jnp.bool_(False)),
        )
        return replace(state, check=check).with_progress(
            best=when(moved, lambda _: trial, progress.best),
            iterations=progress.iterations + moved.astype(jnp.int32),
        )

    def _to_method(
        self,
        problem: Problem,
        state: VerifiedState,
        inner: Any,
        trial: Evaluation,
        failures: Array,
        is_handed_back: Array,
    ) -> Any:
        """Give the method its trial, or have it start again from the lower point of a check."""

        def hand_back(old: tuple[Any, Evaluation]) -> tuple[Any, Evaluation]:
            measured = self.method.with_curvature(problem, old[0], state.check.model.curvature)
            return self.method.resume(problem, measured), old[0].progress.best

        inner, trial = when_in_place(is_handed_back, hand_back, (inner, trial))
        return self.method.receive(problem, inner, trial, failures)

    def _status(self, problem: Problem, state: VerifiedState, is_checking: Array) -> Array:
        check, best = state.check, state.progress.best
        has_ended = check.at(Stage.ENDED)
        status = status_of(
            (has_ended & (check.cause == int(Cause.NONE)), Status.CONVERGED),
            (has_ended, Status.STALLED),
            (is_checking, Status.RUNNING),
            otherwise=state.progress.status,
        )
        if best.gauss_newton is not None:  # A sum of squares has a floor.
            return status
        is_feasible = self.method.is_feasible(problem, state.inner)
        runs_away = is_running(status) & is_feasible & has_run_away(state.start, best)
        ends = has_ended | (runs_away & ~check.at(Stage.DUE))

        def conclude(_: Array) -> Array:
            limits = self.method.feasible_set(problem, state.inner)
            point = limits.reduced(best)
            if self.needs is Needs.VALUE:
                # Where rounding x swamps the value, it hides slopes this steep from differences.
                hidden = check.model.diagonal * problem.eps * best.x
                is_lost = problem.eps * dot(hidden, best.x) > SIGNIFICANT_SHARE * abs(best.value)
                point = replace(point, grad=jnp.where(is_lost, hidden, point.grad))
            is_held = limits.is_curved() & is_held_back(state.start, point)
            return status_of(
                (is_held & (status == int(Status.CONVERGED)), Status.CONVERGED),
                (is_unbounded(problem, state.start, point), Status.UNBOUNDED),
                (~has_ended, Status.STALLED),
                otherwise=status,
            )

        return when(ends, conclude, status)

    def _is_review_due(self, problem: Problem, before: Array, inner: Any) -> Array:
        """A solve can crawl without ever stopping, so it is checked as its iterations double."""
        progress = inner.progress
        count, first = progress.iterations, self.method.first_review(problem, inner)
        is_doubled = (count > before) & (count >= first) & (count & (count - 1) == 0)
        return is_doubled & is_running(progress.status)

    def _site(self, problem: Problem, state: VerifiedState) -> Site:
        limits = self.method.feasible_set(problem, state.inner).surveyed(state.progress.best.x)
        point = limits.on_tangent(state.progress.best)
        has_returned = False if state.returns is None else state.returns > 0
        return Site(problem, limits, point, state.start.sizes, state.best_rank, has_returned)

    def _blank_model(self, problem: Problem, blank: Evaluation) -> Model:
        if blank.hessian is not None:
            return HessianModel.blank(blank, has_rows=True)
        if blank.gauss_newton is not None and problem.rows is None:
            return JacobianModel.blank(blank, has_rows=False)
        if self.needs is Needs.VALUE:
            return ValuesModel.blank(blank, has_rows=False)
        if self.method.largest_size is None and problem.size > LARGEST_DENSE:
            return KrylovModel.blank(blank)
        return DenseModel.blank(blank, has_rows=problem.rows is not None)


def _lend(check: Check, preconditioner: Preconditioner | None) -> Check:
    if not isinstance(check.model, KrylovModel):
        return check
    return replace(check, model=replace(check.model, preconditioner=preconditioner))
