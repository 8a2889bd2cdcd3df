"""What a thread of a GPU's kernel uses, according to `ptxas`. It needs no GPU."""

import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
from harness import print_environment, print_table
from workloads import SPOT

from jaxbound._api.methods import METHODS

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from ptxas import assemble, ptx_of

CASES = [(method, "float32", 90) for method in METHODS]
CASES += [("lm", "float32", 75), ("lm", "float64", 90)]


def rows():
    for method, dtype, capability in CASES:
        workload = replace(SPOT, p0=SPOT.p0.astype(dtype))
        if not METHODS[method].takes_bounds:
            workload = replace(workload, lower=None, upper=None)
        with jax.enable_x64(dtype == "float64"):
            fit = partial(workload.fit, method=method)
            solve = ptx_of(fit, workload.curves(32), capability=capability)[0]
        start = time.perf_counter()
        used = assemble(solve, capability)
        yield method, dtype, f"sm_{capability}", *used, time.perf_counter() - start


if __name__ == "__main__":
    print_environment("llvmlite", "nvidia-cuda-nvcc")
    header = [
        "method",
        "precision",
        "GPU",
        "registers",
        "local memory, bytes",
        "spill stores, bytes",
    ]
    print_table([*header, "ptxas, s"], rows())
