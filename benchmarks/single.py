"""One solve on one core: bounded Rosenbrock beside SciPy, and the cost of a first call."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize
from harness import apart, best_of, pin_to_one_core, print_environment, print_table
from workloads import WORKLOADS

import jaxbound as jb

START, LOWER, UPPER = np.array([[-1.2, 1], [-2, -1], [0.5, 2]])
MINIMUM = [0.5, 0.25]
CALLS = 200


class Brief(NamedTuple):
    x: jax.Array
    nfev: jax.Array


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def with_gradient(x):
    valley = x[1] - x[0] ** 2
    return rosenbrock(x), np.array([-400 * x[0] * valley - 2 * (1 - x[0]), 200 * valley])


def solve(start=START):
    return jb.minimize(rosenbrock, start, lower=LOWER, upper=UPPER)


def small_fit():
    workload = WORKLOADS["relaxometry"]
    return workload.fit(workload.curves(1)[0])


def repeated_rows():
    jitted, start, box = jax.jit(solve), jax.device_put(START), scipy.optimize.Bounds(LOWER, UPPER)
    brief = jax.jit(lambda start: Brief((result := solve(start)).x, result.nfev))
    calls = {
        "SciPy, exact gradient": lambda: scipy.optimize.minimize(
            with_gradient, START, jac=True, bounds=box
        ),
        "SciPy, differences": lambda: scipy.optimize.minimize(rosenbrock, START, bounds=box),
        "jaxbound, jitted": lambda: jitted(start),
        "jaxbound, jitted, returning only `x` and `nfev`": lambda: brief(start),
        "jaxbound, outside `jit`": solve,
    }
    times = []
    for label, call in calls.items():
        result, seconds = best_of(call, CALLS)
        times.append(seconds)
        error = np.abs(np.asarray(result.x) - MINIMUM).max()
        yield label, 1e6 * seconds, seconds / times[0], int(result.nfev), f"{error:.0e}"


def floor_rows():
    """What JAX itself takes, with no solve."""
    result, start = jax.device_get(solve()), jax.device_put(START)
    constant = jax.jit(lambda _: result)
    calls = {
        "a jitted function that returns a constant `Result`": lambda: constant(start),
        "tracing the objective afresh": lambda: jax.make_jaxpr(lambda x: rosenbrock(x))(START),
    }
    return [(label, 1e6 * best_of(call, CALLS)[1]) for label, call in calls.items()]


def first_call_seconds(call, cache: str) -> float:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.devices()
    result, seconds = best_of(call, 1)
    assert result.success
    return seconds


def first_call_rows():
    for label, call in [
        ("`curve_fit`, 3 parameters", small_fit),
        ("`minimize`, Rosenbrock", solve),
    ]:
        with tempfile.TemporaryDirectory() as cache:
            cold = apart(first_call_seconds, call, cache)
            stored = set(Path(cache).iterdir())
            warm = apart(first_call_seconds, call, cache)
            yield label, cold, warm, len(set(Path(cache).iterdir()) - stored)


def main() -> None:
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print_environment("scipy")
    print_table(["solver", "µs", "÷ the first", "evaluations", "error in x"], repeated_rows())
    print_table(["with no solve", "µs"], floor_rows())
    header = ["first call", "s, empty cache", "s, next process", "programs compiled again"]
    print_table(header, first_call_rows())


if __name__ == "__main__":
    main()
