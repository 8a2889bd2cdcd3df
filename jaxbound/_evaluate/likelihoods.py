"""Each point's negative log-likelihood, from its prediction and its observation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import i0e, i1e

from jaxbound._core.options import as_real
from jaxbound._evaluate.losses import Terms

# From the predictions and observations in units of sigma, which are 0 where they are not used.
Likelihood = Callable[[Array, Array, Array | None], Terms]

# 1 − I₁(z) / I₀(z) tends to the sum of these over z, z², and so on.
_SHORTFALL_SERIES = 1 / 2, 1 / 8, 1 / 8, 25 / 128, 13 / 32
# What a user's function sees at a point that is not used. Few likelihoods are singular there.
_STAND_IN = 0.5


def poisson(mean: Array, counts: Array, _: Array | None) -> Terms:
    """Half the deviance, with the weights of Fisher's scoring. A negative mean gives NaN."""
    seen, expected = counts != 0, mean > 0
    ratio = jnp.where(seen, mean, 1) / jnp.where(seen, counts, 1)
    cost = jnp.where(seen, counts * (ratio - 1 - jnp.log(ratio)), mean)
    return Terms(
        jnp.where(mean < 0, jnp.nan, cost),
        jnp.where(seen, 1 - 1 / ratio, 1),
        jnp.where(expected, 1 / jnp.sqrt(jnp.where(expected, mean, 1)), 0),
    )


def rician(signal: Array, magnitude: Array, _: Array | None) -> Terms:
    """Less what depends on the data alone. The weight of 1 is that of the EM algorithm."""
    sign = jnp.where(signal < 0, -1, 1).astype(signal.dtype)
    gap, z = sign * signal - magnitude, sign * signal * magnitude
    scaled = i0e(z)
    shortfall, steepness = _bessel_ratio(z, scaled)
    slope = sign * (gap + magnitude * shortfall)
    curvature = 1 - magnitude**2 * steepness
    return Terms(gap**2 / 2 - jnp.log(scaled), slope, jnp.ones_like(z), curvature)


def least_rician_cost(magnitude: Array) -> Array:
    """Each point's cost at its own best signal, which is 0 up to a magnitude of √2.

    The formula for that signal is exact at both ends, and its error between counts only squared.
    """
    is_signal = magnitude**2 > 2
    square = jnp.where(is_signal, magnitude**2, 3)
    signal = jnp.where(is_signal, jnp.sqrt((square - 2) * (1 + 1 / square)), 0)
    return rician(signal, magnitude, None).cost


def _bessel_ratio(z: Array, scaled: Array) -> tuple[Array, Array]:
    """1 − A and the slope of A = I₁ / I₀, given e⁻ᶻ I₀. Both would cancel at a large z."""
    eps = float(jnp.finfo(z.dtype).eps)
    is_large, is_tiny = z > eps ** (-1 / 6), z < eps
    ratio, inverse = i1e(z) / scaled, 1 / jnp.where(is_tiny, 1, z)
    steepness = 1 - jnp.where(is_tiny, 0.5, ratio * inverse) - ratio**2
    small = jnp.where(is_large, inverse, 0)
    series = descent = jnp.zeros_like(z)
    for power, coefficient in reversed(list(enumerate(_SHORTFALL_SERIES, 1))):
        series, descent = (series + coefficient) * small, (descent + power * coefficient) * small
    return jnp.where(is_large, series, 1 - ratio), jnp.where(is_large, descent * small, steepness)


def from_function(
    loss: Callable[[Array, Array], Any],
    shape: tuple[int, ...],
    prediction: Array,
    observed: Array,
    used: Array | None,
) -> Terms:
    """A user's `loss(prediction, observed)`, of arrays in the curve's `shape`."""

    def where_used(array: Array, otherwise: float) -> Array:
        return array if used is None else jnp.where(used, array, otherwise)

    def total(prediction: Array) -> tuple[Array, Array]:
        costs = loss(prediction.reshape(shape), where_used(observed, _STAND_IN).reshape(shape))
        costs = as_real("the output of loss", costs, prediction.dtype)
        if costs.shape != shape:
            raise ValueError(
                f"loss must return each point's negative log-likelihood, in shape {shape}, but "
                f"returned shape {costs.shape}; for one that is no sum over points, use "
                "likelihood_fit"
            )
        return jnp.sum(costs), jnp.ravel(costs)

    prediction = where_used(prediction, _STAND_IN)
    try:
        slope, curvature, cost = jax.jvp(
            jax.grad(total, has_aux=True), (prediction,), (jnp.ones_like(prediction),), has_aux=True
        )
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        error.add_note("Write loss with jax.numpy.")
        raise
    cost, slope, curvature = (where_used(one, 0) for one in (cost, slope, curvature))
    # The secant to the observation is Fisher's weight in an exponential family, and that of
    # reweighted least squares for a robust loss.
    gap = prediction - observed
    secant = slope / jnp.where(gap == 0, 1, gap)
    square = jnp.where((curvature <= 0) & (secant > 0), secant, jnp.abs(curvature))
    weight = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)
    return Terms(cost, slope, weight, curvature)
