"""A solve from two starts in turn, as a method round a verified one."""

from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.method import Details, Method, Wrapper, WrapperState
from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.records import record, when
from jaxbound._core.status import STALL_CAUSE, Cause, Status, is_running
from jaxbound._linalg.products import dot
from jaxbound._methods.stopping import NOISE_MARGIN

# The second start is given up after so many evaluations for each variable, unless it is ahead.
_PATIENCE = 25
_RANK_BEFORE_PLATEAU = "rank_before_plateau"


class _Round(IntEnum):
    FIRST = 0
    SECOND = 1
    LAST = 2


@record
class SecondStartState(WrapperState):
    """The inner method's, and where its first round ended.

    Attributes:
        trips: The evaluations in this round.
    """

    round: Array
    trips: Array
    first_x: Array
    first_value: Array
    first_grad: Array


@record
class SecondStart(Wrapper):
    """It tries `start` too if that `is_wanted`, or the first has no value, and keeps the lower."""

    name: ClassVar[str] = "second start"

    method: Method[Any]
    start_x: Array
    is_wanted: Array

    def start(self, problem: Problem, blank: Evaluation, warm: Details | None) -> SecondStartState:
        inner, first = self.method.start(problem, blank, warm), jnp.int32(_Round.FIRST)
        if warm is not None:
            inner = replace(inner, best_rank=warm[_RANK_BEFORE_PLATEAU])
        return SecondStartState(inner, first, jnp.int32(0), blank.x, blank.value, blank.grad)

    def settle(self, problem: Problem, state: SecondStartState) -> SecondStartState:
        return replace(state, inner=self.method.settle(problem, state.inner))

    def advance(
        self, problem: Problem, state: SecondStartState, trial: Evaluation
    ) -> SecondStartState:
        return self.receive(problem, state, trial, state.trips)

    def receive(
        self, problem: Problem, state: SecondStartState, trial: Evaluation, failures: Array
    ) -> SecondStartState:
        inner = self.method.receive(problem, state.inner, trial, state.trips)
        state = replace(state, inner=inner, trips=state.trips + 1)
        best, status = inner.progress.best, inner.progress.status
        has_ended = ~is_running(status)
        goes_on = (state.round == int(_Round.FIRST)) & has_ended
        goes_on &= self.is_wanted | (status == int(Status.NON_FINITE))
        is_ahead = best.value < state.first_value - NOISE_MARGIN * best.noise
        goes_back = (state.round == int(_Round.SECOND)) & (state.first_value < jnp.inf)
        # On one parabola with the first minimum, as in a linear fit, it could only find that again.
        step = best.x - state.first_x
        rise = best.value - state.first_value
        misfit = rise - dot(jnp.where(step == 0, 0, best.grad + state.first_grad), step) / 2
        is_futile = (state.trips == 1) & (jnp.abs(misfit) <= problem.eps**0.5 * rise)
        is_futile |= has_ended | (state.trips >= _PATIENCE * problem.size)
        goes_back &= ~is_ahead & is_futile
        return when(goes_on | goes_back, partial(self._next_round, problem), state)

    def multipliers(self, problem: Problem, state: SecondStartState) -> Multipliers:
        return self.method.multipliers(problem, state.inner)

    def details(self, problem: Problem, state: SecondStartState) -> Details:
        details = self.method.details(problem, state.inner)
        # A solve that starts on a plateau would not see that it has lost rank there.
        is_plateau = details[STALL_CAUSE] == int(Cause.PLATEAU)
        return details | {_RANK_BEFORE_PLATEAU: jnp.where(is_plateau, state.inner.best_rank, 0)}

    def _next_round(self, problem: Problem, state: SecondStartState) -> SecondStartState:
        best, is_first = state.progress.best, state.round == int(_Round.FIRST)
        x = jnp.where(is_first, problem.clip(self.start_x), state.first_x)
        blank = replace(best, x=x, value=jnp.full_like(best.value, jnp.inf))
        inner = self.method.settle(problem, self.method.start(problem, blank, None))
        inner = replace(inner, best_rank=state.inner.best_rank)
        return SecondStartState(inner, state.round + 1, jnp.int32(0), best.x, best.value, best.grad)
