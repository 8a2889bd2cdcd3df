"""What the covariance of a fit needs of its nonlinear rows at the solution."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.program import Program
from jaxbound._core.varying import unit_vectors
from jaxbound._linalg.products import dot


class Linearisation(NamedTuple):
    """The factor R of JᵀJ, and the Jacobian of all rows at the same point."""

    factor: Array
    normals: Array


def on_tangents(problem: Problem, normals: Array) -> Problem:
    """With linear rows that leave the same directions free. Their limits only mark equalities."""
    assert problem.rows is not None
    return replace(problem, rows=replace(problem.rows, matrix=normals, nonlinear=()))


def jacobian_of_rows(objective: Program) -> Program:
    return objective.part(lambda point: point.nonlinear.jacobian)


def curvature_of_rows(jacobian: Callable[[Array], Array], x: Array, held: Multipliers) -> Array:
    """The Hessian of λᵀc, which the Lagrangian's has beside the objective's."""

    def force(x: Array) -> Array:
        # An inactive row may have no finite derivatives.
        return dot(held.rows, jnp.where(held.active_rows[:, None] == 0, 0, jacobian(x)))

    return jax.vmap(jax.linearize(force, x)[1])(unit_vectors(x))
