"""The term Σ l1·|x|, which is linear as long as each variable keeps to one side of zero."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation, Smooth
from jaxbound._core.problem import Multipliers, Problem


def has_kink(problem: Problem) -> Array:
    """The variables whose term has one within the box."""
    assert problem.l1 is not None
    return (problem.l1 > 0) & (problem.lower < 0) & (problem.upper > 0)


def can_switch_off(problem: Problem) -> Array:
    """Those, and the variables with a weight whose box ends at zero."""
    assert problem.l1 is not None
    return (problem.l1 > 0) & (problem.lower <= 0) & (problem.upper >= 0)


def start_for_sizes(problem: Problem, x0: Array) -> Array:
    """With zero for a small start, whose size a variable would come back to when switched off."""
    is_small = jnp.abs(x0) < problem.magnitudes(jnp.zeros_like(x0))
    return jnp.where(can_switch_off(problem) & is_small, 0, x0)


def sides_of(problem: Problem, x: Array) -> Array:
    """The signs of `x`. At zero, that of the box if it lies on one side, and otherwise 0."""
    is_above = (x > 0) | (problem.lower >= 0)
    is_below = (x < 0) | (problem.upper <= 0)
    return is_above.astype(x.dtype) - is_below.astype(x.dtype)


def orthant(problem: Problem, sides: Array) -> Problem:
    """The smooth problem on these sides, where each kink is a bound."""
    kinked = has_kink(problem)
    return replace(
        problem,
        lower=jnp.where(kinked & (sides > 0), 0, problem.lower),
        upper=jnp.where(kinked & (sides < 0), 0, problem.upper),
        has_bounds=True,
        l1=None,
    )


def with_l1_term(problem: Problem, point: Evaluation, sides: Array) -> Evaluation:
    """An evaluation of the user's function, as one of the whole objective on these sides."""
    assert problem.l1 is not None
    slopes = problem.l1 * sides
    term = jnp.sum(slopes * point.x)
    return replace(
        point,
        value=point.value + term,
        grad=point.grad + slopes,
        noise=point.noise + problem.eps * term,
        smooth=Smooth(point.value, point.grad),
    )


def smooth_slope(problem: Problem, point: Evaluation, multipliers: Multipliers) -> Array:
    """The Lagrangian's, without the bounds and the term: what a kink must hold back."""
    assert point.smooth is not None
    if problem.rows is None:
        return point.smooth.grad
    normals = point.row_normals(problem.rows)
    return point.smooth.grad + jnp.matmul(
        multipliers.rows, normals, precision=lax.Precision.HIGHEST
    )


def subgradient(problem: Problem, point: Evaluation, multipliers: Multipliers) -> Array:
    """The gradient. A kink gives the slope, between those of its sides, that balances best."""
    assert problem.l1 is not None
    assert point.smooth is not None
    assert multipliers.switched_off is not None
    held_back = jnp.clip(smooth_slope(problem, point, multipliers), -problem.l1, problem.l1)
    return jnp.where(multipliers.switched_off, point.smooth.grad - held_back, point.grad)
