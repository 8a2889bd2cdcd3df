"""The search for one end of a profile-likelihood interval, as a method round another.

In each round the quantity is held at some distance from its estimate, and the inner method
minimises over the rest. The end is where that minimum has risen by a given amount. Being a state
machine like any other, the whole search runs in one lane of a kernel.
"""

from dataclasses import replace
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.method import Details, Method, Progress
from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.records import first_of, record, when
from jaxbound._core.status import Status, is_running, status_of
from jaxbound._fitting.holds import Hold
from jaxbound._linalg.products import dot
from jaxbound._methods.stopping import NOISE_MARGIN

# The share of the rise to which each round is solved, and of its distance to which an end is found.
ACCURACY = 1e-4
# A step of Newton's method that is this short has an error of its square, so it needs no round.
_LAST_STEP = ACCURACY**0.5
# With no point known to be outside, the distance grows by at most this factor, which then doubles.
_GROWTH = 4
# A start far from the profile can mislead a round. After so many inside, it is tried again.
_DOUBTS = 3
_MOST_ROUNDS = 100
# A round that is below half the rise after so many evaluations need not be finished.
_PATIENCE = 20
# A start goes at most this share of the way to a bound, where models are often singular.
_BOLDEST = 0.9


class Ending(IntEnum):
    """How a search ended."""

    UNKNOWN = 0
    CROSSING = 1
    BOUND = 2  # The rise is not reached before the bound, which may be infinite.
    EDGE = 3  # The cost jumps, or has no value beyond.


@record
class Search:
    """Distances are from the estimate, towards the end.

    Attributes:
        distance: That of the present round.
        inside: The farthest at which the cost is known to have risen too little.
        outside: The nearest at which it has risen too much, or has no value.
        is_wall: Whether it has no value there.
        anchor: A point of the profile, at the distance `anchored`, with the tangent `direction`.
        last_step: The logarithm of the last change of distance.
        doubts: The rounds since `outside` was tried.
        trips: The evaluations in this round.
    """

    distance: Array
    inside: Array
    outside: Array
    is_wall: Array
    anchor: Array
    anchored: Array
    direction: Array
    growth: Array
    last_step: Array
    doubts: Array
    rounds: Array
    trips: Array
    ending: Array
    end: Array


@record
class ProfileState:
    """The inner method ends again and again, so the engine is shown another `status`."""

    inner: Any
    search: Search
    status: Array

    @property
    def progress(self) -> Progress:
        return replace(self.inner.progress, status=self.status)

    def with_progress(self, status: Array) -> Self:
        return replace(self, status=status)


class _Round(NamedTuple):
    """What a round found: the profile's rise, that rise's slope in the distance, and its error."""

    best: Evaluation
    rise: Array
    slope: Array
    noise: Array
    free: Array


