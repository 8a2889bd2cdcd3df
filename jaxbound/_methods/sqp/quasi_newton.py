"""The Hessian of the Lagrangian, where it must be learnt from its gradients."""

import jax.numpy as jnp
from jax import Array

from jaxbound._linalg.products import dot

# Powell's (1978): a step keeps at least this share of the curvature that the matrix gave it.
_DAMPING = 0.2


def multiple_of_identity(level: Array, sizes: Array) -> Array:
    """In units of `sizes`."""
    return jnp.where(jnp.eye(sizes.size, dtype=bool), (level / sizes / sizes)[None], 0)


def damped_update(
    hessian: Array, step: Array, change: Array, sizes: Array, is_guess: Array
) -> tuple[Array, Array]:
    """The BFGS update, kept positive definite. Also returns whether its scale is still a guess."""
    curvature = dot(step, change)
    sets_scale = is_guess & (curvature > 0)
    level = curvature / dot(step / sizes, step / sizes)
    hessian = jnp.where(sets_scale, multiple_of_identity(level, sizes), hessian)

    bent = dot(hessian, step)
    expected = dot(step, bent)
    share = (1 - _DAMPING) * expected / (expected - curvature)
    change = jnp.where(curvature < _DAMPING * expected, bent + share * (change - bent), change)
    gained, lost = change / jnp.sqrt(dot(step, change)), bent / jnp.sqrt(expected)
    is_sound = jnp.all(jnp.isfinite(gained * gained + lost * lost))
    gained, lost = jnp.where(is_sound, gained, 0), jnp.where(is_sound, lost, 0)
    return hessian + jnp.outer(gained, gained) - jnp.outer(lost, lost), is_guess & ~sets_scale
