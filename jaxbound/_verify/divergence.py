"""Telling an objective that falls without limit. No local model can, so this looks at the path."""

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._linalg.products import largest
from jaxbound._methods.stopping import Start
from jaxbound._verify.constants import RUNAWAY


def has_run_away(start: Start, best: Evaluation) -> Array:
    """Whether x or the value has grown beyond what any solution is likely to be."""
    return (_growth(start, best) > RUNAWAY[best.x.dtype.name]) | _is_overflowing(best)


def is_unbounded(problem: Problem, start: Start, best: Evaluation) -> Array:
    """Whether a solve that ends here was still falling.

    One that ends far off on a slope has only outrun its precision. One that runs away on the level
    is following an asymptote.
    """
    terms = problem.projected_gradient(best.x, best.grad) * best.x
    # Along a trough the terms may be all rounding, and cancel.
    slope = jnp.maximum(100 * jnp.abs(jnp.sum(terms)), jnp.sum(jnp.abs(terms)))
    gain = jnp.abs(start.value - best.value)  # So far out, rounding may have turned its sign.
    has_plunged = gain > 2 * jnp.abs(start.value)
    is_far_down = has_plunged & (largest(best.x / start.sizes) > problem.eps**-0.5) & (slope > gain)
    is_level = slope < problem.eps**0.5 * gain
    return is_far_down | _is_overflowing(best) | (has_run_away(start, best) & ~is_level)


def is_held_back(start: Start, reduced: Evaluation) -> Array:
    """Whether too little slope is left along curved rows to match what has been gained.

    Rounding x turns their normals, so some is always left.
    """
    return jnp.sum(jnp.abs(reduced.grad * reduced.x)) < jnp.abs(start.value - reduced.value)


def _growth(start: Start, best: Evaluation) -> Array:
    return largest(best.x / jnp.maximum(start.sizes, 1))


def _is_overflowing(best: Evaluation) -> Array:
    return best.value < -(float(jnp.finfo(best.value.dtype).max) ** 0.75)
