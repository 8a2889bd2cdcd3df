"""The dual method, which takes in the violated limits one by one.

Goldfarb and Idnani (1983), "A numerically stable dual method for solving strictly convex quadratic
programs", Mathematical Programming 27. It needs no feasible start and few pivots, but no direction
may be held, and it gives up if dropping a limit exposes one without positive curvature.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.records import first_of, record, when
from jaxbound._linalg.products import dot, largest
from jaxbound._methods.limits import Limits, cancellation
from jaxbound._methods.quadratic.basis import FREE, Basis, argmax, entry, is_at
from jaxbound._methods.quadratic.programme import Programme

# Each projection from afar leaves the rounding errors of its own length, which the next removes.
_MOST_PROJECTIONS = 6


@record
class Ascent:
    """The state of the dual method.

    Attributes:
        loads: For each edge, the magnitude of its multiplier.
        entering: The violated limit that is being taken in, or −1 if there is none.
        side: Its side.
        shortfall: Its violation.
        load: Its multiplier so far.
        excused: Dependent limits that are violated only by the others' rounding.
        conflict: If it has failed, limits that no step satisfies together, or none.
    """

    basis: Basis
    step: Array
    loads: Array
    entering: Array
    side: Array
    shortfall: Array
    load: Array
    excused: Array
    conflict: Array
    has_failed: Array
    pivots: Array

    @property
    def is_feasible(self) -> Array:
        return (self.entering < 0) & ~self.has_failed


def ascend(
    programme: Programme, basis: Basis, step: Array, loads: Array, is_wanted: Array
) -> Ascent:
    """From a `step` that is the minimum on the active limits, whose multipliers are `loads`."""
    none, zero = jnp.zeros_like(basis.sides, bool), jnp.zeros((), step.dtype)

    def aimed(old: Ascent) -> Ascent:
        gaps = programme.gaps_after(old.step)
        shortfalls = -jnp.minimum(gaps.below, gaps.above)
        is_open = gaps.is_violated & (old.basis.sides == 0) & ~old.excused
        worst = argmax(jnp.where(is_open, shortfalls / programme.normal_sizes, -1))
        is_new = old.entering < 0
        entering = jnp.where(is_new, jnp.where(jnp.any(is_open), worst, -1), old.entering)
        return replace(
            old,
            entering=entering,
            side=entry(gaps.nearer_side, entering),
            shortfall=jnp.maximum(entry(shortfalls, entering), 0),
            load=jnp.where(is_new, 0, old.load),
        )

    def goes_on(ascent: Ascent) -> Array:
        is_open = (ascent.entering >= 0) & ~ascent.has_failed
        return is_open & (ascent.pivots < programme.most_pivots)

    nothing, count = jnp.int32(-1), jnp.int32(0)
    start = Ascent(basis, step, loads, nothing, zero, zero, zero, none, none, ~is_wanted, count)
    return lax.while_loop(goes_on, lambda old: aimed(_pivot(programme, old)), aimed(start))


def _pivot(programme: Programme, old: Ascent) -> Ascent:
    """Raise the entering limit's multiplier until it is met, or another multiplier vanishes."""
    basis, gaps = old.basis, programme.gaps
    rates, lengths = basis.rates_of_limit(programme, old.entering)
    own = jnp.where(basis.free, rates, 0)
    resultant = dot(own, basis.directions)
    full = jnp.where(jnp.any(own != 0), old.shortfall / dot(own, own), jnp.inf)

    relief = old.side * basis.by_direction(basis.sides) * rates
    is_real = jnp.abs(rates) / lengths > cancellation(rates) * largest(rates / lengths)
    can_leave = (relief > 0) & is_real & ~basis.by_direction(gaps.is_equality)
    partials = jnp.where(can_leave, old.loads / relief, jnp.inf)
    leaving = argmax(-partials)
    partial = entry(partials, leaving)

    shares = basis.by_limit(jnp.where(is_real, rates, 0))
    shares += is_at(old.entering, gaps.error).astype(shares.dtype)
    is_excused = (full == jnp.inf) & (old.shortfall <= dot(jnp.abs(shares), gaps.error))
    drops = (partial < full) & ~is_excused
    adds = (full < jnp.inf) & ~drops
    conflicts = ~(adds | drops | is_excused)
    length = first_of((adds, full), (drops, partial), otherwise=0.0)

    def couplings(_: Array) -> Array:
        edge = basis.direction(leaving)
        bent, error = programme.bend(edge)
        return jnp.where(
            dot(edge, bent) > dot(jnp.abs(edge), error), dot(basis.directions, bent), 0
        )

    bends = when(drops, couplings, jnp.zeros_like(rates))
    is_concave = drops & ~(entry(bends, leaving) > 0)
    gathered, rates, gatherer = basis.gathered(
        jnp.where(adds, rates, 0), jnp.where(adds, resultant, 0)
    )
    index = first_of((adds, gatherer), (drops & ~is_concave, leaving), otherwise=jnp.int32(-1))
    owner = jnp.where(adds, old.entering, FREE)
    loads = jnp.maximum(old.loads - length * relief, 0)
    return replace(
        old,
        basis=gathered.pivoted(index, jnp.where(adds, rates, bends), owner, old.side),
        step=old.step - (old.side * length) * resultant,
        loads=jnp.where(is_at(index, loads), jnp.where(adds, old.load + length, 0), loads),
        entering=jnp.where(adds | is_excused, -1, old.entering),
        load=old.load + length,
        excused=(old.excused & ~drops) | (is_excused & is_at(old.entering, shares)),
        conflict=conflicts & (shares != 0),
        has_failed=conflicts | is_concave,
        pivots=old.pivots + 1,
    )


