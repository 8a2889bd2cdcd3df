"""The whole wait for one call on so many curves, compilation included, beside SciPy and lmfit.

Each figure has a new process on one core. The clock starts after the imports, with the curves in
memory, and stops when the parameters and their standard errors are NumPy arrays.
"""

import jax
import lmfit
import numpy as np
import scipy.optimize
from harness import apart, best_of, pin_to_one_core, print_environment, print_table
from workloads import WORKLOADS

WORKLOAD = WORKLOADS["relaxometry"]
COUNTS = [1, 10, 100, 300, 1000, 3000, 10_000, 100_000, 1_000_000]
MOST_IN_A_LOOP = 10_000


def by_jaxbound(curves):
    fit = WORKLOAD.fit(curves)
    return np.asarray(fit.x), np.asarray(fit.stderr)


def by_scipy(curves):
    def model(times, *params):
        return WORKLOAD.model(times, params, np)

    bounds = WORKLOAD.lower, WORKLOAD.upper
    fits = [
        scipy.optimize.curve_fit(model, WORKLOAD.xdata, curve, WORKLOAD.p0, bounds=bounds)
        for curve in curves
    ]
    return np.array([(x, np.sqrt(np.diag(covariance))) for x, covariance in fits])


def by_lmfit(curves):
    def misfit(params, curve):
        return WORKLOAD.model(WORKLOAD.xdata, [one.value for one in params.values()], np) - curve

    start = lmfit.Parameters()
    rows = zip(WORKLOAD.p0, WORKLOAD.lower, WORKLOAD.upper, strict=True)
    for place, (value, lower, upper) in enumerate(rows):
        start.add(f"p{place}", value, min=lower, max=upper)
    fits = (lmfit.minimize(misfit, start, args=(curve,)).params.values() for curve in curves)
    return np.array([[(one.value, one.stderr) for one in params] for params in fits], float)


SOLVERS = {"jaxbound": by_jaxbound, "SciPy": by_scipy, "lmfit": by_lmfit}


def wait(solver: str, count: int) -> float:
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    curves = WORKLOAD.curves(count)
    return best_of(lambda: SOLVERS[solver](curves), 1)[1]


def rows():
    for count in COUNTS:
        solvers = SOLVERS if count <= MOST_IN_A_LOOP else ["jaxbound"]
        seconds = [apart(wait, solver, count) if solver in solvers else "" for solver in SOLVERS]
        yield f"{count:,}", *seconds


def main() -> None:
    pin_to_one_core()
    print_environment("scipy", "lmfit")
    print_table(["curves", *(f"{solver}, s" for solver in SOLVERS)], rows())


if __name__ == "__main__":
    main()
