"""One curve with its fit, a confidence band and the residuals."""

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxbound._api.opaque import Opaque
from jaxbound._api.setup import prepare_args
from jaxbound._core.host_arrays import is_at_hand, on_host
from jaxbound._core.result import Fit
from jaxbound._core.status import Status
from jaxbound._fitting.per_curve import marked_in
from jaxbound._fitting.propagate import propagate
from jaxbound._fitting.signature import prediction_function
from jaxbound._plot.common import (
    BAD,
    GOOD,
    axis_label,
    coordinate_text,
    new_axes,
    require_single,
    verbatim,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    result: Fit,
    *,
    args: Any = (),
    sigma: Any = None,
    band: float | None = 0.95,
    axes: "Sequence[Axes] | None" = None,
) -> "tuple[Axes, Axes]":
    """One curve's data and fitted model on the first axes, and its residuals on the second.

    Args:
        model: In any form that `curve_fit` takes.
        result: One fit, such as `fits[3, 4]`.
        args: The model's further arguments, for this one curve.
        band: The level of a pointwise confidence band round the model, or `None` for no band. Its
            half-width is the propagated error times the normal quantile (1.96 at 0.95), not
            Student's t. Where no band can be had, the legend says why.
    """
    require_single(result)
    if band is not None and not 0 < band < 1:
        raise ValueError(f"band must be a level between 0 and 1, or None, but is {band!r}")
    result = result if is_at_hand(result) else on_host("plot.fit", result)
    xlabel, ylabel = _label(xdata, "x"), _label(ydata, "y")
    ydata, sigma = _paired(ydata, xdata), _paired(sigma, xdata)
    xdata, ydata = np.asarray(xdata), np.ma.filled(np.ma.asarray(ydata, float), np.nan)
    if xdata.ndim != 1 or ydata.shape != xdata.shape:
        raise ValueError(f"xdata and ydata must be equal vectors: {xdata.shape}, {ydata.shape}")
    if marked_in(args):
        raise TypeError("plot.fit draws one curve, so give it that curve's args, without per_curve")
    predict = prediction_function(model, xdata, result.x, prepare_args(model, args))
    predicted = np.asarray(predict(xdata, result.x))
    grid, line = _smooth_line(lambda x: predict(x, result.x), xdata, predicted)
    order, colour = np.argsort(grid), GOOD if result.success else BAD

    top, bottom = new_axes(2, sharex=True, height_ratios=(3, 1)) if axes is None else axes
    top.errorbar(xdata, ydata, sigma, fmt="o", markersize=3, color="0.3", label="data")
    top.plot(grid[order], line[order], color=colour, label="fit" if result.success else "no fit")
    bottom.axhline(0, color=colour)
    bottom.plot(xdata, (predicted - ydata) / (1 if sigma is None else sigma), ".", color="0.3")
    remark = None
    if band is not None and isinstance(result, Fit) and result.success:
        stderr, remark = _errors(model, lambda params: predict(grid, params), result)
        if stderr is not None:
            reach = NormalDist().inv_cdf((1 + band) / 2) * stderr
            edges = (line - reach)[order], (line + reach)[order]
            label = f"{100 * band:.6g}% confidence band"
            top.fill_between(grid[order], *edges, color=GOOD, alpha=0.25, linewidth=0, label=label)
    top.legend(title=remark, title_fontsize="small")
    top.set(ylabel=ylabel, title=_title(result))
    bottom.set(xlabel=xlabel, ylabel="fit − data" if sigma is None else "(fit − data) / σ")
    return top, bottom


def _is_labelled(data: Any) -> bool:
    return hasattr(data, "dims") and hasattr(data, "reindex_like")


def _label(data: Any, otherwise: str) -> str:
    return axis_label(data.name or otherwise, data) if _is_labelled(data) else otherwise


def _paired(data: Any, xdata: Any) -> Any:
    """The values of a `DataArray`, in the order of the labels of `xdata`."""
    if not _is_labelled(data):
        return data
    return np.asarray(data.reindex_like(xdata) if _is_labelled(xdata) else data)


def _smooth_line(predict: Callable[[Any], Any], xdata: Any, predicted: Any) -> tuple[Any, Any]:
    """A fine grid and the model on it, unless the model is tied to its own points."""
    if xdata.dtype.kind != "f":
        return xdata, predicted
    fine = np.linspace(np.nanmin(xdata), np.nanmax(xdata), 400)
    try:
        smooth = np.asarray(predict(fine))
    except (TypeError, ValueError):
        return xdata, predicted
    return (fine, smooth) if smooth.shape == fine.shape else (xdata, predicted)


def _errors(model: Any, curve: Callable[[Any], Any], result: Fit) -> tuple[Any, str | None]:
    """The standard errors of the curve, or `None`, and what the legend should say of them."""
    if isinstance(model, Opaque):
        return None, "no band: the model is a black box"
    try:
        stderr = np.asarray(propagate(curve, result)[1])
    except (TypeError, ValueError, IndexError, NotImplementedError):
        # The model has just run on numbers, so it is tracing or differentiating that fails.
        return None, "no band: JAX cannot differentiate the model"
    if np.isinf(stderr).any() or np.isnan(stderr).all():
        return None, "no band: the errors are not finite"
    is_held = any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result.stderr))
    return stderr, "with a parameter held on its bound" if is_held else None


def _title(result: Fit) -> str:
    labels = result._labels if isinstance(result, Fit) else None
    coords = {} if labels is None else labels.coords
    # A stacked dimension's tuple would repeat its levels.
    names = [name for name in coords if not isinstance(coords[name].item(), tuple)]
    place = ", ".join(f"{verbatim(name)} = {coordinate_text(coords[name])}" for name in names)
    status = Status(int(result.status)).name
    return f"{place}: {status}" if place else status
