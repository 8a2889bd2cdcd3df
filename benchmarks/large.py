"""Bounded total-variation denoising: "l-bfgs-b" beside SciPy's L-BFGS-B, on one core.

Both get the same compiled objective in float64, and keep ten pairs. Compilation is not timed.
Give the images' sides as arguments to run other sizes.
"""

import sys
from functools import partial

import harness
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxbound as jb

SIDES = (316, 700, 1000)
MEMORY = 10


def noisy_image(side):
    rows, columns = np.mgrid[:side, :side] / side
    disc = np.hypot(rows - 0.5, columns - 0.4) < 0.28
    clean = 0.7 * disc + 0.3 * ((columns > 0.6) & (rows > 0.3))
    return clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)


def objective(x, noisy):
    image = x.reshape(noisy.shape)
    down, across = jnp.diff(image, axis=0)[:, :-1], jnp.diff(image, axis=1)[:-1]
    variation = jnp.sum(jnp.sqrt(down**2 + across**2 + 1e-3))
    return jnp.sum((image - noisy) ** 2) / 2 + 0.1 * variation


def solve(start, noisy, max_evals):
    method = jb.LBFGSB(MEMORY)
    return jb.minimize(
        objective, start, (noisy,), lower=0.0, upper=1.0, method=method, max_evals=max_evals
    )


def working_bytes(compiled):
    """All that XLA allocates for a call, which it does before the call begins."""
    analysis = compiled.memory_analysis()
    return analysis.temp_size_in_bytes + analysis.output_size_in_bytes


def measure(side):
    noisy = jnp.asarray(noisy_image(side))
    start = jnp.clip(noisy, 0, 1).ravel()
    evaluate = jax.jit(jax.value_and_grad(objective)).lower(start, noisy).compile()
    compiled = jax.jit(solve).lower(start, noisy, 1).compile()

    def with_scipy():
        return scipy.optimize.minimize(
            lambda x: jax.device_get(evaluate(x, noisy)),
            np.asarray(start),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(0, 1),
        )

    theirs, their_seconds = harness.best_of(with_scipy, 1)
    for budget in range(theirs.nfev, 10 * theirs.nfev):
        level, level_seconds = harness.best_of(partial(compiled, start, noisy, budget), 1)
        if level.fun <= theirs.fun:
            break
    else:
        raise RuntimeError("SciPy's value was not reached")
    final, final_seconds = harness.best_of(partial(compiled, start, noisy, 10_000), 1)
    return (
        f"{start.size:,}",
        f"{theirs.nfev}, {their_seconds:.2f} s",
        f"{level.nfev}, {level_seconds:.2f} s",
        their_seconds / level_seconds,
        f"{final.nfev}, {final_seconds:.2f} s, {jb.Status(int(final.status)).name}",
        1000 * level_seconds / int(level.nit),
        (working_bytes(compiled) - working_bytes(evaluate)) / start.nbytes,
    )


def main():
    harness.pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    harness.print_environment("scipy")
    header = (
        "variables",
        "SciPy: evaluations, time",
        "to SciPy's value",
        "× SciPy",
        "to the default tolerance",
        "ms per iteration",
        "vectors beyond the objective's",
    )
    harness.print_table(header, map(measure, [int(side) for side in sys.argv[1:]] or SIDES))


if __name__ == "__main__":
    main()
