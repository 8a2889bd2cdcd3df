"""Updates of Z, where Z Zᵀ is the inverse Hessian on the free variables.

A held variable has a zero row and column. The product form stays positive semidefinite whatever
the rounding, and each update is O(n²) with no sequential solve (Brodlie, Gourlay and Greenstadt
1973; Powell 1987).
"""

import jax.numpy as jnp
from jax import Array

from jaxbound._linalg.products import dot, norm, ratio


def learn_curvature(
    factor: Array, weights: Array, step: Array, coupling: Array, curvature: Array
) -> Array:
    """The BFGS update for a step s along Z w, where w is the unit vector `weights`.

    `coupling` is Zᵀy and `curvature` is s·y, for the change y in the gradient. The column along
    w gets unit curvature, and the rest of Z is made conjugate to it.
    """
    across = coupling - dot(coupling, weights) * weights
    replacement = weights / jnp.sqrt(curvature) - across / curvature
    return factor - jnp.outer(dot(factor, weights), weights) + jnp.outer(step, replacement)


def hold_variable(factor: Array, chosen: Array) -> Array:
    """Restrict Z to the variables other than the one that the mask `chosen` picks.

    A reflection gathers that variable's row into its own column, which is then dropped.
    """
    row = dot(chosen.astype(factor.dtype), factor)
    unit = ratio(row, norm(row))
    mirror = unit + jnp.where(chosen, jnp.copysign(1, unit), 0)
    reflected = factor - jnp.outer(dot(factor, mirror), mirror * (2 / dot(mirror, mirror)))
    return jnp.where(chosen[:, None] | chosen[None], 0, reflected)
