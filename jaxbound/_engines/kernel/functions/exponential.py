"""Exponentials, logarithms, powers and hyperbolic functions, each good to a few ulp.

Nothing here converts between floats and integers, which is slow. A whole number is instead added to
`rounder`, and read from the low bits of the sum.
"""

import math
from typing import Any

import numpy as np

from jaxbound._engines.kernel.functions import coefficients
from jaxbound._engines.kernel.functions.polynomials import polynomial
from jaxbound._engines.kernel.scalars import (
    Scalar,
    constant,
    copysign,
    fma,
    maximum,
    minimum,
    rint,
    rounded_product,
    select,
    sqrt,
)

_LOG_TWO = math.log(2)


def bits_of(x: Scalar) -> Scalar:
    return x.view(f"u{x.dtype.itemsize}")


def rounder(dtype: np.dtype[Any]) -> float:
    """A number whose last place is 1, so that adding it rounds to a whole number."""
    return 1.5 * 2.0 ** np.finfo(dtype).nmant


def exp(x: Scalar) -> Scalar:
    """Underflows at √2 times the least normal number, a little early, which saves operations."""
    return _scaled_exp(x, 0)


def exp2(x: Scalar) -> Scalar:
    limits = np.finfo(x.dtype)
    x = _clamp(x, 2 * limits.minexp + 2, limits.maxexp + 1)
    whole = _nearest_whole(x)
    return _times_two_to(_exp_near_zero((x - whole) * _LOG_TWO), whole)


def exp_of_sum(high: Scalar, low: Scalar) -> Scalar:
    """exp(high + low), where `low` is a rounding error, or anything if `high` is out of range."""
    limit = 1.5 * np.finfo(high.dtype).maxexp * _LOG_TWO
    low = select(abs(high) < limit, low, 0)
    high = _clamp(high, -limit, limit)
    whole = _nearest_whole(high * (1 / _LOG_TWO))
    return _times_two_to(_exp_near_zero(_remainder(high, whole) + low), whole)


def expm1(x: Scalar) -> Scalar:
    limits = np.finfo(x.dtype)
    inside = _clamp(x, -(limits.nmant + 3) * _LOG_TWO, (limits.maxexp + 0.25) * _LOG_TWO)
    return select(abs(x) < limits.eps / 4, x, 2 * _half_expm1(inside))


def logistic(x: Scalar) -> Scalar:
    return 1 / (1 + exp(-x))


def sinh(x: Scalar) -> Scalar:
    size, square = abs(x), x * x
    half = _scaled_exp(size, -1)
    near = size + size * square * polynomial(square, coefficients.SINH)
    return copysign(select(size < 1, near, half - 0.25 / half), x)


def cosh(x: Scalar) -> Scalar:
    half = _scaled_exp(abs(x), -1)
    return half + 0.25 / half


def tanh(x: Scalar) -> Scalar:
    half = _half_expm1(2 * minimum(abs(x), 20))
    return copysign(half / (half + 1), x)


def log(x: Scalar) -> Scalar:
    return _with_ends_of_log(x, _log_of_normal(x))


def log1p(x: Scalar) -> Scalar:
    total = 1 + x
    lost = x - (total - 1)
    value = _with_ends_of_log(total, _log_of_normal(total) + lost / total)
    return select(total.eq(1), x, value)


def asinh(x: Scalar) -> Scalar:
    size, square = abs(x), x * x
    return copysign(_log1p_or_log_of_twice(size + square / (1 + sqrt(1 + square)), size), x)


def acosh(x: Scalar) -> Scalar:
    excess = x - 1
    value = _log1p_or_log_of_twice(excess + sqrt(excess * (x + 1)), x)
    return select(x < 1, math.nan, value)


def atanh(x: Scalar) -> Scalar:
    size = abs(x)
    return copysign(0.5 * log1p(2 * (size / (1 - size))), x)


def cbrt(x: Scalar) -> Scalar:
    size = abs(x)
    guess = exp(_log_of_normal(size) * (1 / 3))
    root = guess - (guess - size / (guess * guess)) * (1 / 3)  # A step of Newton's method.
    return select((size >= np.finfo(x.dtype).tiny) & (size < math.inf), copysign(root, x), x)


def power(x: Scalar, y: Scalar) -> Scalar:
    """C's pow."""
    size = abs(x)
    # The error of the logarithm is magnified by up to log(largest float), so it needs extra bits.
    high, low = _long_log(size)
    product, lost = exact_product(y, _with_ends_of_log(size, high))
    value = select(size.eq(1) | y.eq(0), 1, exp_of_sum(product, lost + y * low))
    is_whole = rint(y).eq(y)
    is_odd = is_whole & rint(y * 0.5).ne(y * 0.5)
    value = select(is_odd, copysign(value, x), value)
    return select(~is_whole & (x < 0) & (x > -math.inf), math.nan, value)


def exact_product(a: Scalar, b: Scalar) -> tuple[Scalar, Scalar]:
    """The rounded product, and what the rounding lost."""
    product = rounded_product(a, b)
    return product, fma(a, b, -product)


def _exact_sum(larger: Scalar, smaller: Scalar) -> tuple[Scalar, Scalar]:
    """The rounded sum, and what the rounding lost (Dekker's). `larger` may also be 0."""
    total = larger + smaller
    return total, smaller - (total - larger)


def _clamp(x: Scalar, lowest: float, highest: float) -> Scalar:
    return minimum(maximum(x, lowest), highest)


