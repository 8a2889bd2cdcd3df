"""The xarray dimensions and coordinates of a batch's axes."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class BatchLabels:
    """A static part of a `Fit`, so it is compared by value.

    Attributes:
        coords: An `xarray.Coordinates` that has no dimension but `dims`.
    """

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    coords: Any

    def __hash__(self) -> int:
        return hash((self.dims, self.shape))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, BatchLabels)
            and (self.dims, self.shape) == (other.dims, other.shape)
            and self.coords.identical(other.coords)
        )
