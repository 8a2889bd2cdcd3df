"""The search for one end of a profile-likelihood interval, as a method round another.

In each round the quantity is held at some target, and the inner method minimises over the rest.
Being a state machine like any other, the whole search runs in one lane of a kernel.
"""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.method import Details, Method, Progress, Wrapper
from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.records import record, when
from jaxbound._core.status import Status, is_running, status_of
from jaxbound._fitting.bracket import ACCURACY, Bracket, Ending, Height, Line
from jaxbound._fitting.holds import Hold
from jaxbound._linalg.products import dot
from jaxbound._methods.stopping import NOISE_MARGIN

# A round is looked at after so many evaluations, and a few more for each variable.
_PATIENCE, _PATIENCE_EACH = 16, 4
# One that is off the rows at this look, or at a later one, counts as having no feasible point.
_LAST_LOOK = 8
# A start goes at most this share of the way to a bound, where models are often singular.
_BOLDEST = 0.9


class Launch(NamedTuple):
    """How a search begins.

    Attributes:
        step: That of `Line`, as is `size`.
        tangent: How the variables are expected to move with the quantity.
        begins: The quantity at the start.
        is_trial: Whether to give up if the first round is outside.
    """

    step: Array
    size: Array
    tangent: Array
    begins: Array
    is_trial: Array


@record
class Anchor:
    """A point of the profile, at a position, with its tangent. Each round starts from there."""

    point: Array
    position: Array
    direction: Array


@record
class ProfileState:
    """The inner method ends again and again, so the engine is shown another `status`.

    Attributes:
        trips: The evaluations in this round.
        earlier: Its value when it was last looked at, and was feasible.
        end: The quantity at the end, once that is found.
    """

    inner: Any
    bracket: Bracket
    anchor: Anchor
    trips: Array
    earlier: Array
    end: Array
    status: Array

    @property
    def progress(self) -> Progress:
        return replace(self.inner.progress, status=self.status)

    def with_progress(self, status: Array) -> Self:
        return replace(self, status=status)


