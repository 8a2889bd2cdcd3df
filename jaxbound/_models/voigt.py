"""The Voigt profile, from Weideman's rational series for the Faddeeva function w.

J. A. C. Weideman, Computation of the complex error function, SIAM J. Numer. Anal. 31 (1994):

    w(z) ≈ 1 / (√π (L − iz)) + 2 p(Z) / (L − iz)²,   Z = (L + iz) / (L − iz).

With z = (x + iγ) / s and s = σ√2, the profile is proportional to Re w(z) / s. Clearing s from the
fractions leaves one formula that is smooth down to either width being 0.
"""

import math
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The degree of p, plus 1, that brings the error down to rounding, by the bits of a float.
TERMS = {32: 20, 64: 40}


@jax.jit  # The series is traced once, however often the search for a start uses it.
def voigt_profile(x: Array, sigma: Array, gamma: Array) -> Array:
    """A Gaussian convolved with a Lorentzian, scaled to be 1 at x = 0."""
    # The unit cancels, so it needs no derivative.
    unit = 1 / lax.stop_gradient(sigma + gamma)
    spread, gamma = math.sqrt(2) * sigma * unit, gamma * unit
    center = _faddeeva_over_spread(gamma, spread)
    return _faddeeva_over_spread(gamma - 1j * (x * unit), spread).real * (1 / center)


def _faddeeva_over_spread(distance: Array, spread: Array) -> Array:
    """w(i `distance` / `spread`) / `spread`."""
    length, coefficients = _series(TERMS[max(jnp.finfo(distance.dtype).bits, 32)])
    inverse = 1 / (length * spread + distance)
    series = _polynomial(coefficients, (length * spread - distance) * inverse)
    return inverse * (1 / math.sqrt(math.pi) + 2 * spread * inverse * series)


@cache
def _series(terms: int) -> tuple[float, tuple[float, ...]]:
    """L, and p's coefficients: the Fourier cosine series of (L² + t²) exp(−t²), t = L tan(θ/2)."""
    length = math.sqrt(terms / math.sqrt(2))
    samples = 4 * terms
    angles = np.pi * (np.arange(samples) + 0.5) / samples
    squares = (length * np.tan(angles / 2)) ** 2
    values = (length**2 + squares) * np.exp(-squares)
    return length, tuple(float(np.mean(values * np.cos(k * angles))) for k in range(1, terms + 1))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _polynomial(coefficients: tuple[float, ...], z: Array) -> Array:
    total = jnp.zeros_like(z)
    for coefficient in reversed(coefficients):
        total = total * z + coefficient
    return total


@_polynomial.defjvp
def _polynomial_jvp(
    coefficients: tuple[float, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """One more series serves every parameter; differentiating the loop would cost one for each."""
    slopes = tuple(power * value for power, value in enumerate(coefficients))[1:]
    return _polynomial(coefficients, *primals), _polynomial(slopes, *primals) * tangents[0]
