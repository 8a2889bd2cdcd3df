"""The active limits, and the factorisation that is updated as they come and go.

Powell (1989) keeps a square Z with Z Zᵀ the inverse Hessian, whose free columns span the null
space of the active normals. He keeps the other columns triangular by chains of rotations. Here one
reflection does the work of each chain, and the inverse of that triangle is stored, so that nothing
is sequential.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.records import first_true, record
from jaxbound._linalg.inverse_factor import learn_curvature
from jaxbound._linalg.products import dot, largest, norm, ratio
from jaxbound._methods.limits import Gaps, Limits, cancellation


@record
class Basis:
    """Z and the active limits.

    Attributes:
        factor: Z.
        free: The columns of Z along which no active limit changes.
        duals: T, such that column j of Z T changes active limit j by 1 and the others not at all.
            The rows of free columns are zero, and so are the columns of inactive limits.
        side: +1 for a limit that is active at its upper end, −1 at its lower, else 0.
        order: Rises with the time at which an active limit was added.
    """

    factor: Array
    free: Array
    duals: Array
    side: Array
    order: Array

    @staticmethod
    def of(limits: Limits, factor: Array) -> "Basis":
        """With no active limit."""
        side = jnp.zeros_like(limits.lower)
        duals = jnp.zeros((len(factor), side.size), side.dtype)
        return Basis(factor, jnp.ones(len(factor), bool), duals, side, side.astype(jnp.int32))

    @staticmethod
    def holding(limits: Limits, sizes: Array, side: Array) -> "Basis":
        """From Z = diag(`sizes`), with the bounds in `side` active, and the independent rows."""
        held = limits.of_bounds(side) != 0
        own_bound = jnp.eye(sizes.size, side.size, len(limits.matrix), dtype=bool)
        bounds = jnp.where(limits.is_bound, side, 0)
        basis = Basis(
            factor=jnp.where(jnp.eye(sizes.size, dtype=bool), sizes[:, None], 0),
            free=~held,
            duals=jnp.where(own_bound & held[:, None], 1 / sizes[:, None], 0),
            side=bounds,
            order=jnp.where(bounds != 0, jnp.arange(1, side.size + 1, dtype=jnp.int32), 0),
        )

        def add_next(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
            basis, waiting = carry
            chosen = first_true(waiting)
            added = basis.exchange(limits, chosen, jnp.where(chosen, side, 0), jnp.bool_(True))
            return added, waiting & ~chosen

        waiting = (side != 0) & ~limits.is_bound
        return lax.while_loop(lambda carry: jnp.any(carry[1]), add_next, (basis, waiting))[0]

    @property
    def active(self) -> Array:
        return self.side != 0

    def scaled(self, scale: Array) -> "Basis":
        return replace(self, factor=self.factor * scale, duals=self.duals * (1 / scale))

    def shift(self, changes: Array) -> Array:
        """The shortest step, in Z's metric, that changes the active limits' values by `changes`."""
        return dot(self.factor, dot(self.duals, jnp.where(self.active, changes, 0)))

    def restore(self, limits: Limits, gaps: Gaps, x: Array) -> Array:
        """`x` moved onto the active limits.

        A gap that is mere rounding is left, since closing it would disturb rows with smaller terms.
        """
        changes = jnp.where(gaps.is_off(self.side), self.side * gaps.towards(self.side), 0)
        # Near the origin the changes are tiny, and must not underflow on their way through Z.
        peak = largest(changes)
        moved = limits.move(x, peak * self.shift(ratio(changes, peak)))
        bound = limits.of_bounds(jnp.where(self.side > 0, limits.upper, limits.lower))
        return jnp.where(limits.of_bounds(self.active), bound, moved)

    def exchange(self, limits: Limits, chosen: Array, side: Array, adds: Array) -> "Basis":
        """Add the `chosen` limit on the given `side`, unless it is dependent, or else drop it."""
        selector = chosen.astype(side.dtype)
        normal = limits.combine(selector)
        products = dot(normal, self.factor)
        gathered = jnp.where(adds, jnp.where(self.free, products, 0), dot(self.duals, selector))

        # The reflection turns `gathered` into a multiple of the `pivot` column.
        peak = largest(gathered)
        pivot = first_true(jnp.abs(gathered) >= peak)
        length = peak * norm(ratio(gathered, peak))
        sign = jnp.sign(jnp.sum(jnp.where(pivot, gathered, 0)))
        mirror = ratio(gathered, length) + jnp.where(pivot, sign, 0)

        # For an addition, these are the active normals' shares in the new one.
        shares = dot(jnp.where(adds, products, mirror), self.duals)
        refused = adds & self._is_dependent(limits, selector, shares, gathered)
        image = jnp.where(refused, 0, ratio(mirror, dot(mirror, mirror) / 2))
        changed, pivot = chosen & ~refused, pivot & ~refused
        side = jnp.where(changed, side, self.side)
        free = self.free ^ pivot

        factor = self.factor - jnp.outer(dot(self.factor, mirror), image)
        # Exact zeros keep a variable still once the active limits determine it.
        cancelled = jnp.abs(factor) <= cancellation(factor) * jnp.abs(self.factor)
        held = (limits.of_bounds(side) != 0)[:, None] & free[None]
        duals = self.duals - jnp.outer(jnp.where(adds, 0, image), shares)
        new_row = jnp.where(adds, (shares - selector) / (sign * length), 0)
        return Basis(
            factor=jnp.where(cancelled | held, 0, factor),
            free=free,
            duals=jnp.where(pivot[:, None], new_row[None], jnp.where(changed[None], 0, duals)),
            side=side,
            order=jnp.where(changed, jnp.where(adds, jnp.max(self.order) + 1, 0), self.order),
        )

    def updated(self, weights: Array, step: Array, change: Array, stretch: Array) -> "Basis":
        """The BFGS update for a `step` along Z `weights`, once the free columns are stretched."""
        factor = self.factor * jnp.where(self.free, stretch, 1)[None]
        coupling = jnp.where(self.free, dot(change, factor), 0)
        unit = ratio(weights, norm(weights))
        return replace(
            self, factor=learn_curvature(factor, unit, step, coupling, dot(step, change))
        )

    def _is_dependent(self, limits: Limits, selector: Array, shares: Array, seen: Array) -> Array:
        """Whether `seen`, the products of a normal with the free columns, are only their errors.

        Taking the active normals' shares out first removes errors, but no true product.
        """
        refined = jnp.where(self.free, dot(limits.combine(selector - shares), self.factor), 0)
        terms = dot(limits.combined_sizes(selector - shares), jnp.abs(self.factor))
        significant = jnp.any(jnp.abs(refined) > cancellation(seen) * terms)
        return ~(significant & (largest(seen - refined) < largest(seen) / 4))
