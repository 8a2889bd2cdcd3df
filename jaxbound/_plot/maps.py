"""Images of the parameters and statuses of a batch."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxbound._core.host_arrays import on_host
from jaxbound._core.names import entries_by_name, require_known
from jaxbound._core.result import Result
from jaxbound._core.status import Status
from jaxbound._plot.common import new_axes, verbatim
from jaxbound._plot.slices import Slices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {"x": "{}", "stderr": "stderr of {}", "interval": "interval width of {}"}
_GAP_COLOURS = {"failed": "0.6", "skipped": "white", "on a bound, or unbounded error": "tab:red"}
_MOST_COLUMNS = 4


def parameter_maps(
    result: Result,
    *,
    of: str = "x",
    only: str | Sequence[str] | None = None,
    slice_axis: int | str | None = None,
    slices: int | Sequence[int] | None = None,
    names: Sequence[str] | None = None,
    axes: "Sequence[Axes] | None" = None,
) -> "list[Axes]":
    """An image of each parameter over a batch: grey where the solve failed, white if skipped.

    A volume gets a row of slices for each parameter, on one colour scale.

    Args:
        of: `"x"` for the values, `"stderr"` for the errors, `"interval"` for the intervals' widths.
        only: The parameters to draw, by their names in a report; by default all.
        slice_axis: The axis of a volume to slice, by position or xarray name; by default the first.
        slices: The positions along it to draw; by default four, evenly spread.
        names: Titles, in place of the parameters' names.
        axes: One for each image: the first parameter's slices, then the second's, and so on.
    """
    cuts = Slices.of(result, slice_axis, slices)
    status, tree = on_host("parameter_maps", (result.status, _quantity(result, of)))
    maps = entries_by_name(tree, status.ndim, getattr(result, "_positions", None))
    if only is not None:
        chosen = [only] if isinstance(only, str) else only
        for name in chosen:
            require_known("only", name, maps)
        maps = {name: maps[name] for name in chosen}
    status = cuts.cut(status)
    names = names or [_TITLES[of].format(verbatim(name)) for name in maps]
    panels = _panels(cuts, len(maps), axes)
    if len(names) != len(maps) or len(panels) != len(maps) * len(status):
        raise ValueError(
            f"names and axes need one entry for each of the {len(maps)} parameters"
            + f", and axes one for each of its {len(status)} slices" * (len(status) > 1)
        )
    rows = np.reshape(np.array(panels), (len(maps), len(status)))
    gaps: set[str] = set()
    for row, name, values in zip(rows, names, maps.values(), strict=True):
        gaps |= _draw_parameter(list(row), cuts, name, cuts.cut(values), status)
    if cuts.axis is not None and axes is None:
        _label_outer(rows)
    if gaps:
        patches = [_patch(colour, gap) for gap, colour in _GAP_COLOURS.items() if gap in gaps]
        if axes is None:
            panels[0].figure.legend(handles=patches, loc="outside lower center", ncols=len(gaps))
        else:
            panels[-1].legend(handles=patches, loc="upper center", bbox_to_anchor=(0.5, -0.2))
    return panels


def status_map(
    result: Result,
    *,
    slice_axis: int | str | None = None,
    slices: int | Sequence[int] | None = None,
    ax: "Axes | Sequence[Axes] | None" = None,
) -> Any:
    """An image of the statuses of a batch, with their counts. Each status keeps its colour.

    A volume is sliced as by `parameter_maps`. It takes and returns a list of axes, one for each
    slice, and its counts are those of the whole volume.
    """
    cuts = Slices.of(result, slice_axis, slices)
    status = on_host("status_map", result.status)
    if cuts.axis is None:
        panels = _panels(cuts, 1, ax or new_axes())
    else:
        panels = _panels(cuts, 1, ax, margin=2.6)
    if len(panels) != len(cuts.places):
        raise ValueError(f"ax needs one entry for each of the {len(cuts.places)} slices")
    from matplotlib import colormaps

    failures = colormaps["tab10"](np.arange(len(Status) - 2))
    colours = np.array([(0.8, 0.89, 0.8, 1), *failures, (1, 1, 1, 1)])  # SKIPPED is the last.
    for panel, image, title in zip(panels, cuts.cut(status), cuts.titles, strict=True):
        cuts.draw(panel, colours[image])
        panel.set_title(title or "status")
    patches = [
        _patch(tuple(colours[code]), f"{Status(code).name} ({count})")
        for code, count in zip(*np.unique(status, return_counts=True), strict=True)
    ]
    scope = None if cuts.axis is None else "whole volume"
    panels[-1].legend(handles=patches, title=scope, loc="upper left", bbox_to_anchor=(1.02, 1))
    if cuts.axis is not None and ax is None:
        _label_outer([panels])
    return panels[0] if cuts.axis is None else panels


def _quantity(result: Result, of: str) -> Any:
    if of not in _TITLES:
        raise ValueError(f"of must be 'x', 'stderr' or 'interval', but is {of!r}")
    tree = getattr(result._without_passengers(), of, None)
    if tree is None:
        raise ValueError(f"of={of!r} needs a Fit" + " made with intervals=" * (of == "interval"))
    return jax.tree.map(lambda low, high: high - low, *tree) if of == "interval" else tree


def _panels(cuts: Slices, count: int, given: Any, margin: float = 1.5) -> "list[Axes]":
    """Axes for `count` maps. `margin` is the width, in inches, beside a row of slices."""
    if given is not None:
        return list(np.ravel(given))
    if cuts.axis is not None:
        width = 2 / max(cuts.aspect, 1)
        size = width * len(cuts.places) + margin, (width * cuts.aspect + 0.55) * count + 0.9
        return list(_grid(count, len(cuts.places), size))
    columns = min(count, _MOST_COLUMNS)
    rows = -(-count // columns)
    size = 3.4 * columns, (2.3 * min(cuts.aspect, 1.3) + 0.7) * rows + 0.6
    grid = _grid(rows, columns, size)
    for spare in grid[count:]:
        spare.remove()
    return list(grid[:count])


def _grid(rows: int, columns: int, size: tuple[float, float]) -> Any:
    return new_axes(rows, columns, layout="compressed", figsize=size, squeeze=False).ravel()


def _draw_parameter(
    row: "list[Axes]", cuts: Slices, name: str, images: Any, status: Any
) -> set[str]:
    """Returns the kinds of gap that the images have."""
    from matplotlib.colors import ListedColormap, Normalize

    converged, skipped = status == Status.CONVERGED, status == Status.SKIPPED
    is_gap = [~converged & ~skipped, skipped, converged & ~np.isfinite(images)]
    gaps = np.ma.masked_less(np.select(is_gap, range(len(is_gap)), -1), 0)
    images = np.ma.masked_where(np.any(is_gap, axis=0), images)
    # A few wild fits should not take all the colours.
    values = images.compressed()
    low, high = np.quantile(values, [0.01, 0.99]) if values.size else (0, 1)
    spare = 0 if high > low else 0.1 * (abs(low) or 1)
    scale, gap_colours = (
        Normalize(low - spare, high + spare),
        ListedColormap([*_GAP_COLOURS.values()]),
    )
    for ax, image, gap, title in zip(row, images, gaps, cuts.titles, strict=True):
        shown = cuts.draw(ax, image, norm=scale)
        cuts.draw(ax, gap, cmap=gap_colours, vmin=0, vmax=len(is_gap) - 1)
        ax.set_title(f"{name}\n{title}" if title else name, fontsize="medium" if title else None)
    bar = row[-1].figure.colorbar(shown, cax=row[-1].inset_axes((1.05, 0, 0.06, 1)))
    if not values.size:
        bar.set_ticks([])
    return {kind for kind, where in zip(_GAP_COLOURS, is_gap, strict=True) if where.any()}


def _label_outer(rows: Any) -> None:
    for row in rows:
        for ax in row:
            ax.label_outer()


def _patch(colour: Any, label: str) -> Any:
    from matplotlib.patches import Patch

    return Patch(facecolor=colour, edgecolor="0.4", linewidth=0.6, label=label)
