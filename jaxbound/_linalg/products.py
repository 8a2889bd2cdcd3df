"""Products at full precision."""

import jax.numpy as jnp
from jax import Array, lax


def dot(left: Array, right: Array) -> Array:
    """`left @ right`, without the rounding to fewer bits that accelerators apply by default."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def gram_of(rows: Array) -> Array:
    """`rows @ rows.T`, in the form that a kernel knows to be symmetric."""
    return lax.dot_general(rows, rows, (((1,), (1,)), ((), ())), lax.Precision.HIGHEST)


def norm(vectors: Array) -> Array:
    """The 2-norm over the last axis."""
    return jnp.sqrt(jnp.sum(vectors * vectors, axis=-1))


def largest(vector: Array) -> Array:
    """The infinity norm."""
    return jnp.max(jnp.abs(vector))


def ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, with 0 / 0 taken as 0."""
    return numerator / jnp.where(numerator == 0, 1, denominator)
