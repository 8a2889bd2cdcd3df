"""The entries of an array, real or complex, and the arithmetic of their positions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxbound._engines.kernel.functions.complex import Complex
from jaxbound._engines.kernel.memory import Address, Position
from jaxbound._engines.kernel.scalars import (
    INDEX,
    Block,
    Scalar,
    constant,
    maximum,
    minimum,
    select,
)

Element = Any  # A `Scalar` or a `Complex`.
Shape = tuple[int, ...]
Index = tuple[Position, ...]


def parts(element: Element) -> tuple[Scalar, ...]:
    return (element,) if type(element) is Scalar else (element.real, element.imag)


def joined(scalars: Sequence[Scalar]) -> Element:
    return scalars[0] if len(scalars) == 1 else Complex(*scalars)


def by_part(function: Callable[..., Scalar], *elements: Element) -> Element:
    if type(elements[0]) is Scalar:
        return function(*elements)
    return joined(list(map(function, *map(parts, elements))))


def part_types(dtype: np.dtype[Any]) -> tuple[np.dtype[Any], ...]:
    return (np.finfo(dtype).dtype,) * 2 if dtype.kind == "c" else (dtype,)


def number(value: Any, dtype: np.dtype[Any]) -> Element:
    if dtype.kind != "c":
        return constant(value, dtype)
    return Complex(*map(constant, (value.real, value.imag), part_types(dtype)))


def choose(condition: Scalar, if_true: Element, if_false: Element) -> Element:
    if type(if_true) is Scalar:
        return select(condition, if_true, if_false)
    return by_part(lambda *pair: select(condition, *pair), if_true, if_false)


def load(address: Address, offset: Position, dtype: np.dtype[Any]) -> Element:
    if dtype.kind != "c":
        return address.load(offset)
    return Complex(address.load(2 * offset), address.load(2 * offset + 1))


def store(address: Address, offset: Position, element: Element, block: Block | None = None) -> None:
    scalars = parts(element)
    for place, scalar in enumerate(scalars):
        address.store(len(scalars) * offset + place, scalar, block=block)


def as_position(scalar: Scalar) -> Position:
    if scalar.dtype == np.uint64:
        scalar = minimum(scalar, np.iinfo(INDEX).max)
    return int(scalar.detail) if scalar.is_constant else scalar.astype(INDEX)


def clamped(position: Position, highest: int) -> Position:
    if highest == 0:
        return 0
    if isinstance(position, int):
        return min(max(position, 0), highest)
    return minimum(maximum(position, 0), highest)


def is_between(position: Position, lowest: int, highest: int) -> Scalar:
    if isinstance(position, int):
        return constant(lowest <= position <= highest, bool)
    return (
        position.eq(lowest) if lowest == highest else (position >= lowest) & (position <= highest)
    )


def offset_of(index: Sequence[Position], shape: Sequence[int]) -> Position:
    """The position in row-major order."""
    fixed, stride = 0, math.prod(shape)
    moving: list[tuple[Scalar, int]] = []
    for position, extent in zip(index, shape, strict=True):
        stride //= extent
        if isinstance(position, int):
            fixed += position * stride
        elif moving and _are_digits(moving[-1], position, extent, stride):
            moving[-1] = position.arguments[0], stride
        else:
            moving.append((position, stride))
    return sum(position * stride for position, stride in moving) + fixed


def _are_digits(before: tuple[Scalar, int], position: Scalar, extent: int, stride: int) -> bool:
    """Whether two positions are the quotient and the remainder that `index_of` made of one."""
    quotient, its_stride = before
    return (
        (quotient.operation, position.operation) == ("div", "rem")
        and quotient.arguments == position.arguments
        and position.arguments[1] is constant(extent, INDEX)
        and its_stride == extent * stride
    )


def index_of(offset: Position, shape: Sequence[int]) -> Index:
    index: list[Position] = []
    for extent in shape[:0:-1]:
        index.append(offset % extent if extent > 1 else 0)
        offset = offset // extent
    return (offset, *reversed(index)) if shape else ()
