"""NumPy's indexing, on the batch axes of every array of a pytree."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._core.options import is_traced

T = TypeVar("T")


def check_index(index: Any, batch: tuple[int, ...]) -> tuple[Any, ...]:
    """`index` as a tuple of integers, slices, arrays, `None` and `...` that stays within `batch`.

    A traced integer cannot be checked, so JAX clamps it.
    """
    if not batch:
        raise TypeError(
            "a single result cannot be indexed or unpacked; its fields are attributes, as in .x"
        )
    items = tuple(map(_as_item, index if isinstance(index, tuple) else (index,)))
    stand_ins = (np.zeros(item.shape, item.dtype) if _is_tracer(item) else item for item in items)
    try:
        np.broadcast_to(False, batch)[*stand_ins]
    except IndexError as error:
        raise IndexError(f"in a batch of shape {batch}: {error}") from None
    return items


def index_batch(tree: T, index: Any, batch: tuple[int, ...]) -> T:
    """The part of `tree`, whose arrays all begin with the axes `batch`, that `index` picks."""
    items = check_index(index, batch)
    has_ellipsis = any(item is Ellipsis for item in items)
    is_basic = all(isinstance(item, int | slice) or item is Ellipsis for item in items)

    def pick(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf) if is_traced(items) else leaf
        if not (is_basic or isinstance(leaf, jax.Array | np.ndarray)):
            return _gather(leaf, items, batch)
        own_axes = (slice(None),) * (leaf.ndim - len(batch)) if has_ellipsis else ()
        return leaf[*items, *own_axes]

    return jax.tree.map(pick, tree)


def _is_tracer(item: Any) -> bool:
    return isinstance(item, jax.core.Tracer)


def _as_item(item: Any) -> Any:
    if item is None or item is Ellipsis or isinstance(item, slice):
        return item
    if isinstance(item, str):
        raise TypeError(
            f"a result is indexed by place in its batch, not by {item!r}; "
            "its fields are attributes, and the parameters are in .x"
        )
    if is_traced(item):
        return jnp.asarray(item)
    array = np.asarray(item)
    if isinstance(item, list | tuple | range) and not array.size:
        return array.astype(int)
    return int(array) if array.ndim == 0 and array.dtype.kind in "iu" else array


def _gather(leaf: Any, items: tuple[Any, ...], batch: tuple[int, ...]) -> Any:
    """For Dask, which takes one vector as an index and orders axes otherwise than NumPy."""
    places = [np.broadcast_to(axis, batch)[items] for axis in np.indices(batch, sparse=True)]
    own_shape = leaf.shape[len(batch) :]
    shape = np.shape(places[0]) + own_shape
    if not math.prod(shape):
        return np.empty(shape, leaf.dtype)
    rows = np.reshape(leaf, (math.prod(batch), *own_shape))
    return rows[np.ravel(np.ravel_multi_index(places, batch))].reshape(shape)
