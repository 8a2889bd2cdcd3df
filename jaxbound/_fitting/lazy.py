"""Fitting a Dask array of curves, block by block along its first axis."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxbound._core.options import as_array
from jaxbound._core.result import Fit
from jaxbound._fitting.curves import CurveFitter, marked_if_batched
from jaxbound._fitting.inputs import OF_POINTS, Inputs
from jaxbound._fitting.per_curve import PerCurve, is_marked, marked_in, unmarked
from jaxbound._scale.solve_many import solve_many


def fit_lazily(fitter: CurveFitter, inputs: Inputs, batch_ndim: int | None) -> Fit:
    ydata = inputs.ydata
    if fitter.model.shared is not None:
        raise TypeError(
            "with shared, every step reads all the curves, so the fit cannot be lazy; pass "
            "ydata.compute(), or fit a sample that way and hold its shared values with fixed="
        )
    if batch_ndim is None and not (marked_in(inputs) or fitter.model.options.is_black_box):
        batch_ndim = count_batch_axes(fitter, inputs, None)
    batch_ndim = max(ydata.ndim - 1, 0) if batch_ndim is None else batch_ndim
    batched = {
        name: _marked_if_it_has_rows(name, getattr(inputs, name), ydata.ndim, batch_ndim)
        for name in ("where", *OF_POINTS)
    }
    inputs = inputs._replace(**batched, ydata=PerCurve(ydata))
    inputs = inputs.with_marks_checked(ydata.shape, batch_ndim)
    warm_start = marked_if_batched(fitter.warm_start, ydata.shape[:batch_ndim])
    nodes, structure = jax.tree.flatten((inputs, warm_start), is_marked)
    # Dask pickles this, which the structure of an Equinox module does not survive.
    numbered = jax.tree.unflatten(structure, range(len(nodes)))
    fitter = replace(fitter, warm_start=None)
    rows = {}
    for place, node in enumerate(nodes):
        array = unmarked(node)
        if is_marked(node) and (not batch_ndim or len(array) == len(ydata)):
            array = array if hasattr(array, "dask") else as_array("an input of a lazy fit", array)
            rows[place], nodes[place] = array if batch_ndim else array[None], None
        elif is_marked(node):
            nodes[place] = PerCurve(np.asarray(array[0]))
        elif hasattr(node, "dask"):
            nodes[place] = np.asarray(node)

    def fit_row(row: dict[int, Any]) -> Fit:
        own = [PerCurve(row[place]) if place in row else node for place, node in enumerate(nodes)]
        inputs, warm = jax.tree.map(own.__getitem__, numbered)
        warm = jax.tree.map(unmarked, warm, is_leaf=is_marked)
        fit = replace(fitter, warm_start=warm)
        return fit(inputs._replace(ydata=inputs.ydata.value), max(batch_ndim - 1, 0))

    fit = solve_many(fit_row, rows)
    return fit if batch_ndim else fit[0]


def count_batch_axes(fitter: CurveFitter, inputs: Inputs, batch_ndim: int | None) -> int | None:
    """By the model's output, and without reading any data. `None` if the call would fail."""

    def stand_in(leaf: Any) -> Any:
        return (
            np.broadcast_to(np.ones((), leaf.dtype), leaf.shape) if hasattr(leaf, "dask") else leaf
        )

    kind = jax.dtypes.canonicalize_dtype(inputs.ydata.dtype.newbyteorder("="))
    like = jax.ShapeDtypeStruct(inputs.ydata.shape, kind)
    bare = inputs._replace(**dict.fromkeys(["ydata", "covariance", "where", *OF_POINTS]))
    bare = jax.tree.map(stand_in, bare)
    plain = replace(fitter, loss="linear", loss_scale=1, level=None, warm_start=None)
    plain = replace(plain, model=replace(fitter.model, shared=None))
    try:
        return jax.eval_shape(lambda y: plain(bare._replace(ydata=y), batch_ndim).status, like).ndim
    except Exception:  # The call itself will say why.
        return None


def _marked_if_it_has_rows(name: str, given: Any, ndim: int, batch_ndim: int) -> Any:
    if given is None or is_marked(given):
        return given
    has_rows = np.ndim(given) == (batch_ndim if name == "where" else ndim)
    return PerCurve(given) if has_rows and np.ndim(given) else given
