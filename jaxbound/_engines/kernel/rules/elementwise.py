"""Primitives that act on each element alone."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from jaxbound._engines.kernel import scalars
from jaxbound._engines.kernel.arrays import Array, Registers, tabulate
from jaxbound._engines.kernel.elements import Element, Index, by_part, choose, number, part_types
from jaxbound._engines.kernel.functions import exponential, special, trigonometric
from jaxbound._engines.kernel.functions.complex import COMPLEX_FUNCTIONS, Complex
from jaxbound._engines.kernel.loops import looped_axes
from jaxbound._engines.kernel.routines import Step
from jaxbound._engines.kernel.rules.table import refuse_complex, rule
from jaxbound._engines.kernel.scalars import (
    Scalar,
    constant,
    copysign,
    is_nan,
    maximum,
    minimum,
    select,
    sqrt,
)
from jaxbound._engines.kernel.storing import cheap

_DIVISION, _FUNCTION = 4, 20  # Their work, in additions.


def elementwise(like: Any, function: Callable[..., Element], work: int, *inputs: Array) -> Array:
    """`function` of the inputs' elements. Scalars and axes of one entry are broadcast."""
    shape = like.shape
    if all(type(one) is Registers and one.shape in (shape, ()) for one in inputs):
        rows: list[Any] = list(inputs)
        size = max(one.size for one in inputs) if 0 not in shape else 0
        rows = [one.elements if one.shape else one.elements * size for one in rows]
        return Registers(shape, like.dtype, list(map(function, *rows)))
    looped = looped_axes(shape)
    cheap(*(one for one in inputs if one.shape and any(one.shape[k] == 1 for k in looped)))

    def read(array: Array, index: Index) -> Element:
        if array.shape == shape:
            return array.at(index)
        return array.at(tuple(0 if n == 1 else k for k, n in zip(index, array.shape, strict=False)))

    return tabulate(
        like, lambda index: function(*[read(one, index) for one in inputs]), inputs, work
    )


def convert(x: Element, dtype: np.dtype[Any]) -> Element:
    if dtype.kind == "c":
        real = part_types(dtype)[0]
        if isinstance(x, Complex):
            return by_part(lambda part: part.astype(real), x)
        return Complex(x.astype(real), constant(0, real))
    if isinstance(x, Complex):
        return x.ne(number(0, x.dtype)) if dtype.kind == "b" else x.real.astype(dtype)
    return x.astype(dtype)


def add(a: Element, b: Element) -> Element:
    return a | b if a.dtype.kind == "b" else a + b


def multiply(a: Element, b: Element) -> Element:
    return a & b if a.dtype.kind == "b" else a * b


def _divide(a: Element, b: Element) -> Element:
    if a.dtype.kind in "fc":
        return a * (1 / b) if _has_normal_reciprocal(b) and not a.is_constant else a / b
    quotient = a // _safe_divisor(b)
    if a.dtype.kind == "i":
        quotient = select(b.eq(-1), -a, quotient)
    return select(b.eq(0), ~constant(0, a.dtype), quotient)


def _has_normal_reciprocal(divisor: Element) -> bool:
    """XLA too divides by a constant by multiplying, which is several times as fast."""
    if not (isinstance(divisor, Scalar) and divisor.is_constant):
        return False
    least = np.finfo(divisor.dtype).smallest_normal
    return bool(least <= abs(divisor.detail) <= 1 / least)


def _remainder(a: Scalar, b: Scalar) -> Scalar:
    return a % b if a.dtype.kind == "f" else select(b.eq(0), a, a % _safe_divisor(b))


def _safe_divisor(b: Scalar) -> Scalar:
    """A processor traps on a division by 0, and on that of the least integer by −1."""
    return select(b.eq(0) | b.eq(-1) if b.dtype.kind == "i" else b.eq(0), 1, b)


def _sign(x: Scalar) -> Scalar:
    if x.dtype.kind == "u":
        return minimum(x, 1)
    return select(x > 0, 1, select(x < 0, -1, x))


def _shift(kind: str, shift: Callable[[Scalar, Scalar], Scalar], x: Scalar, by: Scalar) -> Scalar:
    bits, size = 8 * x.dtype.itemsize, x.dtype.itemsize
    count = by.view(f"u{size}")
    shifted = shift(x.view(f"{kind}{size}"), minimum(count, bits - 1).view(f"{kind}{size}"))
    return (shifted if kind == "i" else select(count < bits, shifted, 0)).view(x.dtype)


