"""The data of `solve_many`: checked, and described by one row."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._scale.labels import pair_by_label


@dataclass(frozen=True)
class Form:
    """What one row of the data looks like to the user's function.

    Attributes:
        rows: The shape and dtype of one row of each leaf, as it is stored.
        key_kinds: For a leaf of PRNG keys, which is stored as integers, their implementation.
    """

    structure: Any
    rows: tuple[jax.ShapeDtypeStruct, ...]
    key_kinds: tuple[Any, ...]

    def assemble(self, leaves: tuple[Any, ...]) -> Any:
        typed = [
            leaf if kind is None else jax.random.wrap_key_data(leaf, impl=kind)
            for leaf, kind in zip(leaves, self.key_kinds, strict=True)
        ]
        return jax.tree.unflatten(self.structure, typed)


def open_data(data: Any) -> tuple[Form, list[Any], int]:
    """Check `data` without reading it. Returns its form, its leaves and their common length."""
    paths, structure = jax.tree.flatten_with_path(data)
    named = {"data" + jax.tree_util.keystr(path): leaf for path, leaf in paths}
    if not named:
        raise ValueError("data holds no arrays")
    for name, leaf in named.items():
        _check_leaf(name, leaf)
    named = pair_by_label(data, named)
    lengths = {leaf.shape[0] for leaf in named.values()}
    if len(lengths) > 1:
        found = ", ".join(f"{name} has {leaf.shape[0]}" for name, leaf in named.items())
        raise ValueError(
            f"the leaves of data must have the same number of rows, but {found}; "
            "let solve close over what all rows share"
        )
    kinds = tuple(jax.random.key_impl(leaf) if is_key(leaf) else None for leaf in named.values())
    leaves = [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in named.values()]
    leaves = [np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
    rows = tuple(map(_row_of, named, leaves))
    return Form(structure, rows, kinds), leaves, int(lengths.pop())


def is_key(array: Any) -> bool:
    is_jax = isinstance(array, jax.Array | jax.ShapeDtypeStruct)
    return is_jax and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _check_leaf(name: str, leaf: Any) -> None:
    if not getattr(leaf, "shape", ()):
        raise ValueError(
            f"{name} must be an array with a row for each problem, but is {leaf!r}; "
            "convert a list with np.asarray, and let solve close over what all rows share"
        )
    if np.isnan(leaf.shape).any():
        raise ValueError(f"{name} has an unknown shape; call its compute_chunk_sizes() first")


def _row_of(name: str, leaf: Any) -> jax.ShapeDtypeStruct:
    dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf[:0]).dtype
    if not isinstance(dtype, np.dtype) or not (
        dtype == np.bool_ or jnp.issubdtype(dtype, np.number)
    ):
        raise TypeError(f"{name} must hold numbers, but holds {dtype}")
    native = dtype if dtype.isnative else dtype.newbyteorder("=")
    return jax.ShapeDtypeStruct(tuple(leaf.shape[1:]), jax.dtypes.canonicalize_dtype(native))
