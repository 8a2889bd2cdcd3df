"""The iterates of a solve in two variables, among its limits."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._api.arguments import as_tuple
from jaxbound._api.boxed_rows import BoxedRows
from jaxbound._api.constraints import flatten_constraints
from jaxbound._api.variables import flatten_box, flatten_start
from jaxbound._black_box.black_box import BlackBox
from jaxbound._core.result import Result
from jaxbound._core.status import Status
from jaxbound._evaluate.lagrangian import RowFunction
from jaxbound._plot.common import GOOD, LIMIT, history_of, new_axes, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def path(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    x0: Any = None,
    lower: Any = None,
    upper: Any = None,
    constraints: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The iterates of a solve in two variables with `history=`, on contours of `fun`.

    Given `x0`, the path begins there. What the bounds and rows rule out is shaded, and
    no function is evaluated outside the box.
    """
    require_single(result)
    layout, end = flatten_start("result.x", result.x)
    if layout.size != 2:
        raise ValueError(f"a path needs two variables, but there are {layout.size}")
    iterates = history_of(result).x
    lower, upper = flatten_box(layout, "result.x", end, lower, upper)
    start = [] if x0 is None else [np.clip(flatten_start("x0", x0)[1], lower, upper)]
    steps = layout.flatten("history.x", iterates, jax.tree.leaves(iterates)[0].shape[:1])
    points = np.vstack([*start, steps, end])
    margin = 0.3 * np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
    window = np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])
    low, high = np.clip(window, lower, upper)
    first, second = np.meshgrid(*np.linspace(low, high, 120).T)
    grid = np.clip(np.stack([first.ravel(), second.ravel()], 1).astype(layout.dtype), lower, upper)

    def value(x: Any) -> Any:
        return fun(layout.point(x), *as_tuple(args))

    if isinstance(fun, BlackBox):
        values = np.array([value(x) for x in grid])
    else:
        values = np.asarray(jax.jit(jax.vmap(value))(jnp.asarray(grid)))
    values = np.ma.masked_invalid(values.reshape(first.shape))
    # Quantiles show a narrow valley, where even steps would show only its walls.
    levels = np.unique(np.quantile(values.compressed(), np.linspace(0.05, 1, 16) ** 2))
    ax = ax or new_axes()
    ax.contour(first, second, values, levels, colors="0.65", linewidths=0.7, linestyles="solid")
    _draw_box(ax, np.array([low, high]), window)
    rows, nonlinear = flatten_constraints(constraints, layout, args, lambda: grid[0])
    if rows is not None:
        curved = None if nonlinear is None else _row_values(nonlinear, grid)
        corners = np.meshgrid(*window.T)
        for row, limits in enumerate(np.stack([rows.lower, rows.upper], axis=1)):
            if curved is not None and rows.nonlinear[row]:
                _draw_row(ax, (first, second), curved[:, row].reshape(first.shape), limits)
            else:
                _draw_row(ax, corners, np.tensordot(rows.matrix[row], corners, 1), limits)
    ax.plot(*points.T, ".-", color=GOOD, label="path")
    ax.plot(*end, "*", color="black", markersize=12, label=Status(int(result.status)).name)
    ax.set(xlim=window[:, 0], ylim=window[:, 1])
    ax.set(xlabel="x" + layout.entry(0), ylabel="x" + layout.entry(1))
    ax.legend()
    return ax


def _draw_box(ax: "Axes", inside: Any, window: Any) -> None:
    painters: Any = (ax.axvline, ax.axvspan), (ax.axhline, ax.axhspan)
    for axis, (line, span) in enumerate(painters):
        for limit, edge in zip(inside[:, axis], window[:, axis], strict=True):
            if limit != edge:
                line(limit, color=LIMIT)
                span(limit, edge, color=LIMIT, alpha=0.1, linewidth=0)


def _row_values(function: RowFunction, grid: Any) -> Any:
    values = np.array(jax.jit(jax.vmap(function))(jnp.asarray(grid)))
    if isinstance(function, BoxedRows):
        for box, place in zip(function.boxes, function.places, strict=True):
            values[:, place] = [box.plainly(x) for x in grid]
    return values


def _draw_row(ax: "Axes", mesh: Any, values: Any, limits: Any) -> None:
    if not np.isfinite(values).any():
        return
    is_equality = limits[0] == limits[1]
    for sign, limit in zip((-1, 1), limits[: 1 if is_equality else 2], strict=False):
        if not np.isfinite(limit):
            continue
        excess = np.ma.masked_invalid(sign * (values - limit))
        if excess.min() < 0 < excess.max():
            ax.contour(*mesh, excess, [0], colors=LIMIT)
        if excess.max() > 0 and not is_equality:
            ax.contourf(*mesh, excess, [0, excess.max()], colors=LIMIT, alpha=0.1)