@record
class Profile(Method[Any]):
    """It starts from the fit's solution.

    Attributes:
        side: −1 for the lower end, and 1 for the upper.
        least: The cost of the fit.
        step: The distance of the first round.
        tangent: How the variables are expected to move with the quantity.
    """

    name: ClassVar[str] = "profile"

    inner: Method[Any]
    side: Array
    least: Array
    rise: Array
    hold: Hold
    step: Array
    tangent: Array

    @property
    def needs(self) -> Needs:  # type: ignore[override]
        return self.inner.needs

    @property
    def settles(self) -> bool:
        return self.inner.settles

    def default_max_evals(self, size: int) -> int:
        return self.inner.default_max_evals(size)

    def start(self, problem: Problem, blank: Evaluation, warm: Details | None) -> ProfileState:
        zero, count = jnp.zeros_like(blank.value), jnp.int32(0)
        has_room = self._room > 0
        search = Search(
            distance=jnp.minimum(self.step, self._room),
            inside=zero,
            outside=zero + jnp.inf,
            is_wall=jnp.bool_(False),
            anchor=blank.x,
            anchored=zero,
            direction=self.side * self.tangent,
            growth=zero + _GROWTH,
            last_step=zero + jnp.inf,
            doubts=count,
            rounds=count,
            trips=count,
            ending=jnp.where(has_room, jnp.int32(Ending.UNKNOWN), jnp.int32(Ending.BOUND)),
            end=self.hold.estimate,
        )
        inner = self._begin_round(problem, search, blank, warm)
        return ProfileState(inner, search, status_of((~has_room, Status.STOPPED)))

    def settle(self, problem: Problem, state: ProfileState) -> ProfileState:
        inner = self.inner.settle(self._held(problem, state.search), state.inner)
        # With no feasible point the round is over, but the trip must still evaluate one.
        query = jnp.where(
            is_running(inner.progress.status), inner.progress.query, state.search.anchor
        )
        return replace(state, inner=inner.with_progress(query=query))

    def advance(self, problem: Problem, state: ProfileState, trial: Evaluation) -> ProfileState:
        return self.receive(problem, state, trial, jnp.int32(0))

    def receive(
        self, problem: Problem, state: ProfileState, trial: Evaluation, failures: Array
    ) -> ProfileState:
        search = state.search
        trial = self.hold.adjusted(trial, self._target(search.distance))

        def receive(inner: Any) -> Any:
            return self.inner.receive(self._held(problem, search), inner, trial, search.trips)

        is_open = is_running(state.inner.progress.status)
        inner = when(is_open, receive, state.inner) if self.settles else receive(state.inner)
        state = replace(state, inner=inner, search=replace(search, trips=search.trips + 1))
        is_far_inside = inner.progress.best.value - self.least < self.rise / 2
        is_over = ~is_running(inner.progress.status) | (is_far_inside & (search.trips >= _PATIENCE))
        return when(is_over, lambda state: self._next_round(problem, state), state)

    def resume(self, problem: Problem, state: ProfileState) -> ProfileState:
        """Engines resume to sharpen forward differences, and this takes none."""
        return state

    def multipliers(self, problem: Problem, state: ProfileState) -> Multipliers:
        """Nothing reads them, so they take no room."""
        return Multipliers(*[state.search.anchor[:0]] * 4)

    def details(self, problem: Problem, state: ProfileState) -> Details:
        search = state.search
        target = self._target(search.distance)
        return {
            "ending": search.ending,
            "end": search.end,
            "target": target,
            "point": search.anchor,
        }

    @property
    def _limit(self) -> Array:
        return jnp.where(self.side > 0, self.hold.upper, self.hold.lower)

    @property
    def _room(self) -> Array:
        return self.side * (self._limit - self.hold.estimate)

    def _target(self, distance: Array) -> Array:
        target = self.hold.estimate + self.side * distance
        return jnp.where(
            distance >= self._room, self._limit, jnp.clip(target, self.hold.lower, self.hold.upper)
        )

    def _held(self, problem: Problem, search: Search) -> Problem:
        return self.hold.restricted(problem, self._target(search.distance))

    def _begin_round(
        self, problem: Problem, search: Search, like: Evaluation, warm: Details | None
    ) -> Any:
        anchor, held = search.anchor, self._held(problem, search)
        move = search.direction * (search.distance - search.anchored)
        move = jnp.clip(
            move, *(_BOLDEST * (bound - anchor) for bound in (problem.lower, problem.upper))
        )
        blank = replace(like, x=held.clip(anchor + move), value=jnp.full_like(like.value, jnp.inf))
        return self.inner.start(held, blank, warm)

    def _next_round(self, problem: Problem, state: ProfileState) -> ProfileState:
        held = self._held(problem, state.search)
        found = self._measure(held, state)
        search = self._step(problem, self._follow(state.search, found), found)
        inner = self._begin_round(
            problem, search, found.best, self.inner.details(held, state.inner)
        )
        is_done = (search.ending != int(Ending.UNKNOWN)) | (search.rounds >= _MOST_ROUNDS)
        state = ProfileState(inner, search, status_of((is_done, Status.STOPPED)))
        return (
            when(~is_done, lambda state: self.settle(problem, state), state)
            if self.settles
            else state
        )

    def _measure(self, held: Problem, state: ProfileState) -> _Round:
        best, search = state.inner.progress.best, state.search
        multipliers = self.inner.multipliers(held, state.inner)
        grad = (
            best.grad if held.rows is None else best.grad + dot(multipliers.rows, held.rows.matrix)
        )
        free = self.hold.moving(multipliers.active_bounds == 0)
        # Along the profile's tangent, what the round has left undone counts only to second order.
        slope = jnp.sum(jnp.where(free, grad * search.direction, 0))
        slope += self.side * self.hold.pull(best, self._target(search.distance))
        noise = jnp.fmax(NOISE_MARGIN * best.noise, ACCURACY * self.rise)
        return _Round(
            best, best.value - self.least, slope, jnp.where(best.value < jnp.inf, noise, 0), free
        )

    def _follow(self, search: Search, found: _Round) -> Search:
        """Narrow the bracket, and move the anchor unless the point may have left the profile."""
        distance, is_inside = search.distance, found.rise <= self.rise
        is_near, moved = found.rise <= 2 * self.rise, distance - search.anchored
        # A short secant would be mostly the rounds' own error.
        has_secant = is_near & (jnp.abs(moved) > distance / 10)
        secant = (found.best.x - search.anchor) / jnp.where(has_secant, moved, 1)
        outside = jnp.where(distance >= search.outside, jnp.inf, search.outside)
        return replace(
            search,
            inside=jnp.where(is_inside, distance, search.inside),
            outside=jnp.where(is_inside, outside, distance),
            is_wall=jnp.where(is_inside, search.is_wall, found.rise == jnp.inf),
            anchor=jnp.where(is_near, found.best.x, search.anchor),
            anchored=jnp.where(is_near, distance, search.anchored),
            direction=jnp.where(has_secant, jnp.where(found.free, secant, 0), search.direction),
            doubts=jnp.where(is_inside, search.doubts + 1, 0),
            rounds=search.rounds + 1,
            trips=jnp.zeros_like(search.trips),
        )

    def _step(self, problem: Problem, search: Search, found: _Round) -> Search:
        """Newton's method on the logarithms, which is exact whether the rise is linear or square."""
        distance, inside, outside = search.distance, search.inside, search.outside
        power = distance * found.slope / found.rise
        is_rising = (found.rise > found.noise) & (power > 0) & (power < jnp.inf)
        shortfall = jnp.log(self.rise / found.rise)
        step = jnp.where(is_rising, shortfall / power, jnp.inf)
        newton, is_bracketed = distance * jnp.exp(step), outside < jnp.inf

        farther = jnp.minimum(jnp.minimum(newton, search.growth * distance), self._room)
        is_sound = (inside < newton) & (newton < outside) & (2 * abs(step) <= abs(search.last_step))
        middle = jnp.where(
            inside > 0, jnp.sqrt(inside) * jnp.sqrt(outside), outside / search.growth
        )
        is_narrow = outside - inside <= self._resolution(problem, inside)
        is_doubted = (search.doubts >= _DOUBTS) | (is_narrow & (search.doubts > 0))
        following = first_of(
            (~is_bracketed, farther), (is_sound, newton), (is_doubted, outside), otherwise=middle
        )

        is_close = (
            (abs(step) <= _LAST_STEP) & (abs(shortfall) <= 2 * _LAST_STEP) & (newton < self._room)
        )
        is_level = (abs(found.rise - self.rise) <= found.noise) & (distance < self._room)
        # Beyond this, rounding the variables would itself raise the cost.
        reach = jnp.maximum(self.step, abs(self.hold.estimate)) / problem.eps**0.5
        is_unreached = (inside >= self._room) | (~is_bracketed & (inside > reach) & ~(power > 0.5))
        is_edge = is_narrow & ~is_doubted
        cases = (
            (is_unreached | (is_edge & search.is_wall & (outside >= self._room)), Ending.BOUND),
            (is_close | is_level, Ending.CROSSING),
            (is_edge, Ending.EDGE),
        )
        ending = first_of(
            *((case, jnp.int32(code)) for case, code in cases), otherwise=search.ending
        )
        end = first_of((is_close, newton), (is_level, distance), otherwise=inside)
        is_slow = jnp.where(
            is_bracketed, ~is_sound & (inside == 0), newton > search.growth * distance
        )
        return replace(
            search,
            distance=jnp.where(ending == int(Ending.UNKNOWN), following, end),
            growth=jnp.where(is_slow, 2 * search.growth, search.growth),
            last_step=jnp.where(is_bracketed, jnp.log(following / distance), jnp.inf),
            ending=ending,
            end=self.hold.reached(
                found.best, found.free, search.direction * (end - distance), self._target(end)
            ),
        )

    def _resolution(self, problem: Problem, distance: Array) -> Array:
        size = jnp.maximum(abs(self.hold.estimate), self.step)
        return jnp.maximum(ACCURACY * distance, 4 * problem.eps * size)
