"""The error function, the logarithm of the gamma function and its slope, and Bessel functions.

Each is good to a few ulp, but for `lgamma` of a negative number and for `digamma`. Their terms
cancel near their roots, so their error is a few ulp of the largest term, and of 1 at the least.
"""

import math

import numpy as np

from jaxbound._engines.kernel.functions import coefficients
from jaxbound._engines.kernel.functions.exponential import exact_product, exp, exp_of_sum, log
from jaxbound._engines.kernel.functions.polynomials import polynomial
from jaxbound._engines.kernel.functions.trigonometric import sin_and_cos_near_zero
from jaxbound._engines.kernel.scalars import Scalar, copysign, floor, minimum, rint, select, sqrt


def erf(x: Scalar) -> Scalar:
    size, square = abs(x), x * x
    near = size * (1 + polynomial(square, coefficients.ERF_NEAR))
    far = 1 - exp(-square) * polynomial(1 / (size + 2) - 0.25, coefficients.ERF_FAR)
    return copysign(select(size < 1, near, far), x)


def erfc(x: Scalar) -> Scalar:
    size = minimum(abs(x), 30)  # It has underflowed by here.
    square, lost = exact_product(size, size)
    # (size − 3)/(size + 3), in a form that is exact as size tends to 0.
    mapped = 2 * (size / (size + 3)) - 1
    tail = exp_of_sum(-square, -lost) * polynomial(mapped, coefficients.ERFC) / (size + 3)
    return select(x < 0, 2 - tail, tail)


def lgamma(x: Scalar) -> Scalar:
    size = abs(x)
    value = _lgamma_of_positive(size)
    # Γ(x) Γ(−x) = −π / (x sin(πx)). Next to 0 the product would underflow, and |Γ| is even there.
    sine, cosine = _half_angle(x)
    reflected = -log(abs(size * sine * cosine * (2 / math.pi))) - value
    value = select(x < -(np.finfo(x.dtype).eps), reflected, value)
    return select(_is_pole(x) | size.eq(math.inf), math.inf, value)


def digamma(x: Scalar) -> Scalar:
    is_negative = x < 0
    value = _digamma_of_positive(select(is_negative, 1 - x, x))
    # ψ(x) = ψ(1 − x) − π cot(πx).
    sine, cosine = _half_angle(x)
    reflected = value - (math.pi / 2) * (cosine - sine) * (cosine + sine) / (sine * cosine)
    return select(is_negative, select(_is_pole(x), math.nan, reflected), value)


def bessel_i0e(x: Scalar) -> Scalar:
    square = x * x
    series = 1 + square * polynomial(square, coefficients.I0_NEAR)
    return _scaled_bessel(abs(x), series, coefficients.I0_FAR)


def bessel_i1e(x: Scalar) -> Scalar:
    size, square = abs(x), x * x
    series = size * (0.5 + square * polynomial(square, coefficients.I1_NEAR))
    return copysign(_scaled_bessel(size, series, coefficients.I1_FAR), x)


def _scaled_bessel(size: Scalar, series: Scalar, far: coefficients.Table) -> Scalar:
    return select(size < 8, exp(-size) * series, polynomial(16 / size - 1, far) / sqrt(size))


def _is_pole(x: Scalar) -> Scalar:
    return (x <= 0) & rint(x).eq(x)


def _half_angle(x: Scalar) -> tuple[Scalar, Scalar]:
    """The sine and cosine of half of πx, once that is reduced exactly to within π/2 of 0."""
    return sin_and_cos_near_zero((x - rint(x)) * (math.pi / 2))


def _lgamma_of_positive(x: Scalar) -> Scalar:
    # Γ(x + 1) = x Γ(x) moves x to 2 + t. As t is exact, the roots at 1 and 2 lose no accuracy.
    whole = floor(x + 0.7)
    t = x - whole
    going_up = select(whole < 1, x * (x + 1), x)
    going_down = select(whole < 4, select(whole < 3, 1, x - 1), (x - 1) * (x - 2))
    is_near, is_below = whole < 5, whole < 2
    logarithm = log(select(is_near, select(is_below, going_up, going_down), x))
    near = t * polynomial(t, coefficients.LGAMMA_NEAR) + select(is_below, -logarithm, logarithm)

    inverse = 1 / x
    remainder = inverse * polynomial(inverse * inverse, coefficients.LGAMMA_FAR)
    stirling = (x - 0.5) * (logarithm - 1) + (remainder + (math.log(2 * math.pi) - 1) / 2)
    return select(is_near, near, stirling)


def _digamma_of_positive(x: Scalar) -> Scalar:
    is_near = x < 4
    far = select(is_near, x + 4, x)
    inverse = 1 / far
    series = 0.5 + inverse * polynomial(inverse * inverse, coefficients.DIGAMMA)
    value = log(far) - inverse * series
    # ψ(x + 4) − ψ(x) = 1/x + 1/(x + 1) + 1/(x + 2) + 1/(x + 3), over a common denominator.
    outer = x * (x + 3)
    steps = (4 * x + 6) * (outer + 1) / (outer * (outer + 2))
    return select(is_near, value - steps, value)
