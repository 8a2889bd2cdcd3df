"""The rows and bounds around a point, as the verifier sees them."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.feasible_set import FeasibleSet, Subspace
from jaxbound._core.records import first_true, when
from jaxbound._linalg.products import dot, largest, ratio
from jaxbound._methods.tolmin.basis import Basis
from jaxbound._methods.tolmin.direction import Subproblem
from jaxbound._methods.tolmin.feasibility import find_feasible
from jaxbound._methods.tolmin.limits import Gaps, Limits, cancellation, finite
from jaxbound._methods.tolmin.state import TolminState

# A variable on its bound becomes dependent only if the others' pivots are smaller by this factor.
_PIVOT_THRESHOLD = 0.01


@dataclass(frozen=True)
class Polyhedron(FeasibleSet):
    """Every step keeps to the limits that were binding where the method stopped."""

    limits: Limits
    state: TolminState

    def multipliers(self, point: Evaluation) -> Array:
        """Those of the method's active limits, for the gradient at `point`."""
        basis, guess = self.state.basis, self.state.multipliers
        residual = finite(point.grad) + self.limits.combine(guess)
        return guess - dot(dot(residual, basis.factor), basis.duals)

    def reduced(self, point: Evaluation) -> Evaluation:
        grad = point.grad + self._force(point)
        is_rounding = jnp.abs(grad) < cancellation(grad) * jnp.abs(point.grad)
        return replace(point, grad=jnp.where(is_rounding, 0, grad))

    def free_subspace(self, point: Evaluation, sizes: Array) -> Subspace:
        """Variable reduction (Nocedal and Wright 2006, section 15.3), one limit at a time.

        A touched limit that does not bind keeps its pivot's column, which alone moves it. So each
        column has a feasible side, unless the limits are dependent.
        """
        limits, held, dtype = self.limits, self._held, sizes.dtype
        preference = jnp.where(self.problem.is_on_bound(point.x), _PIVOT_THRESHOLD, 1).astype(dtype)

        def eliminate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            basis, owners, waiting = carry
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
                jnp.where(pivot, jnp.argmax(chosen).astype(jnp.int32), owners),
                waiting & ~chosen,
            )

        # However small x is, a probe must change the gradient by more than the force's rounding.
        force, scales = self._force(point), self.state.scales(self.problem)
        sizes = jnp.maximum(sizes, self.problem.eps ** (1 / 3) * scales * largest(scales * force))
        axes = jnp.diag(jnp.where(limits.of_bounds(held), 0, sizes))
        is_touched = limits.gaps(point.x).touched_side != 0
        waiting = jnp.where(held, self.state.basis.active & ~limits.is_bound, is_touched)
        start = axes, jnp.full(sizes.size, -1, jnp.int32), waiting
        basis, owners, _ = lax.while_loop(lambda carry: jnp.any(carry[2]), eliminate, start)
        return Subspace(basis, force, owners)

    def can_move(self, x: Array, column: Array, owners: Array | None, step: Array) -> Array:
        assert owners is not None
        owner = jnp.max(jnp.where(column, owners, -1))
        is_own = jnp.arange(self.limits.lower.size, dtype=jnp.int32) == owner
        return ~jnp.any(is_own & self.limits.gaps(x).is_near(self.limits.values(step)))

    def restricted(self, x: Array, grad: Array, factor: Array) -> Array:
        limits, gaps = self.limits, self.limits.gaps(x)
        is_open = (gaps.touched_side != 0) & ~self._held
        gaps = replace(
            gaps,
            below=jnp.where(is_open, gaps.below, jnp.inf),
            above=jnp.where(is_open, gaps.above, jnp.inf),
            is_equality=jnp.zeros_like(is_open),
        )

        def solve(factor: Array) -> Array:
            error, none = cancellation(x) * jnp.abs(grad), jnp.zeros_like(limits.lower)
            subproblem = Subproblem(limits, gaps, grad, error, self.state.sizes(self.problem))
            basis = subproblem.solve(Basis.of(limits, factor), none, none[0], none).basis
            return jnp.where(basis.free[None], basis.factor, 0)

        return when(jnp.any(is_open), solve, factor)

    def keeps_active_set(self, old: Evaluation, new: Evaluation) -> Array:
        """Nor may a new row resist, since only the method can find its multiplier."""
        before, after = self.limits.gaps(old.x), self.limits.gaps_at(new)
        resists = (self.state.binding * self.multipliers(new) > 0) | after.is_equality
        is_new = (after.touched_side != 0) & (before.touched_side == 0) & ~self.limits.is_bound
        return jnp.all(jnp.where(self._held, resists, ~is_new))

    def contains(self, x: Array) -> Array:
        return self.limits.gaps(x).are_met

    def blocking_normal(self, x: Array, step: Array) -> Array:
        is_crossed = self._room(self.limits.gaps(x), step) == 0
        return self.limits.combine(first_true(is_crossed).astype(x.dtype))

    def room(self, x: Array, step: Array) -> Array:
        return jnp.min(self._room(self.limits.gaps(x), step))

    def move(self, x: Array, step: Array) -> Array:
        """As when a step is clipped to a box, the limits that it leaves stay left, if they can."""
        limits, side = self.limits, self.state.binding
        face = replace(
            limits,
            lower=jnp.where(side > 0, limits.upper, limits.lower),
            upper=jnp.where(side < 0, limits.lower, limits.upper),
        )
        target = self.problem.clip(limits.move(x, step))
        target = jnp.where(jnp.all(jnp.isfinite(target)), target, x)
        gaps, touched = face.gaps(target), limits.gaps(x).touched_side
        left = jnp.where(gaps.is_near(touched) | (gaps.towards(-touched) < 0), 0, touched)

        def restore(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            _, left, _ = carry
            inner = replace(
                face,
                lower=jnp.where(left < 0, limits.values(target), face.lower),
                upper=jnp.where(left > 0, limits.values(target), face.upper),
            )
            sizes = limits.balance(target, self.state.sizes(self.problem))
            found = find_feasible(inner, target, jnp.zeros_like(side), sizes)
            fallback = jnp.where(gaps.are_met, target, x)
            restored = jnp.where(found.is_feasible, self.problem.clip(found.x), fallback)
            return ~found.is_feasible & jnp.any(left != 0), jnp.zeros_like(left), restored

        start = jnp.any(gaps.is_violated), left, target
        return lax.while_loop(lambda carry: carry[0], restore, start)[2]

    @property
    def _held(self) -> Array:
        return self.state.binding != 0

    def _force(self, point: Evaluation) -> Array:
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
