"""Bringing the arrays of a result to NumPy, from a device or from Dask."""

import sys
from typing import Any, TypeVar

import jax
import numpy as np

from jaxbound._core.options import is_traced

T = TypeVar("T")


def is_at_hand(tree: Any) -> bool:
    """Whether all leaves are arrays with values: not tracers, shapes or work for Dask to do."""
    kinds = jax.Array | np.ndarray | np.generic
    return not is_traced(tree) and all(isinstance(leaf, kinds) for leaf in jax.tree.leaves(tree))


def on_host(purpose: str, tree: T, *, keep_lazy: bool = False) -> T:
    """`tree` with NumPy arrays for leaves."""
    if is_traced(tree):
        raise TypeError(f"{purpose} needs concrete values: call it outside jit, vmap and grad")
    leaves, structure = jax.tree.flatten(tree)
    if not keep_lazy and any(map(is_lazy, leaves)):
        # One at a time, each leaf would have Dask solve the whole batch again.
        leaves = sys.modules["dask"].compute(*leaves)
    return jax.tree.unflatten(
        structure, [leaf if is_lazy(leaf) else np.asarray(leaf) for leaf in leaves]
    )


def is_lazy(leaf: Any) -> bool:
    return "dask" in sys.modules and sys.modules["dask"].is_dask_collection(leaf)
