"""Fit a decay curve at every pixel of an image, in one call, and save maps of the results."""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxbound as jb
from jaxbound import plot

SIZE = 128
NOISE = 0.02
TIMES = np.linspace(0, 8, 16)


def decay(times, amplitude, lifetime, baseline):
    return amplitude * jnp.exp(-times / lifetime) + baseline


def make_image():
    """The true maps, and a noisy curve for each pixel. A few pixels are dead."""
    y, x = np.mgrid[-1 : 1 : SIZE * 1j, -1 : 1 : SIZE * 1j]
    truth = {
        "amplitude": 0.6 + 0.6 * np.exp(-3 * (x**2 + y**2)),
        "lifetime": 1.5 + 0.7 * np.sin(4 * x) * np.cos(4 * y),
        "baseline": 0.2 * np.maximum(x, 0),  # On its bound in the left half.
    }
    curves = decay(TIMES, **{name: values[..., None] for name, values in truth.items()})
    image = np.random.default_rng(0).normal(curves, NOISE)
    image[20:23, 100:103] = np.nan
    return truth, image


def fit_image(image):
    return jb.curve_fit(
        decay,
        TIMES,
        image,
        p0={"amplitude": 1.0, "lifetime": 1.0, "baseline": 0.1},
        lower={"amplitude": 0, "lifetime": 0.1, "baseline": 0},
        upper={"lifetime": 10},
        intervals=0.95,
    )


def save_maps(fit, path):
    figure, (top, bottom) = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
    plot.parameter_maps(fit, axes=top)
    plot.parameter_maps(fit, of="interval", axes=bottom)
    figure.savefig(path, dpi=110)


def main():
    truth, image = make_image()
    for call in ("The first call, which compiles,", "The second"):
        start = time.perf_counter()
        fit = jax.block_until_ready(fit_image(image))
        print(f"{call} took {time.perf_counter() - start:.2f} s.")

    print(f"\n{fit.report()}\n")
    save_maps(fit, "quickstart.png")
    print("The fits that failed are the dead pixels. Saved the maps as quickstart.png")

    alive = np.isfinite(image).all(axis=-1)
    assert np.mean(fit.success == alive) > 0.999
    low, high = fit.interval
    is_covered = (low["lifetime"] <= truth["lifetime"]) & (truth["lifetime"] <= high["lifetime"])
    assert 0.93 < np.mean(is_covered[alive]) < 0.97, "95% of the intervals should hold the truth"


if __name__ == "__main__":
    main()
