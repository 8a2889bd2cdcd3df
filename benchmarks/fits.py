"""Batches of bounded fits on one core, beside C, SciPy, Optimistix and the floor.

SciPy's `least_squares` runs in a Python loop over the first curves, on its default options and a
NumPy model. Optimistix's Levenberg–Marquardt runs under `vmap`. It has no bounds, so a fit of its
that ends outside the box counts as no success. The times of jaxbound and C include the standard
errors. The floor is jaxbound's mean number of evaluations, with no solver around them.
"""

import argparse
from functools import partial

import floor
import jax
import marquardt
import numpy as np
import scipy.optimize
from harness import Timing, best_of, pin_to_one_core, print_environment, print_table, time_jitted
from peers import optimistix_fit
from workloads import WORKLOADS, Workload

# A cost this much above another, relatively, is a worse optimum.
WORSE = 1e-4


def run_jaxbound(workload: Workload, ydata: np.ndarray) -> Timing:
    timing = time_jitted(workload.fit, ydata)
    fit = timing.result
    return timing._replace(result=(fit.x, fit.success, fit.nfev))


def run_c(workload: Workload, ydata: np.ndarray, *flags: str) -> Timing:
    library, compile_seconds = best_of(lambda: marquardt.build(workload, flags), 1)
    fit, seconds = best_of(lambda: marquardt.fit(library, workload, ydata))
    return Timing((fit.x, fit.success, fit.nfev), seconds, compile_seconds)


def run_optimistix(workload: Workload, ydata: np.ndarray) -> Timing:
    return time_jitted(jax.vmap(partial(optimistix_fit, workload)), ydata, repeats=2)


def run_scipy(workload: Workload, ydata: np.ndarray) -> Timing:
    def fit(curve):
        return scipy.optimize.least_squares(
            lambda p: workload.model(workload.xdata, p, np) - curve,
            workload.p0.astype(float),
            bounds=(workload.lower, workload.upper),
        )

    fits, seconds = best_of(lambda: [fit(curve) for curve in ydata], repeats=1)
    result = [np.array([one[key] for one in fits]) for key in ("x", "success", "nfev")]
    return Timing(result, seconds, 0.0)


def share_worse(costs: np.ndarray, reference: np.ndarray) -> str:
    count = min(len(costs), len(reference))
    return f"{np.mean(~(costs[:count] <= reference[:count] * (1 + WORSE))):.2%}"


def rows(count: int, peer_count: int):
    for name, workload in WORKLOADS.items():
        # Optimistix cannot solve in float32 while x64 is on.
        jax.config.update("jax_enable_x64", workload.p0.dtype == np.float64)
        ydata = workload.curves(count)
        timings = {
            "jaxbound": run_jaxbound(workload, ydata),
            "C": run_c(workload, ydata),
            "C, -ffast-math": run_c(workload, ydata, "-ffast-math"),
            "Optimistix": run_optimistix(workload, ydata[:peer_count]),
            "SciPy": run_scipy(workload, ydata[:peer_count]),
        }
        costs = {
            solver: workload.costs(x, ydata[: len(x)]) for solver, ((x, *_), *_) in timings.items()
        }
        label, ours = f"{name}, {ydata.dtype}", timings["jaxbound"].seconds / count
        for solver, ((x, success, nfev), seconds, compile_seconds) in timings.items():
            yield (
                *(label, solver, 1e6 * seconds / len(x), seconds / len(x) / ours),
                *(float(np.mean(nfev)), compile_seconds, f"{np.mean(success):.2%}"),
                share_worse(costs[solver], costs["SciPy"]),
                share_worse(costs[solver], costs["jaxbound"]),
            )
        nfev = float(np.mean(timings["jaxbound"].result[2]))
        least = nfev * floor.seconds_per_evaluation(workload)
        yield label, "the floor", 1e6 * least, least / ours, nfev, "", "", "", ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=32768, help="fits for jaxbound and C")
    parser.add_argument("--peer-count", type=int, default=1024, help="fits for the others")
    options = parser.parse_args()
    pin_to_one_core()
    print_environment("scipy", "optimistix")
    header = ["workload", "solver", "µs per fit", "÷ jaxbound's", "evaluations", "compile s"]
    header += ["success", "worse than SciPy", "worse than jaxbound"]
    print_table(header, rows(options.count, min(options.count, options.peer_count)))


if __name__ == "__main__":
    main()