@record
class Projection:
    """A nearest point.

    Attributes:
        conflict: Limits that no point satisfies together. Empty unless that has been shown.
    """

    x: Array
    is_feasible: Array
    conflict: Array


@jax.jit  # A solve projects in several places, and need trace this only once.
def project(limits: Limits, x: Array, sizes: Array) -> Projection:
    """The point within `limits` that is nearest to `x`, in units of `sizes`."""
    count, zeros = limits.lower.size, jnp.zeros_like(x)
    lower, upper = limits.of_bounds(limits.lower), limits.of_bounds(limits.upper)

    def nearer(carry: tuple[Projection, Array]) -> tuple[Projection, Array]:
        x, attempts = carry[0].x, carry[1]
        # Unequal sizes can let rounding hide a way in, so a failure is tried with equal ones.
        metric = jnp.where(attempts < 1, sizes, jnp.maximum(sizes, largest(sizes)))
        programme = Programme.of(limits, limits.gaps(x), zeros, 1 / metric**2, metric)
        found = ascend(programme, Basis.of_axes(metric, count, FREE), zeros, zeros, jnp.bool_(True))
        sides = limits.of_bounds(found.basis.sides)
        moved = limits.move(x, found.basis.onto_active(programme, found.step))
        moved = first_of((sides < 0, lower), (sides > 0, upper), otherwise=moved)
        moved = jnp.where(found.is_feasible, jnp.clip(moved, lower, upper), x)
        is_feasible = found.is_feasible & limits.gaps(moved).are_met
        return Projection(moved, is_feasible, found.conflict), attempts + 1

    def goes_on(carry: tuple[Projection, Array]) -> Array:
        found, attempts = carry
        is_refuted = jnp.any(found.conflict) & (attempts > 1)
        return ~found.is_feasible & ~is_refuted & (attempts < _MOST_PROJECTIONS)

    start = Projection(x, jnp.bool_(False), jnp.zeros(count, bool))
    return lax.while_loop(goes_on, nearer, (start, jnp.int32(0)))[0]
