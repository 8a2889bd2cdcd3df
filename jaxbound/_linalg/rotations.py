"""The pseudo-inverse of a small symmetric matrix, in operations that a kernel can hold."""

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.records import loop
from jaxbound._core.varying import vary, varying_axes
from jaxbound._linalg.products import dot, largest, norm, ratio
from jaxbound._linalg.triangular import diagonal

# Convergence is quadratic, so a third of these are plenty.
_MOST_SWEEPS = 30


def small_pseudo_inverse(matrix: Array, scale: Array, metric: Array, cutoff: float) -> Array:
    """What `pseudo_inverse` gives."""
    empty = jnp.all(matrix == 0, axis=1)
    padding = jnp.eye(scale.size, dtype=bool) & empty[None]
    scaled = jnp.where(padding, 1, scale[:, None] * matrix * scale[None])
    values, vectors = eigenpairs(jnp.where(jnp.isfinite(scaled), scaled, 0))
    null = jnp.abs(values) <= cutoff * largest(values)
    vectors = _without(null, vectors * (scale / metric)[None])
    vectors = jnp.where(empty[None], 0, vectors * metric[None])
    return dot(vectors.T, vectors / jnp.where(null, jnp.inf, values)[:, None])


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues in no order, and eigenvectors as rows, by Jacobi's method.

    Each round rotates row k of the upper half with row k of the lower. The rows then move on as the
    players of a tournament do, and are back in their places when each has met every other.
    """
    size, unit = len(matrix), largest(matrix)
    even = size + size % 2
    half, is_diagonal = even // 2, jnp.eye(even, dtype=bool)
    is_pivot = jnp.eye(even, k=half, dtype=bool) | jnp.eye(even, k=-half, dtype=bool)
    negligible = float(jnp.finfo(matrix.dtype).eps) / 16

    def play(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, vectors = state
        entries, pivots = diagonal(matrix), diagonal(matrix[:half, half:])
        gap = (entries[half:] - entries[:half]) / 2
        reach = jnp.abs(gap) + jnp.sqrt(gap**2 + pivots**2)
        tangent = jnp.where(gap < 0, -pivots, pivots) / reach
        tangent = jnp.where(jnp.abs(pivots) > negligible, tangent, 0)
        cosine = 1 / jnp.sqrt(1 + tangent[:, None] ** 2)
        sine = tangent[:, None] * cosine

        def rotated(rows: Array) -> Array:
            upper, lower = rows[:half], rows[half:]
            return jnp.concatenate([cosine * upper - sine * lower, sine * upper + cosine * lower])

        # These formulas round less than the rotation does.
        entries += jnp.concatenate([-tangent * pivots, tangent * pivots])
        matrix = jnp.where(is_pivot, 0, rotated(rotated(matrix).T))
        matrix = jnp.where(is_diagonal, entries[None], matrix)
        return _moved_on(_moved_on(matrix).T), _moved_on(rotated(vectors))

    def continues(carry: tuple[Array, tuple[Array, Array]]) -> Array:
        sweeps, (matrix, _) = carry
        return (largest(jnp.where(is_diagonal, 0, matrix)) > negligible) & (sweeps < _MOST_SWEEPS)

    matrix = jnp.pad(ratio(matrix + matrix.T, 2 * unit), (0, even - size))
    identity = vary(is_diagonal.astype(matrix.dtype), varying_axes(matrix))
    matrix, vectors = lax.while_loop(
        continues,
        lambda carry: (carry[0] + 1, loop(even - 1, play, carry[1])),
        (vary(jnp.int32(0), varying_axes(matrix)), (matrix, identity)),
    )[1]
    return unit * diagonal(matrix)[:size], vectors[:size, :size]


def _moved_on(rows: Array) -> Array:
    half = len(rows) // 2
    if half == 1:
        return rows
    upper, lower = rows[:half], rows[half:]
    return jnp.concatenate([upper[:1], lower[:1], upper[1:-1], lower[1:], upper[-1:]])


def _without(chosen: Array, rows: Array) -> Array:
    """The parts of the rows that are orthogonal to the `chosen` ones, by Gram–Schmidt twice."""

    def projected(basis: Array, rows: Array) -> Array:
        return rows - dot(dot(rows, basis.T), basis)

    def extend(k: Array, basis: Array) -> Array:
        row = lax.dynamic_index_in_dim(spanning, k, allow_negative_indices=False)
        row = _unit(projected(basis, _unit(projected(basis, row))))
        return lax.dynamic_update_index_in_dim(basis, row, k, 0, allow_negative_indices=False)

    spanning = jnp.where(chosen[:, None], rows, 0)
    return projected(loop(len(rows), extend, jnp.zeros_like(spanning)), rows)


def _unit(row: Array) -> Array:
    row = ratio(row, largest(row))  # Or its squares could underflow.
    return ratio(row, norm(row[0]))
