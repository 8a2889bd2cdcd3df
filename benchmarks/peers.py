"""One fit of a workload by another library."""

import numpy as np
import optimistix
from workloads import Workload


def optimistix_fit(workload: Workload, curve):
    """The parameters, success and steps. It has no bounds, so to end outside them is no success."""
    tolerance = float(np.finfo(curve.dtype).eps) ** 0.5
    solver = optimistix.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
    xdata = workload.xdata.astype(curve.dtype)
    solution = optimistix.least_squares(
        lambda p, y: workload.model(xdata, p) - y, solver, workload.p0, curve, throw=False
    )
    x = solution.value
    inside = (x >= np.array(workload.lower)) & (x <= np.array(workload.upper))
    success = (solution.result == optimistix.RESULTS.successful) & inside.all()
    return x, success, solution.stats["num_steps"]
