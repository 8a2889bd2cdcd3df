"""Pictures of results. Each function draws on the axes that it is given, or on new ones.

They need matplotlib, which the extra `plot` installs.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._api.constraints import flatten_constraints
from jaxbound._api.variables import flatten_box, flatten_start
from jaxbound._black_box.black_box import BlackBox
from jaxbound._core.result import Fit, Result
from jaxbound._core.status import Status
from jaxbound._diagnose.compare import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["comparison", "convergence", "fit", "parameter_maps", "path", "status_map"]

_GOOD, _BAD, _LIMIT = "tab:blue", "tab:orange", "tab:red"


def convergence(
    result: Result, *, of: str = "optimality", label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The `"optimality"` or the `"fun"` of a solve with `history=`, against its evaluations.

    A batch gets a line for each problem.
    """
    if of not in ("optimality", "fun"):
        raise ValueError(f"of must be 'optimality' or 'fun', but is {of!r}")
    history, ax = _history(result), ax or _new_axes()
    counts, values = (np.asarray(rows) for rows in (history.nfev, getattr(history, of)))
    counts, values = (rows.reshape(-1, rows.shape[-1]).T for rows in (counts, values))
    style = {"marker": "."} if counts.shape[1] == 1 else {"alpha": 0.3, "color": _GOOD}
    ax.plot(counts, values, **style)[0].set_label(label or result.method)  # type: ignore[arg-type]
    if np.any(values > 0) and not np.any(values < 0):
        ax.set_yscale("log", nonpositive="clip")  # The line to a zero leaves through the floor.
    ax.locator_params("x", integer=True)
    ax.set(xlabel="evaluations", ylabel="objective" if of == "fun" else of)
    ax.legend()
    return ax


def comparison(table: Comparison, *, of: str = "nfev", ax: "Axes | None" = None) -> "Axes":
    """A bar for each row of `compare`: its `"nfev"`, `"run_time"` or `"compile_time"`."""
    titles = {"nfev": "evaluations", "run_time": "seconds to run"}
    titles["compile_time"] = "seconds to compile"
    if of not in titles:
        raise ValueError(f"of must be one of {', '.join(titles)}, but is {of!r}")
    ax = ax or _new_axes(figsize=(7, 1.2 + 0.3 * len(table.rows)))
    sizes = [getattr(row, of) for row in table.rows]
    failures = [None if row.status is Status.CONVERGED else row.status.name for row in table.rows]
    bars = ax.barh(range(len(sizes)), sizes, color=[_BAD if name else _GOOD for name in failures])
    labels = [f"{size:.4g} {name or ''}" for size, name in zip(sizes, failures, strict=True)]
    ax.bar_label(bars, labels, padding=3)
    ax.set_yticks(range(len(sizes)), [f"{row.method}, {row.gradient}" for row in table.rows])
    ax.set(xlabel=titles[of], ylim=(len(sizes) - 0.4, -0.6))
    ax.margins(x=0.45 if any(failures) else 0.15)
    return ax


def fit(
    model: Callable[[Any, Any], Any],
    xdata: Any,
    ydata: Any,
    result: Fit,
    *,
    sigma: Any = None,
    axes: "Sequence[Axes] | None" = None,
) -> "tuple[Axes, Axes]":
    """One curve's data and fitted model on the first axes, and its residuals on the second."""
    _require_single(result)
    xdata, ydata = np.asarray(xdata), np.ma.filled(np.ma.asarray(ydata, float), np.nan)
    if xdata.ndim != 1 or ydata.shape != xdata.shape:
        raise ValueError(f"xdata and ydata must be equal vectors: {xdata.shape}, {ydata.shape}")
    top, bottom = _new_axes(2, sharex=True, height_ratios=(3, 1)) if axes is None else axes
    predicted, order = np.asarray(model(xdata, result.x)), np.argsort(xdata)
    line = xdata[order], predicted[order]
    if xdata.dtype.kind == "f":
        fine = np.linspace(np.nanmin(xdata), np.nanmax(xdata), 400)
        try:
            smooth = np.asarray(model(fine, result.x))
        except (TypeError, ValueError):  # The model is tied to its own points.
            smooth = predicted
        line = (fine, smooth) if smooth.shape == fine.shape else line
    top.errorbar(xdata, ydata, sigma, fmt="o", markersize=3, color="0.3", label="data")
    top.plot(*line, color=_GOOD, label="fit")
    top.set(ylabel="y", title=Status(int(result.status)).name)
    top.legend()
    bottom.axhline(0, color=_GOOD)
    bottom.plot(xdata, (predicted - ydata) / (1 if sigma is None else sigma), ".", color="0.3")
    bottom.set(xlabel="x", ylabel="fit − data" if sigma is None else "(fit − data) / σ")
    return top, bottom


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
    _require_single(result)
    layout, end = flatten_start("result.x", result.x)
    if layout.size != 2:
        raise ValueError(f"a path needs two variables, but there are {layout.size}")
    iterates = _history(result).x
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
    ax = ax or _new_axes()
    ax.contour(first, second, values, levels, colors="0.65", linewidths=0.7, linestyles="solid")
    _draw_box(ax, np.array([low, high]), window)
    _draw_rows(ax, flatten_constraints(constraints, layout), window)
    ax.plot(*points.T, ".-", color=_GOOD, label="path")
    ax.plot(*end, "*", color="black", markersize=12, label=Status(int(result.status)).name)
    ax.set(xlim=window[:, 0], ylim=window[:, 1])
    ax.set(xlabel="x" + layout.entry(0), ylabel="x" + layout.entry(1))
    ax.legend()
    return ax


