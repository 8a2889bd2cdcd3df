"""xarray's arrays as inputs of `curve_fit`: lined up by the names of their dimensions."""

import re
import sys
import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxbound._core.batch_labels import BatchLabels
from jaxbound._core.result import Fit
from jaxbound._core.warning import warn
from jaxbound._fitting.curves import CurveFitter
from jaxbound._fitting.inputs import OF_MODEL, OF_POINTS, Inputs
from jaxbound._fitting.lazy import count_batch_axes, fit_lazily
from jaxbound._fitting.per_curve import PerCurve, is_marked, marked_in
from jaxbound._scale.labels import in_order_of

Dims = tuple[Hashable, ...]


def is_labelled(value: Any) -> bool:
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)


def fit_labelled(fitter: CurveFitter, inputs: Inputs, batch_ndim: int | None) -> Fit:
    """The fit of a `ydata` that is a `DataArray`, with the labels of its batch axes."""
    ydata = inputs.ydata
    if _has_names(ydata, inputs.xdata):
        curve = _curve_dims(ydata, inputs.xdata, batch_ndim)
        if not _takes_as_it_stands(fitter, inputs, curve, batch_ndim):
            ydata = ydata.transpose(..., *curve)
        inputs, batch_ndim = _with_batch_axes(fitter, inputs, ydata, curve, batch_ndim)
    inputs = inputs._replace(ydata=ydata.data if ydata.chunks else ydata.to_numpy())
    fit = (partial(fit_lazily, fitter) if ydata.chunks else fitter)(inputs, batch_ndim)
    shape = np.shape(fit.status)
    if not shape or shape != ydata.shape[: len(shape)]:  # sigma can add batch axes, without labels.
        return fit
    batch = ydata.dims[: len(shape)]
    beyond = [name for name, one in ydata.coords.items() if not set(one.dims) <= set(batch)]
    coords = ydata.coords.to_dataset().drop_vars(beyond).coords
    return replace(fit, _labels=BatchLabels(batch, shape, coords))


def _has_names(ydata: Any, xdata: Any) -> bool:
    """xarray's `dim_0` and so on stand for positions, as long as those make sense."""
    if not all(re.fullmatch(r"dim_\d+", str(dim)) for dim in ydata.dims):
        return True
    shapes = [leaf.shape for leaf in _labelled_in(xdata) if leaf.ndim]
    return bool(shapes) and not any(ydata.shape[-1] in shape for shape in shapes)


def _labelled_in(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree, is_marked) if is_labelled(leaf)]


def _curve_dims(ydata: Any, xdata: Any, batch_ndim: int | None) -> Dims:
    """In the order of `ydata`. Empty if `xdata` does not tell."""
    dims = {dim for leaf in _labelled_in(xdata) for dim in leaf.dims}
    if dims and dims.isdisjoint(ydata.dims) and ydata.ndim > 1:
        warn(
            f"xdata has none of ydata's dimensions {ydata.dims}, so the curve is taken to run "
            "along the last. If that is meant, rename xdata's dimension or pass its .data"
        )
    for own in [] if dims or batch_ndim is not None else _labelled_in(marked_in(xdata)):
        if set(own.dims) == set(ydata.dims) and own.dims[-1] != ydata.dims[-1]:
            warn(
                f"with per_curve, the curve runs along ydata's last dimension, {ydata.dims[-1]!r}, "
                f"but xdata's last is {own.dims[-1]!r}. Transpose both so that the curve's is last"
            )
    return tuple(dim for dim in ydata.dims if dim in dims)


def _takes_as_it_stands(
    fitter: CurveFitter, inputs: Inputs, curve: Dims, batch_ndim: int | None
) -> bool:
    """Whether the model's output has the dimensions that follow the curve's, such as channels."""
    dims = inputs.ydata.dims
    if (
        not curve
        or dims[-len(curve) :] == curve
        or marked_in(inputs)
        or fitter.model.options.is_black_box
    ):
        return False
    counted = _counted(fitter, inputs, inputs.ydata, batch_ndim)
    return counted is not None and counted <= dims.index(curve[0])


def _counted(fitter: CurveFitter, inputs: Inputs, ydata: Any, batch_ndim: int | None) -> int | None:
    with warnings.catch_warnings(action="ignore"):  # The fit itself will give them.
        trial = _lined_up(inputs, ydata, batch_ndim)._replace(ydata=ydata.data)
        return count_batch_axes(fitter, trial, batch_ndim)


