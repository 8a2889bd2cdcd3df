"""The inverse of JᵀJ or of a Hessian, with the parameters that it does not determine picked out."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.records import first_true, loop, record
from jaxbound._linalg.products import dot, norm, ratio
from jaxbound._linalg.triangular import diagonal, invert, orthogonalise, semidefinite_cholesky


@record
class Information:
    """A generalised inverse of JᵀJ, right wherever both its row and its column are `determined`.

    Attributes:
        varied: `count_freedoms`, if nonlinear rows make that depend on the solution.
    """

    inverse: Array
    determined: Array
    rank: Array
    varied: Array | None = None


class Axes(NamedTuple):
    """The directions that the active limits leave free, as columns among zero ones.

    Attributes:
        resolved: Conjugate ones of unit curvature, so that their outer product is the inverse.
        null: Those without curvature, and the axes of held variables.
    """

    resolved: Array
    null: Array
    determined: Array
    rank: Array

    @property
    def information(self) -> Information:
        return Information(dot(self.resolved, self.resolved.T), self.determined, self.rank)


@jax.jit  # Traced once for its shapes and for every size of batch.
def invert_information(problem: Problem, factor: Array, multipliers: Multipliers) -> Information:
    """Invert RᵀR, conditional on the active limits."""
    return conjugate_axes(problem, factor, multipliers).information


def conjugate_axes(problem: Problem, factor: Array, multipliers: Multipliers) -> Axes:
    """Those of RᵀR."""
    free = multipliers.active_bounds == 0
    eps = float(jnp.finfo(factor.dtype).eps)
    columns = jnp.where(free[:, None], factor.T, 0)
    # Unit columns make the rank independent of the parameters' units.
    scale, directions = _free_axes(problem, jnp.sum(columns * columns, axis=1), multipliers)
    columns *= scale[:, None]
    if directions is not None:
        columns = dot(directions.T, columns)
        columns = jnp.where((norm(columns) > 32 * eps)[:, None], columns, 0)
    return _axes_of(orthogonalise(columns, least_sine=32 * eps), scale, directions)


@jax.jit
def invert_hessian(problem: Problem, hessian: Array, multipliers: Multipliers) -> Information:
    """Invert it on what the active limits leave free. Elsewhere it need not be definite."""
    free = multipliers.active_bounds == 0
    hessian = jnp.where(free[:, None] & free[None], hessian + hessian.T, 0) / 2
    scale, directions = _free_axes(problem, jnp.abs(diagonal(hessian)), multipliers)
    hessian = scale[:, None] * hessian * scale[None]
    if directions is not None:
        hessian = dot(directions.T, dot(hessian, directions))
    factor = semidefinite_cholesky(hessian, 64 * problem.eps)
    found = _axes_of(factor, scale, directions).information
    return replace(found, inverse=jnp.where(jnp.all(jnp.isfinite(hessian)), found.inverse, jnp.nan))


def count_freedoms(problem: Problem) -> Array:
    """The variables that have room to move, less one for each independent equality."""
    rows, has_room = problem.rows, problem.lower < problem.upper
    assert rows is not None
    matrix = jnp.where((rows.lower == rows.upper)[:, None] & has_room[None], rows.matrix, 0)
    # The rank must not depend on units.
    matrix = ratio(matrix, jnp.max(jnp.abs(matrix), axis=0, keepdims=True))
    return jnp.sum(jnp.any(_null_space(matrix, has_room) != 0, axis=0), dtype=jnp.int32)


def _free_axes(
    problem: Problem, squares: Array, multipliers: Multipliers
) -> tuple[Array, Array | None]:
    """Scales that make the `squares` 1, and with rows, the scaled directions that they allow."""
    scale = lax.rsqrt(jnp.where(squares > 0, squares, 1))
    if problem.rows is None:
        return scale, None
    # A parameter with no effect of its own may still be determined through a row.
    widest = jnp.max(jnp.where(squares > 0, scale, 0))
    scale = jnp.where((squares > 0) | (widest == 0), scale, widest)
    free = multipliers.active_bounds == 0
    active = (multipliers.active_rows != 0)[:, None] & free[None]
    return scale, _null_space(jnp.where(active, problem.rows.matrix * scale[None], 0), free)


def _axes_of(reduced: Array, scale: Array, directions: Array | None) -> Axes:
    """From the triangular factor along the `directions`, whose dependent rows are zero."""
    eps = float(jnp.finfo(scale.dtype).eps)
    dependent = diagonal(reduced) == 0
    identity = jnp.eye(scale.size, dtype=scale.dtype)
    # With a unit pivot in its place, a dependent column of the inverse is a null vector.
    inverse = invert(reduced + jnp.where(dependent[None], identity, 0))
    if directions is not None:
        inverse = dot(directions, inverse)
    in_null_space = jnp.any(dependent[None] & (jnp.abs(inverse) > eps**0.5), axis=1)
    resolved = jnp.where(dependent[None], 0, inverse) * scale[:, None]
    null = jnp.where(dependent[None], inverse, 0) * scale[:, None]
    return Axes(resolved, null, ~in_null_space, jnp.sum(~dependent, dtype=jnp.int32))


def _null_space(rows: Array, free: Array) -> Array:
    """Orthonormal columns, padded with zero ones, that the `rows` annihilate on the `free` axes."""
    eps = float(jnp.finfo(rows.dtype).eps)
    rows = ratio(rows, jnp.max(jnp.abs(rows), axis=1, keepdims=True))

    def restrict(index: Array, basis: Array) -> Array:
        # A reflection gathers the row's products into one column, which is then dropped.
        products = dot(rows[index], basis)
        pivot = first_true(jnp.abs(products) >= jnp.max(jnp.abs(products)))
        mirror = products + jnp.where(pivot, jnp.sign(products) * norm(products), 0)
        image = ratio(mirror, dot(mirror, mirror) / 2)
        reflected = jnp.where(pivot[None], 0, basis - jnp.outer(dot(basis, mirror), image))
        return jnp.where(norm(products) > eps**0.75, reflected, basis)

    axes = jnp.eye(free.size, dtype=bool) & free[None]
    return loop(len(rows), restrict, axes.astype(rows.dtype))
