"""The iterates of a solve in two variables, among its limits."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._api.constraints import flatten_constraints
from jaxbound._api.variables import flatten_box, flatten_start
from jaxbound._black_box.black_box import BlackBox
from jaxbound._core.result import Result
from jaxbound._core.status import Status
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
    `fun` is not evaluated outside the box.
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
        return fun(layout.unflatten(x), *(args if isinstance(args, tuple) else (args,)))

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
    _draw_rows(ax, flatten_constraints(constraints, layout)[0], window)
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


def _draw_rows(ax: "Axes", rows: Any, window: Any) -> None:
    if rows is None:
        return
    first, second = np.meshgrid(*window.T)
    for normal, *limits in zip(
        *map(np.asarray, (rows.matrix, rows.lower, rows.upper)), strict=True
    ):
        for sign, limit in zip((-1, 1), limits, strict=True):
            excess = sign * (normal[0] * first + normal[1] * second - limit)
            if excess.min() < 0 < excess.max():
                ax.contour(first, second, excess, [0], colors=LIMIT)
                if limits[0] != limits[1]:
                    ax.contourf(first, second, excess, [0, excess.max()], colors=LIMIT, alpha=0.1)
