"""The inverse of K, the matrix of the optimality conditions, where that is formed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.method import Frame
from jaxbound._core.program import Program
from jaxbound._core.varying import unit_vectors
from jaxbound._engines.machine import Outcome, Task
from jaxbound._implicit.optimality import has_solution, residual_of, unknowns_of
from jaxbound._implicit.selective import where_needed
from jaxbound._implicit.solver import Inverse
from jaxbound._linalg.krylov import Multiply
from jaxbound._linalg.products import dot, largest
from jaxbound._linalg.pseudo_inverse import invert_definite, pseudo_inverse
from jaxbound._linalg.rotations import small_pseudo_inverse
from jaxbound._linalg.triangular import UNROLLED_SIZE, diagonal

# Up to this many variables K is formed and inverted. Beyond, it is only ever multiplied by.
DENSE_SIZE = 256
_COLUMNS_AT_ONCE = 32


def is_dense(task: Task) -> bool:
    return task.problem.size <= DENSE_SIZE or task.problem.rows is not None


def invert_conditions(exact: Program, task: Task, outcome: Outcome, width: int) -> Inverse:
    """It has no derivative of its own."""
    size, eps = task.problem.size, task.problem.eps
    conditions = partial(residual_of, exact, task, outcome.multipliers.with_kinks_as_bounds())
    solution = unknowns_of(outcome)

    def quickly() -> tuple[Array, Array, Array]:
        matrix = _jacobian(conditions, solution)
        return matrix, *invert_definite(matrix, least_pivot=10 * eps**0.5)

    def carefully(matrix: Array) -> Array:
        # Along a valley of minima the curvature is only as near zero as x is to the valley's
        # floor. A Newton step in the stiff directions takes it to the level of rounding, where
        # it can be told from a small curvature that is real.
        scale = _balance(matrix, size)
        metric = jnp.where(jnp.arange(scale.size) < size, 1, scale)
        if task.problem.has_constant_hessian:
            return _pseudo_inverse(matrix, scale, metric, 8 * eps)
        step = dot(_pseudo_inverse(matrix, scale, metric, 100 * eps**0.5), conditions(solution))
        is_polish = largest(step[:size]) <= eps**0.25 * largest(outcome.x)
        x = task.problem.clip(jnp.where(is_polish, outcome.x - step[:size], outcome.x))
        polished = _jacobian(conditions, jnp.concatenate([x, solution[size:]]))
        polished = jnp.where(jnp.all(jnp.isfinite(polished)), polished, matrix)
        return _pseudo_inverse(polished, scale, metric, 8 * eps)

    wanted = has_solution(outcome)
    if (frame := outcome.frame) is not None:
        frame = lax.stop_gradient(replace(frame, is_whole=_fits(frame, conditions, solution)))
        wanted &= ~frame.is_whole
    if task.problem.rows is None:
        matrix, inverse, trusted = where_needed(wanted, quickly, width)
    else:
        matrix = where_needed(wanted, partial(_jacobian, conditions, solution), width)
        inverse, trusted = matrix, jnp.bool_(False)
    finite = jnp.all(jnp.isfinite(matrix))
    doubtful = wanted & finite & ~trusted
    careful = where_needed(doubtful, partial(carefully, matrix), width)
    return Inverse(jnp.where(finite, jnp.where(doubtful, careful, inverse), jnp.nan), frame)


@jax.jit
def _pseudo_inverse(matrix: Array, *options: Any) -> Array:
    """A kernel can hold no call of LAPACK, and an accelerator stops at each test of a loop."""
    if len(matrix) > UNROLLED_SIZE:
        return pseudo_inverse(matrix, *options)
    return lax.platform_dependent(
        matrix, *options, cpu=small_pseudo_inverse, default=pseudo_inverse
    )


def _fits(frame: Frame, conditions: Multiply, solution: Array) -> Array:
    """Whether it is whole, and has the solution's curvature along a mixture of its directions."""
    weights = jnp.where(
        frame.is_free, 1 + jnp.cos(jnp.arange(frame.rows.size, dtype=solution.dtype)) / 2, 0
    )
    step = jnp.zeros_like(solution).at[: weights.size].set(dot(weights, frame.directions))
    bent = jax.jvp(conditions, (solution,), (step,))[1][: weights.size]
    error = largest(jnp.where(frame.is_free, dot(frame.directions, bent), 0) - weights)
    return frame.is_whole & (error <= float(jnp.finfo(error.dtype).eps) ** (1 / 3))


def _jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    multiply = jax.linearize(function, point)[1]
    basis = unit_vectors(point)
    if point.size <= _COLUMNS_AT_ONCE:
        return jax.vmap(multiply)(basis)
    return lax.map(multiply, basis, batch_size=_COLUMNS_AT_ONCE)


def _balance(matrix: Array, size: int) -> Array:
    """Scales that give the Hessian a unit diagonal, and the rows of K below it unit size."""
    curvature = jnp.abs(diagonal(matrix)[:size])
    fallback = jnp.where(jnp.any(curvature > 0), jnp.max(curvature), 1)
    variables = lax.rsqrt(jnp.where(curvature > 0, curvature, fallback))
    rows = jnp.max(jnp.abs(matrix[size:, :size] * variables[None]), axis=1)
    return jnp.concatenate([variables, 1 / jnp.where(rows > 0, rows, 1)])
