"""Trigonometric functions and their inverses, each good to a few ulp."""

import math

from jaxbound._engines.kernel.functions import coefficients
from jaxbound._engines.kernel.functions.exponential import bits_of, rounder
from jaxbound._engines.kernel.functions.polynomials import polynomial
from jaxbound._engines.kernel.scalars import Scalar, constant, copysign, from_library, select, sqrt

# The most quarter turns whose products with the parts of π/2 are exact.
_MOST_QUARTERS = {"float32": 2**12, "float64": 2**20}


def sin(x: Scalar) -> Scalar:
    quarters, sine, cosine = _reduce(abs(x))
    value = select((quarters & 1).eq(0), sine, cosine)
    value = _flip_sign(value, _half_turn_bit(quarters) ^ bits_of(x))
    return from_library("sin", x, _is_too_large(x), value)


def cos(x: Scalar) -> Scalar:
    quarters, sine, cosine = _reduce(abs(x))
    value = select((quarters & 1).eq(0), cosine, sine)
    value = _flip_sign(value, _half_turn_bit(quarters + 1))
    return from_library("cos", x, _is_too_large(x), value)


def tan(x: Scalar) -> Scalar:
    return sin(x) / cos(x)


def sin_and_cos_near_zero(x: Scalar) -> tuple[Scalar, Scalar]:
    """For |x| ≤ π/4."""
    square = x * x
    sine = x + x * square * polynomial(square, coefficients.SIN)
    return sine, 1 + square * polynomial(square, coefficients.COS)


def asin(x: Scalar) -> Scalar:
    return copysign(_first_quadrant_angle(abs(x), _other_leg(x)), x)


def acos(x: Scalar) -> Scalar:
    angle = _first_quadrant_angle(_other_leg(x), abs(x))
    return select(x < 0, math.pi - angle, angle)


def atan(x: Scalar) -> Scalar:
    return copysign(_first_quadrant_angle(abs(x), constant(1, x.dtype)), x)


def atan2(y: Scalar, x: Scalar) -> Scalar:
    rise, run = abs(y), abs(x)
    # These cases would divide 0 by 0, or ∞ by ∞.
    on_diagonal = select(rise.eq(0), 0, constant(math.pi / 4, x.dtype))
    angle = select(rise.eq(run), on_diagonal, _first_quadrant_angle(rise, run))
    return copysign(select(copysign(1, x) < 0, math.pi - angle, angle), y)


def _reduce(size: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The low bits of n, sin(r) and cos(r), where size = n π/2 + r (Cody and Waite's method)."""
    shifted = size * (2 / math.pi) + rounder(size.dtype)
    quarters = shifted - rounder(size.dtype)
    rest = size
    for part in coefficients.HALF_PI[size.dtype.name]:
        rest -= quarters * part
    return bits_of(shifted), *sin_and_cos_near_zero(rest)


def _is_too_large(x: Scalar) -> Scalar:
    return abs(x) > _MOST_QUARTERS[x.dtype.name] * math.pi / 2


def _half_turn_bit(quarters: Scalar) -> Scalar:
    """Bits whose highest says whether the number of half turns is odd."""
    return quarters << (8 * quarters.dtype.itemsize - 2)


def _flip_sign(x: Scalar, bits: Scalar) -> Scalar:
    """−x where the highest of `bits` is set, and x elsewhere."""
    return (bits_of(x) ^ (bits & bits_of(constant(-0.0, x.dtype)))).view(x.dtype)


def _other_leg(x: Scalar) -> Scalar:
    return sqrt((1 - x) * (1 + x))


def _first_quadrant_angle(rise: Scalar, run: Scalar) -> Scalar:
    is_steep = rise > run
    slope = select(is_steep, run, rise) / select(is_steep, rise, run)
    square = slope * slope
    angle = slope + slope * square * polynomial(square, coefficients.ATAN)
    return select(is_steep, math.pi / 2 - angle, angle)
