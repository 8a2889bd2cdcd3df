"""Fitting a Dask array of curves, block by block along its first axis."""

from typing import Any

import jax
import numpy as np

from jaxbound._core.options import as_array
from jaxbound._core.result import Fit
from jaxbound._fitting.curves import CurveFitter
from jaxbound._fitting.inputs import OF_POINTS, Inputs
from jaxbound._fitting.per_curve import PerCurve, is_marked, marked_in
from jaxbound._scale.solve_many import solve_many


def fit_lazily(fitter: CurveFitter, inputs: Inputs, batch_ndim: int | None) -> Fit:
    ydata = inputs.ydata
    if batch_ndim is None:
        batch_ndim = (
            max(ydata.ndim - 1, 0) if marked_in(inputs) else _count_batch_axes(fitter, inputs)
        )
    batched = {
        name: _marked_if_batched(name, getattr(inputs, name), ydata.ndim, batch_ndim)
        for name in ("where", *OF_POINTS)
    }
    inputs = inputs._replace(**batched, ydata=PerCurve(ydata))
    inputs = inputs.with_marks_checked(ydata.shape, batch_ndim)
    nodes, structure = jax.tree.flatten(inputs, is_marked)
    rows = {}
    for place, node in enumerate(nodes):
        array = node.value if is_marked(node) else node
        if is_marked(node) and (not batch_ndim or len(array) == len(ydata)):
            array = array if hasattr(array, "dask") else as_array("an input of a lazy fit", array)
            rows[place], nodes[place] = array if batch_ndim else array[None], None
        elif is_marked(node):
            nodes[place] = PerCurve(np.asarray(array[0]))
        elif hasattr(node, "dask"):
            nodes[place] = np.asarray(node)

    def fit_row(row: dict[int, Any]) -> Fit:
        own = [PerCurve(row[place]) if place in row else node for place, node in enumerate(nodes)]
        inputs = jax.tree.unflatten(structure, own)
        return fitter(inputs._replace(ydata=inputs.ydata.value), max(batch_ndim - 1, 0))

    fit = solve_many(fit_row, rows)
    return fit if batch_ndim else fit[0]


def _count_batch_axes(fitter: CurveFitter, inputs: Inputs) -> int:
    """Only the model's output tells, and that is known without the data."""
    unweighted = inputs._replace(mask=None, where=None, sigma=None if inputs.sigma is None else 1.0)
    like = jax.ShapeDtypeStruct(
        inputs.ydata.shape, jax.dtypes.canonicalize_dtype(inputs.ydata.dtype.newbyteorder("="))
    )
    return jax.eval_shape(
        lambda ydata: fitter(unweighted._replace(ydata=ydata), None).status, like
    ).ndim


def _marked_if_batched(name: str, given: Any, ndim: int, batch_ndim: int) -> Any:
    if given is None or is_marked(given):
        return given
    has_rows = np.ndim(given) == (batch_ndim if name == "where" else ndim)
    return PerCurve(given) if has_rows and np.ndim(given) else given
