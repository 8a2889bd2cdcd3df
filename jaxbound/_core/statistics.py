"""Figures that follow from a fit's fields, in the kind of array that those are."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def chi_square(fun: Any) -> Any:
    with np.errstate(over="ignore"):
        return _library(fun).multiply(fun, 2)


def per_degree_of_freedom(chi2: Any, dof: Any) -> Any:
    xp = _library(chi2, dof)
    if dof is None:
        return xp.full_like(chi2, np.nan)
    return xp.where(xp.greater(dof, 0), chi2 / xp.maximum(dof, 1).astype(chi2.dtype), np.nan)


def correlation(cov: Any) -> Any:
    """A parameter without variance is uncorrelated; one without a finite variance gets NaN."""
    xp, size = _library(cov), cov.shape[-1]
    variance = xp.diagonal(cov, axis1=-2, axis2=-1)
    varies, is_constant = xp.isfinite(variance) & (variance > 0), variance == 0
    is_finite = xp.isfinite(cov)
    both_vary = varies[..., None] & varies[..., None, :] & is_finite
    one_is_constant = (is_constant[..., None] | is_constant[..., None, :]) & is_finite
    # The inputs are masked too, or NaN would reach the gradients of the other entries.
    spread = xp.sqrt(xp.where(varies, variance, 1))
    scaled = xp.where(both_vary, cov, 0) / spread[..., None] / spread[..., None, :]
    diagonal = np.eye(size, dtype=bool).reshape((1,) * (cov.ndim - 2) + (size, size))
    scaled = xp.where(diagonal, 1, xp.clip(scaled, -1, 1))
    return xp.where(both_vary | one_is_constant, scaled, np.nan)


def _library(*arrays: Any) -> Any:
    """NumPy's functions leave Dask's arrays lazy."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
