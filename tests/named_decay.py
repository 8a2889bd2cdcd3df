"""One small fit in lmfit's style, which many tests share so that it is compiled once."""

import jax.numpy as jnp
import lmfit
import numpy as np

TIMES = np.linspace(0, 4, 20)
NOISE = 0.1
TRUTH = {"height": 2.0, "rate": 0.7, "base": 0.05}
START = {"height": 1.0, "rate": 1.0, "base": 0.1}
TIGHT = {"xtol": 1e-14, "ftol": 1e-14}


def decay(t, height, rate, base):
    return height * jnp.exp(-rate * t) + base


def in_numpy(t, height, rate, base):
    return height * np.exp(-rate * t) + base


def curves(*batch, seed=0):
    return np.random.default_rng(seed).normal(in_numpy(TIMES, **TRUTH), NOISE, (*batch, TIMES.size))


def by_lmfit(ydata, times=TIMES, **changes):
    """`changes` are the options of each `lmfit.Parameter`."""
    params = lmfit.create_params(**{k: {"value": v} | changes.get(k, {}) for k, v in START.items()})
    return lmfit.Model(in_numpy).fit(ydata, params, t=times, fit_kws=TIGHT)


def values_of(result, field="value"):
    return {name: getattr(one, field) for name, one in result.params.items()}
