"""The search direction: the quasi-Newton step that heads into no limit that is near.

It minimises g·d + d·Bd/2 with nⱼ·d <= 0 for the near limits, by the dual method of Goldfarb and
Idnani (1983). A near limit becomes active without x moving onto it, which is what prevents tiny
steps, and cycling at degenerate vertices (Powell 1989).
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.records import first_of, first_true, record, when
from jaxbound._linalg.products import dot
from jaxbound._methods.limits import Gaps, Limits, cancellation
from jaxbound._methods.tolmin.basis import Basis


@record
class Direction:
    """The solution of the subproblem.

    Attributes:
        multipliers: Those of the active limits, with g + Nᵀ `multipliers` = −B d.
        is_nonzero: The multipliers that are not zero to within rounding.
        weights: What Z turns into the `step`.
        tolerance: The relative gap within which a limit is near.
        slack_cost: What moving onto the active limits would gain.
        dependent: Limits that the step follows because the active ones imply them.
        change: The limit to add or drop next. None is left unless the method cycled.
        change_side: The side on which to add it, or 0.
        waiting: The entering limits that have yet to be added.
    """

    basis: Basis
    multipliers: Array
    is_nonzero: Array
    weights: Array
    step: Array
    tolerance: Array
    slack_cost: Array
    dependent: Array
    change: Array
    change_side: Array
    waiting: Array
    passes: Array

    @property
    def is_solved(self) -> Array:
        return ~jnp.any(self.change)

    @property
    def followed(self) -> Array:
        """The limits whose values the step leaves alone."""
        return self.basis.active | self.dependent

    def first_limit(self, limits: Limits, gaps: Gaps, sizes: Array) -> tuple[Array, Array]:
        """The multiple of the step that reaches a limit, and the side of that limit."""
        room = limits.room(gaps, self.step, sizes, self.followed)
        longest = jnp.min(room)
        first = first_true((room <= longest) & (room < jnp.inf))
        return longest, jnp.where(first, jnp.sign(limits.values(self.step)), 0)


@record
class Subproblem:
    """What the direction depends on.

    Attributes:
        gradient_error: The error in each entry of the `gradient`.
        sizes: The variables' magnitudes.
    """

    limits: Limits
    gaps: Gaps
    gradient: Array
    gradient_error: Array
    sizes: Array

    def solve(
        self, basis: Basis, multipliers: Array, tolerance: Array, entering: Array
    ) -> Direction:
        """Go on from the active limits and the `multipliers` of an earlier solution.

        The limits in `entering` are added first. Its signs are their sides, its sizes their order.
        """
        limits = self.limits
        most_passes = 10 * self.sizes.size + 2 * multipliers.size
        scale = limits.value_sizes(self.sizes)

        def next_of(waiting: Array) -> Array:
            order = jnp.where(waiting, jnp.abs(entering), jnp.inf)
            return first_true(waiting & (order <= jnp.min(order)))

        def exchange(old: Direction) -> Direction:
            adds = ~jnp.any(old.change & old.basis.active)
            basis = when(
                ~old.is_solved,
                lambda basis: basis.exchange(limits, old.change, old.change_side, adds),
                old.basis,
            )
            dependent = adds & (old.dependent | (old.change & ~basis.active))
            new = self._examine(basis, old.multipliers, old.tolerance, dependent, scale)
            waiting = old.waiting & ~old.change
            return replace(
                new,
                change=jnp.where(jnp.any(waiting), next_of(waiting), new.change),
                change_side=jnp.where(jnp.any(waiting), jnp.sign(entering), new.change_side),
                waiting=waiting,
                passes=old.passes + 1,
            )

        def goes_on(found: Direction) -> Array:
            is_open = (found.passes == 0) | ~found.is_solved
            return is_open & (found.passes < most_passes)

        none, still = jnp.zeros_like(basis.active), jnp.zeros_like(self.sizes)
        waiting = (entering != 0) & ~basis.active
        start = Direction(
            basis=basis,
            multipliers=multipliers,
            is_nonzero=none,
            weights=still,
            step=still,
            tolerance=tolerance,
            slack_cost=jnp.zeros_like(tolerance),
            dependent=none,
            change=next_of(waiting),
            change_side=jnp.sign(entering),
            waiting=waiting,
            passes=jnp.int32(0),
        )
        found = lax.while_loop(goes_on, exchange, start)
        # One refinement keeps Z's accumulated errors out of the active limits' values.
        step = found.step - found.basis.shift(limits.values(found.step))
        return replace(found, step=jnp.where(found.step == 0, 0, step))

    def _examine(
        self, basis: Basis, multipliers: Array, tolerance: Array, dependent: Array, scale: Array
    ) -> Direction:
        """The step with the present active limits, and the next change to them."""
        limits, gaps, side = self.limits, self.gaps, basis.side
        multipliers = jnp.where(basis.active, multipliers, 0)
        target, error, weights = self._project(basis, multipliers)
        step = dot(basis.factor, weights)

        # The multipliers move towards their new values until the first of them reaches zero.
        is_inequality = basis.active & ~gaps.is_equality
        wrong_sign = is_inequality & (side * target < -error)
        margin = jnp.maximum(side * multipliers, 0)
        fractions = jnp.where(
            wrong_sign, margin / jnp.where(wrong_sign, margin - side * target, 1), 1
        )
        fraction = jnp.min(fractions)
        released = wrong_sign & (fractions <= fraction)

        rates = limits.values(step)
        crossed = gaps.is_near(rates, tolerance) & ~basis.active & ~dependent
        crossed &= jnp.abs(rates) > cancellation(step) * limits.value_sizes(step)
        speeds = jnp.where(crossed, jnp.abs(rates) / scale, 0)
        fastest = crossed & (speeds >= jnp.max(speeds))

        # A stage ends when closing the active limits' gaps would gain much more than the step.
        is_slack = is_inequality & ~gaps.is_near(side)
        slack = jnp.where(is_slack, gaps.towards(side), 0)
        slack_cost = dot(jnp.abs(target), slack)
        ends = ~jnp.any(wrong_sign | crossed) & (slack_cost > 5 * dot(weights, weights))
        widest = jnp.max(slack / jnp.where(is_slack, gaps.scale, 1))
        tolerance = jnp.where(ends, 0.1 * jnp.minimum(tolerance, widest), tolerance)
        distant = basis.active & ~gaps.is_near(side, tolerance)

        change = first_true(
            first_of(
                (jnp.any(distant), distant), (jnp.any(wrong_sign), released), otherwise=fastest
            )
        )
        return Direction(
            basis=basis,
            multipliers=jnp.where(
                fraction < 1, multipliers + fraction * (target - multipliers), target
            ),
            is_nonzero=jnp.abs(target) > error,
            weights=weights,
            step=step,
            tolerance=tolerance,
            slack_cost=slack_cost,
            dependent=dependent,
            change=change,
            change_side=jnp.where(change & ~basis.active, jnp.sign(rates), 0),
            waiting=jnp.zeros_like(change),
            passes=jnp.int32(0),
        )

    def _project(self, basis: Basis, guess: Array) -> tuple[Array, Array, Array]:
        """The multipliers, their errors, and −Zᵀg on the free columns.

        They are formed from what the multipliers `guess` leave of g, so that Z's errors multiply
        a small vector.
        """
        residual = self.gradient + self.limits.combine(guess)
        error = self.gradient_error + cancellation(guess) / 8 * self.limits.combined_sizes(guess)
        products, errors = dot(residual, basis.factor), dot(error, jnp.abs(basis.factor))
        weights = jnp.where(basis.free & (jnp.abs(products) > errors), -products, 0)
        return guess - dot(products, basis.duals), dot(errors, jnp.abs(basis.duals)), weights
