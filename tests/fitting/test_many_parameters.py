"""Fits of more parameters than a kernel writes out, beside SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxbound as jb


def peak_by_peak(x, p, xp=jnp):
    return sum(p[k] * xp.exp(-8 * (x - p[k + 1]) ** 2) for k in range(0, len(p), 2))


def all_at_once(x, p, xp=jnp):
    return xp.sum(p[::2, None] * xp.exp(-8 * (x[None] - p[1::2, None]) ** 2), axis=0)


@pytest.mark.parametrize(
    ("model", "peaks", "dtype", "tolerance"),
    [(peak_by_peak, 5, "float64", 1e-6), (all_at_once, 13, "float32", 2e-3)],
)
def test_a_row_of_peaks(model, peaks, dtype, tolerance):
    rng, x = np.random.default_rng(0), np.linspace(0, peaks, 101)
    start = np.column_stack([np.ones(peaks), np.arange(peaks) + 0.5]).ravel()
    truths = start + rng.uniform(-0.1, 0.1, (3, start.size))
    curves = rng.normal([model(x, truth, np) for truth in truths], 0.05)
    with jb.engine("kernel"):
        fit = jb.curve_fit(model, *(one.astype(dtype) for one in (x, curves, start)))
    assert fit.success.all()
    for found, errors, y in zip(fit.x, fit.stderr, curves, strict=True):
        expected, covariance = scipy.optimize.curve_fit(
            lambda x, *p: model(x, np.array(p), np), x, y, start, ftol=1e-15, xtol=1e-15
        )
        np.testing.assert_allclose(found, expected, atol=tolerance)
        np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=100 * tolerance)