def _with_batch_axes(
    fitter: CurveFitter, inputs: Inputs, ydata: Any, curve: Dims, batch_ndim: int | None
) -> tuple[Inputs, int | None]:
    """The inputs lined up, and the number of batch axes, of which a model may take some more."""
    most = ydata.ndim - len(curve)
    if batch_ndim is not None and batch_ndim > most:
        raise ValueError(
            f"batch_ndim is {batch_ndim}, but the curve runs along {curve} of {ydata.dims}"
        )
    if batch_ndim is None and (marked_in(inputs) or (curve and fitter.model.options.is_black_box)):
        batch_ndim = most if curve else most - 1
    if fitter.model.options.is_black_box:
        return _lined_up(inputs, ydata, batch_ndim), batch_ndim
    coordinates = _labelled_in(inputs.xdata)
    is_grid = any(0 < len(set(one.dims) & set(curve)) < len(curve) for one in coordinates)
    if batch_ndim is None or is_grid:
        counted = _counted(fitter, inputs, ydata, batch_ndim)
        is_taken = counted is not None and counted <= most
        batch_ndim = counted if is_taken else most if batch_ndim is None and curve else batch_ndim
        if is_grid and is_taken:
            _question_order(coordinates, curve)
        elif is_grid:
            inputs = inputs._replace(xdata=_on_grid(inputs.xdata, ydata, curve))
    return _lined_up(inputs, ydata, batch_ndim), batch_ndim


def _on_grid(xdata: Any, ydata: Any, curve: Dims) -> Any:
    """Each coordinate at every point, for a model that does not broadcast them itself."""

    def spread(leaf: Any) -> Any:
        if not is_labelled(leaf) or set(leaf.dims).isdisjoint(curve):
            return leaf
        return leaf.expand_dims({dim: ydata.sizes[dim] for dim in curve if dim not in leaf.dims})

    return jax.tree.map(spread, xdata, is_leaf=is_marked)


def _question_order(coordinates: list[Any], curve: Dims) -> None:
    own = tuple(dict.fromkeys(dim for one in coordinates for dim in one.dims if dim in curve))
    if own != curve:
        warn(
            f"the model's output is taken to have ydata's dimensions {curve}, but xdata gives them "
            f"as {own}. Put the two in one order, or write the model for xarray.broadcast(*xdata)"
        )


def _lined_up(inputs: Inputs, ydata: Any, batch_ndim: int | None) -> Inputs:
    """The other inputs, in the order of `ydata`, which may have been transposed."""
    batch = ydata.dims[: -1 if batch_ndim is None else batch_ndim]
    order = [inputs.ydata.dims.index(dim) for dim in ydata.dims]

    def line_up(name: str, node: Any) -> Any:
        if is_marked(node):
            return PerCurve(jax.tree.map(partial(_plain, name, ydata, batch), node.value))
        if name in OF_POINTS and not is_labelled(node) and np.ndim(node) == ydata.ndim:
            return np.transpose(node, order)
        if name == "where" and batch_ndim is not None:
            return _plain(name, ydata, batch, node)
        return _plain(name, ydata, ydata.dims if name in OF_POINTS else (), node)

    changed = {name: line_up(name, getattr(inputs, name)) for name in ("where", *OF_POINTS)}
    for name in (*OF_MODEL, "covariance"):
        tree = getattr(inputs, name)
        if marked_in(tree) or _labelled_in(tree):
            changed[name] = jax.tree.map(partial(line_up, name), tree, is_leaf=is_marked)
    return inputs._replace(**changed)


def _plain(name: str, ydata: Any, leading: Dims, array: Any) -> Any:
    """A `DataArray`'s values, with an axis for each `leading` dimension, and then its others."""
    if not is_labelled(array):
        return array
    if not set(array.dims) & set(ydata.dims) or (
        name in OF_POINTS and set(array.dims) - set(ydata.dims)
    ):
        return array.data
    for dim in array.indexes.keys() & ydata.indexes.keys() & set(array.dims):
        ordered = in_order_of(ydata.indexes[dim], dim, array)
        if ordered is None:
            warn(
                f"the labels of {name} along {dim!r} do not match ydata's one to one, so they are "
                "paired by position. Use xarray.align, or pass its .data if that is meant"
            )
        array = array if ordered is None else ordered
    array = array.expand_dims([dim for dim in leading if dim not in array.dims])
    known = iter(dim for dim in ydata.dims if dim in array.dims and dim not in leading)
    rest = [next(known) if dim in ydata.dims else dim for dim in array.dims if dim not in leading]
    return array.transpose(*leading, *rest).data
