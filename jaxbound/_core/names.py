"""The names by which users know their parameters."""

from collections.abc import Collection, Sequence
from difflib import get_close_matches
from typing import Any

import jax
import numpy as np


def key_of(entry: Any) -> Any:
    """The key, attribute or position that one step of a pytree's path stands for."""
    fields = (getattr(entry, field) for field in ("key", "name", "idx") if hasattr(entry, field))
    return next(fields, entry)


def leaf_names(tree: Any, positions: Sequence[str] | None = None) -> list[str]:
    """Such as `height`, `peak.width` or `rates[0]`. A bare array, or a sequence, is called `x`.

    Args:
        positions: Names for the items of `tree`, if that is a sequence.
    """
    names = []
    for path, _ in jax.tree.leaves_with_path(tree):
        keys = [key_of(entry) for entry in path]
        if positions is not None:
            keys[0] = positions[keys[0]]
        name = "".join(f".{key}" if isinstance(key, str) else f"[{key}]" for key in keys)
        names.append(name[1:] if name.startswith(".") else "x" + name)
    return names


def require_known(argument: str, name: Any, known: Collection[Any]) -> None:
    if name not in known:
        spelt = {str(one): one for one in known}
        nearest = get_close_matches(str(name), spelt, n=1, cutoff=0)
        hint = f"; the nearest is {spelt[nearest[0]]!r}" if nearest else ""
        raise ValueError(f"{argument} names {name!r}, which is not a parameter{hint}")


def by_name(tree: Any, batch_ndim: int, positions: Sequence[str] | None = None) -> dict[str, Any]:
    """The leaves of `tree` under their names. A vector with `positions` is taken apart."""
    if positions is not None and jax.tree_util.all_leaves([tree]):
        whole = (slice(None),) * batch_ndim
        return {name: tree[*whole, place] for place, name in enumerate(positions)}
    return dict(zip(leaf_names(tree, positions), jax.tree.leaves(tree), strict=True))


def entries_by_name(
    tree: Any, batch_ndim: int, positions: Sequence[str] | None = None
) -> dict[str, Any]:
    """As `by_name`, with one item for each number, such as `rates[2]`, in the order of `cov`."""
    whole = (slice(None),) * batch_ndim
    return {
        f"{name}{list(index) if index else ''}": leaf[*whole, *index]
        for name, leaf in by_name(tree, batch_ndim, positions).items()
        for index in np.ndindex(np.shape(leaf)[batch_ndim:])
    }
