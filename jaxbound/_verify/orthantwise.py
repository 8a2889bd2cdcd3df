"""The wrapper that turns the kinks of an L1 term into bounds.

The method and the verifier see the smooth problem on one orthant. A variable at zero belongs to
both sides, so it can change sides without changing any value. A minimum on the orthant is one of
the whole objective if no such variable can go downhill on its other side.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation, Smooth
from jaxbound._core.l1_term import (
    can_switch_off,
    has_kink,
    orthant,
    sides_of,
    smooth_slope,
    start_for_sizes,
    with_l1_term,
)
from jaxbound._core.method import Details, Frame, Method, Wrapper, WrapperState
from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.records import first_true, record, select, when, when_in_place
from jaxbound._core.status import Status, status_of
from jaxbound._methods.limits import cancellation
from jaxbound._methods.stopping import NOISE_MARGIN
from jaxbound._verify.check import Stage
from jaxbound._verify.constants import UNSETTLED_POWER
from jaxbound._verify.criterion import misfit_noise, rounding_effect
from jaxbound._verify.verified import Verified, VerifiedState


@record
class Restart:
    """How the solve goes on from the minimum of an orthant.

    Attributes:
        is_due: Whether the query is the point to go on from.
        crossing: The variables that then change sides.
        value: The objective at the last restart.
        idle: How many in a row have failed to lower it.
    """

    is_due: Array
    crossing: Array
    value: Array
    idle: Array


@record
class OrthantState(WrapperState):
    """The method's state, and the side of zero that each variable keeps to."""

    sides: Array
    restart: Restart


@record
class Orthantwise(Wrapper):
    """Minimises the user's function plus Σ l1·|x|, with any method for gradients and bounds."""

    method: Method[Any]

    def start(self, problem: Problem, blank: Evaluation, warm: Details | None) -> OrthantState:
        blank = replace(blank, smooth=Smooth(blank.value, blank.grad))
        restart = Restart(
            jnp.bool_(False), jnp.zeros_like(blank.x, bool), blank.value, jnp.int32(0)
        )
        sized = replace(blank, x=self._for_sizes(problem, blank.x))
        inner = self.method.start(_whole_box(problem), sized, warm)
        inner = inner.with_progress(query=blank.x, best=blank)
        return OrthantState(inner, _first_sides(problem, blank.x), restart)

    def settle(self, problem: Problem, state: OrthantState) -> OrthantState:
        """The orthant of the start may not meet the rows, so a feasible point chooses the first."""
        whole = replace(_whole_box(problem), has_constant_hessian=False)
        inner = self.method.settle(whole, state.inner)
        return replace(state, inner=inner, sides=_first_sides(problem, inner.progress.query))

    def advance(self, problem: Problem, state: OrthantState, trial: Evaluation) -> OrthantState:
        return self.receive(problem, state, trial, jnp.int32(0))

    def receive(
        self, problem: Problem, state: OrthantState, trial: Evaluation, failures: Array
    ) -> OrthantState:
        state, trial = when_in_place(
            state.restart.is_due, lambda old: self._restarted(problem, *old), (state, trial)
        )
        state = self._facing_downhill(problem, state, with_l1_term(problem, trial, state.sides))
        trial = with_l1_term(problem, trial, state.sides)
        inner = self.method.receive(orthant(problem, state.sides), state.inner, trial, failures)
        state, progress = replace(state, inner=inner), inner.progress

        status = progress.status
        has_ended = (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))
        restart, query, status = when(
            has_ended & progress.has_started,
            lambda _: self._across_kinks(problem, state),
            (state.restart, progress.query, status),
        )
        return replace(state, restart=restart).with_progress(query=query, status=status)

    def is_closing(self, problem: Problem, state: OrthantState) -> Array:
        return self.method.is_closing(orthant(problem, state.sides), state.inner)

    def resume(self, problem: Problem, state: OrthantState) -> OrthantState:
        inner = self.method.resume(orthant(problem, state.sides), state.inner)
        return replace(state, inner=inner, restart=replace(state.restart, is_due=jnp.bool_(False)))

    def is_feasible(self, problem: Problem, state: OrthantState) -> Array:
        return self.method.is_feasible(orthant(problem, state.sides), state.inner)

    def multipliers(self, problem: Problem, state: OrthantState) -> Multipliers:
        found = self.method.multipliers(orthant(problem, state.sides), state.inner)
        is_off = has_kink(problem) & (state.progress.best.x == 0)
        return replace(
            found,
            active_bounds=jnp.where(is_off, 0, found.active_bounds),
            bounds=jnp.where(is_off, 0, found.bounds),
            switched_off=is_off,
        )

    def frame(self, problem: Problem, state: OrthantState) -> Frame | None:
        return self.method.frame(orthant(problem, state.sides), state.inner)

    def details(self, problem: Problem, state: OrthantState) -> Details:
        return self.method.details(orthant(problem, state.sides), state.inner)

    @property
    def _algorithm(self) -> Method[Any]:
        return self.method.method if isinstance(self.method, Verified) else self.method

    def _for_sizes(self, problem: Problem, x: Array) -> Array:
        """The point from which the method takes the variables' typical sizes.

        Steps that are too short grow only while no bound cuts them, and among many variables some
        kink always does. So a small start counts as one at zero, unless the method has a matrix to
        scale from it. One with rows finds its own sizes, and these are then the verifier's alone.
        """
        if self._algorithm.largest_size is not None and problem.rows is None:
            return x
        return start_for_sizes(problem, x)

    def _facing_downhill(
        self, problem: Problem, state: OrthantState, trial: Evaluation
    ) -> OrthantState:
        """Turn each variable that rests at zero to its lower side, as the method goes on.

        Its slope changes alike at the best point and at the trial, so no secant is spoilt.
        """
        progress, best = state.progress, state.progress.best
        assert problem.l1 is not None
        assert best.smooth is not None
        assert trial.smooth is not None
        is_first = ~progress.has_started & (state.restart.value == jnp.inf)
        rests = (trial.x == 0) & jnp.where(is_first, True, best.x == 0)
        rests &= has_kink(problem) & (is_first | self._may_turn(state.inner))
        is_lower = trial.value <= best.value + NOISE_MARGIN * jnp.where(is_first, 0, best.noise)
        slopes = jnp.where(is_lower | ~progress.has_started, trial.smooth.grad, best.smooth.grad)
        sides = jnp.where(rests & (state.sides * slopes > 0), -state.sides, state.sides)
        best = replace(best, grad=best.smooth.grad + problem.l1 * sides)
        return replace(state, sides=sides).with_progress(best=best)

    def _may_turn(self, inner: Any) -> Array:
        """Not while a point is under test, nor if the method keeps a list of its active bounds."""
        if not isinstance(self.method, Verified) or self._algorithm.takes_rows:
            return jnp.bool_(False)
        return inner.check.at(Stage.RESTING)

    def _across_kinks(self, problem: Problem, state: OrthantState) -> tuple[Restart, Array, Array]:
        """At an ending: the restart, its query and the status, which stands if none is due."""
        progress, best, last = state.progress, state.progress.best, state.restart
        assert problem.l1 is not None
        assert best.smooth is not None
        has_gained = best.value < last.value
        slope = smooth_slope(problem, best, self.multipliers(problem, state))
        excess = state.sides * slope - problem.l1
        # A level side may curve downwards, but is tried only once.
        terms, is_off = jnp.abs(best.smooth.grad) + problem.l1, has_kink(problem) & (best.x == 0)
        crossing = is_off & jnp.where(has_gained, excess >= 0, excess > cancellation(terms) * terms)
        # Where limits are dependent, variables that all cross at once can do so in a cycle.
        crossing = jnp.where(has_gained, crossing, first_true(crossing))
        arriving = has_gained & _is_all_but_zero(problem, state)

        idle = jnp.where(has_gained, 0, last.idle + 1)
        is_open = jnp.any(crossing | arriving)
        if problem.rows is not None:
            # At a vertex the verifier can do without multipliers, but the other sides need them.
            imbalance = jnp.abs(slope) - problem.l1
            is_open |= jnp.any(is_off & (imbalance > problem.eps**UNSETTLED_POWER * terms))
        is_due = is_open & (idle <= problem.size)
        status = status_of(
            (is_due, Status.RUNNING), (is_open, Status.STALLED), otherwise=progress.status
        )
        restart = Restart(is_due, crossing, jnp.minimum(best.value, last.value), idle)
        return restart, jnp.where(arriving, 0, best.x), status

    def _restarted(
        self, problem: Problem, state: OrthantState, trial: Evaluation
    ) -> tuple[OrthantState, Evaluation]:
        """Also returns the evaluation to go on from, without the term."""
        best, whole = state.progress.best, with_l1_term(problem, trial, state.sides)
        assert best.smooth is not None
        is_no_higher = whole.value <= best.value + _noise(problem, state)
        is_no_higher &= whole.is_usable(orthant(problem, state.sides))
        before = replace(best, value=best.smooth.value, grad=best.smooth.grad, smooth=None)
        sides = jnp.where(state.restart.crossing, -state.sides, state.sides)
        resumed = self.resume(problem, replace(state, sides=sides))
        return resumed, select(is_no_higher, trial, before)


