"""The primal method, which goes downhill from any step, whatever the curvature.

While rows are violated it lowers the sum of their violations, which shows whether they are
consistent. An *elastic* programme has that sum as a term of its objective. At most one direction
without positive curvature moves at a time, until a limit stops it (inertia control; Gill, Murray,
Saunders and Wright 1991), so all variables must be bounded.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.records import first_of, record, select, when
from jaxbound._linalg.products import dot
from jaxbound._methods.limits import Gaps, cancellation
from jaxbound._methods.quadratic.basis import FREE, Basis, argmax, entry, is_at
from jaxbound._methods.quadratic.programme import Programme


@record
class Walk:
    """The state of the primal method.

    Attributes:
        outside: The side on which each limit is violated, or 0.
        ignored: Limits that have proved to depend on the active ones.
        slopes: The objective's, along each direction.
        errors: Their rounding errors.
        is_settled: Whether the last step reached the minimum along the free directions.
        standstill: How many steps in a row have had no length.
    """

    basis: Basis
    step: Array
    travel: Array
    outside: Array
    ignored: Array
    slopes: Array
    errors: Array
    is_settled: Array
    standstill: Array
    pivots: Array


class _Choice(NamedTuple):
    """The way down from a `Walk`.

    Attributes:
        weights: Those of the directions. All are zero at a minimum.
        released: The edge or held direction that moves, or −1 if the free ones do.
        gain: The rate at which the objective falls, or 1 if the walk goes on without a slope.
        outward: The side to which that edge violates its limit, or 0.
    """

    weights: Array
    released: Array
    gain: Array
    outward: Array


class Descent:
    """The walk through one programme. Only `soft` limits may be violated to mend others."""

    def __init__(self, programme: Programme, soft: Array, is_elastic: Array) -> None:
        self._programme, self._soft, self._is_elastic = programme, soft, is_elastic

    def run(self, basis: Basis, step: Array, travel: Array) -> Walk:
        """From a `step` that is on the active limits."""
        gaps = self._programme.gaps_after(step, travel)
        outside = jnp.where(gaps.is_violated & (basis.sides == 0), gaps.nearer_side, 0)
        zeros, none = jnp.zeros_like(step), jnp.int32(0)
        walk = Walk(
            basis, step, travel, outside, outside > 1, zeros, zeros, jnp.bool_(False), none, none
        )

        def trip(carry: tuple[Walk, _Choice]) -> tuple[Walk, _Choice]:
            return self._choose(self._advance(*carry))

        def goes_on(carry: tuple[Walk, _Choice]) -> Array:
            walk, choice = carry
            return (choice.gain > 0) & (walk.pivots < self._programme.most_pivots)

        # The first trip goes nowhere, so that one copy of the choice serves.
        still = _Choice(zeros, jnp.int32(-1), zeros[0] + 1, zeros[0])
        return lax.while_loop(goes_on, trip, (walk, still))[0]

    def _pursues(self, walk: Walk) -> Array:
        """Whether the quadratic counts."""
        return self._is_elastic | jnp.all(walk.outside == 0)

    def _choose(self, walk: Walk) -> tuple[Walk, _Choice]:
        programme, basis, pursues = self._programme, walk.basis, self._pursues(walk)
        limits = programme.limits
        bent, error = programme.bend(walk.step)
        error += cancellation(error) * jnp.abs(programme.grad)
        grad, error = jnp.where(pursues, programme.grad + bent, 0), jnp.where(pursues, error, 0)
        is_violated = jnp.any(walk.outside != 0)

        def with_violations(old: tuple[Array, Array]) -> tuple[Array, Array]:
            rounding = cancellation(grad) * limits.combined_sizes(walk.outside)
            return old[0] + limits.combine(walk.outside), old[1] + rounding

        grad, error = when(is_violated, with_violations, (grad, error))
        slopes, lengths = basis.rates(grad, programme.sizes)
        slopes, errors = basis.refined(limits, grad, slopes), dot(jnp.abs(basis.directions), error)
        # Without curvature, a slope that is only rounding would lead all the way to a limit.
        inherited = dot(
            jnp.abs(basis.directions), jnp.where(pursues, programme.grad_error, 0 * grad)
        )
        errors += jnp.where(basis.free, 0, inherited)

        sides = basis.by_direction(basis.sides)
        # Leaving a limit costs 1 for each unit of violation, and is free towards its inside.
        is_inward = (sides * slopes > 0) & ~basis.by_direction(programme.gaps.is_equality)
        may_violate = basis.by_direction(self._soft) & (is_violated | self._is_elastic)
        is_outward = basis.is_edge & ~is_inward
        gains = jnp.abs(slopes) - jnp.where(is_outward, jnp.where(may_violate, 1, jnp.inf), 0)
        gains = jnp.where(gains > errors, gains, 0)
        goes_freely = jnp.any(basis.free & (gains > 0)) & ~walk.is_settled
        gains = jnp.where(basis.free, 0, gains)
        merits = jnp.where(
            self._is_cycling(walk), -basis.owners.astype(gains.dtype), gains / lengths
        )
        released = jnp.where(goes_freely, -1, argmax(jnp.where(gains > 0, merits, -jnp.inf)))
        is_released = is_at(released, gains) & (gains > 0)
        weights = jnp.where(is_released, -jnp.sign(slopes), 0)
        weights = jnp.where(goes_freely & basis.free, -slopes, weights)
        gain = jnp.where(goes_freely, dot(weights, weights), entry(gains, released))
        outward = jnp.sum(jnp.where(is_released & is_outward, weights, 0))
        walk = replace(walk, slopes=slopes, errors=errors)
        return self._excusing(
            walk, self._or_downward_curve(walk, _Choice(weights, released, gain, outward))
        )

    def _or_downward_curve(self, walk: Walk, choice: _Choice) -> _Choice:
        """Where no slope leads down, a level direction of negative curvature still does."""
        programme, basis = self._programme, walk.basis
        is_level = ~basis.free & (jnp.abs(walk.slopes) <= walk.errors)
        is_level &= ~basis.by_direction(programme.gaps.is_equality)
        is_level &= ~(choice.gain > 0) & self._pursues(walk) & ~self._is_cycling(walk)

        def examine(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            waiting = carry[0]
            index = argmax(waiting.astype(jnp.int32))
            direction = basis.direction(index)
            bent, error = programme.bend(direction)
            falls = dot(direction, bent) < -dot(jnp.abs(direction), error)
            return waiting & ~is_at(index, waiting) & ~falls, jnp.where(falls, index, -1)

        _, index = lax.while_loop(
            lambda carry: jnp.any(carry[0]), examine, (is_level, jnp.int32(-1))
        )
        inward = jnp.where(basis.is_edge, -basis.by_direction(basis.sides), 1)
        weights = jnp.where(is_at(index, inward), inward, 0)
        curve = _Choice(weights, index, jnp.ones_like(choice.gain), jnp.zeros_like(choice.outward))
        return select(index >= 0, curve, choice)

    def _excusing(self, walk: Walk, choice: _Choice) -> tuple[Walk, _Choice]:
        """If no step mends violations that rounding explains, go on as if there were none."""

        def is_rounding(_: Array) -> Array:
            gaps = self._programme.gaps_after(walk.step, walk.travel)
            shortfall = -jnp.sum(jnp.where(walk.outside == 0, 0, gaps.towards(walk.outside)))
            shares = jnp.abs(walk.outside) + jnp.abs(walk.basis.by_limit(walk.slopes))
            return shortfall <= dot(shares, gaps.error)

        is_stuck = ~self._pursues(walk) & ~(choice.gain > 0)
        is_excused = when(is_stuck, is_rounding, is_stuck)
        walk = replace(walk, outside=jnp.where(is_excused, 0, walk.outside))
        return walk, choice._replace(
            released=jnp.where(is_excused, -1, choice.released),
            gain=jnp.where(is_excused, 1, choice.gain),
        )

    def _is_cycling(self, walk: Walk) -> Array:
        """Whether to break ties by the least index, as Bland's rule does."""
        return walk.standstill > 2 * walk.step.size

    def _advance(self, walk: Walk, choice: _Choice) -> Walk:
        walk = replace(walk, is_settled=jnp.bool_(False))
        return when(jnp.any(choice.weights != 0), lambda old: self._move(old, choice), walk)

    def _move(self, walk: Walk, choice: _Choice) -> Walk:
        programme, basis, pursues = self._programme, walk.basis, self._pursues(walk)
        releases = choice.released >= 0
        is_left = is_at(entry(basis.owners, choice.released), basis.sides) & releases
        basis = basis.keeping(~is_left)
        outside = jnp.where(is_left, choice.outward, walk.outside)
        ignored = walk.ignored & ~jnp.any(is_left)

        direction = dot(choice.weights, basis.directions)
        bent, error = programme.bend(direction)
        curvature = dot(direction, bent)
        has_minimum = pursues & (~releases | (curvature > dot(jnp.abs(direction), error)))
        natural = jnp.where(has_minimum, jnp.where(releases, choice.gain / curvature, 1), jnp.inf)
        gaps, is_open = programme.gaps_after(walk.step, walk.travel), (basis.sides == 0) & ~ignored
        blocker, side, room = self._nearest(
            gaps, outside, is_open, direction, self._is_cycling(walk)
        )
        is_blocked = room < natural
        length = jnp.where(is_blocked, room, jnp.where(has_minimum, natural, 0))

        rates, lengths = basis.rates_of_limit(programme, blocker)
        rates = jnp.where(is_blocked, rates, 0)
        resultant = dot(jnp.where(basis.free, rates, 0), basis.directions)
        gathered, rates, gatherer = basis.gathered(rates, resultant)
        own_length = dot(jnp.abs(gathered.direction(gatherer)), 1 / programme.sizes)
        lengths = jnp.where(is_at(gatherer, lengths), own_length, lengths)
        merits = jnp.where(gathered.held, jnp.abs(rates) / lengths, 0)
        adds, frees = jnp.any(merits > 0), releases & has_minimum & ~is_blocked
        way = entry(choice.weights, choice.released)
        rates = when(frees, lambda _: way * dot(basis.directions, bent), rates)
        index = first_of((adds, argmax(merits)), (frees, choice.released), otherwise=jnp.int32(-1))
        is_met = is_at(blocker, outside) & is_blocked
        return replace(
            walk,
            basis=gathered.pivoted(index, rates, jnp.where(adds, blocker, FREE), side),
            step=walk.step + length * direction,
            travel=jnp.maximum(walk.travel, programme.length(walk.step)),
            outside=jnp.where(is_met, 0, outside),
            ignored=ignored | (is_met & ~adds),
            is_settled=~is_blocked & pursues,
            standstill=jnp.where(length > 0, 0, walk.standstill + 1),
            pivots=walk.pivots + 1,
        )

    def _nearest(
        self, gaps: Gaps, outside: Array, is_open: Array, direction: Array, by_index: Array
    ) -> tuple[Array, Array, Array]:
        """The limit that stops `direction`, its side, and the length of the step to it.

        Of limits that only rounding tells apart it is the one met most squarely (Harris 1973).
        """
        limits = self._programme.limits
        rates = limits.values(direction)
        is_open &= jnp.abs(rates) > cancellation(rates) * limits.value_sizes(direction)
        is_open &= outside * rates <= 0
        sides = jnp.where(outside == 0, jnp.sign(rates), outside)
        distances = jnp.maximum(jnp.where(outside == 0, 1, -1) * gaps.towards(sides), 0)
        rooms = jnp.where(is_open, distances / jnp.abs(rates), jnp.inf)
        longest = jnp.min(jnp.where(is_open, rooms + gaps.error / jnp.abs(rates), jnp.inf))
        merits = jnp.where(by_index, 1, jnp.abs(rates) / self._programme.normal_sizes)
        blocker = argmax(jnp.where(is_open & (rooms <= longest), merits, -1))
        return blocker, entry(sides, blocker), entry(rooms, blocker)