@record
class Profile(Wrapper):
    """It starts from a point inside the confidence region.

    Attributes:
        side: −1 for the lower end, and 1 for the upper.
        least: The cost of the fit.
        rise: How much higher it is at the end.
    """

    name: ClassVar[str] = "profile"

    method: Method[Any]
    side: Array
    least: Array
    rise: Array
    hold: Hold
    launch: Launch

    def start(self, problem: Problem, blank: Evaluation, warm: Details | None) -> ProfileState:
        anchor = Anchor(blank.x, self.side * self.launch.begins, self.side * self.launch.tangent)
        return self._begin(
            problem, Bracket.start(self._line), anchor, self.hold.estimate, blank, warm
        )

    def settle(self, problem: Problem, state: ProfileState) -> ProfileState:
        inner = self.method.settle(self._held(problem, state.bracket), state.inner)
        # With no feasible point the round is over, but the trip must still evaluate one.
        is_open = is_running(inner.progress.status)
        query = jnp.where(is_open, inner.progress.query, state.anchor.point)
        return replace(state, inner=inner.with_progress(query=query))

    def advance(self, problem: Problem, state: ProfileState, trial: Evaluation) -> ProfileState:
        return self.receive(problem, state, trial, jnp.int32(0))

    def receive(
        self, problem: Problem, state: ProfileState, trial: Evaluation, failures: Array
    ) -> ProfileState:
        trial = self.hold.adjusted(trial, self.side * state.bracket.position)

        def receive(inner: Any) -> Any:
            return self.method.receive(
                self._held(problem, state.bracket), inner, trial, state.trips
            )

        is_open = is_running(state.inner.progress.status)
        inner = when(is_open, receive, state.inner) if self.settles else receive(state.inner)
        # A round may follow an asymptote for ever, long after its value is known well enough.
        value, trips = self._best(problem, inner).value, state.trips + 1
        patience, has_value = _PATIENCE + _PATIENCE_EACH * problem.size, value < jnp.inf
        is_due = trips % patience == 0
        is_known = (value - self.least < self.rise / 2) | (
            abs(state.earlier - value) <= ACCURACY * self.rise
        )
        is_known |= ~has_value & (trips >= _LAST_LOOK * patience)
        earlier = jnp.where(is_due & has_value, value, state.earlier)
        is_over = ~is_running(inner.progress.status) | (is_due & is_known)
        state = replace(state, inner=inner, trips=trips, earlier=earlier)
        return when(is_over, partial(self._next_round, problem), state)

    def resume(self, problem: Problem, state: ProfileState) -> ProfileState:
        """Engines resume to sharpen forward differences, and this takes none."""
        return state

    def multipliers(self, problem: Problem, state: ProfileState) -> Multipliers:
        """Nothing reads them, so they take no room."""
        return Multipliers(*[state.anchor.point[:0]] * 4)

    def details(self, problem: Problem, state: ProfileState) -> Details:
        return {
            "ending": state.bracket.ending,
            "end": state.end,
            "target": self.side * state.bracket.position,
            "point": state.anchor.point,
        }

    @property
    def _line(self) -> Line:
        limit = jnp.where(self.side > 0, self.hold.upper, -self.hold.lower)
        return Line(self.side * self.hold.estimate, limit, self.launch.step, self.launch.size)

    def _held(self, problem: Problem, bracket: Bracket) -> Problem:
        return self.hold.restricted(problem, self.side * bracket.position)

    def _best(self, problem: Problem, inner: Any) -> Evaluation:
        """That of a round. A point off the rows says nothing of the profile, so it has no value."""
        best = inner.progress.best
        if problem.rows is None:
            return best
        is_feasible = self.method.is_feasible(problem, inner)
        return replace(best, value=jnp.where(is_feasible, best.value, jnp.inf))

    def _begin(
        self,
        problem: Problem,
        bracket: Bracket,
        anchor: Anchor,
        end: Array,
        like: Evaluation,
        warm: Details | None,
    ) -> ProfileState:
        """The round at the bracket's position, unless that has ended."""
        held, unknown = self._held(problem, bracket), jnp.full_like(like.value, jnp.inf)
        most = (_BOLDEST * (bound - anchor.point) for bound in (problem.lower, problem.upper))
        move = jnp.clip(anchor.direction * (bracket.position - anchor.position), *most)
        inner = self.method.start(
            held, replace(like, x=held.clip(anchor.point + move), value=unknown), warm
        )
        gives_up = (
            self.launch.is_trial
            & (bracket.outside < jnp.inf)
            & (bracket.inside == self._line.origin)
        )
        status = status_of((bracket.has_ended | gives_up, Status.STOPPED))
        return ProfileState(inner, bracket, anchor, jnp.int32(0), unknown, end, status)

    def _next_round(self, problem: Problem, state: ProfileState) -> ProfileState:
        held, position = self._held(problem, state.bracket), state.bracket.position
        best, anchor = self._best(held, state.inner), state.anchor
        multipliers = self.method.multipliers(held, state.inner)
        moving = self.hold.moving(multipliers.active_bounds == 0)
        grad = best.grad
        if held.rows is not None:
            grad += dot(multipliers.rows, best.row_normals(held.rows))
        # Along the profile's tangent, what the round has left undone counts only to second order.
        slope = jnp.sum(jnp.where(moving, grad * anchor.direction, 0))
        slope += self.side * self.hold.pull(best, self.side * position)
        noise = jnp.where(best.value < jnp.inf, NOISE_MARGIN * best.noise / self.rise, 0)
        height = Height(
            (best.value - self.least) / self.rise, slope / self.rise, jnp.fmax(noise, ACCURACY)
        )
        bracket = state.bracket.advance(self._line, height)
        rest = anchor.direction * (bracket.position - position)
        end = self.hold.reached(best, moving, rest, self.side * bracket.position)

        # Outside, the variables may have run off to where no later round would find its way back.
        follows = (height.rise <= 1) | (bracket.ending == int(Ending.CROSSING))
        moved = position - anchor.position
        # A short secant would be mostly the rounds' own error.
        has_secant = follows & (abs(moved) > (position - self._line.origin) / 10)
        secant = jnp.where(moving, (best.x - anchor.point) / moved, 0)
        anchor = Anchor(
            jnp.where(follows, best.x, anchor.point),
            jnp.where(follows, position, anchor.position),
            jnp.where(has_secant, secant, anchor.direction),
        )
        state = self._begin(
            problem, bracket, anchor, end, best, self.method.details(held, state.inner)
        )
        return (
            when(is_running(state.status), partial(self.settle, problem), state)
            if self.settles
            else state
        )