def parameter_maps(
    result: Result, *, names: Sequence[str] | None = None, axes: "Sequence[Axes] | None" = None
) -> "list[Axes]":
    """An image of each parameter over a batch, grey where the solve did not succeed."""
    success = _as_image(result.success)
    rank = np.ndim(result.status)
    layout, _ = flatten_start("x", jax.tree.map(lambda leaf: leaf[(0,) * rank], result.x))
    maps = np.asarray(layout.flatten("x", result.x, np.shape(result.status)))
    names = names or ["x" + layout.entry(index) for index in range(layout.size)]
    if axes is None:
        columns = min(layout.size, 4)
        rows = -(-layout.size // columns)
        grid = _new_axes(rows, columns, figsize=(3.4 * columns, 2.9 * rows), squeeze=False).ravel()
        axes = list(grid[: layout.size])
        for spare in grid[layout.size :]:
            spare.remove()
    if not len(names) == len(axes) == layout.size:
        raise ValueError(f"names and axes need one entry for each of the {layout.size} parameters")
    for ax, name, values in zip(axes, names, np.moveaxis(maps, -1, 0), strict=True):
        image = np.ma.masked_where(~success, _as_image(values))
        # A few wild fits should not take all the colours.
        low, high = np.quantile(image.compressed(), [0.01, 0.99]) if success.any() else (0, 1)
        shown = _draw_image(ax, image, vmin=low, vmax=high)
        ax.set(title=name, facecolor="0.75")
        ax.figure.colorbar(shown, ax=ax)
    return list(axes)


def status_map(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """An image of the statuses of a batch, with their counts. Each status keeps its colour."""
    status = _as_image(result.status)
    ax = ax or _new_axes()
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    colours = np.array([(0.9, 0.9, 0.9, 1), *colormaps["tab10"](np.arange(len(Status) - 1))])
    _draw_image(ax, colours[status])
    patches = [
        Patch(color=tuple(colours[code]), label=f"{Status(code).name} ({count})")
        for code, count in zip(*np.unique(status, return_counts=True), strict=True)
    ]
    ax.legend(handles=patches, loc="upper left", bbox_to_anchor=(1.02, 1))
    ax.set_title("status")
    return ax


def _new_axes(*grid: int, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("jaxbound.plot needs matplotlib: pip install matplotlib") from None
    return pyplot.subplots(*grid, layout="constrained", **options)[1]


def _history(result: Result) -> Any:
    if result.history is None:
        raise ValueError("the result has no history; solve with history=N")
    return result.history


def _require_single(result: Result) -> None:
    if np.ndim(result.status):
        raise ValueError(
            "the result is a batch; pick one with jax.tree.map(lambda a: a[i], result)"
        )


def _as_image(batch: Any) -> Any:
    if np.ndim(batch) not in (1, 2):
        raise ValueError(
            f"a map needs a batch with one or two axes, but its shape is {np.shape(batch)}; "
            "pick a slice with jax.tree.map(lambda a: a[i], result)"
        )
    return np.atleast_2d(np.asarray(batch))


def _draw_image(ax: "Axes", image: Any, **options: Any) -> Any:
    is_strip = max(image.shape[:2]) > 4 * min(image.shape[:2])
    ax.locator_params(integer=True, min_n_ticks=1)
    return ax.imshow(image, interpolation="nearest", aspect="auto" if is_strip else 1, **options)


def _draw_box(ax: "Axes", inside: Any, window: Any) -> None:
    painters: Any = (ax.axvline, ax.axvspan), (ax.axhline, ax.axhspan)
    for axis, (line, span) in enumerate(painters):
        for limit, edge in zip(inside[:, axis], window[:, axis], strict=True):
            if limit != edge:
                line(limit, color=_LIMIT)
                span(limit, edge, color=_LIMIT, alpha=0.1, linewidth=0)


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
                ax.contour(first, second, excess, [0], colors=_LIMIT)
                if limits[0] != limits[1]:
                    ax.contourf(first, second, excess, [0, excess.max()], colors=_LIMIT, alpha=0.1)
