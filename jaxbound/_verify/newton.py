"""The Newton step of a factored model, with the variables held that a limit or rounding stops."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.problem import Problem
from jaxbound._core.records import first_true, select
from jaxbound._linalg.products import dot, norm, ratio
from jaxbound._methods.stopping import NOISE_MARGIN, Prediction
from jaxbound._verify.criterion import is_below_spacing
from jaxbound._verify.model import Site


def newton_step(
    site: Site, factor: Array, force: Array | None, is_smooth: Array, negligible: Array
) -> Prediction:
    """−Z Zᵀg, where Z is `factor`. Across a kink no step is too short to count.

    To hold a variable costs O(n²) and only lessens the decrease, so that ends at `negligible`.
    """
    problem, x = site.problem, site.point.x
    grad = site.limits.reduced(site.point).grad
    grad = jnp.where(jnp.isfinite(grad), grad, 0)

    def solve(factor: Array) -> tuple[Array, Array, Array]:
        """Also returns the normal of the next limit to keep to, if any."""
        weights = dot(grad, factor)
        if force is not None:
            weights = jnp.where(abs(weights) > force_error(problem, force, factor), weights, 0)
        step = -dot(factor, weights)
        is_still = is_below_spacing(problem, x, step) & is_smooth
        normal = site.limits.blocking_normal(x, step)
        rounded = first_true(is_still & (step != 0)).astype(x.dtype)
        normal = jnp.where(jnp.any(normal != 0), normal, rounded)
        found = step, weights, jnp.where(dot(weights, weights) / 2 <= negligible, 0, normal)
        return select(jnp.all(is_still), (0 * step, 0 * weights, 0 * normal), found)

    def hold(carry: Any) -> Any:
        count, factor, _, _, normal = carry
        factor = _restricted(problem, factor, normal)
        return count + 1, factor, *solve(factor)

    # The first pass holds nothing, so a single copy of `solve` serves.
    zeros = jnp.zeros_like(x)
    start = jnp.int32(0), site.limits.restricted(x, grad, factor), zeros, zeros, zeros
    _, _, step, weights, _ = lax.while_loop(
        lambda carry: (carry[0] == 0) | (jnp.any(carry[4] != 0) & (carry[0] <= x.size)),
        hold,
        start,
    )
    return Prediction(step, dot(weights, weights) / 2, _lengths(factor))


def force_error(problem: Problem, force: Array | None, steps: Array) -> Array | float:
    """What rounding leaves of the active rows' `force` in the slope along each step."""
    if force is None:
        return 0.0
    return NOISE_MARGIN * problem.eps * dot(jnp.abs(force), jnp.abs(steps))


def _restricted(problem: Problem, factor: Array, normal: Array) -> Array:
    """Z for the steps that are orthogonal to `normal`."""
    row = dot(normal, factor)
    unit = ratio(row, _lengths(row))
    restricted = factor - jnp.outer(dot(factor, unit), unit)
    # Exact zeros keep a variable still once it is held.
    is_held = _peaks(restricted) <= NOISE_MARGIN**2 * problem.eps * _peaks(factor)
    return jnp.where(is_held, 0, restricted)


def _peaks(rows: Array) -> Array:
    return jnp.max(jnp.abs(rows), axis=-1, keepdims=True)


def _lengths(rows: Array) -> Array:
    """Their 2-norms. A variable of slight effect has a row of Z whose squares would overflow."""
    peaks = jnp.maximum(_peaks(rows), jnp.finfo(rows.dtype).tiny)
    return peaks[..., 0] * norm(rows * (1 / peaks))
