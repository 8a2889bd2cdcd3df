"""Zeros that stand for absent terms, as below the diagonal of a triangular matrix.

To XLA they are plain zeros. A kernel leaves out every product with one, which it may not do for a
plain zero, since zero times NaN must stay NaN.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

T = TypeVar("T")

ALONG_UNIT_VECTORS = "jaxbound_along_unit_vectors"


def structural_zeros_like(array: Array) -> Array:
    return only_where(False, array)


def only_where(pattern: Any, array: Array) -> Array:
    """`array`, with structural zeros outside a `pattern` that depends on no data."""
    return jnp.where(pattern, array, _zero.bind(dtype=array.dtype))


def along_unit_vectors(function: Callable[..., T]) -> Callable[..., T]:
    """Mark a function that pushes unit vectors forward, and whose last result has a row for each.

    A kernel writes out that axis, however long, so that it does no work on their zeros.
    """

    def marked(*arguments: Any) -> T:
        return function(*arguments)

    marked.__name__ = marked.__qualname__ = ALONG_UNIT_VECTORS
    return jax.jit(marked)


def _plain_zero(*, dtype: Any) -> Array:
    return jnp.zeros((), dtype)


_zero = Primitive("jaxbound_structural_zero")
_zero.def_impl(_plain_zero)
_zero.def_abstract_eval(lambda *, dtype: jax.typeof(np.zeros((), dtype)))
mlir.register_lowering(_zero, mlir.lower_fun(_plain_zero, multiple_results=False))
