"""Any tree of arrays as two vectors, for a state whose structure must not depend on the problem."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")

# The numbers of the working precision, which stay differentiable, and the bytes of all others.
Packed = tuple[Array, Array]


def pack(tree: Any, dtype: np.dtype[Any]) -> Packed:
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)]
    return (
        jnp.concatenate([leaf for leaf in leaves if leaf.dtype == dtype]),
        jnp.concatenate([leaf.view(np.uint8) for leaf in leaves if leaf.dtype != dtype]),
    )


def unpack(name: str, packed: Packed, like: T, dtype: np.dtype[Any]) -> T:
    """The inverse of `pack`, for a tree with the shapes and dtypes of `like`."""
    leaves, structure = jax.tree.flatten(like)
    ends, places = [0, 0], []
    for leaf in leaves:
        which = int(leaf.dtype != dtype)
        length = leaf.size * (leaf.dtype.itemsize if which else 1)
        places.append((which, slice(ends[which], ends[which] + length)))
        ends[which] += length
    if [(one.shape, one.dtype) for one in packed] != [((ends[0],), dtype), ((ends[1],), np.uint8)]:
        raise ValueError(
            f"{name} was made for another method, other parameters or another version of jaxbound"
        )
    found = [
        packed[which][place].view(leaf.dtype).reshape(leaf.shape)
        for leaf, (which, place) in zip(leaves, places, strict=True)
    ]
    return jax.tree.unflatten(structure, found)
