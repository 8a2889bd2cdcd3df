"""The protocol between a method and the engines that run it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.feasible_set import FeasibleSet
from jaxbound._core.layout import Layout
from jaxbound._core.preconditioner import Preconditioner
from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.records import record, select
from jaxbound._core.status import Status, status_of

Details = dict[str, Array]


@record
class Progress:
    """The part of a method's state that engines read.

    Attributes:
        query: The point to evaluate next. Always in the box.
        best: The lowest point so far, or with nonlinear rows the present iterate. Its value is
            infinite until the first evaluation.
        multipliers: Those of the `Request` for the query.
    """

    query: Array
    best: Evaluation
    status: Array
    iterations: Array
    optimality: Array
    multipliers: Array | None = None

    @staticmethod
    def before_start(blank: Evaluation) -> "Progress":
        rows, multipliers = blank.nonlinear, None
        if rows is not None and rows.hessian is not None:
            multipliers = jnp.zeros_like(rows.values)
        return Progress(blank.x, blank, status_of(), jnp.int32(0), blank.value, multipliers)

    @property
    def has_started(self) -> Array:
        return self.best.value < jnp.inf


@record
class State:
    """The base of each method's state."""

    progress: Progress

    def with_progress(self, **changes: Any) -> Self:
        return replace(self, progress=replace(self.progress, **changes))


class Curvature(NamedTuple):
    """What the verifier has measured in the free subspace.

    Attributes:
        scales: The square roots of the inverse Hessian's diagonal, or zero where they are unknown.
        factor: Z, with Z Zᵀ that inverse, unless the problem is too large for it. The column of a
            direction that is held, flat or unmeasured is zero.
        root: U, with UᵀU the Hessian among the variables that were measured, if the model has it.
    """

    scales: Array
    factor: Array | None
    root: Array | None = None


@record
class Frame:
    """Directions in which the optimality conditions at a solution are all but solved.

    Attributes:
        directions: One in each row. None moves a variable off its bound.
        is_free: Those along the active rows. They have unit curvature, and are conjugate.
        rows: For each of the others, the active row that it alone changes, by 1; or −1.
        is_whole: Whether they account for every free variable and every active row.
    """

    directions: Array
    is_free: Array
    rows: Array
    is_whole: Array


S = TypeVar("S", bound=State)


class Method(ABC, Generic[S]):
    """A pure state machine that never calls the objective. Its members are not public API.

        state = method.start(problem, blank, None)
        while state.progress.status == RUNNING:
            state = method.advance(problem, state, evaluate(state.progress.query))

    A method is a pytree whose numeric options are leaves, so new values compile nothing.
    Budgets, counts, history and callbacks are the engine's business. Unless it `has_own_tests`,
    its `CONVERGED` means only "I have arrived", and its `STALLED` "I cannot go on": the verifier
    then takes over.
    """

    name: ClassVar[str]
    needs: ClassVar[Needs]
    takes_bounds: ClassVar[bool] = True
    takes_rows: ClassVar[bool] = False
    takes_nonlinear_rows: ClassVar[bool] = False
    # The most variables that the method's dense matrices can hold.
    largest_size: ClassVar[int | None] = None

    @property
    def has_own_tests(self) -> bool:
        """Whether the user chose the tests of the method's manual in place of the verifier."""
        return False

    @property
    def wants_hessian(self) -> bool:
        """Whether its evaluations should bring second derivatives, where autodiff has them."""
        return False

    @property
    def traced_preconditioner(self) -> Preconditioner | None:
        """The user's, for the verifier and the derivative."""
        return None

    @property
    def settles(self) -> bool:
        return type(self).settle is not Method.settle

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

    def in_company(self) -> Self:
        """The same method for the lanes of a kernel, where it may wait before rare work."""
        return self

    def is_waiting(self, state: S) -> Array | bool:
        """If so, it ignores the next evaluation, which does not count."""
        return False

    def start_again(self, problem: Problem, state: S, trial: Evaluation, failures: Array) -> S:
        """Take in an unusable evaluation of the start, after `failures` others, and try nearby.

        Objectives are often singular just on a bound (x log x), or have no slope just at a round
        number (a norm at zero).
        """
        x = trial.x
        inward = jnp.where(problem.upper - x >= x - problem.lower, 1, -1).astype(x.dtype)
        distance = 0.01 * jnp.minimum(problem.magnitudes(x), problem.upper - problem.lower)
        moves = problem.is_on_bound(x) | jnp.isfinite(trial.value)
        nearby = jnp.where(moves, problem.clip(x + inward * distance), x)
        status = status_of(((failures > 0) | jnp.all(nearby == x), Status.NON_FINITE))
        return state.with_progress(query=nearby, status=status)

    def is_closing(self, problem: Problem, state: S) -> Array:
        """Whether the end is so near that forward differences are too rough."""
        return state.progress.optimality <= problem.eps**0.25

    def resume(self, problem: Problem, state: S) -> S:
        """The state that starts again at the best point, and waits for the evaluation there."""
        best = state.progress.best
        blank = replace(best, value=jnp.full_like(best.value, jnp.inf))
        fresh = self.start(problem, blank, self.details(problem, state))
        return fresh.with_progress(iterations=state.progress.iterations)

    def scales(self, problem: Problem, state: S) -> Array:
        """Each variable's curvature to the power −½, or zero where the method does not know it."""
        return jnp.zeros_like(state.progress.query)

    def with_curvature(self, problem: Problem, state: S, measured: Curvature) -> S:
        """Take in what the verifier measured, before it resumes or for its `details`."""
        return state

    def feasible_set(self, problem: Problem, state: S) -> FeasibleSet:
        return FeasibleSet(problem)

    def is_feasible(self, problem: Problem, state: S) -> Array:
        """Whether the best point is. Only then is it checked."""
        return jnp.bool_(True)

    def first_review(self, problem: Problem, state: S) -> Array | int:
        """After how many iterations a measured Hessian is worth its cost, unasked."""
        return max(512, 8 * problem.size)

    def multipliers(self, problem: Problem, state: S) -> Multipliers:
        """At the best point."""
        return problem.box_multipliers(state.progress.best.x, state.progress.best.grad)

    def frame(self, problem: Problem, state: S) -> Frame | None:
        """At the best point, if the method has one from exact second derivatives."""
        return None

    @abstractmethod
    def details(self, problem: Problem, state: S) -> Details:
        """What is particular to the method, for the user and for a warm start."""


@record
class WrapperState:
    """The state of a `Wrapper`, which shares the progress of the method inside it."""

    inner: Any

    @property
    def progress(self) -> Progress:
        return self.inner.progress

    def with_progress(self, **changes: Any) -> Self:
        return replace(self, inner=self.inner.with_progress(**changes))


class Wrapper(Method[Any]):
    """A method that runs another, and needs what that needs."""

    method: Method[Any]

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.method.name

    @property
    def needs(self) -> Needs:  # type: ignore[override]
        return self.method.needs

    @property
    def wants_hessian(self) -> bool:
        return self.method.wants_hessian

    @property
    def traced_preconditioner(self) -> Preconditioner | None:
        return self.method.traced_preconditioner

    @property
    def settles(self) -> bool:
        return self.method.settles

    def is_valid(self) -> Array:
        return self.method.is_valid()

    def default_max_evals(self, size: int) -> int:
        return self.method.default_max_evals(size)
