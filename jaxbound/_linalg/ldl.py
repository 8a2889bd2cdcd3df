"""Updates of B = L D Lᵀ, the Hessian on the free variables, in O(n²).

The recurrences are those of Gill, Golub, Murray and Saunders (1974) for a change of rank one. They
are applied to the upper triangular Z = L⁻ᵀ D^(-1/2), for which Z Zᵀ = B⁻¹. Solves with L then
become products, which need no sequential loop. A held variable has a zero row and column.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._linalg.products import dot, ratio
from jaxbound._linalg.triangular import diagonal


def learn_curvature(factor: Array, grad: Array, change: Array, length: Array) -> Array:
    """The BFGS update after a step of `length` times p = −B⁻¹g changed the gradient g by y.

    It adds y yᵀ / (length y·p) and then g gᵀ / (g·p). It needs y·p > 0.
    """
    coupling = dot(change, factor)
    curvature = -dot(coupling, dot(grad, factor))
    factor = _add(factor, coupling, length * curvature)
    # The second recurrence runs backward from its last term, which is known without cancellation.
    # All its terms are then negative, so D stays positive whatever the rounding.
    last = -curvature * (curvature / (length * curvature + dot(coupling, coupling)))
    weights = dot(grad, factor)
    after = last - _partial_sums(weights * weights, reverse=True)
    return _transform(factor, weights, after - weights * weights, after)


def hold_variable(factor: Array, chosen: Array) -> Array:
    """Remove the variable that the mask `chosen` picks, by giving it infinite curvature."""
    held = _add(factor, dot(chosen.astype(factor.dtype), factor), 0.0)
    return jnp.where(chosen[:, None] | chosen[None], 0, held)


def is_factor(matrix: Array) -> Array:
    """Whether it has the form of Z: triangular, with a column for each variable that has a row."""
    is_free = jnp.any(matrix != 0, axis=1)
    return jnp.all(jnp.tril(matrix, -1) == 0) & jnp.all(is_free == (diagonal(matrix) != 0))


def condition(factor: Array) -> Array:
    """max D / min D, a lower bound on B's condition number. It is 1 if no variable is free."""
    roots = jnp.abs(diagonal(factor))
    return jnp.maximum(jnp.max(roots) / jnp.min(jnp.where(roots == 0, jnp.inf, roots)), 1) ** 2


def _add(factor: Array, weights: Array, divisor: Array | float) -> Array:
    """Add v vᵀ / `divisor` to B, where `weights` is Zᵀv and `divisor` is not negative."""
    before = divisor + _partial_sums(weights * weights)
    return _transform(factor, weights, before, before + weights * weights)


def _transform(factor: Array, weights: Array, before: Array, after: Array) -> Array:
    """Each Dⱼ grows by tⱼ₊₁ / tⱼ, where t is the running sum that is `before` and `after` wⱼ²."""
    shrinkage = jnp.where(after == 0, 1, jnp.sqrt(ratio(before, after)))
    gain = jnp.where(before == 0, 0, ratio(weights, before))
    return (factor - _partial_sums(factor * weights[None]) * gain[None]) * shrinkage[None]


def _partial_sums(terms: Array, *, reverse: bool = False) -> Array:
    """Along the last axis, the sum of the terms before each one, or in `reverse` of those after."""
    axis = terms.ndim - 1
    shift = [(0, 0, 0)] * axis + [(-1, 1, 0) if reverse else (1, -1, 0)]
    return lax.cumsum(lax.pad(terms, jnp.zeros((), terms.dtype), shift), axis, reverse)
