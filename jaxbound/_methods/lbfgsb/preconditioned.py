"""The step of L-BFGS whose model begins from a preconditioner, by two-metric projection.

The Cauchy point needs products with the model's Hessian, and a preconditioner gives only those
with its inverse. So a diagonal metric chooses the variables to hold, and the others take the
quasi-Newton step, which is then projected into the box (Bertsekas 1982).
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.preconditioner import Preconditioner
from jaxbound._core.problem import Problem
from jaxbound._linalg.products import dot, ratio
from jaxbound._methods.lbfgsb.pairs import Pairs
from jaxbound._methods.lbfgsb.pinning import pinned

_SHORTENING = 4


def preconditioned_step(
    problem: Problem,
    preconditioner: Preconditioner,
    pairs: Pairs,
    scale: Array,
    x: Array,
    grad: Array,
) -> tuple[Array, Array]:
    """A step inside the box, and whether the preconditioner was of no use for it."""
    slopes = problem.projected_gradient(x, grad)
    lone = -scale * (scale * slopes) / pairs.theta
    free: Array | bool = True
    if problem.has_bounds:
        # A variable that is all but on its bound would otherwise cut every step short.
        free = (problem.room(x, lone) > 1) & ~problem.blocks(x, -grad)

    rest, weights = pairs.deflated(jnp.where(free, scale * slopes, 0))
    rest = jnp.where(free, rest, 0)
    change, curvature = pairs.newest()
    if problem.has_bounds:
        # Only those whose slopes felt the last step border on the free variables.
        response = pinned(preconditioner, rest / scale, ~free & (change != 0))
    else:
        response = preconditioner(rest / scale)
    # Its scale is such that it has the curvature of the newest pair (Nocedal and Wright 2006,
    # equation 7.20). With no pair, it promises the same decrease as the plain step.
    change /= scale
    gain = preconditioner(change).gain
    factor = jnp.where(
        (curvature > 0) & (gain > 0),
        response.gain / gain * (curvature / dot(change, change)),
        ratio(dot(rest, rest), dot(rest / scale, rest / scale)) / pairs.theta,
    )
    initial = jnp.where(response.is_usable, factor * response.vector / scale, rest / pairs.theta)
    newton = -scale * pairs.corrected(jnp.where(free, initial, 0), weights)
    step = jnp.where(free, newton, lone)
    is_refused = ~response.is_usable & jnp.any(rest != 0)
    return (_projected(problem, x, slopes, step) if problem.has_bounds else step), is_refused


def _projected(problem: Problem, x: Array, slopes: Array, step: Array) -> Array:
    """Bounds may cut off the part of a step that made it go downhill, but not of a short one."""

    def clipped(length: Array) -> Array:
        return jnp.clip(length * step, problem.lower - x, problem.upper - x)

    def is_uphill(length: Array) -> Array:
        return (dot(slopes, clipped(length)) > 0) & (length > problem.eps)

    whole = jnp.ones((), x.dtype)
    return clipped(lax.while_loop(is_uphill, lambda length: length / _SHORTENING, whole))
