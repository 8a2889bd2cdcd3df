"""Batches of small bounded fits, with seeded noise."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxbound as jb


@dataclass(frozen=True)
class Workload:
    """`model(xdata, params, xp)` runs on NumPy or on JAX. The solve takes the precision of `p0`.

    Without a `noise`, the data are counts with Poisson's.
    """

    model: Callable[..., Any]
    xdata: np.ndarray
    p0: np.ndarray
    lower: list[float]
    upper: list[float]
    truth_range: tuple[list[float], list[float]]
    noise: float | None

    def curves(self, count: int, seed: int = 0) -> np.ndarray:
        return self.truth_and_curves(count, seed)[1]

    def truth_and_curves(self, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        truth = rng.uniform(*self.truth_range, (count, self.p0.size))
        clean = self.model(self.xdata, truth.T[..., None], np)
        noisy = rng.poisson(clean) if self.noise is None else rng.normal(clean, self.noise)
        return truth, noisy.astype(self.p0.dtype)

    def fit(self, ydata: Any, **options: Any) -> jb.Fit:
        return jb.curve_fit(
            self.model, self.xdata, ydata, self.p0, lower=self.lower, upper=self.upper, **options
        )

    def costs(self, params: Any, ydata: np.ndarray) -> np.ndarray:
        """½ Σ r² for each curve, in float64, whoever found `params`."""
        with np.errstate(all="ignore"):
            predicted = self.model(self.xdata, np.asarray(params, float).T[..., None], np)
            return np.sum((predicted - ydata) ** 2, axis=1) / 2


def inversion_recovery(times, params, xp=jnp):
    """T1 relaxometry in milliseconds. The inversion's efficiency often ends on its bound of 1."""
    signal, efficiency, t1 = params
    return signal * (1 - 2 * efficiency * xp.exp(-times / t1))


def spectral_line(frequencies, params, xp=jnp):
    """A pseudo-Voigt line on a baseline. The Lorentzian share is weakly determined."""
    height, centre, width, share, baseline = params
    square = ((frequencies - centre) / width) ** 2
    return height * (share / (1 + square) + (1 - share) * xp.exp(-0.693147 * square)) + baseline


def dose_response(log_doses, params, xp=jnp):
    """The four-parameter logistic curve. The doses do not always reach its lower plateau."""
    bottom, top, log_ic50, slope = params
    return bottom + (top - bottom) / (1 + xp.exp(2.302585 * slope * (log_doses - log_ic50)))


def two_pools(times, params, xp=jnp):
    """Two pools of water, whose decays are hard to tell apart; many fits end on a bound."""
    fast_signal, fast_rate, slow_signal, slow_rate = params
    return fast_signal * xp.exp(-fast_rate * times) + slow_signal * xp.exp(-slow_rate * times)


def spot(pixels, params, xp=jnp):
    """The image of one molecule in a microscope: a round Gaussian on a background."""
    height, row, column, width, background = params
    square = (pixels[0] - row) ** 2 + (pixels[1] - column) ** 2
    return height * xp.exp(-square / (2 * width**2)) + background


SPOT = Workload(
    spot,
    xdata=np.mgrid[:7.0, :7.0].reshape(2, 49),
    p0=np.float32([300, 3, 3, 1.2, 10]),
    lower=[0, 0, 0, 0.5, 0],
    upper=[5000, 6, 6, 3, 100],
    truth_range=([100, 2, 2, 0.9, 0], [500, 4, 4, 1.6, 20]),
    noise=None,
)

TWO_POOLS = Workload(
    two_pools,
    xdata=np.linspace(0.01, 0.32, 16),
    p0=np.array([0.1, 60, 0.8, 12]),
    lower=[0, 25, 0, 1],
    upper=[1, 150, 2, 25],
    truth_range=([0, 40, 0.6, 8], [0.3, 90, 1, 16]),
    noise=0.01,
)

WORKLOADS = {
    "relaxometry": Workload(
        inversion_recovery,
        xdata=np.geomspace(50, 5000, 10),
        p0=np.array([800, 0.9, 1000]),
        lower=[0, 0.5, 50],
        upper=[5000, 1, 6000],
        truth_range=([300, 0.9, 300], [1500, 1, 3000]),
        noise=20,
    ),
    "spectral line": Workload(
        spectral_line,
        xdata=np.linspace(-6, 6, 40),
        p0=np.float32([1, 0, 1, 0.5, 0.1]),
        lower=[0, -3, 0.2, 0, 0],
        upper=[10, 3, 4, 1, 1],
        truth_range=([0.5, -1, 0.6, 0, 0], [2, 1, 1.6, 1, 0.2]),
        noise=0.03,
    ),
    "dose response": Workload(
        dose_response,
        xdata=np.linspace(-10, -4.5, 12),
        p0=np.array([10, 90, -7, 1.0]),
        lower=[0, 50, -11, 0.3],
        upper=[50, 120, -3, 4],
        truth_range=([0, 90, -8.5, 0.6], [20, 110, -5.5, 2]),
        noise=4,
    ),
}
