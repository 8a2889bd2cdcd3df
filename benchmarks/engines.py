"""Fits on each engine, on one core: a model that is a kernel, and three that cannot be."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from harness import pin_to_one_core, print_environment, print_table, time_jitted

import jaxbound as jb

TRUTH, START = np.array([2.0, 0.7, 0.1]), np.array([1.0, 1.0, 0.3])


def decay(t, p):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def smoothed(t, p):
    return jnp.convolve(decay(t, p), np.array([0.25, 0.5, 0.25]), "same")


def filtered(t, p):
    return jnp.fft.irfft(jnp.fft.rfft(decay(t, p)) * jnp.fft.rfft(jnp.exp(-20 * t)), t.size)


def coupled(t, p):
    matrix = jnp.array([[p[0], p[2]], [0.1, 1.0]])
    return jnp.linalg.solve(matrix, jnp.stack([jnp.exp(-p[1] * t), jnp.sin(t)])).sum(0)


# The model, its points, the fits, the method and the engine.
CASES = [
    (decay, 32, 4096, "lm", "auto"),
    (decay, 32, 4096, "lm", "xla"),
    (smoothed, 32, 1, "lm", "auto"),
    (smoothed, 32, 4096, "lm", "auto"),
    (smoothed, 32, 1024, "bfgs", "auto"),
    (coupled, 16, 4096, "lm", "auto"),
    (filtered, 256, 1024, "lm", "auto"),
    (filtered, 65_536, 1, "lm", "auto"),
]


def measure(model, points, count, method, engine):
    t = np.linspace(0, 4, points)
    curves = np.random.default_rng(0).normal(model(t, TRUTH), 0.02, (count, points))

    def fit(curves):
        return jb.curve_fit(model, t, curves, START, lower=0, method=method)

    with contextlib.nullcontext() if engine == "auto" else jb.engine(engine):
        found, seconds, compile_seconds = time_jitted(fit, curves.squeeze(), repeats=7)
    return (
        *(model.__name__, f"{points:,}", f"{count:,}", f'`"{method}"`', engine),
        *(1e6 * seconds / count, compile_seconds, f"{np.mean(found.success):.1%}"),
    )


def main() -> None:
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print_environment()
    header = ["model", "points", "fits", "method", "engine", "µs per fit", "compile s", "success"]
    print_table(header, (measure(*case) for case in CASES))


if __name__ == "__main__":
    main()