def order_key(x: Scalar) -> Scalar:
    """An integer that is ordered as the number is, with NaN beyond the infinities."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.dtype.itemsize}")
    return select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _next_after(x: Scalar, toward: Scalar) -> Scalar:
    bits = x.view(f"i{x.dtype.itemsize}")
    moved = select((toward > x).eq(x > 0), bits + 1, bits - 1).view(x.dtype)
    moved = select(x.eq(0), copysign(np.finfo(x.dtype).smallest_subnormal, toward), moved)
    return select(is_nan(x) | is_nan(toward), np.nan, select(x.eq(toward), toward, moved))


def _integer_power(x: Element, exponent: int) -> Element:
    if exponent < 0:
        return _divide(number(1, x.dtype), _integer_power(x, -exponent))
    if exponent <= 1:
        return x if exponent else number(1, x.dtype)
    root = _integer_power(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


def _polynomial(x: Element, *coefficients: Element) -> Element:
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _pick(which: Scalar, *cases: Element) -> Element:
    if which.dtype.kind == "b":
        return choose(which, cases[-1], cases[0])
    found = cases[0]
    for place, case in enumerate(cases[1:], 1):
        found = choose(which >= place, case, found)
    return found


# These take complex numbers too.
_ARITHMETIC: dict[str, Callable[..., Element]] = {
    "add": add,
    "add_any": add,
    "sub": operator.sub,
    "neg": operator.neg,
    "abs": lambda x: x if x.dtype.kind in "ub" else abs(x),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "polynomial": _polynomial,
    "eq": lambda a, b: a.eq(b),
    "ne": lambda a, b: a.ne(b),
    "select_n": _pick,
    "complex": Complex,
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "conj": lambda z: z.conjugate() if isinstance(z, Complex) else Complex(z, constant(0, z.dtype)),
}
_REAL_ARITHMETIC: dict[str, Callable[..., Scalar]] = {
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "xor")},
    **{name: getattr(scalars, name) for name in ("floor", "ceil", "fma")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "sign": _sign,
    "nextafter": _next_after,
    "fmuladd": lambda a, b, c: a * b + c,
    "is_finite": lambda x: abs(x) < np.inf,
    "lt_to": lambda a, b: order_key(a) < order_key(b),
    "le_to": lambda a, b: order_key(a) <= order_key(b),
    "shift_left": partial(_shift, "u", operator.lshift),
    "shift_right_logical": partial(_shift, "u", operator.rshift),
    "shift_right_arithmetic": partial(_shift, "i", operator.rshift),
}
_FAMILIES = {
    exponential: "exp exp2 expm1 log log1p cbrt logistic sinh cosh tanh asinh acosh atanh",
    trigonometric: "sin cos tan asin acos atan atan2",
    special: "erf erfc lgamma digamma bessel_i0e bessel_i1e",
}
_FUNCTIONS: dict[str, Callable[..., Scalar]] = {
    **{name: getattr(family, name) for family, own in _FAMILIES.items() for name in own.split()},
    "sqrt": sqrt,
    "rsqrt": lambda x: 1 / sqrt(x),
    "rem": _remainder,
    "log2": lambda x: exponential.log(x) / np.log(2),
}


def _enter(name: str, real: Callable[..., Element], work: int, on_complex: Any) -> None:
    @rule(name, objection=None if on_complex else refuse_complex)
    def _(step: Step, *inputs: Array) -> Array:
        function = on_complex if inputs[0].dtype.kind == "c" else real
        return elementwise(step.outputs[0], function, work, *inputs)


for _name, _function in _ARITHMETIC.items():
    _enter(_name, _function, 1, _function)
for _table, _work in ((_REAL_ARITHMETIC, 1), (_FUNCTIONS, _FUNCTION)):
    for _name, _function in _table.items():
        _enter(_name, _function, _work, COMPLEX_FUNCTIONS.get(_name))
_enter("div", _divide, _DIVISION, _divide)


@rule("mul")
def _mul(step: Step, *inputs: Array) -> Array:
    result = step.outputs[0]

    def product(a: Element, b: Element) -> Element:
        return multiply(convert(a, result.dtype), convert(b, result.dtype))

    is_mixed = any(one.dtype != result.dtype for one in inputs)
    return elementwise(result, product if is_mixed else multiply, 1, *inputs)


@rule("pow")
def _pow(step: Step, base: Array, exponent: Array) -> Array:
    power: Any = COMPLEX_FUNCTIONS["pow"] if base.dtype.kind == "c" else exponential.power
    return elementwise(
        step.outputs[0], lambda x, y: power(x, convert(y, x.dtype)), _FUNCTION, base, exponent
    )


@rule("integer_pow")
def _integer_pow(step: Step, x: Array) -> Array:
    return elementwise(step.outputs[0], partial(_integer_power, exponent=step.params["y"]), 2, x)


@rule("round")
def _round(step: Step, x: Array) -> Array:
    def away_from_zero(x: Scalar) -> Scalar:
        whole = scalars.floor(abs(x))
        return copysign(select(abs(x) - whole >= 0.5, whole + 1, whole), x)

    to_even = step.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return elementwise(step.outputs[0], scalars.rint if to_even else away_from_zero, 1, x)


@rule("convert_element_type")
def _convert_element_type(step: Step, x: Array) -> Array:
    result = step.outputs[0]
    if result.dtype == x.dtype:
        return x
    return elementwise(result, partial(convert, dtype=result.dtype), 1, x)


def _refuse_another_size(step: Step) -> str | None:
    old, new = step.inputs[0].dtype, step.outputs[0].dtype
    is_simple = old.itemsize == new.itemsize and old.kind in "iuf" and new.kind in "iuf"
    return None if is_simple else f"from {old} to {new}"


@rule("bitcast_convert_type", objection=_refuse_another_size)
def _bitcast(step: Step, x: Array) -> Array:
    return elementwise(step.outputs[0], lambda one: one.view(step.outputs[0].dtype), 0, x)
