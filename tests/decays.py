"""Batches of small fits, for comparing the engines."""

import jax.numpy as jnp
import numpy as np

import jaxbound as jb

TIMES = np.linspace(0, 3, 12)


def decay(t, p):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def curves(count, dtype="float64", times=TIMES):
    random = np.random.default_rng(0)
    truth = random.uniform([1, 0.5, -0.2], [3, 2, 0.5], (count, 3))
    clean = truth[:, :1] * np.exp(-truth[:, 1:2] * times[None]) + truth[:, 2:]
    return random.normal(clean, 0.02).astype(dtype)


def fit(ydata, model=decay, times=TIMES, **options):
    return jb.curve_fit(model, times, ydata, np.ones(3, ydata.dtype), **({"lower": 0} | options))
