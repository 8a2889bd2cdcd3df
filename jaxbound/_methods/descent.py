"""The frame of the line-search methods: choose a direction, search along it, update the model."""

from abc import abstractmethod
from dataclasses import replace
from functools import reduce
from operator import and_
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.method import Details, Method, Progress, State
from jaxbound._core.problem import Problem
from jaxbound._core.records import record, select, when
from jaxbound._core.status import Status, is_running, status_of
from jaxbound._methods.stopping import (
    NOISE_MARGIN,
    Prediction,
    Stagnation,
    Start,
    measure_noise,
    slope_along,
)

M = TypeVar("M")

# A first step that changes the slope by less than this share shows that the start was too small
# to give the variables' sizes. They then grow by up to the second factor.
_UNSEEN_CURVATURE, _MOST_GROWTH = 0.01, 1000


class Reply(NamedTuple, Generic[M]):
    """What a line search made of a trial.

    Attributes:
        improved: The trial is the new best point.
        iterated: The search has ended, and the next iteration needs a direction.
        failed: It has found no lower point.
    """

    memory: M
    improved: Array
    iterated: Array
    failed: Array


@record
class DescentState(State):
    """The state of any line-search method.

    Attributes:
        memory: What is the method's own.
        noise: The error in the values, as far as very short steps have shown it.
        is_sizing: Whether the steps' length is still a guess from the size of the start.
    """

    memory: Any
    start: Start
    noise: Array
    stagnation: Stagnation
    is_sizing: Array


