"""The protocol between a method and the engines that run it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.layout import Layout
from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.records import record, select
from jaxbound._core.status import Status, status_of

Details = dict[str, Array]


@record
class Progress:
    """The part of a method's state that engines read.

    Attributes:
        query: The point to evaluate next. Always in the box.
        best: The lowest point so far. Its value is infinite until the first evaluation.
    """

    query: Array
    best: Evaluation
    status: Array
    iterations: Array
    optimality: Array

    @staticmethod
    def before_start(blank: Evaluation) -> "Progress":
        return Progress(blank.x, blank, status_of(), jnp.int32(0), blank.value)

    @property
    def has_started(self) -> Array:
        return self.best.value < jnp.inf


@record
class State:
    """The base of each method's state."""

    progress: Progress


S = TypeVar("S", bound=State)


class Method(ABC, Generic[S]):
    """A pure state machine that never calls the objective. Its members are not public API.

        state = method.start(problem, blank, None)
        while state.progress.status == RUNNING:
            state = method.advance(problem, state, evaluate(state.progress.query))

    A method is a pytree whose numeric options are leaves, so new values compile nothing.
    Budgets, counts, history and callbacks are the engine's business.
    """

    name: ClassVar[str]
    needs: ClassVar[Needs]
    takes_bounds: ClassVar[bool] = True
    takes_rows: ClassVar[bool] = False
    # The most variables that the method's dense matrices can hold.
    largest_size: ClassVar[int | None] = None

    def prepare(self, size: int, dtype: np.dtype[Any]) -> Self:
        """Check the options against the problem, and return them as arrays of its dtype."""
        return self

    def prepare_for(self, layout: Layout) -> Self:
        """`prepare`, for a method that must know the structure of the variables."""
        return self.prepare(layout.size, layout.dtype)

    def is_valid(self) -> Array:
        """Whether the options are in range, for values that `prepare` could not see."""
        return jnp.bool_(True)

    @abstractmethod
    def default_max_evals(self, size: int) -> int:
        """The budget when the user sets none."""

    @abstractmethod
    def start(self, problem: Problem, blank: Evaluation, warm: Details | None) -> S:
        """The state that asks for `blank.x`, the start.

        `blank` has the shapes of an evaluation and an infinite value. `warm` holds the `details`
        of an earlier solve, which may have failed and left NaN in them.
        """

    def settle(self, problem: Problem, state: S) -> S:
        """Costly work before the first evaluation, which may move the query or end the solve.

        Lanes run `start` whenever any of them is refilled, but this only for a new problem.
        """
        return state

    @abstractmethod
    def advance(self, problem: Problem, state: S, trial: Evaluation) -> S:
        """Consume the evaluation at the query. The first is usable; later ones may not be."""

    def receive(self, problem: Problem, state: S, trial: Evaluation, failures: Array) -> S:
        """What engines call: `advance`, or `start_again` if the start cannot be used."""
        bad_start = ~state.progress.has_started & ~trial.is_usable(problem)
        again = self.start_again(problem, state, trial, failures)
        return select(bad_start, again, self.advance(problem, state, trial))

    def start_again(self, problem: Problem, state: S, trial: Evaluation, failures: Array) -> S:
        """Take in an unusable evaluation of the start, after `failures` others, and try nearby.

        Objectives are often singular just on a bound (x log x), or have no slope just at a round
        number (a norm at zero).
        """
        x = trial.x
        on_bound = (x <= problem.lower) | (x >= problem.upper)
        inward = jnp.where(problem.upper - x >= x - problem.lower, 1, -1).astype(x.dtype)
        distance = 0.01 * jnp.minimum(problem.magnitudes(x), problem.upper - problem.lower)
        moves = on_bound | jnp.isfinite(trial.value)
        nearby = jnp.where(moves, problem.clip(x + inward * distance), x)
        status = status_of(((failures > 0) | jnp.all(nearby == x), Status.NON_FINITE))
        return replace(state, progress=replace(state.progress, query=nearby, status=status))

    def is_closing(self, problem: Problem, state: S) -> Array:
        """Whether the end is so near that forward differences are too rough."""
        return state.progress.optimality <= problem.eps**0.25

    def resume(self, problem: Problem, state: S) -> S:
        """The state that starts over at the best point, to be told a better gradient there."""
        best = state.progress.best
        blank = replace(best, value=jnp.full_like(best.value, jnp.inf))
        fresh = self.start(problem, blank, self.details(problem, state))
        progress = replace(fresh.progress, iterations=state.progress.iterations)
        return replace(fresh, progress=progress)

    def multipliers(self, problem: Problem, state: S) -> Multipliers:
        """At the best point."""
        return problem.box_multipliers(state.progress.best.x, state.progress.best.grad)

    @abstractmethod
    def details(self, problem: Problem, state: S) -> Details:
        """What is particular to the method, for the user and for a warm start."""
