"""Millions of fits on an NVIDIA GPU, beside XLA's pool, Optimistix and plain CUDA.

It first checks both engines' answers and gradients against the CPU's, and fails if they differ.
The plain program needs `nvcc`, and is left out without it.
"""

import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial

import jax
import marquardt
import numpy as np
from harness import best_of, print_environment, print_table
from peers import optimistix_fit
from workloads import SPOT, WORKLOADS

import jaxbound as jb

ALL = {"spot": SPOT, **WORKLOADS}
PRECISIONS, ENGINES = ("float32", "float64"), ("kernel", "xla")
CHECKED, COUNTS = 4096, (10**6, 10**7)
# Drawing ten million curves would take longer than all the fits, so these are repeated.
DRAWN = 250_000
# Optimistix holds every Jacobian at once, and runs all fits until the slowest ends.
MOST_FOR_OPTIMISTIX = 10**5


@cache
def prepared(name: str, dtype: str):
    workload = replace(ALL[name], p0=ALL[name].p0.astype(dtype))
    return workload, workload.curves(DRAWN)


def precision(dtype: str):
    return jax.enable_x64(dtype == "float64")


def fitted(workload, ydata):
    fit = workload.fit(ydata)
    return fit.x, fit.stderr, fit.nfev, fit.success


def with_gradient(workload, ydata):
    def total(ydata):
        results = fitted(workload, ydata)
        return results[0].sum(), results

    slopes, results = jax.grad(total, has_aux=True)(ydata)
    return *results, slopes


def by_optimistix(workload, ydata):
    x, success, steps = jax.vmap(partial(optimistix_fit, workload))(ydata)
    return x, None, steps, success


def lowered(function, name: str, dtype: str, count: int, engine: str = "auto"):
    workload, drawn = prepared(name, dtype)
    with precision(dtype), jb.engine(engine):
        shape = jax.ShapeDtypeStruct((count, drawn.shape[1]), dtype)
        return jax.jit(partial(function, workload)).lower(shape)


def differences(programs):
    """The largest of each fit: in its standard errors, and relative to its largest slope."""
    for dtype in PRECISIONS:
        workload, drawn = prepared("spot", dtype)
        with precision(dtype), jax.default_device(jax.devices("cpu")[0]):
            expected = jax.jit(partial(with_gradient, workload))(drawn[:CHECKED])
        x, stderr, _, success, slopes = jax.device_get(expected)
        for engine in ENGINES:
            with precision(dtype):
                found = jax.device_get(programs["check", dtype, engine].result()(drawn[:CHECKED]))
            # A parameter on its bound has no standard error of its own.
            is_free = ~np.isnan(stderr)
            unit = np.where(is_free, stderr, np.nanmedian(stderr, axis=0))
            errors = (
                np.max(abs(found[0] - x) / unit),
                np.max(abs(found[1] / stderr - 1)[is_free]),
                np.max(abs(found[4] - slopes).max(axis=1) / abs(slopes).max(axis=1)),
            )
            yield engine, dtype, int(np.sum(found[3] != success)), *map(float, errors)
            if (found[3] != success).any() or not np.max(errors) < 100 * np.finfo(dtype).eps ** 0.5:
                sys.exit(f"The engine {engine!r} disagrees with the CPU in {dtype}.")


def timed(solver: str, solve, name: str, dtype: str, count: int, repeats: int = 5):
    drawn = prepared(name, dtype)[1]
    on_host = np.resize(drawn, (count, drawn.shape[1]))
    with precision(dtype):
        on_device = jax.block_until_ready(jax.device_put(on_host))
        seconds = best_of(lambda: solve(on_device), repeats)[1]
        (*_, nfev, success), whole = best_of(
            lambda: jax.device_get(solve(jax.device_put(on_host))), repeats=2
        )
    rates = count / seconds / 1e6, count / whole / 1e6
    return f"{name}, {dtype}", f"{count:,}", solver, *rates, nfev.mean(), f"{success.mean():.2%}"


def rows(programs):
    for name in ALL:
        for dtype in PRECISIONS:
            for count in COUNTS:
                kernel = programs[name, dtype, count].result()
                yield timed("jaxbound", kernel, name, dtype, count)
                if name != "spot":
                    continue
                if shutil.which("nvcc"):
                    with precision(dtype):
                        plain = marquardt.OnGpu(prepared(name, dtype)[0], count)
                    yield timed("plain CUDA", plain, name, dtype, count)
                pool = programs["pool", dtype, count].result()
                yield timed("jaxbound, XLA's pool", pool, name, dtype, count, repeats=2)
            if name == "spot":
                peer = programs["optimistix", dtype].result()
                yield timed("Optimistix", peer, name, dtype, MOST_FOR_OPTIMISTIX, repeats=2)


def first_calls():
    """Nothing else compiles meanwhile. The driver keeps its own cache between processes."""
    for name in ALL:
        workload, drawn = prepared(name, "float32")
        sizes = 10_000, 20_000, 20_000
        with jb.engine("kernel"):
            seconds = [best_of(partial(workload.fit, drawn[:size]), 1)[1] for size in sizes]
        yield name, *seconds


def main() -> None:
    if jax.default_backend() != "gpu":
        print("This benchmark needs a GPU.", file=sys.stderr)
        return
    print_environment("llvmlite", "optimistix")
    waits = list(first_calls())
    programs = {}
    # XLA takes long over each pool, so programs compile side by side, before anything is timed.
    with ThreadPoolExecutor() as threads:

        def start(key, *arguments):
            programs[key] = threads.submit(lowered(*arguments).compile)

        for dtype in PRECISIONS:
            for engine in ENGINES:
                start(("check", dtype, engine), with_gradient, "spot", dtype, CHECKED, engine)
            for count in COUNTS:
                start(("pool", dtype, count), fitted, "spot", dtype, count, "xla")
            start(("optimistix", dtype), by_optimistix, "spot", dtype, MOST_FOR_OPTIMISTIX)
        for name in ALL:
            for dtype in PRECISIONS:
                for count in COUNTS:
                    start((name, dtype, count), fitted, name, dtype, count, "kernel")
    header = ["engine, against the CPU", "precision", "other verdicts", "x, in standard errors"]
    print_table([*header, "standard errors", "gradient"], differences(programs))
    header = ["workload", "fits", "solver", "million fits a second", "with the transfers"]
    print_table([*header, "evaluations", "success"], rows(programs))
    print_table(
        ["a plain call", "the first, s", "another batch size, s", "the same again, s"], waits
    )


if __name__ == "__main__":
    main()
