"""The xarray dimensions and coordinates of a batch's axes."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbound._core.options import is_traced


@dataclass(frozen=True, eq=False)
class BatchLabels:
    """They belong to a `Fit`, but not to its pytree.

    Attributes:
        coords: An `xarray.Coordinates` that has no dimension but `dims`.
    """

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    coords: Any

    def indexed(self, items: tuple[Any, ...]) -> "BatchLabels | None":
        """The labels of `batch[items]`, or `None` if xarray cannot follow that index.

        Several vectors, or a boolean map, pick points, which lie along a new dimension.
        """
        places = self._places(items)
        if places is None:
            return None
        vectors = {dim: place for dim, place in places.items() if isinstance(place, np.ndarray)}
        dims = [dim for dim, place in places.items() if not isinstance(place, int)]
        if vectors:
            along = next(iter(vectors)) if len(vectors) == 1 else self._new_dim()
            position = dims.index(next(iter(vectors))) if _are_adjacent(items) else 0
            dims = [dim for dim in dims if dim not in vectors]
            dims.insert(position, along)
        coords = self.coords.to_dataset()
        if len(vectors) > 1:
            from xarray import Variable

            # Without a coordinate, the points would not say where they came from.
            sizes = dict(zip(self.dims, self.shape, strict=True))
            coords = coords.assign_coords(
                {dim: np.arange(sizes[dim]) for dim in vectors if dim not in coords.coords}
            )
            for dim, vector in zip(vectors, np.broadcast_arrays(*vectors.values()), strict=True):
                places[dim] = Variable([along], vector)
        shape = np.broadcast_to(False, self.shape)[items].shape
        return BatchLabels(tuple(dims), shape, coords.isel(places, missing_dims="ignore").coords)

    def _places(self, items: tuple[Any, ...]) -> dict[Hashable, Any] | None:
        """An integer, a slice or a vector of integers for each dimension."""
        places: list[Any] = []
        for item in items:
            if item is None or is_traced(item):
                return None
            if not isinstance(item, np.ndarray):
                places.append(item)
            elif item.dtype == bool and item.ndim:
                places += item.nonzero()
            elif item.ndim == 1:
                places.append(item)
            else:
                return None
        gap = next((k for k, place in enumerate(places) if place is Ellipsis), len(places))
        before, after = places[:gap], places[gap + 1 :]
        whole = [slice(None)] * (len(self.dims) - len(before) - len(after))
        return dict(zip(self.dims, [*before, *whole, *after], strict=True))

    def _new_dim(self) -> str:
        name = "point"
        while name in self.dims or name in self.coords:
            name += "_"
        return name


def _are_adjacent(items: tuple[Any, ...]) -> bool:
    """NumPy leaves the axis of index arrays in place if so, and otherwise puts it first."""
    places = [k for k, item in enumerate(items) if isinstance(item, int | np.ndarray)]
    return places[-1] - places[0] < len(places)
