"""The rows and bounds around a point, as the verifier sees them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.feasible_set import FeasibleSet, Subspace
from jaxbound._core.problem import Multipliers
from jaxbound._core.records import first_true
from jaxbound._linalg.products import dot, largest, ratio
from jaxbound._methods.limits import Gaps, Limits, cancellation

L = TypeVar("L", bound=Limits)
_Elimination = tuple[Array, Array, Array, Array]

# A variable on its bound becomes dependent only if the others' pivots are smaller by this factor.
_PIVOT_THRESHOLD = 0.01


@dataclass(frozen=True)
class Polyhedron(FeasibleSet, ABC):
    """Every step keeps to the limits that were binding where the method stopped.

    Attributes:
        binding: The side of each equality, and of each limit that x is on and that clearly resists.
        working: The method's set of independent active limits.
        sizes: The variables' magnitudes.
        scales: Those of a `Prediction`.
        gaps: Those of the point under test, once it has been `surveyed`.
    """

    limits: Limits
    binding: Array
    working: Array
    sizes: Array
    scales: Array
    gaps: Gaps | None = field(default=None, kw_only=True)

    @abstractmethod
    def multipliers(self, point: Evaluation) -> Array:
        """Those of the working set, for the gradient at `point`."""

    @abstractmethod
    def find_feasible(self, limits: Limits, x: Array, sizes: Array) -> tuple[Array, Array]:
        """A point near `x` within `limits`, and whether there is one."""

    def surveyed(self, x: Array) -> Self:
        return replace(self, gaps=self.limits.gaps(x))

    def gaps_of(self, x: Array) -> Gaps:
        return self.gaps or self.limits.gaps(x)

    def report(self, point: Evaluation) -> Multipliers:
        """The active limits and their multipliers, in the user's units."""
        limits = self.limits
        gaps, found = self.gaps_of(point.x), self.multipliers(point)
        side = jnp.where(found > 0, 1, -1).astype(point.x.dtype)
        side = jnp.where(gaps.is_equality, side, gaps.touched_side)
        rows = limits.of_rows(jnp.where(side * found > 0, found, 0))
        box = self.problem.box_multipliers(point.x, point.grad + dot(rows, limits.matrix))
        return replace(
            box, active_rows=limits.of_rows(side).astype(jnp.int32), rows=rows / limits.units
        )

    def keeping_binding(self, limits: L) -> L:
        """With the binding limits as equalities."""
        return replace(
            limits,
            lower=jnp.where(self.binding > 0, limits.upper, limits.lower),
            upper=jnp.where(self.binding < 0, limits.lower, limits.upper),
        )

    def reduced(self, point: Evaluation) -> Evaluation:
        grad = point.grad + self.force(point)
        is_rounding = jnp.abs(grad) < cancellation(grad) * jnp.abs(point.grad)
        return replace(point, grad=jnp.where(is_rounding, 0, grad))

    def free_subspace(self, point: Evaluation, sizes: Array) -> Subspace:
        """Variable reduction (Nocedal and Wright 2006, section 15.3), one limit at a time.

        A touched limit that does not bind keeps its pivot's column, which alone moves it. So each
        column has a feasible side, unless the limits are dependent.
        """
        limits, held, dtype = self.limits, self._held, sizes.dtype
        preference = jnp.where(self.problem.is_on_bound(point.x), _PIVOT_THRESHOLD, 1).astype(dtype)
        sides = jnp.where(held, 0, self.gaps_of(point.x).touched_side)

        def eliminate(carry: _Elimination) -> _Elimination:
            basis, inward, owners, waiting = carry
            binds = jnp.any(waiting & held)
            chosen = first_true(waiting & (held | ~binds))
            normal = limits.combine(chosen.astype(dtype))
            rates = _unless_cancelled(dot(normal, basis), dot(jnp.abs(normal), jnp.abs(basis)))
            merits = jnp.where(owners >= 0, 0, jnp.abs(rates) * preference)
            pivot = first_true((merits >= jnp.max(merits)) & (merits > 0))
            shares = ratio(rates, dot(rates, pivot.astype(dtype)))
            shares = jnp.where(jnp.any(pivot) & (binds | ~pivot), shares, 0)
            change = jnp.outer(dot(basis, pivot.astype(dtype)), shares)
            basis = _unless_cancelled(basis - change, jnp.abs(basis))
            return (
                basis,
                jnp.where(pivot, -dot(sides, chosen.astype(dtype)) * jnp.sign(rates), inward),
                jnp.where(pivot, jnp.argmax(chosen).astype(jnp.int32), owners),
                waiting & ~chosen,
            )

        # However small x is, a probe must change the gradient by more than the force's rounding.
        force, scales = self.force(point), self.scales
        sizes = jnp.maximum(sizes, self.problem.eps ** (1 / 3) * scales * largest(scales * force))
        axes = jnp.diag(jnp.where(limits.of_bounds(held), 0, sizes))
        waiting = jnp.where(held, self.working & ~limits.is_bound, sides != 0)
        start = axes, jnp.zeros_like(sizes), jnp.full(sizes.size, -1, jnp.int32), waiting
        basis, inward, owners, _ = lax.while_loop(lambda carry: jnp.any(carry[3]), eliminate, start)
        return Subspace(basis, inward, force, owners)

    def can_move(self, x: Array, column: Array, owners: Array | None, step: Array) -> Array:
        assert owners is not None
        owner = jnp.max(jnp.where(column, owners, -1))
        is_own = jnp.arange(self.limits.lower.size, dtype=jnp.int32) == owner
        return ~jnp.any(is_own & self.gaps_of(x).is_near(self.limits.values(step)))

    def keeps_active_set(self, old: Evaluation, new: Evaluation) -> Array:
        """Nor may a new row resist, since only the method can find its multiplier."""
        before, after = self.gaps_of(old.x), self.limits.gaps_at(new)
        resists = (self.binding * self.multipliers(new) > 0) | after.is_equality
        is_new = (after.touched_side != 0) & (before.touched_side == 0) & ~self.limits.is_bound
        return jnp.all(jnp.where(self._held, resists, ~is_new))

    def contains(self, point: Evaluation) -> Array:
        return self.gaps_of(point.x).are_met

    def blocking_normal(self, x: Array, step: Array) -> Array:
        is_crossed = self._room(self.gaps_of(x), step) == 0
        return self.limits.combine(first_true(is_crossed).astype(x.dtype))

    def room(self, x: Array, step: Array) -> Array:
        return jnp.min(self._room(self.gaps_of(x), step))

    def move(self, x: Array, step: Array) -> Array:
        """As when a step is clipped to a box, the limits that it leaves stay left, if they can."""
        limits, face = self.limits, self.keeping_binding(self.limits)
        target = self.problem.clip(limits.move(x, step))
        target = jnp.where(jnp.all(jnp.isfinite(target)), target, x)
        gaps, touched = face.gaps(target), self.gaps_of(x).touched_side
        left = jnp.where(gaps.is_near(touched) | (gaps.towards(-touched) < 0), 0, touched)

        def restore(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            _, left, _ = carry
            inner = replace(
                face,
                lower=jnp.where(left < 0, limits.values(target), face.lower),
                upper=jnp.where(left > 0, limits.values(target), face.upper),
            )
            sizes = limits.balance(target, self.sizes)
            found, is_feasible = self.find_feasible(inner, target, sizes)
            fallback = jnp.where(gaps.are_met, target, x)
            restored = jnp.where(is_feasible, self.problem.clip(found), fallback)
            return ~is_feasible & jnp.any(left != 0), jnp.zeros_like(left), restored

        start = jnp.any(gaps.is_violated), left, target
        return lax.while_loop(lambda carry: carry[0], restore, start)[2]

    @property
    def _held(self) -> Array:
        return self.binding != 0

    def force(self, point: Evaluation) -> Array:
        rows = self.limits.of_rows(jnp.where(self._held, self.multipliers(point), 0))
        return dot(rows, self.limits.matrix)

    def _room(self, gaps: Gaps, step: Array) -> Array:
        """A step from measured differences follows a row only roughly, and `move` corrects it."""
        rates = self.limits.values(step)
        is_on = gaps.is_near(rates) & ~self.limits.is_bound
        error = jnp.where(is_on, self.problem.eps**0.5 * self.limits.value_sizes(step), 0)
        gap = jnp.where(is_on, 0, jnp.maximum(gaps.towards(rates), 0))
        return jnp.where(~self._held & (jnp.abs(rates) > error), gap / jnp.abs(rates), jnp.inf)


def _unless_cancelled(sums: Array, terms: Array) -> Array:
    return jnp.where(jnp.abs(sums) <= cancellation(sums) * terms, 0, sums)
