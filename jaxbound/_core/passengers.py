"""Telling the variables of a start from its passengers: the leaves that pass through unchanged."""

from collections.abc import Callable, Iterator, Sequence
from enum import Enum
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._core.layout import is_vector
from jaxbound._core.options import TIMES

_CONTAINERS = dict, list, tuple


def is_part(node: Any) -> bool:
    """Whether a list or tuple in a start is one leaf."""
    return is_vector(node) and not any(map(_is_typed_key, node))


def find_passengers(start: Any, leaves: list[Any]) -> tuple[int, ...]:
    """Their places among the `leaves`. If no variable were left, it is a mistake, and has none."""
    if len(leaves) < 2 or all(isinstance(one, float) or _is_float_array(one) for one in leaves):
        return ()
    outermost = jax.tree.leaves(start, is_leaf=lambda node: not isinstance(node, _CONTAINERS))
    has_weights = any(_is_object(node) and _holds(_is_float_array, node) for node in outermost)
    flags = list(_are_passengers(start, has_weights, in_module=False))
    return () if all(flags) else tuple(place for place, flag in enumerate(flags) if flag)


def is_array(leaf: Any) -> bool:
    """Whether it is an array that JAX can trace."""
    return isinstance(leaf, jax.Array) or (
        isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
    )


def map_floats(function: Callable[[Any], Any], point: Any) -> Any:
    """`jax.tree.map` over the variables of a point that a `Layout` has made."""
    return jax.tree.map(lambda leaf: function(leaf) if _is_float_array(leaf) else leaf, point)


def _are_passengers(node: Any, has_weights: bool, in_module: bool) -> Iterator[bool]:
    if is_part(node) or jax.tree_util.all_leaves([node]):
        passes = _passes_in_module if in_module else _passes_anywhere
        yield all(map(passes, jax.tree.leaves(node)))
        return
    if _is_object(node):
        is_mixed = _holds(_is_no_number, node)
        if is_mixed and has_weights and not _holds(is_array, node):
            # A layer without weights, such as dropout, has only settings.
            yield from (True for _ in jax.tree.leaves(node, is_leaf=is_part))
            return
        in_module |= (is_mixed or callable(node)) and _holds(_is_float_array, node)
    for child in jax.tree.leaves(node, is_leaf=lambda part: part is not node):
        yield from _are_passengers(child, has_weights, in_module)


def _passes_anywhere(leaf: Any) -> bool:
    return _is_no_number(leaf) and not _spells_number(leaf)


def _passes_in_module(leaf: Any) -> bool:
    """There, whole numbers are sizes, indices, masks, counters and raw keys."""
    is_whole = isinstance(leaf, int | np.integer) or (
        is_array(leaf) and not jnp.issubdtype(leaf.dtype, jnp.inexact)
    )
    return is_whole or _is_no_number(leaf)


def _is_no_number(leaf: Any) -> bool:
    """What merely resembles real numbers is left to be converted, or refused."""
    if is_array(leaf):
        return _is_typed_key(leaf)
    if callable(leaf) or isinstance(leaf, str | bytes | bool | Enum):
        return True
    converts = any(hasattr(leaf, name) for name in ("__array__", "__jax_array__", "__float__"))
    return not (converts or isinstance(leaf, (Number, Sequence, *TIMES)))


def _spells_number(leaf: Any) -> bool:
    if not isinstance(leaf, str | bytes):
        return False
    try:
        float(leaf)
    except ValueError:
        return False
    return True


def _is_typed_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_float_array(leaf: Any) -> bool:
    is_typed = isinstance(leaf, jax.Array | np.ndarray | np.generic)
    return is_typed and jnp.issubdtype(leaf.dtype, jnp.floating)


def _is_object(node: Any) -> bool:
    """Whether it is a pytree of a class of its own."""
    return not (isinstance(node, _CONTAINERS) or jax.tree_util.all_leaves([node]))


def _holds(is_wanted: Callable[[Any], bool], node: Any) -> bool:
    return any(map(is_wanted, jax.tree.leaves(node)))
