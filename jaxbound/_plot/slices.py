"""The images that show a batch: itself, or slices of it if it is a volume."""

import operator
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jaxbound._core.result import Fit, Result
from jaxbound._plot.common import axis_label, coordinate_text, verbatim

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLICES = 4


@dataclass(frozen=True)
class _Dimension:
    """One axis of the batch. Its coordinate is a `DataArray`, or `None`."""

    name: Hashable | None
    size: int
    coordinate: Any

    def text(self, place: int) -> str:
        if self.coordinate is None:
            return str(place)
        # As few digits as tell it from its neighbours.
        nearby = self.coordinate.values[max(place - 1, 0) : place + 2]
        for digits in range(4, 17):
            if len({coordinate_text(value, digits) for value in nearby}) == len(nearby):
                break
        return coordinate_text(self.coordinate[place], digits)

    def even_step(self) -> float | None:
        if self.coordinate is None or self.coordinate.dtype.kind not in "iuf" or self.size < 2:
            return None
        steps = np.diff(self.coordinate.values.astype(float))
        return steps.mean() if steps[0] and np.allclose(steps, steps[0], 1e-3, 0) else None

    def edges(self) -> tuple[float, float]:
        """The outer edges of the first and last pixels: by coordinate if evenly spaced."""
        step = self.even_step()
        first, step = (0.0, 1.0) if step is None else (float(self.coordinate[0]), step)
        return first - step / 2, first + step * (self.size - 0.5)

    def mark(self, axis: Any) -> None:
        from matplotlib.ticker import MaxNLocator

        if self.size == 1 and self.name is None:
            axis.set_ticks([])
            return
        by_place = self.even_step() is None
        is_whole = by_place or self.coordinate.dtype.kind != "f"
        bins: Any = 4 if by_place and self.coordinate is not None else "auto"
        axis.set_major_locator(MaxNLocator(bins, integer=is_whole, min_n_ticks=1, steps=[1, 2, 5]))
        if by_place and self.coordinate is not None:
            axis.set_major_formatter(
                lambda place, _: self.text(round(place)) if 0 <= round(place) < self.size else ""
            )
        if self.name is not None:
            axis.set_label_text(axis_label(self.name, self.coordinate))


@dataclass(frozen=True)
class Slices:
    """How a batch is cut into images, and how they are drawn.

    Attributes:
        axis: The axis that is sliced, or `None` if the batch is one image.
    """

    rows: _Dimension
    columns: _Dimension
    axis: int | None
    places: list[int]
    titles: list[str]

    @classmethod
    def of(cls, result: Result, axis: int | str | None, places: int | Sequence[int] | None) -> Self:
        dimensions = _dimensions(result)
        if len(dimensions) < 3:
            if axis is not None or places is not None:
                raise ValueError(
                    "slice_axis and slices need a batch with three axes, but its shape is "
                    f"{np.shape(result.status)}"
                )
            rows, columns = [_Dimension(None, 1, None), *dimensions][-2:]
            return cls(rows, columns, None, [0], [""])
        axis = _position(axis, dimensions)
        sliced = dimensions.pop(axis)
        places = _places(places, sliced.size)
        name = verbatim(sliced.name)
        units = getattr(sliced.coordinate, "attrs", {}).get("units", "")
        titles = [f"{name} = {sliced.text(place)} {verbatim(units)}".strip() for place in places]
        return cls(dimensions[0], dimensions[1], axis, places, titles)

    @property
    def aspect(self) -> float:
        """An image's height over its width. Pixels are square, unless that leaves a thin strip."""
        ratio = self.rows.size / self.columns.size
        return ratio if 1 / 4 <= ratio <= 4 else 0.7

    def cut(self, values: Any) -> Any:
        """The images of an array in the batch's shape, stacked."""
        if self.axis is None:
            return np.atleast_2d(values)[None]
        return np.moveaxis(values, self.axis, 0)[self.places]

    def draw(self, ax: "Axes", image: Any, **options: Any) -> Any:
        (left, right), (top, bottom) = self.columns.edges(), self.rows.edges()
        self.columns.mark(ax.xaxis)
        self.rows.mark(ax.yaxis)
        return ax.imshow(
            image,
            interpolation="nearest",
            extent=(left, right, bottom, top),
            aspect=self.aspect * abs((right - left) / (bottom - top)),
            **options,
        )


def _dimensions(result: Result) -> list[_Dimension]:
    shape = np.shape(result.status)
    if len(shape) not in (1, 2, 3) or 0 in shape:
        raise ValueError(
            "a map needs a batch with one or two axes, or a volume with three, none of them empty, "
            f"but its shape is {shape}; pick part of a larger one by its index, as in result[0]"
        )
    labels = result._labels if isinstance(result, Fit) else None
    if labels is None:
        names = [f"axis {axis}" if len(shape) == 3 else None for axis in range(len(shape))]
        return [_Dimension(name, size, None) for name, size in zip(names, shape, strict=True)]
    return [
        _Dimension(dim, size, labels.coords.get(dim))
        for dim, size in zip(labels.dims, shape, strict=True)
    ]


def _position(axis: int | str | None, dimensions: list[_Dimension]) -> int:
    names = [dimension.name for dimension in dimensions]
    if axis in names:
        return names.index(axis)
    if axis is not None and axis not in range(-3, 3):
        raise ValueError(f"slice_axis must be 0, 1, 2 or a dimension's name, but is {axis!r}")
    return int(axis or 0) % 3


def _places(places: int | Sequence[int] | None, size: int) -> list[int]:
    if places is None:
        # The middles of equal parts, since the outermost slices are often empty.
        count = min(size, _SLICES)
        return [(2 * part + 1) * size // (2 * count) for part in range(count)]
    chosen = [operator.index(place) for place in np.ravel(places)]
    if not chosen or not all(-size <= place < size for place in chosen):
        raise ValueError(f"slices must be positions along an axis of {size}, but is {places!r}")
    return [place % size for place in chosen]