def _nearest_whole(x: Scalar) -> Scalar:
    return (x + rounder(x.dtype)) - rounder(x.dtype)


def _offset(dtype: np.dtype[Any]) -> float:
    """Added to a whole number, this leaves it in the low bits as a biased exponent."""
    return rounder(dtype) + np.finfo(dtype).maxexp - 1


def _as_exponent(shifted: Scalar) -> Scalar:
    """2ⁿ, given n + `_offset`. It is 0 for the n just below the normal range."""
    return (bits_of(shifted) << np.finfo(shifted.dtype).nmant).view(shifted.dtype)


def _times_two_to(x: Scalar, whole: Scalar) -> Scalar:
    """In two steps, since 2 to the `whole` may itself be out of range."""
    offset = _offset(x.dtype)
    first = whole * 0.5 + offset
    second = (whole - (first - offset)) + offset
    return x * _as_exponent(first) * _as_exponent(second)


def _remainder(x: Scalar, whole: Scalar) -> Scalar:
    high, low = coefficients.LOG_TWO[x.dtype.name]
    return (x - whole * high) - whole * low


def _reduce(x: Scalar, shift: int) -> tuple[Scalar, Scalar]:
    """2^(n + shift) and r, where x = n log(2) + r and |r| ≤ log(2)/2."""
    offset = _offset(x.dtype) + shift
    shifted = x * (1 / _LOG_TWO) + offset
    return _as_exponent(shifted), _remainder(x, shifted - offset)


def _exp_near_zero(x: Scalar, times: float = 1) -> Scalar:
    return times + x * (times + x * polynomial(x, coefficients.EXP, times))


def _scaled_exp(x: Scalar, shift: int) -> Scalar:
    """exp(x) times 2 to the `shift`."""
    limits = np.finfo(x.dtype)
    x = _clamp(x, (limits.minexp - shift) * _LOG_TWO, (limits.maxexp - shift + 0.25) * _LOG_TWO)
    # 2ⁿ overflows before the result does, so a factor of 2 moves into the polynomial.
    scale, rest = _reduce(x, shift - 1)
    return scale * _exp_near_zero(rest, times=2)


def _half_expm1(x: Scalar) -> Scalar:
    """expm1(x)/2, for x in the range of exp."""
    scale, rest = _reduce(x, -1)
    return scale * (rest + rest * rest * polynomial(rest, coefficients.EXP)) + (scale - 0.5)


def _decompose(x: Scalar) -> tuple[Scalar, Scalar]:
    """n and f, where x = 2ⁿ (1 + f) and √½ ≤ 1 + f < √2, for a positive normal x."""
    places, offset = np.finfo(x.dtype).nmant, _offset(x.dtype)
    one, least, base = (bits_of(constant(c, x.dtype)) for c in (1, 0.5**0.5, rounder(x.dtype)))
    # This carries into the exponent just when the significand is √2 or more.
    carried = bits_of(x) + (one - least)
    exponent = ((carried >> places) | base).view(x.dtype) - offset
    return exponent, ((carried & (2**places - 1)) + least).view(x.dtype) - 1


def _log_of_normal(x: Scalar) -> Scalar:
    exponent, f = _decompose(x)
    # log(1 + f) = 2 atanh(s). Its first term 2s equals f − s f, which leads with the exact f.
    s = f / (2 + f)
    square = s * s
    return exponent * _LOG_TWO + (f - s * (f - square * polynomial(square, coefficients.LOG)))


def _long_log(x: Scalar) -> tuple[Scalar, Scalar]:
    """The logarithm of a positive normal x as an unevaluated sum, with about 10 extra bits."""
    exponent, f = _decompose(x)
    inverse = 1 / (2 + f)
    s = rounded_product(f, inverse)
    s_lost = fma(-s, f, f - 2 * s) * inverse

    # The first two terms of 2 atanh(s) = 2s + 2s³/3 + … need their rounding errors.
    square, square_lost = exact_product(s, s)
    cube, cube_lost = exact_product(square, s)
    factor, factor_lost = coefficients.TWO_THIRDS[x.dtype.name]
    term, term_lost = exact_product(cube, constant(factor, x.dtype))
    low = term_lost + cube * factor_lost + (cube_lost + square_lost * s) * factor
    low += s_lost * (2 + square * (2 + 2 * square))  # The slope is 2/(1 − s²).
    low += cube * square * polynomial(square, coefficients.LONG_LOG)

    log_two, log_two_lost = coefficients.LOG_TWO[x.dtype.name]
    high, first_lost = _exact_sum(exponent * log_two, 2 * s)
    high, second_lost = _exact_sum(high, term)
    return _exact_sum(high, low + (exponent * log_two_lost + (first_lost + second_lost)))


def _with_ends_of_log(x: Scalar, value: Scalar) -> Scalar:
    """`value` where x is positive and normal, and log(x) elsewhere."""
    below = select(x < 0, math.nan, constant(-math.inf, x.dtype))
    return select(x < np.finfo(x.dtype).tiny, below, select(x < math.inf, value, x))


def _log1p_or_log_of_twice(argument: Scalar, x: Scalar) -> Scalar:
    """log1p(argument), which tends to log(2x) and takes that form before a square can overflow."""
    is_large = x > 1 / np.finfo(x.dtype).eps
    value = log1p(select(is_large, x, argument))
    return select(is_large, value + _LOG_TWO, value)
