"""Curves with two shared rates and two bounded amplitudes each, beside sparse SciPy, on one core.

Memory is XLA's own account of the compiled program: its input, its results (the whole `Fit`), and
the working memory that it needs beside them.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from harness import best_of, pin_to_one_core, print_environment, print_table
from scipy import optimize, sparse

import jaxbound as jb

TIMES, RATES, NOISE = np.linspace(0, 6, 48), np.array([0.5, 2.5]), 0.03
START = {"a": 1.0, "b": 1.0, "slow": 0.3, "fast": 4.0}
COUNTS = 4096, 40_960, 100_000, 1_000_000


def decay(t, a, b, slow, fast):
    return a * jnp.exp(-slow * t) + b * jnp.exp(-fast * t)


def curves(count: int):
    """One amplitude in twenty is zero."""
    rng = np.random.default_rng(0)
    amplitudes = rng.uniform(-0.1, 1.9, (count, 2)).clip(0)
    return rng.normal(amplitudes @ np.exp(-np.outer(RATES, TIMES)), NOISE)


def fit(ydata, **options):
    return jb.curve_fit(decay, TIMES, ydata, START, shared=["slow", "fast"], lower=0, **options)


def by_scipy(ydata, **options):
    count = len(ydata)

    def residual(x):
        return (x[2:].reshape(count, 2) @ np.exp(-np.outer(x[:2], TIMES)) - ydata).ravel()

    own = sparse.kron(sparse.eye(count), np.ones((TIMES.size, 2)))
    pattern = sparse.hstack([np.ones((ydata.size, 2)), own])
    x0 = np.concatenate([[START["slow"], START["fast"]], np.tile([START["a"], START["b"]], count)])
    return optimize.least_squares(residual, x0, jac_sparsity=pattern, bounds=(0, np.inf), **options)


def beside_scipy():
    ydata = curves(COUNTS[0])
    first = best_of(lambda: fit(ydata), 1)[1]
    jitted = jax.jit(fit)
    ours = {
        "jaxbound, a plain call": lambda: fit(ydata),
        "jaxbound under jit": lambda: jitted(ydata),
        "jaxbound, with intervals": lambda: fit(ydata, intervals=0.95),
    }
    theirs = {
        "SciPy": lambda: by_scipy(ydata),
        'SciPy, x_scale="jac"': lambda: by_scipy(ydata, x_scale="jac"),
    }
    timed = {name: best_of(call, 10) for name, call in ours.items()}
    costs = {name: float(found.fun.sum()) for name, (found, _) in timed.items()}
    timed |= {name: best_of(call, 2) for name, call in theirs.items()}
    costs |= {name: timed[name][0].cost for name in theirs}
    quickest = min(timed[name][1] for name in theirs)
    timed["jaxbound, the first call"] = None, first
    for name, (_, seconds) in timed.items():
        yield name, seconds, quickest / seconds, f"{costs[name]:.6f}" if name in costs else ""


def growth():
    for dtype in ("float64", "float32"):
        for count in COUNTS:
            with jax.enable_x64(dtype == "float64"):
                ydata = jax.device_put(curves(count).astype(dtype))
                compiled, wait = best_of(
                    lambda y=ydata: jax.jit(partial(fit)).lower(y).compile(), 1
                )
                repeats = 2 if count == COUNTS[-1] else 10
                found, seconds = best_of(lambda run=compiled, y=ydata: run(y), repeats)
                success, evaluations = np.mean(found.success), int(found.nfev[0])
            memory = compiled.memory_analysis()
            sizes = memory.argument_size_in_bytes, memory.output_size_in_bytes
            megabytes = (size / 1e6 for size in (*sizes, memory.temp_size_in_bytes))
            row = seconds, 1e6 * seconds / count, evaluations, f"{success:.2%}", *megabytes, wait
            yield f"{count:,}", dtype, *row


def main() -> None:
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print_environment("scipy")
    print_table([f"{COUNTS[0]:,} curves", "s", "the quicker SciPy ÷ this", "cost"], beside_scipy())
    header = "curves, precision, s, µs per curve, evaluations, success, data MB, results MB"
    print_table([*header.split(", "), "working MB", "compile s"], growth())


if __name__ == "__main__":
    main()
