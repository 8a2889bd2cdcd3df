"""What a user at a prompt waits for plain calls of `curve_fit`, compilation included.

Each row has a new process, on one core unless it says otherwise.
"""

import os
import time

import jax
import numpy as np
import scipy.optimize
from harness import apart, best_of, pin_to_one_core, print_environment, print_table
from sweep import make_workload
from workloads import WORKLOADS

MANY = 400_000
LARGER = {
    "4 parameters, 20 points": (4, 20, "float64"),
    "4 parameters, 1,000 points": (4, 1000, "float64"),
    "20 parameters, 100 points": (20, 100, "float64"),
}


def prepare(name: str, one_core: bool = True):
    if one_core:
        pin_to_one_core()
    workload = WORKLOADS[name] if name in WORKLOADS else make_workload(*LARGER[name])
    jax.config.update("jax_enable_x64", workload.p0.dtype == np.float64)
    jax.devices()
    return workload


def waits(name: str):
    workload = prepare(name)
    curves = workload.curves(1000)
    seconds = [best_of(lambda n=n: workload.fit(curves[:n]), 1)[1] for n in (1000, 937, 937)]

    def by_scipy(curve):
        return scipy.optimize.least_squares(
            lambda p: workload.model(workload.xdata, p, np) - curve,
            workload.p0.astype(float),
            bounds=(workload.lower, workload.upper),
        )

    one_fit = best_of(lambda: list(map(by_scipy, curves[:100])), 1)[1] / 100
    return name, *seconds, 1e3 * one_fit, seconds[0] / one_fit


def seconds_for_many(one_core: bool) -> tuple[float, float]:
    """The least time, and the mean number of cores that were busy."""
    workload = prepare("relaxometry", one_core)
    curves = workload.curves(MANY)
    jax.block_until_ready(workload.fit(curves))
    wall, processor = time.perf_counter(), time.process_time()
    seconds = best_of(lambda: workload.fit(curves), 20)[1]
    return seconds, (time.process_time() - processor) / (time.perf_counter() - wall)


def core_rows():
    one, every = (apart(seconds_for_many, one_core) for one_core in (True, False))
    yield 1, *one, 1.0
    yield os.cpu_count(), *every, one[0] / every[0]


def main() -> None:
    print_environment("scipy")
    header = ["1,000 curves", "first call, s", "another batch size, s", "the same again, s"]
    header += ["one SciPy fit, ms", "first call in SciPy fits"]
    print_table(header, (apart(waits, name) for name in [*WORKLOADS, *LARGER]))
    print_table(["cores", f"s for {MANY:,} curves", "cores busy", "speed-up"], core_rows())


if __name__ == "__main__":
    main()
