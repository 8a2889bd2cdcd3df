"""Sums and products over arrays whose last axis runs over lanes.

On the CPU, XLA's reductions and batched dots of small arrays are several times slower than sums
of slices, which it compiles to one vectorised loop.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import mlir

# Up to this many terms are written out where they stand.
SHORT = 16
# Longer sums take this many in each kernel.
_CHUNK = 16
FOLDS = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


def term_count(equation: JaxprEqn) -> int:
    """The number of terms in each entry of a reduction or a dot."""
    params, operand = equation.params, equation.invars[0].aval
    axes = params["axes"] if "axes" in params else params["dimension_numbers"][0][0]
    return math.prod(operand.shape[axis] for axis in axes)  # type: ignore[attr-defined]


def fold_axes(combine: Callable[[Array, Array], Array], array: Array, axes: Sequence[int]) -> Array:
    """Reduce over a few entries."""
    return reduce(combine, _terms(lambda term: term, [_merge(array, axes)]))


def sum_axes(array: Array, axes: Sequence[int]) -> Array:
    return _sum(lambda term: term, [_merge(array, axes)])


def contract(arrays: Sequence[Array], axes: Sequence[Sequence[int]]) -> Array:
    """`lax.dot_general` of two arrays, with the lanes as its only batch axis."""
    left, right = map(_merge, arrays, axes)
    shape, split = (*left.shape[:-2], *right.shape[:-2], left.shape[-1]), left.ndim - 2

    def product(left: Array, right: Array) -> Array:
        left = lax.broadcast_in_dim(left, shape, (*range(split), len(shape) - 1))
        return left * lax.broadcast_in_dim(right, shape, tuple(range(split, len(shape))))

    return _sum(product, [left, right])


def _merge(array: Array, axes: Sequence[int]) -> Array:
    """Merge `axes` into one, just before the lanes."""
    kept = [axis for axis in range(array.ndim - 1) if axis not in axes]
    moved = lax.transpose(array, (*kept, *axes, array.ndim - 1))
    length = math.prod(array.shape[axis] for axis in axes)
    return moved.reshape(*moved.shape[: len(kept)], length, array.shape[-1])


def _terms(term: Callable[..., Array], arrays: Sequence[Array]) -> list[Array]:
    return [
        term(*(lax.index_in_dim(array, i, array.ndim - 2, keepdims=False) for array in arrays))
        for i in range(arrays[0].shape[-2])
    ]


def _sum(term: Callable[..., Array], arrays: Sequence[Array]) -> Array:
    if arrays[0].shape[-2] <= SHORT:
        return reduce(lax.add, _terms(term, arrays))
    return long_sum.bind(*arrays, term=term, in_kernel=False)


def _sum_in_chunks(*arrays: Array, term: Callable[..., Array], in_kernel: bool) -> Array:
    """A single kernel reads a chunk in place. Elsewhere it is twice as fast to copy it first."""
    length = arrays[0].shape[-2]
    chunks = -(-length // _CHUNK)
    size = -(-length // chunks)
    overlap = chunks * size - length  # The last chunk starts early, and skips as many terms.

    def add_chunk(index: Array, total: Array) -> Array:
        def chunk(array: Array) -> Array:
            start = jnp.minimum(index * size, length - size)
            return lax.dynamic_slice_in_dim(array, start, size, -2, allow_negative_indices=False)

        def add(given: Sequence[Array]) -> Array:
            terms = _terms(term, list(map(chunk, given)) if in_kernel else given)
            terms[:overlap] = [jnp.where(index == chunks - 1, 0, one) for one in terms[:overlap]]
            return total + reduce(lax.add, terms)

        given = arrays if in_kernel else tuple(map(chunk, arrays))
        # A branch keeps XLA from fusing the producers in, and repeating them for each product.
        return lax.cond(lax.optimization_barrier(jnp.bool_(True)), add, lambda _: total, given)

    like = _type_of_sum(*arrays, term=term)
    return lax.fori_loop(0, chunks, add_chunk, jnp.zeros(like.shape, like.dtype))


def _type_of_sum(*arrays: Any, term: Callable[..., Array], **_: Any) -> Any:
    rows = [jax.ShapeDtypeStruct((*one.shape[:-2], one.shape[-1]), one.dtype) for one in arrays]
    return jax.make_jaxpr(term)(*rows).out_avals[0]


# A primitive, so that `spelling` can tell it later that it is in a single kernel.
long_sum = Primitive("jaxbound_long_sum")
long_sum.def_impl(_sum_in_chunks)
long_sum.def_abstract_eval(_type_of_sum)
mlir.register_lowering(long_sum, mlir.lower_fun(_sum_in_chunks, multiple_results=False))
