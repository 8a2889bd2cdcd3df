"""Between the user's pytrees and the flat vector that methods see."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxbound._core.options import as_real, library_for


def is_scalar(value: Any) -> bool:
    return isinstance(value, int | float | complex) or getattr(value, "shape", None) == ()


def is_vector(node: Any) -> bool:
    """Whether `node` is a plain list or tuple of scalars, which stands for a vector."""
    return type(node) in (list, tuple) and len(node) > 0 and all(map(is_scalar, node))


def is_table(node: Any) -> bool:
    """Whether `node` is lists or tuples of scalars, nested in the shape of an array."""
    return is_vector(node) or (
        type(node) in (list, tuple)
        and (node == [] or len(node) > 0)
        and all(is_table(row) and len(row) == len(node[0]) for row in node)
    )


def join(parts: list[Any]) -> Any:
    """Ravel and concatenate; in NumPy unless a part is traced, so the result can be checked."""
    if len(parts) == 1:
        return parts[0].reshape(-1)
    xp = library_for(parts)
    if xp is not np and jax.sharding.get_abstract_mesh().explicit_axes:
        # Under `vmap`, JAX cannot join an array that is on no mesh to a sharded batch.
        parts = [
            jax.sharding.reshard(part, jax.P()) if jax.typeof(part).sharding.mesh.empty else part
            for part in parts
        ]
    return xp.concatenate([part.reshape(-1) for part in parts])


@dataclass(frozen=True)
class Layout:
    """The structure of the variables.

    Attributes:
        places: Which leaves of `structure` are no variables, but pass through.
        passengers: Their values. They are not compared, so what is cached by layout gets it `bare`.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype[Any]
    places: tuple[int, ...] = ()
    passengers: tuple[Any, ...] = field(default=(), compare=False)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def bare(self) -> "Layout":
        """With `None` for each passenger."""
        return replace(self, passengers=(None,) * len(self.places)) if self.places else self

    def point(self, flat: Any) -> Any:
        """What the user's functions take: the variables with the passengers."""
        if self.shapes == (flat.shape[-1:],):
            return self.assemble([flat])
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return self.assemble(leaves)

    def unflatten(self, flat: Any) -> Any:
        """Split the last axis of `flat` into the leaves, with `None` for each passenger."""
        return self.bare.point(flat)

    def assemble(self, variables: Iterable[Any]) -> Any:
        """The tree with these leaves for its variables, and the passengers."""
        leaves = list(variables)
        for place, passenger in zip(self.places, self.passengers, strict=True):
            leaves.insert(place, passenger)
        return jax.tree.unflatten(self.structure, leaves)

    def variables_of(self, tree: Any) -> list[Any]:
        """The inverse of `assemble`. What stands in a passenger's place is dropped."""
        parts = self.structure.flatten_up_to(tree)
        return [part for place, part in enumerate(parts) if place not in self.places]

    def flatten(self, name: str, tree: Any, leading: tuple[int, ...] = ()) -> Any:
        """The inverse of `unflatten`, for a derivative called `name` with `leading` axes.

        It stays in NumPy unless a leaf is traced, so that it can run inside a host callback.
        """
        try:
            leaves = self.variables_of(tree)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must have the structure of the variables: {error}") from None
        parts = []
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            part = as_real(name, leaf, self.dtype)
            if part.shape != leading + shape:
                raise ValueError(
                    f"{name} has shape {part.shape} where {leading + shape} was expected"
                )
            parts.append(part.reshape(*leading, math.prod(shape)))
        return library_for(parts).concatenate(parts, axis=-1)

    def paths(self) -> list[str]:
        """How each leaf is reached, such as `['rates']`."""
        numbered = self.bare.assemble(range(len(self.shapes)))
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(numbered)]

    def entry(self, index: int) -> str:
        """How one variable is reached, such as `['rates'][2]`."""
        for path, shape in zip(self.paths(), self.shapes, strict=True):
            if index < math.prod(shape):
                return path + subscript(index, shape)
            index -= math.prod(shape)
        raise IndexError(index)


def subscript(index: int, shape: tuple[int, ...]) -> str:
    """A flat index as it would be typed, such as `[1, 2]`."""
    return str([int(i) for i in np.unravel_index(index, shape)]) if shape else ""