def _whole_box(problem: Problem) -> Problem:
    return replace(problem, has_bounds=True, l1=None)


def _first_sides(problem: Problem, x: Array) -> Array:
    """At a kink either will do, until the first gradient is known."""
    sides = sides_of(problem, x)
    return jnp.where(has_kink(problem) & (sides == 0), 1, sides)


def _noise(problem: Problem, state: OrthantState) -> Array:
    """The largest change in the value that may be none, as far as a check has shown it."""
    best = state.progress.best
    if not isinstance(state.inner, VerifiedState):
        return NOISE_MARGIN * best.noise
    model = state.inner.check.model
    rounding = rounding_effect(problem, model.diagonal, best.x)
    return NOISE_MARGIN * (best.noise + model.findings.noise) + misfit_noise(best.value, rounding)


def _is_all_but_zero(problem: Problem, state: OrthantState) -> Array:
    """The variables to try at zero, after a check.

    It may find the rest of the way to a bound negligible, or stall because that cuts every step
    short. But a variable that is switched off must be exactly zero, and there is more beyond it.
    """
    best, sizes = state.progress.best, jnp.abs(state.progress.best.x)
    if not isinstance(state.inner, VerifiedState):
        return jnp.zeros_like(sizes, bool)
    inwards = best.grad * best.x
    bending = state.inner.check.model.diagonal * sizes**2
    is_unseen = jnp.abs(inwards) + bending <= _noise(problem, state)
    if problem.rows is None:
        has_stalled = state.progress.status == int(Status.STALLED)
        is_unsettled = has_stalled | (inwards > 0) | (-inwards > bending)
        is_wanted = (inwards > bending) | (is_unseen & is_unsettled)
    else:  # Only what the rows' rounding has left can go without leaving them.
        is_wanted = is_unseen & (sizes <= cancellation(sizes) * jnp.max(sizes))
    return (sizes > 0) & can_switch_off(problem) & is_wanted
