"""Triangular factors R of least-squares problems: making them, damping them, solving with them.

Small ones are worked on by loops over their rows, which a kernel can hold. A LAPACK call for each
tiny matrix would cost more than the rest of a fit.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxbound._core.records import loop, when
from jaxbound._core.zeros import only_where, structural_zeros_like
from jaxbound._linalg.products import dot

T = TypeVar("T")

# Beyond this, unrolling costs more to compile than it saves.
UNROLLED_SIZE = 8
# Beyond this, LAPACK's call costs less than a loop over whole matrices.
LOOPED_SIZE = 64
# Cholesky's factor has digits enough while each squared sine exceeds this power of eps.
CHOLESKY_POWER = 0.6


@jax.jit  # Outside `jit` each call traces its objective afresh, which need not include this.
def factor_columns(columns: Array, gram: Array) -> Array:
    """The upper triangular R with RᵀR = `gram` = JᵀJ, where row j of `columns` is column j of J.

    Cholesky's method is the fastest, but JᵀJ has the square of J's condition number. Where that
    leaves too few digits, J itself is orthogonalised.
    """
    factor = cholesky(gram)
    hopeless = ~jnp.all(jnp.isfinite(diagonal(gram)))
    return when(~is_accurate(factor, gram) & ~hopeless, lambda _: orthogonalise(columns), factor)


def is_accurate(factor: Array, gram: Array) -> Array:
    """Whether Cholesky's method has left digits enough."""
    # A squared pivot over its column's squared length is the squared sine of the column's angle
    # to those before it.
    least_sine_squared = float(jnp.finfo(gram.dtype).eps) ** CHOLESKY_POWER
    return jnp.all(diagonal(factor) ** 2 >= least_sine_squared * diagonal(gram))


def orthogonalise(columns: Array, least_sine: Array | float = 0.0) -> Array:
    """R by modified Gram–Schmidt. A column within `least_sine` of the others gets a zero row."""
    size = columns.shape[0]
    index = jnp.arange(size, dtype=jnp.int32)
    negligible = least_sine**2 * jnp.sum(columns * columns, axis=1)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        remaining, factor = carry
        column = _line(remaining, k)
        products = jnp.where(index >= k, dot(remaining, column), 0)
        square = _line(products, k)
        scale = 1 / jnp.sqrt(jnp.where(square > _line(negligible, k), square, jnp.inf))
        row = products * scale
        return remaining - (row * scale)[:, None] * column[None], _with_row(factor, k, row)

    return loop(size, eliminate, (columns, jnp.zeros_like(columns, shape=(size, size))))[1]


def cholesky(gram: Array) -> Array:
    """The upper factor. A zero column gets a zero row; other breakdowns give tiny or NaN pivots."""
    size = gram.shape[0]
    if size > LOOPED_SIZE:
        empty = jnp.diag(diagonal(gram) == 0).astype(gram.dtype)
        return lax.linalg.cholesky(gram + empty, symmetrize_input=False).T - empty
    index = jnp.arange(size, dtype=jnp.int32)

    # The roots are taken last, so that no row waits for that of the row before.
    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, reciprocals = carry
        row = _line(gram, k) - dot(_line(rows, k, axis=1) * reciprocals, rows)
        pivot = _line(row, k)
        reciprocal = jnp.where(pivot == 0, 0, 1 / pivot)
        rows = _with_row(rows, k, only_where(index >= k, row))
        return rows, _with_row(reciprocals, k, reciprocal)

    blank = structural_zeros_like(gram)
    rows, reciprocals = _by_rows(size, eliminate, (blank, blank[0]))
    return upper(rows * (jnp.sqrt(diagonal(rows)) * reciprocals)[:, None])


def semidefinite_cholesky(matrix: Array, least: float) -> Array:
    """The upper factor, with a zero row for each squared pivot that is not above `least`."""
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(k: Array, factor: Array) -> Array:
        row = jnp.where(index >= k, _line(matrix, k) - dot(_line(factor, k, axis=1), factor), 0)
        square = _line(row, k)
        return _with_row(factor, k, row / jnp.sqrt(jnp.where(square > least, square, jnp.inf)))

    return loop(len(matrix), eliminate, jnp.zeros_like(matrix))


def damp(factor: Array, damping: Array, free: Array) -> Array:
    """The factor of RᵀR + diag(damping)² on the `free` variables, and of the identity elsewhere.

    It is the QR factorisation of diag(damping) stacked on R, so RᵀR is never formed.
    """
    size = damping.size
    damping, factor = jnp.where(free, damping, 1), upper(jnp.where(free[None], factor, 0))
    if size > LOOPED_SIZE:
        return jnp.linalg.qr(jnp.concatenate([jnp.diag(damping), factor]), mode="r")
    index = jnp.arange(size, dtype=jnp.int32)

    def reflect(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """A Householder reflection folds column k into its entry of the diagonal."""
        rest, damped = carry
        column, own = _line(rest, k, axis=1), _line(damping, k)
        products = dot(column, rest)
        pivot = jnp.sqrt(_line(products, k) + own * own)
        beyond = only_where(index > k, products) * (1 / pivot)
        rest -= (column * (1 / (pivot + own)))[:, None] * beyond[None]
        return rest, _with_row(damped, k, jnp.where(index == k, pivot, beyond))

    return _by_rows(size, reflect, (factor, structural_zeros_like(factor)))[1]


def solve_normal(factor: Array, right: Array) -> Array:
    """Solve RᵀR x = `right`."""
    size = right.size
    if size > LOOPED_SIZE:
        return solve_triangular(factor, solve_triangular(factor, right, trans=1))
    index, reciprocals = jnp.arange(size, dtype=jnp.int32), 1 / diagonal(factor)

    def substitute(k: Array, axis: int, vector: Array) -> Array:
        entry = _line(vector, k) * _line(reciprocals, k)
        return jnp.where(index == k, entry, vector - entry * _line(factor, k, axis))

    half = _by_rows(size, lambda k, vector: substitute(k, 0, vector), right)
    return _by_rows(size, lambda k, vector: substitute(size - 1 - k, 1, vector), half)


def invert(factor: Array) -> Array:
    """The inverse of a nonsingular upper triangular matrix."""
    size = factor.shape[0]
    if size > LOOPED_SIZE:
        return solve_triangular(factor, jnp.eye(size, dtype=factor.dtype))
    index = jnp.arange(size, dtype=jnp.int32)

    def substitute(count: Array, inverse: Array) -> Array:
        k = size - 1 - count
        line = _line(factor, k)
        row = (index == k).astype(factor.dtype) - dot(line, inverse)
        return _with_row(inverse, k, only_where(index >= k, row) * (1 / _line(line, k)))

    return _by_rows(size, substitute, structural_zeros_like(factor))


def upper(matrix: Array) -> Array:
    """The upper triangle, so that a kernel does no work below it."""
    rows, columns = (lax.broadcasted_iota(jnp.int32, matrix.shape, axis) for axis in (0, 1))
    return only_where(rows <= columns, matrix)


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` without its gather."""
    size = matrix.shape[0]
    return lax.slice(matrix.ravel(), (0,), (size * size,), (size + 1,))


def _by_rows(size: int, body: Callable[[Array, T], T], start: T) -> T:
    return loop(size, body, start, unroll=size <= UNROLLED_SIZE)


def _line(array: Array, k: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, k, axis, keepdims=False, allow_negative_indices=False)


def _with_row(matrix: Array, k: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(matrix, row, k, 0, allow_negative_indices=False)
