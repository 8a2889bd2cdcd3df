"""xarray leaves, arranged so that equal positions mean equal labels."""

import sys
import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import jax


def pair_by_label(data: Any, named: dict[str, Any]) -> dict[str, Any]:
    """The `named` leaves of `data`, with each `DataArray` following the first one written."""
    if "xarray" not in sys.modules:
        return named
    kind = sys.modules["xarray"].DataArray
    written = [leaf for leaf in _as_written(data) if isinstance(leaf, kind)]
    dims = list(dict.fromkeys(dim for leaf in written for dim in leaf.dims))
    labels = {
        dim: leaf.indexes[dim]
        for leaf in reversed(written)
        for dim in leaf.dims
        if dim in leaf.indexes
    }
    paired = dict(named)
    for name, leaf in named.items():
        if isinstance(leaf, kind):
            shared = [dim for dim in dims if sum(dim in other.dims for other in written) > 1]
            paired[name] = _reordered(name, _transposed(name, leaf, dims[0], shared), labels)
    return paired


def in_order_of(wanted: Any, dim: Hashable, array: Any) -> Any:
    """With the `wanted` labels along `dim`, or `None` if its own do not match them one to one."""
    own = array.indexes[dim]
    if own.equals(wanted):
        return array
    if not (own.is_unique and wanted.is_unique and len(own) == len(wanted)):
        return None
    positions = own.get_indexer(wanted)
    return array.isel({dim: positions}) if (positions >= 0).all() else None


def _as_written(tree: Any) -> Iterator[Any]:
    """The leaves, without JAX's sorting of a dict's keys."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict)):
        yield from _as_written(list(node.values())) if isinstance(node, dict) else [node]


def _transposed(name: str, leaf: Any, rows: Hashable, shared: list[Hashable]) -> Any:
    """With the dimension `rows` first, and those that are `shared` in that order."""
    if rows not in leaf.dims:
        if "dim_0" not in (rows, leaf.dims[0]):  # xarray's name for a dimension that has none.
            warnings.warn(
                f"the rows of data run along {rows!r}, which {name} lacks, so its "
                f"{leaf.dims[0]!r} is paired with them by position. If that is meant, rename it or "
                "pass its .data; if all rows share it, let solve close over it",
                stacklevel=5,
            )
        return leaf
    others = [dim for dim in leaf.dims if dim != rows]
    in_turn = (dim for dim in shared if dim in others)
    return leaf.transpose(rows, *(next(in_turn) if dim in shared else dim for dim in others))


def _reordered(name: str, leaf: Any, labels: dict[Hashable, Any]) -> Any:
    for dim in [dim for dim in leaf.dims if dim in leaf.indexes]:
        own, wanted = leaf.indexes[dim], labels[dim]
        if (ordered := in_order_of(wanted, dim, leaf)) is not None:
            leaf = ordered
            continue
        problem = f"the labels of {name} along {dim!r} do not match the other leaves' one to one"
        if dim == leaf.dims[0]:
            raise ValueError(f"{problem}; use xarray.align, or pass its .data to pair by position")
        # Within a row, one name may stand for two axes, such as the times of two experiments.
        if len(own) == len(wanted):
            warnings.warn(
                f"{problem}, so solve gets them as they stand. Use xarray.align if they are one "
                "axis, and rename one if they are two",
                stacklevel=5,
            )
    return leaf
