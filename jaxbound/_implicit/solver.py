"""Solving with K, the matrix of the optimality conditions."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxbound._core.method import Frame
from jaxbound._core.preconditioner import Preconditioner
from jaxbound._core.records import loop, record
from jaxbound._core.varying import untyped
from jaxbound._engines.machine import Task
from jaxbound._linalg.krylov import Multiply, solve_symmetric
from jaxbound._linalg.products import dot

# One pass meets the rows, two find and refine the step along them, and the last the multipliers.
_PASSES = 4


@record
class Inverse:
    """The method's `frame` if that is whole, and otherwise the `matrix`.

    That is the pseudo-inverse of K, or NaN if K is not finite.
    """

    matrix: Array
    frame: Frame | None

    def solve(self, multiply: Multiply, right: Array) -> Array:
        found, frame = dot(self.matrix, right), self.frame
        if frame is None:
            return found

        def refine(_: Array, solution: Array) -> Array:
            return solution + _roughly(frame, right - multiply(solution))

        return jnp.where(frame.is_whole, loop(_PASSES, refine, 0 * right), found)


def solve_by_products(task: Task, multiply: Multiply, right: Array) -> Array:
    """Where K is too large to form."""
    preconditioner = task.method.traced_preconditioner
    if preconditioner is None:
        return solve_symmetric(multiply, right)
    precondition = partial(untyped, Preconditioner.__call__, preconditioner)
    return solve_symmetric(multiply, right, precondition)


def _roughly(frame: Frame, right: Array) -> Array:
    """The solution, but for the curvature across the rows."""
    size, rows, is_edge = frame.rows.size, jnp.maximum(frame.rows, 0), frame.rows >= 0
    slopes, gaps = dot(frame.directions, right[:size]), right[size:]
    weights = jnp.where(frame.is_free, slopes, jnp.where(is_edge, gaps[rows], 0))
    multipliers = jnp.zeros_like(gaps).at[rows].add(jnp.where(is_edge, slopes, 0))
    return jnp.concatenate([dot(weights, frame.directions), multipliers])
