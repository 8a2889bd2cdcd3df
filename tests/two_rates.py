"""One small global fit, which several tests share so that it is compiled once."""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxbound as jb

TIMES, COUNT, NOISE = np.linspace(0, 6, 16), 8, 0.02
START = {"a": 1.0, "b": 1.0, "fast": 4.0, "slow": 0.3}
RATES = ["fast", "slow"]


def decays(t, a, b, fast, slow):
    return a * jnp.exp(-slow * t) + b * jnp.exp(-fast * t)


def curves(count=COUNT, noise=NOISE, seed=0):
    """The second has a negative amplitude, which a fit holds at zero."""
    rng = np.random.default_rng(seed)
    amplitudes = rng.uniform(0.5, 2, (count, 2))
    amplitudes[1, 1] = -0.1
    return rng.normal(amplitudes @ np.exp(-np.outer([0.5, 2.5], TIMES)), noise)


def fit(ydata, start=START, model=decays, times=TIMES, **options):
    return jb.curve_fit(model, times, ydata, start, **{"shared": RATES, "lower": 0} | options)


def dense(ydata, sigma=1.0, least_slow=0.0):
    """SciPy's fit of all the parameters: the a's, the b's, then the two rates."""
    count = len(ydata)

    def residual(x):
        return (
            (x[:-2].reshape(2, -1).T @ np.exp(-np.outer(x[:-3:-1], TIMES)) - ydata) / sigma
        ).ravel()

    lower = np.r_[np.zeros(2 * count + 1), least_slow]
    x0 = np.maximum(np.r_[np.ones(2 * count), 2.5, 0.5], lower)
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return least_squares(residual, x0, "cs", (lower, np.inf), "dogbox", **tight)


def places(curve, count=COUNT):
    """Those of one curve's parameters among all."""
    return [curve, count + curve, 2 * count, 2 * count + 1]
