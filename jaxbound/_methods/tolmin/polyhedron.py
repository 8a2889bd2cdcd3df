"""The rows and bounds around a point, as the verifier sees them."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.feasible_set import FeasibleSet
from jaxbound._core.records import first_true, when
from jaxbound._linalg.products import dot, ratio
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

    def free_subspace(self, point: Evaluation, sizes: Array) -> tuple[Array, Array]:
        """Variable reduction (Nocedal and Wright 2006, section 15.3), one row at a time."""
        limits = self.limits
        preference = jnp.where(self.problem.is_on_bound(point.x), _PIVOT_THRESHOLD, 1)

        def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            basis, waiting = carry
            chosen = first_true(waiting)
            normal = dot(chosen.astype(sizes.dtype), limits.matrix)
            rates = _unless_cancelled(dot(normal, basis), dot(jnp.abs(normal), jnp.abs(basis)))
            merits = jnp.abs(rates) * preference.astype(sizes.dtype)
            pivot = first_true(merits >= jnp.max(merits)).astype(sizes.dtype)
            change = jnp.outer(dot(basis, pivot), ratio(rates, dot(rates, pivot)))
            return _unless_cancelled(basis - change, jnp.abs(basis)), waiting & ~chosen

        axes = jnp.diag(jnp.where(limits.of_bounds(self._held), 0, sizes))
        rows = limits.of_rows(self._held & self.state.basis.active)
        basis, _ = lax.while_loop(lambda carry: jnp.any(carry[1]), eliminate, (axes, rows))
        return basis, self._force(point)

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
        limits, side = self.limits, self.state.binding
        face = replace(
            limits,
            lower=jnp.where(side > 0, limits.upper, limits.lower),
            upper=jnp.where(side < 0, limits.lower, limits.upper),
        )
        target = self.problem.clip(limits.move(x, step))
        target = jnp.where(jnp.all(jnp.isfinite(target)), target, x)
        gaps = face.gaps(target)

        def restore(target: Array) -> Array:
            # In these units the correction falls on the variables that the step has moved.
            sizes = jnp.maximum(jnp.abs(step), self.problem.eps**0.5 * jnp.abs(target))
            least = self.state.sizes(self.problem)
            least *= self.problem.eps**0.25 * jnp.max(sizes / least)
            sizes = limits.balance(target, jnp.maximum(sizes, least))
            found = find_feasible(face, target, jnp.zeros_like(side), sizes / jnp.max(sizes))
            fallback = jnp.where(gaps.are_met, target, x)
            return jnp.where(found.is_feasible, self.problem.clip(found.x), fallback)

        return when(jnp.any(gaps.is_violated), restore, target)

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
