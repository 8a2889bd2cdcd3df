"""The frame of the gradient methods: go downhill, and call the referee at the end."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.method import Details, Method, Progress, State
from jaxbound._core.problem import Problem
from jaxbound._core.records import record, select, when
from jaxbound._core.status import Status, is_running, status_of
from jaxbound._core.stopping import (
    NOISE_MARGIN,
    Estimate,
    Track,
    final_status,
    has_run_away,
    measure_noise,
)
from jaxbound._methods.light_survey import LightSurvey
from jaxbound._methods.referee import Referee
from jaxbound._methods.survey import Survey

M = TypeVar("M")

# How many iterations in a row may show progress neither in the value nor in the model.
_PATIENCE = 5
# Up to this size a method without a matrix of its own is given the dense survey too.
_LARGEST_DENSE_SURVEY = 100


class Reply(NamedTuple, Generic[M]):
    """What a method made of a trial.

    Attributes:
        improved: The trial is the new best point.
        iterated: An iteration has ended, and the next needs a plan.
        failed: The method can find no lower point.
    """

    memory: M
    improved: Array
    iterated: Array
    failed: Array


@record
class DescentState(State):
    """The state of any gradient method.

    Attributes:
        memory: What is the method's own.
        noise: The error in the values, as far as very short steps have shown it.
        level: The value when it last fell by more than its noise.
    """

    memory: Any
    track: Track
    referee: Referee | None
    noise: Array
    level: Array
    least_promise: Array
    idle_steps: Array


class Descent(Method[DescentState], Generic[M]):
    """A gradient method supplies the hooks below, and gets the shared stopping tests."""

    needs: ClassVar[Needs] = Needs.GRADIENT

    @abstractmethod
    def blank_memory(self, problem: Problem, blank: Evaluation, warm: Details | None) -> M:
        """The method's own state before any evaluation."""

    @abstractmethod
    def begin(self, problem: Problem, track: Track, memory: M, first: Evaluation) -> M:
        """Take in the evaluation at the start."""

    @abstractmethod
    def plan(
        self, problem: Problem, track: Track, memory: M, best: Evaluation
    ) -> tuple[M, Estimate]:
        """Begin an iteration, and say how far the minimum seems to be."""

    @abstractmethod
    def query(self, problem: Problem, memory: M, best: Evaluation) -> Array:
        """The point that the iteration needs next."""

    @abstractmethod
    def consume(
        self, problem: Problem, memory: M, best: Evaluation, trial: Evaluation, noise: Array
    ) -> Reply[M]:
        """Take in the evaluation at the query."""

    def refresh(self, problem: Problem, memory: M, survey: Survey) -> M:
        """Take in a dense survey, before going on from the point that the referee found."""
        return self.rescale(problem, memory, survey.spread)

    def rescale(self, problem: Problem, memory: M, spread: Array) -> M:
        """Likewise, but only each variable's curvature to the power −½, or zero if unknown."""
        return memory

    def remember(
        self, problem: Problem, memory: M, old: Evaluation, trial: Evaluation, moved: Array
    ) -> M:
        """Note whether the best point `moved` from `old` to `trial`: on each trip, before any plan.

        It is the one hook outside every branch, where a large array can be written in place.
        """
        return memory

    @property
    def has_own_tests(self) -> bool:
        """Whether the user chose the tests of the method's manual in place of the referee."""
        return False

    def own_status(self, problem: Problem, memory: M, best: Evaluation) -> Array:
        """The verdict of the method's own tests, after a plan."""
        return status_of()

    def default_max_evals(self, size: int) -> int:
        return 10_000 + 200 * size

    def start(self, problem: Problem, blank: Evaluation, warm: Details | None) -> DescentState:
        is_dense = self.largest_size is not None or problem.size <= _LARGEST_DENSE_SURVEY
        return DescentState(
            progress=Progress.before_start(blank),
            memory=self.blank_memory(problem, blank, warm),
            track=Track.start(problem, blank),
            referee=None if self.has_own_tests else Referee.resting(problem, blank, is_dense),
            noise=jnp.zeros_like(blank.value),
            level=blank.value,
            least_promise=blank.value,
            idle_steps=jnp.int32(0),
        )

    def advance(self, problem: Problem, state: DescentState, trial: Evaluation) -> DescentState:
        old, first = state.progress.best, ~state.progress.has_started
        measured = self._measure_noise(problem, state, trial)
        noise = NOISE_MARGIN * jnp.maximum(old.noise, measured)
        reply, referee, status = self._take_in(problem, state, trial, noise)
        best = select(reply.improved, trial, old)
        progress = replace(
            state.progress,
            best=best,
            status=status,
            iterations=state.progress.iterations + (reply.iterated & ~first).astype(jnp.int32),
        )
        state = replace(
            state,
            progress=progress,
            memory=self.remember(problem, reply.memory, old, trial, reply.improved & ~first),
            track=select(reply.improved, state.track.moved(old, trial), state.track),
            referee=referee,
            noise=measured,
        )
        state = when(
            reply.iterated | reply.failed,
            lambda state: self._next_iteration(problem, state, reply.failed, noise),
            state,
        )
        return self._with_query_and_status(problem, state, reply.improved)

    def receive(
        self, problem: Problem, state: DescentState, trial: Evaluation, failures: Array
    ) -> DescentState:
        # `advance` ignores a bad start, so no choice between whole states has to copy them.
        advanced = self.advance(problem, state, trial)
        progress = advanced.progress

        def nearby(_: object) -> tuple[Array, Array]:
            again = self.start_again(problem, state, trial, failures).progress
            return again.query, again.status

        query, status = when(~progress.has_started, nearby, (progress.query, progress.status))
        return replace(advanced, progress=replace(progress, query=query, status=status))

    def is_closing(self, problem: Problem, state: DescentState) -> Array:
        closing = super().is_closing(problem, state)
        return closing if state.referee is None else closing | state.referee.is_active

    def resume(self, problem: Problem, state: DescentState) -> DescentState:
        return replace(super().resume(problem, state), track=state.track)

    def _measure_noise(self, problem: Problem, state: DescentState, trial: Evaluation) -> Array:
        track, referee = state.track, state.referee
        if referee is not None and isinstance(referee.survey, LightSurvey):
            # Its probes are short, though not beside those few variables that are nearly zero.
            track = replace(track, typical=jnp.where(referee.is_probing, jnp.inf, track.typical))
        return measure_noise(problem, track, state.progress.best, trial, state.noise)

    def _take_in(
        self, problem: Problem, state: DescentState, trial: Evaluation, noise: Array
    ) -> tuple[Reply[M], Referee | None, Array]:
        """Hand the trial to whoever asked for it."""
        best, referee = state.progress.best, state.referee
        no = jnp.bool_(False)

        def to_method() -> tuple[Reply[M], Referee | None, Array]:
            usable = trial.is_usable(problem)
            memory = self.begin(problem, state.track, state.memory, trial)
            begun = Reply(select(usable, memory, state.memory), usable, usable, no)
            consumed = self.consume(problem, state.memory, best, trial, noise)
            return select(state.progress.has_started, consumed, begun), referee, status_of()

        def to_referee() -> tuple[Reply[M], Referee | None, Array]:
            assert referee is not None
            ruling = referee.advance(problem, state.track, best, trial, noise)
            survey = ruling.referee.survey
            if isinstance(survey, Survey):
                refreshed = self.refresh(problem, state.memory, survey)
            else:
                refreshed = self.rescale(problem, state.memory, survey.spread)
            memory = select(ruling.moved | ~is_running(ruling.status), refreshed, state.memory)
            return Reply(memory, ruling.moved, ruling.moved, no), ruling.referee, ruling.status

        return (
            to_method() if referee is None else lax.cond(referee.is_active, to_referee, to_method)
        )

    def _next_iteration(
        self, problem: Problem, state: DescentState, failed: Array, noise: Array
    ) -> DescentState:
        best, referee = state.progress.best, state.referee
        track = state.track.after(state.progress.iterations, best)
        memory, estimate = self.plan(problem, track, state.memory, best)
        standards = problem
        if referee is not None:
            standards = referee.survey.standards(problem, track, best, estimate.spread)
        optimality = estimate.optimality(standards, track, best)
        fell = best.value < state.level - noise
        closer = fell | (estimate.promise < 0.9 * state.least_promise)
        idle_steps = jnp.where(closer, 0, state.idle_steps + 1)
        stuck = failed | (idle_steps >= _PATIENCE) | ~jnp.isfinite(estimate.promise)
        status = self.own_status(problem, memory, best)
        if referee is None:
            status = status_of((is_running(status) & stuck, Status.STALLED), otherwise=status)
        else:
            cornered = jnp.all(problem.blocks(best.x, -best.grad))
            status = status_of((cornered, Status.CONVERGED), otherwise=status)
            calls = is_running(status) & (stuck | (optimality <= problem.tol))
            referee = when(
                calls, lambda old: old.called(problem, track, best, estimate.spread), referee
            )
        return replace(
            state,
            progress=replace(state.progress, status=status, optimality=optimality),
            memory=memory,
            track=track,
            referee=referee,
            level=jnp.where(fell, best.value, state.level),
            least_promise=jnp.where(closer, estimate.promise, state.least_promise),
            idle_steps=jnp.where(stuck, 0, idle_steps),
        )

    def _with_query_and_status(
        self, problem: Problem, state: DescentState, moved: Array
    ) -> DescentState:
        progress, referee = state.progress, state.referee
        best, ended = progress.best, ~is_running(progress.status)
        query, optimality = self.query(problem, state.memory, best), progress.optimality
        if referee is not None:
            query = jnp.where(referee.is_active, referee.query(problem, best), query)
            optimality = jnp.where(referee.is_active & ended, referee.optimality, optimality)
        ends = when(moved, lambda ended: ended | has_run_away(state.track, best), ended)
        progress = replace(
            progress,
            query=jnp.where(jnp.isfinite(query), query, best.x),
            status=when(ends, partial(final_status, problem, state.track, best), progress.status),
            optimality=optimality,
        )
        return replace(state, progress=progress)