class Descent(Method[DescentState], Generic[M]):
    """A method supplies the stages below, and `advance` runs them in order."""

    needs: ClassVar[Needs] = Needs.GRADIENT
    # How many iterations in a row may show progress neither in the value nor in the model.
    patience: ClassVar[float] = 5

    @abstractmethod
    def blank_memory(self, problem: Problem, blank: Evaluation, warm: Details | None) -> M:
        """The method's own state before any evaluation."""

    @abstractmethod
    def begin(self, problem: Problem, start: Start, memory: M, first: Evaluation) -> M:
        """Take in the evaluation at the start, or at the point where it resumes."""

    @abstractmethod
    def choose_direction(
        self, problem: Problem, start: Start, memory: M, best: Evaluation
    ) -> tuple[M, Prediction]:
        """Begin an iteration, and say how far the minimum seems to be."""

    @abstractmethod
    def query(self, problem: Problem, memory: M, best: Evaluation) -> Array:
        """The point that the search needs next."""

    @abstractmethod
    def search(
        self, problem: Problem, memory: M, best: Evaluation, trial: Evaluation, noise: Array
    ) -> Reply[M]:
        """Take in the evaluation at the query."""

    def update(
        self, problem: Problem, memory: M, old: Evaluation, trial: Evaluation, moved: Array
    ) -> M:
        """Learn from the trial, if the best point has `moved` there from `old`.

        It runs on every trip, outside any branch, so that a large array can be written in place.
        """
        return memory

    def stretched(self, memory: M, factor: Array) -> M:
        """With its guess at the inverse Hessian multiplied by `factor`, before any update."""
        return memory

    @property
    def guesses_curvature(self) -> bool:
        """Whether, from a cold start, its first step is scaled from the size of the start."""
        return True

    def own_status(self, problem: Problem, memory: M, best: Evaluation) -> Array:
        """The verdict of the manual's own tests, once a direction is chosen."""
        return status_of()

    def default_max_evals(self, size: int) -> int:
        return 10_000 + 200 * size

    def start(self, problem: Problem, blank: Evaluation, warm: Details | None) -> DescentState:
        return DescentState(
            progress=Progress.before_start(blank),
            memory=self.blank_memory(problem, blank, warm),
            start=Start.at(problem, blank),
            noise=jnp.zeros_like(blank.value),
            stagnation=Stagnation.start(blank.value),
            is_sizing=jnp.bool_(
                self.guesses_curvature and problem.x_scale is None and _is_cold(warm)
            ),
        )

    def advance(self, problem: Problem, state: DescentState, trial: Evaluation) -> DescentState:
        old, has_started = state.progress.best, state.progress.has_started
        measured = measure_noise(problem, state.start, old, trial, state.noise)
        noise = NOISE_MARGIN * jnp.maximum(old.noise, measured)

        reply = self._search_or_begin(problem, state, trial, noise)
        state, reply, is_resized = self._resize_first_step(problem, state, reply, trial, noise)
        learns = reply.improved & has_started & ~is_resized
        best = select(reply.improved, trial, old)
        state = replace(
            state,
            memory=self.update(problem, reply.memory, old, trial, learns),
            start=state.start.evaluated(best),
            noise=measured,
        ).with_progress(
            best=best,
            iterations=state.progress.iterations + (reply.iterated & has_started).astype(jnp.int32),
        )
        state = when(
            reply.iterated | reply.failed,
            lambda state: self._next_iteration(problem, state, reply.failed, noise),
            state,
        )
        query = self.query(problem, state.memory, best)
        return state.with_progress(query=jnp.where(jnp.isfinite(query), query, best.x))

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
        return advanced.with_progress(query=query, status=status)

    def resume(self, problem: Problem, state: DescentState) -> DescentState:
        best = state.progress.best
        blank = replace(best, value=jnp.full_like(best.value, jnp.inf))
        return replace(
            state,
            start=replace(state.start, value=blank.value),
            stagnation=Stagnation.start(best.value),
            is_sizing=jnp.bool_(False),
        ).with_progress(best=blank, status=status_of())

    def _search_or_begin(
        self, problem: Problem, state: DescentState, trial: Evaluation, noise: Array
    ) -> Reply[M]:
        usable = trial.is_usable(problem)
        memory = select(usable, self.begin(problem, state.start, state.memory, trial), state.memory)
        searched = self.search(problem, state.memory, state.progress.best, trial, noise)
        begun = Reply(memory, usable, usable, jnp.bool_(False))
        return select(state.progress.has_started, searched, begun)

    def _resize_first_step(
        self,
        problem: Problem,
        state: DescentState,
        reply: Reply[M],
        trial: Evaluation,
        noise: Array,
    ) -> tuple[DescentState, Reply[M], Array]:
        """Until a step is long enough to show a curvature, take it, and lengthen the next."""
        best, has_started = state.progress.best, state.progress.has_started
        step = trial.x - best.x
        change = jnp.abs(slope_along(trial, step) / slope_along(best, step) - 1)
        is_short = state.is_sizing & has_started & (change < _UNSEEN_CURVATURE)
        is_short &= trial.is_usable(problem) & (trial.value <= best.value + noise)
        # A step that a bound has cut is no measure of the guess.
        grows = is_short & ~jnp.any(problem.is_on_bound(trial.x) & (step != 0))
        growth = jnp.where(grows, jnp.minimum(10 * _UNSEEN_CURVATURE / change, _MOST_GROWTH), 1)
        yes = jnp.bool_(True)
        taken = Reply(self.stretched(state.memory, growth), yes, yes, ~yes)
        state = replace(
            state,
            start=replace(state.start, sizes=growth * state.start.sizes),
            stagnation=select(is_short, Stagnation.start(noise), state.stagnation),
            is_sizing=state.is_sizing & (is_short | ~has_started),
        )
        return state, select(is_short, taken, reply), is_short

    def _next_iteration(
        self, problem: Problem, state: DescentState, failed: Array, noise: Array
    ) -> DescentState:
        best = state.progress.best
        memory, prediction = self.choose_direction(problem, state.start, state.memory, best)
        stagnation = state.stagnation.after(best.value, prediction.decrease, noise)
        is_stuck = failed | (stagnation.steps >= self.patience) | ~jnp.isfinite(prediction.decrease)
        has_arrived = jnp.bool_(False)
        if not self.has_own_tests:
            has_arrived = prediction.is_negligible(problem, state.start, best)
        own = self.own_status(problem, memory, best)
        status = status_of(
            (~is_running(own), own), (has_arrived, Status.CONVERGED), (is_stuck, Status.STALLED)
        )
        return replace(state, memory=memory, stagnation=stagnation).with_progress(
            status=status, optimality=prediction.optimality(problem, best)
        )


def _is_cold(warm: Details | None) -> Array | bool:
    """Details that carry nothing over are NaN throughout, so one entry of each tells."""
    if warm is None:
        return True
    floats = [one for one in warm.values() if one.dtype.kind == "f" and one.size]
    return reduce(and_, (jnp.isnan(one[(0,) * one.ndim]) for one in floats), jnp.bool_(True))
