"""A search for cliffs: fits of many shapes on one core, each beside its floor.

The model is a row of Gaussian peaks, each with a height and a centre. Give cases as arguments, such
as `6,50,1000,float32`, to run others.
"""

import sys

import floor
import jax
import jax.numpy as jnp
import numpy as np
from harness import pin_to_one_core, print_environment, print_table, time_jitted
from workloads import Workload

# Parameters, points and fits.
SHAPES = (
    *(f"{size},100,1024" for size in (2, 4, 6, 8, 10, 14, 20)),
    *(f"{size},200,128" for size in (30, 40)),
    *("4,8,8192", "4,1000,512", "4,5000,64", "4,200000,4", "20,1000,32", "20,20000,2"),
    *(f"2,8,{count}" for count in (1, 100, 10_000, 10_000_000)),
)
CASES = [f"{shape},{dtype}" for dtype in ("float32", "float64") for shape in SHAPES]


def peaks(positions, params, xp=jnp):
    pairs = zip(params[::2], params[1::2], strict=True)
    return sum(height * xp.exp(-8 * (positions - centre) ** 2) for height, centre in pairs)


def make_workload(size: int, points: int, dtype: str) -> Workload:
    count = size // 2
    middle = np.column_stack([np.ones(count), np.arange(count) + 0.5]).ravel()
    spread = np.tile([0.4, 0.15], count)
    return Workload(
        peaks,
        xdata=np.linspace(0, count, points),
        p0=middle.astype(dtype),
        lower=list(middle - 2 * spread),
        upper=list(middle + 2 * spread),
        truth_range=(list(middle - spread), list(middle + spread)),
        noise=0.05,
    )


def measure(case: str):
    *numbers, dtype = case.split(",")
    size, points, count = map(int, numbers)
    workload = make_workload(size, points, dtype)
    fit, seconds, compile_seconds = time_jitted(workload.fit, workload.curves(count), repeats=5)
    each, nfev = seconds / count, float(np.mean(fit.nfev))
    return (
        *(size, f"{points:,}", f"{count:,}", dtype, 1e6 * each, nfev),
        1e9 * each / (nfev * size * points),
        each / (nfev * floor.seconds_per_evaluation(workload)),
        compile_seconds,
        f"{np.mean(fit.success):.1%}",
    )


def main() -> None:
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print_environment()
    header = ["parameters", "points", "fits", "precision", "µs per fit", "evaluations"]
    header += ["ns per entry of J", "÷ the floor", "compile s", "success"]
    print_table(header, map(measure, sys.argv[1:] or CASES))


if __name__ == "__main__":
    main()
