"""Complex numbers as pairs of scalars, and their functions.

Errors are a few ulp of the result's modulus, not of each part. The sign of a zero picks the side of
a branch cut. Where an argument is not finite, a part may be NaN that C would give as 0 or infinite.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from jaxbound._engines.kernel.functions import exponential, trigonometric
from jaxbound._engines.kernel.scalars import (
    Scalar,
    constant,
    copysign,
    maximum,
    minimum,
    select,
    sqrt,
)

Operand: TypeAlias = "Complex | Scalar | complex"


@dataclass(frozen=True, eq=False)
class Complex:
    """`==` is identity, as for a scalar. The other operand may be a real scalar or any number."""

    real: Scalar
    imag: Scalar

    __array_ufunc__ = None  # A NumPy number on the left defers to the operators below.

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(f"c{2 * self.real.dtype.itemsize}")

    def __add__(self, other: Operand) -> "Complex":
        other = self._lift(other)
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Operand) -> "Complex":
        other = self._lift(other)
        return Complex(self.real - other.real, self.imag - other.imag)

    def __rsub__(self, other: Operand) -> "Complex":
        return self._lift(other) - self

    def __mul__(self, other: Operand) -> "Complex":
        if _is_real(other):
            return Complex(self.real * other, self.imag * other)
        other = self._lift(other)
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Operand) -> "Complex":
        """Smith's method, which squares nothing and so does not overflow needlessly."""
        if _is_real(other):
            return Complex(self.real / other, self.imag / other)
        other = self._lift(other)
        # Turning both by a right angle makes the divisor's real part the larger.
        must_turn = abs(other.real) < abs(other.imag)
        top, bottom = (_select(must_turn, _over_i(z), z) for z in (self, other))
        ratio = select(bottom.imag.eq(0), 0, bottom.imag / bottom.real)
        turned = Complex(top.real + top.imag * ratio, top.imag - top.real * ratio)
        return turned / (bottom.real + bottom.imag * ratio)

    def __rtruediv__(self, other: Operand) -> "Complex":
        return self._lift(other) / self

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __abs__(self) -> Scalar:
        larger, ratio = _larger_and_ratio(self)
        is_infinite = abs(self.real).eq(math.inf) | abs(self.imag).eq(math.inf)
        return select(is_infinite, math.inf, larger * sqrt(1 + ratio * ratio))

    def eq(self, other: Operand) -> Scalar:
        other = self._lift(other)
        return self.real.eq(other.real) & self.imag.eq(other.imag)

    def ne(self, other: Operand) -> Scalar:
        return ~self.eq(other)

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def _lift(self, other: Operand) -> "Complex":
        dtype = self.real.dtype
        if isinstance(other, Complex):
            return other
        if isinstance(other, Scalar):
            return Complex(other, constant(0, dtype))
        return Complex(constant(other.real, dtype), constant(other.imag, dtype))


def _is_real(operand: Operand) -> bool:
    return not isinstance(operand, Complex | complex | np.complexfloating)


def _select(condition: Scalar, if_true: Complex, if_false: Complex) -> Complex:
    return Complex(
        select(condition, if_true.real, if_false.real),
        select(condition, if_true.imag, if_false.imag),
    )


def _times_i(z: Complex) -> Complex:
    return Complex(-z.imag, z.real)


def _over_i(z: Complex) -> Complex:
    return Complex(z.imag, -z.real)


def _larger_and_ratio(z: Complex) -> tuple[Scalar, Scalar]:
    """The size of the larger part, and that of the smaller as a fraction of it."""
    a, b = abs(z.real), abs(z.imag)
    larger, smaller = select(a < b, b, a), select(a < b, a, b)
    return larger, select(a.eq(b), select(a.eq(0), a, 1), smaller / larger)


def _product(growing: Scalar, bounded: Scalar) -> Scalar:
    """Their product, which is 0 for a `bounded` of 0 even if `growing` has overflowed."""
    return select(bounded.eq(0), copysign(1, growing), growing) * bounded


def _exp(z: Complex) -> Complex:
    size = exponential.exp(z.real)
    return Complex(size * trigonometric.cos(z.imag), _product(size, trigonometric.sin(z.imag)))


