"""Finding a feasible point, without the objective.

The equalities are satisfied first, then the bounds, then the inequalities. Each pass goes down the
sum of the violations, and never crosses a limit that is already satisfied (Powell 1989).
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.records import first_of, record, select, when
from jaxbound._linalg.products import dot, largest
from jaxbound._methods.limits import Gaps, Limits, cancellation, relative_size, row_error
from jaxbound._methods.tolmin.basis import Basis
from jaxbound._methods.tolmin.direction import Subproblem

EQUALITIES, BOUNDS, INEQUALITIES = range(3)
# How far a start is moved off the boundary, relative to the variables' sizes.
_INWARD = 0.01


@record
class Feasibility:
    """The search for a feasible point.

    Attributes:
        stage: The last kind of limit that has been taken into account.
        excused: For a limit that only rounding keeps from being met, the size of x when that
            was shown, else zero. The excuse lapses when x shrinks.
        conflict: Limits that no point satisfies together. Empty unless that has been shown.
    """

    x: Array
    basis: Basis
    stage: Array
    excused: Array
    conflict: Array
    is_feasible: Array
    passes: Array

    @staticmethod
    def start(x: Array, basis: Basis) -> "Feasibility":
        excused, conflict = jnp.zeros_like(basis.side), jnp.zeros_like(basis.active)
        stage, passes = jnp.int32(EQUALITIES), jnp.int32(0)
        return Feasibility(x, basis, stage, excused, conflict, jnp.bool_(False), passes)


def find_feasible(limits: Limits, x: Array, side: Array, sizes: Array) -> Feasibility:
    """Move `x` onto the equalities and the limits in `side`, and then inside the others.

    Steps are measured in `sizes`. Those come from the start, and can be so unequal that rounding
    hides a way in. So a failure is tried again with equal sizes.
    """
    side = jnp.where(limits.lower == limits.upper, 1, side)

    def attempt(carry: tuple[Feasibility, Array]) -> tuple[Feasibility, Array]:
        old, count = carry
        metric = jnp.where(count == 0, sizes, jnp.max(sizes))
        new = _descend(limits, Feasibility.start(x, Basis.holding(limits, metric, side)), metric)
        return select(new.is_feasible | ~jnp.any(old.conflict), new, old), count + 1

    def goes_on(carry: tuple[Feasibility, Array]) -> Array:
        return ~carry[0].is_feasible & (carry[1] < 2)

    blank = Feasibility.start(x, Basis.of(limits, jnp.diag(sizes)))
    return lax.while_loop(goes_on, attempt, (blank, jnp.int32(0)))[0]


def _descend(limits: Limits, start: Feasibility, sizes: Array) -> Feasibility:
    kinds = first_of(
        (limits.lower == limits.upper, jnp.int32(EQUALITIES)),
        (limits.is_bound, jnp.int32(BOUNDS)),
        otherwise=jnp.int32(INEQUALITIES),
    )

    def improve(search: Feasibility) -> Feasibility:
        basis, x = search.basis, search.x
        x = basis.restore(limits, limits.gaps(x), x)
        gaps = limits.gaps(x)
        drifted = jnp.any(gaps.is_off(basis.side))
        is_excused = (search.excused > 0) & (largest(x) >= search.excused / 2)
        violated = gaps.is_violated & ~is_excused & ~drifted
        stage = jnp.maximum(search.stage, jnp.min(jnp.where(violated, kinds, INEQUALITIES)))
        search = replace(
            search,
            x=x,
            stage=jnp.where(drifted, search.stage, stage),
            is_feasible=~drifted & ~jnp.any(violated),
            passes=search.passes + 1,
        )
        counted = kinds <= stage
        return when(
            jnp.any(violated),
            lambda search: _reduce(limits, gaps, search, violated & counted, counted, sizes),
            search,
        )

    def goes_on(search: Feasibility) -> Array:
        is_decided = search.is_feasible | jnp.any(search.conflict)
        return ~is_decided & (search.passes < 50 + 20 * limits.lower.size)

    return lax.while_loop(goes_on, improve, start)


def step_inward(limits: Limits, basis: Basis, x: Array, sizes: Array, is_first: Array) -> Array:
    """A short step off the limits that x is on, and along the equalities that `basis` holds."""
    gaps = limits.gaps(x)
    side = jnp.where(gaps.is_equality, 0, gaps.touched_side)
    # From a start that is on no limit, any direction will do.
    generic = jnp.cos(jnp.arange(x.size, dtype=x.dtype))
    normal = sizes * limits.combine(limits.per_size(side, sizes))
    step = -sizes * jnp.where(is_first & jnp.all(side == 0), generic, normal)
    step -= basis.shift(jnp.where(gaps.is_equality, limits.values(step), 0))
    room = limits.room(gaps, step, sizes, gaps.is_near(limits.values(step)))
    return step * jnp.minimum(_INWARD / relative_size(step, sizes), jnp.min(room) / 2)


def _reduce(
    limits: Limits, gaps: Gaps, search: Feasibility, violated: Array, counted: Array, sizes: Array
) -> Feasibility:
    """Lower the sum of the violations, or show that it cannot be done."""
    side = jnp.where(violated, gaps.nearer_side, 0)
    weights = limits.per_size(side, sizes)
    barriers = replace(
        gaps,
        below=jnp.where(counted & (side >= 0), gaps.below, jnp.inf),
        above=jnp.where(counted & (side <= 0), gaps.above, jnp.inf),
        is_equality=gaps.is_equality & ~violated,
    )
    error = cancellation(sizes) * limits.combined_sizes(weights)
    zeros = jnp.zeros_like(weights)
    direction = Subproblem(limits, barriers, limits.combine(weights), error, sizes).solve(
        search.basis, zeros, tolerance=zeros[0], entering=zeros
    )
    step, excess = direction.step, -gaps.towards(side)
    slopes = weights * limits.values(step)
    # A step along active limits gains nothing if their rounding grows as fast as the sum falls.
    rounding = cancellation(step) * jnp.abs(weights) + row_error(step) * jnp.abs(
        direction.multipliers
    )
    flat = dot(rounding, limits.value_sizes(step))
    lowest = _lowest_kink(jnp.abs(weights) * jnp.where(violated, excess, 0), slopes, flat)
    length = jnp.minimum(lowest, jnp.min(limits.room(barriers, step, sizes, direction.followed)))

    # With no way down, a combination of the limits has a zero normal. They conflict if its right
    # side is not zero too (Farkas' lemma).
    proof = weights + jnp.where(direction.is_nonzero, direction.multipliers, 0)
    shortfall = -jnp.sum(jnp.where(proof == 0, 0, jnp.abs(proof) * gaps.towards(proof)))
    is_real = shortfall > dot(jnp.abs(proof), gaps.error)
    is_stuck = ~(length > 0)
    return replace(
        search,
        x=limits.move(search.x, length * step),
        basis=direction.basis,
        excused=jnp.where(is_stuck & ~is_real & violated, largest(search.x), search.excused),
        conflict=is_stuck & is_real & (proof != 0),
    )


def _lowest_kink(heights: Array, slopes: Array, flat: Array) -> Array:
    """The first t >= 0 at which Σ max(heights + t slopes, 0) falls by no more than `flat`."""
    kinks = jnp.where(slopes < 0, -heights / jnp.where(slopes < 0, slopes, 1), jnp.inf)
    return lax.while_loop(
        lambda t: jnp.sum(jnp.where(kinks > t, slopes, 0)) < -flat,
        lambda t: jnp.min(jnp.where(kinks > t, kinks, jnp.inf)),
        jnp.zeros_like(flat),
    )
