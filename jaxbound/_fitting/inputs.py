"""The arguments of `curve_fit` that may differ from curve to curve."""

from typing import Any, NamedTuple

import numpy as np

from jaxbound._fitting.per_curve import PerCurve, is_marked, marking_arrays

# Those that describe the parameters, those that the model is made of, and those of each point.
OF_PARAMETERS = "p0", "lower", "upper", "x_scale", "fixed", "l1"
OF_MODEL = "xdata", "args", *OF_PARAMETERS
OF_POINTS = "sigma", "mask"


class Inputs(NamedTuple):
    xdata: Any
    ydata: Any
    p0: Any
    lower: Any
    upper: Any
    x_scale: Any
    fixed: Any
    l1: Any
    sigma: Any
    covariance: Any
    mask: Any
    where: Any
    args: Any

    def with_marks_checked(self, observed: tuple[int, ...], batch_ndim: Any) -> "Inputs":
        """With a mark on each single array that has an entry for each curve."""
        if isinstance(batch_ndim, bool) or not isinstance(batch_ndim, int | np.integer):
            raise TypeError(f"batch_ndim must be a number of axes, but is {batch_ndim!r}")
        if not 0 <= batch_ndim <= len(observed):
            raise ValueError(f"batch_ndim is {batch_ndim}, but ydata has shape {observed}")
        checked = {}
        for name, tree in self._asdict().items():
            if name in OF_PARAMETERS and is_marked(tree) and hasattr(tree.value, "columns"):
                tree = PerCurve(dict(tree.value))  # A table has a column for each parameter.
            may_be_masked = name in ("xdata", *OF_POINTS)
            checked[name] = marking_arrays(name, tree, observed[:batch_ndim], may_be_masked)
        return Inputs(**checked)