def _expm1(z: Complex) -> Complex:
    sine, cosine = trigonometric.sin(z.imag), trigonometric.cos(z.imag)
    versine = select(cosine > 0, sine * sine / (1 + cosine), 1 - cosine)
    return Complex(exponential.expm1(z.real) * cosine - versine, _exp(z).imag)


def _log(z: Complex) -> Complex:
    larger, ratio = _larger_and_ratio(z)
    real = exponential.log(larger) + 0.5 * exponential.log1p(ratio * ratio)
    return Complex(real, trigonometric.atan2(z.imag, z.real))


def _log1p(z: Complex) -> Complex:
    larger, ratio = _larger_and_ratio(z + 1)
    # Near 0, |1 + z|² − 1 comes from z itself, as adding 1 rounds z away.
    is_small = (abs(z.real) < 0.25) & (abs(z.imag) < 0.5)
    excess = select(is_small, z.real * (2 + z.real) + z.imag * z.imag, ratio * ratio)
    real = exponential.log(select(is_small, 1, larger)) + 0.5 * exponential.log1p(excess)
    return Complex(real, trigonometric.atan2(z.imag, z.real + 1))


def _sqrt(z: Complex) -> Complex:
    # Scaling toward 1 keeps the sum below from overflowing, and its half from underflowing.
    is_large = (abs(z.real) > 1) | (abs(z.imag) > 1)
    scale = select(is_large, 0.5, constant(2, z.real.dtype))
    scaled = z * (scale * scale)
    larger = sqrt(0.5 * (abs(scaled.real) + abs(scaled))) / scale
    smaller = select(larger.eq(0), 0, abs(z.imag) / (2 * larger))
    is_vertical = abs(z.imag).eq(math.inf)
    larger, smaller = (select(is_vertical, math.inf, part) for part in (larger, smaller))
    is_left = z.real < 0
    imag = copysign(select(is_left, larger, smaller), z.imag)
    return Complex(select(is_left, smaller, larger), imag)


def _power(z: Complex, w: Complex) -> Complex:
    """Its error grows with |w log z|, as it does in C."""
    value = _select(z.eq(0) & (w.real > 0), z._lift(0), _exp(w * _log(z)))
    return _select(w.eq(0) | z.eq(1), z._lift(1), value)


def _sinh(z: Complex) -> Complex:
    real = exponential.sinh(z.real) * trigonometric.cos(z.imag)
    return Complex(real, _product(exponential.cosh(z.real), trigonometric.sin(z.imag)))


def _cosh(z: Complex) -> Complex:
    real = exponential.cosh(z.real) * trigonometric.cos(z.imag)
    return Complex(real, _product(exponential.sinh(z.real), trigonometric.sin(z.imag)))


def _tanh(z: Complex) -> Complex:
    # Here the result has reached ±1, and the square of sinh is still finite.
    limit = math.log(np.finfo(z.real.dtype).max) / 2
    x = minimum(maximum(z.real, -limit), limit)
    sinh, cosine = exponential.sinh(x), trigonometric.cos(z.imag)
    top = Complex(sinh * exponential.cosh(x), trigonometric.sin(z.imag) * cosine)
    return top / (sinh * sinh + cosine * cosine)


def _sign(z: Complex) -> Complex:
    # The modulus itself may overflow.
    larger, ratio = _larger_and_ratio(z)
    return _select(z.eq(0), z, z / larger / sqrt(1 + ratio * ratio))


def _logistic(z: Complex) -> Complex:
    is_left = z.real < 0
    small = _exp(_select(is_left, z, -z))
    return _select(is_left, small, z._lift(1)) / (1 + small)


COMPLEX_FUNCTIONS: dict[str, Callable[..., Complex]] = {
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "sqrt": _sqrt,
    "rsqrt": lambda z: 1 / _sqrt(z),
    "pow": _power,
    "sin": lambda z: _over_i(_sinh(_times_i(z))),
    "cos": lambda z: _cosh(_times_i(z)),
    "tan": lambda z: _over_i(_tanh(_times_i(z))),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sign": _sign,
    "logistic": _logistic,
}
