"""What a kernel can write to: variables, and buffers in its thread's scratch memory."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxbound._engines.kernel.scalars import (
    INDEX,
    POINTER,
    Block,
    Scalar,
    building,
    constant,
    effect,
    expression,
)

# A position along an axis, or in a buffer.
Position = int | Scalar


@dataclass(eq=False)
class Variable:
    """One scalar that a loop or a branch changes. It ends up in a register if there is room."""

    dtype: np.dtype[Any]
    width: int = 1

    def read(self) -> Scalar:
        value = effect("read", self.dtype, detail=self)
        value.width = self.width
        return value

    def write(self, value: Scalar, block: Block | None = None) -> None:
        assert value.dtype == self.dtype, f"{value.dtype} written to {self.dtype}"
        (block or building.get().blocks[-1]).statements.append(Write(self, value))


@dataclass(eq=False)
class Interleaving:
    """How many lanes' numbers lie side by side in a buffer: one, if all problems share it."""

    width: int = 1


@dataclass(eq=False)
class Buffer:
    """Scratch memory, which lasts from its statement to the end of that block."""

    dtype: np.dtype[Any]
    size: int
    interleaving: Interleaving


class Write(NamedTuple):
    variable: Variable
    value: Scalar


class Access(NamedTuple):
    """How a load or a store reaches memory.

    Attributes:
        run: How many consecutive entries it takes.
    """

    interleaving: Interleaving
    run: int


class Store(NamedTuple):
    """`place` holds a pointer and an offset, and then the lane if there is but one to write."""

    buffer: Buffer | None
    access: Access
    place: tuple[Scalar, ...]
    value: Scalar


class Address(NamedTuple):
    """A pointer to numbers of one type.

    A load is an expression, which may move up to where its pointer was made. So what is stored
    through an address must be loaded through a `refreshed` one.

    Attributes:
        buffer: What a store through it writes, or `None` for the caller's memory.
    """

    pointer: Scalar
    dtype: np.dtype[Any]
    interleaving: Interleaving
    buffer: Buffer | None = None

    def load(self, offset: Position, lane: Scalar | None = None) -> Scalar:
        access, place = self._locate(offset, lane)
        value = expression("load", self.dtype, place, access)
        value.width = max(value.width, access.run)
        return value

    def store(
        self,
        offset: Position,
        value: Scalar,
        lane: Scalar | None = None,
        block: Block | None = None,
    ) -> None:
        assert value.dtype == self.dtype, f"{value.dtype} stored in {self.dtype}"
        statement = Store(self.buffer, *self._locate(offset, lane), value)
        (block or building.get().blocks[-1]).statements.append(statement)

    def advanced(self, offset: Position) -> "Address":
        """The address of a later entry. The offset must be the same in all lanes."""
        place = self.pointer, as_scalar(offset)
        pointer = expression("advance", POINTER, place, (self.dtype, self.interleaving))
        return self._replace(pointer=pointer)

    def refreshed(self) -> "Address":
        """The same address, for loads that see what has been stored since."""
        return self._replace(pointer=effect("copy", POINTER, self.pointer))

    def _locate(self, offset: Position, lane: Scalar | None) -> tuple[Access, tuple[Scalar, ...]]:
        offset, run = as_scalar(offset), 1
        if offset.width > 1 and (line := _as_line(offset)) and line[1] == 1:
            offset, run = as_scalar(line[0]), offset.width
        place = (self.pointer, offset) if lane is None else (self.pointer, offset, lane)
        return Access(self.interleaving, run), place


def allocate(
    dtype: np.dtype[Any],
    size: int,
    interleaving: Interleaving | None = None,
    block: Block | None = None,
) -> Address:
    buffer = Buffer(dtype, size, interleaving or Interleaving())
    block = block or building.get().blocks[-1]
    pointer = Scalar("allocate", POINTER, (), buffer, block)
    block.statements.append(pointer)
    return Address(pointer, dtype, buffer.interleaving, buffer)


def outside(pointer: Scalar, dtype: Any) -> Address:
    """The address of plain numbers in the caller's memory."""
    return Address(pointer, np.dtype(dtype), PLAIN)


PLAIN = Interleaving()


def as_scalar(position: Position) -> Scalar:
    return position if isinstance(position, Scalar) else constant(position, INDEX)


def consecutive(first: Scalar, width: int) -> Scalar:
    """The positions that one trip of a vectorised loop takes."""
    run = expression("consecutive", INDEX, (first,), width)
    run.width = width
    return run


def _as_line(offset: Scalar) -> tuple[Scalar, int] | None:
    """The first of a vector of offsets and their spacing, if that is even."""
    if offset.width == 1:
        return offset, 0
    if offset.operation == "consecutive":
        return offset.arguments[0], 1
    if offset.operation not in ("add", "sub"):
        return None
    left, right = map(_as_line, offset.arguments)
    if left is None or right is None:
        return None
    if offset.operation == "add":
        return left[0] + right[0], left[1] + right[1]
    return left[0] - right[0], left[1] - right[1]
