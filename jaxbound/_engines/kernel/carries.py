"""Arrays that a loop or a branch changes."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxbound._engines.kernel.arrays import Array, Registers, Stored, indices, is_small
from jaxbound._engines.kernel.blocks import merge
from jaxbound._engines.kernel.elements import Element, Index, by_part, joined, part_types, parts
from jaxbound._engines.kernel.loops import Nest, write_loops
from jaxbound._engines.kernel.memory import Variable, allocate
from jaxbound._engines.kernel.scalars import INDEX, POINTER, Scalar, constant
from jaxbound._engines.kernel.storing import Patched, copied, is_unreadable, settle


def _merged(taken: Scalar, new: Element, old: Element) -> Element:
    return by_part(partial(merge, taken), new, old)


def _merging(taken: Scalar, new: Array, old: Array, target: Stored) -> Nest:
    def element(index: Index) -> Element:
        return _merged(taken, new.at(index), old.at(index))

    return Nest(new.shape, element, target.put)


class _InVariables:
    """A small array, with a variable for each of its scalars."""

    def __init__(self, like: Any) -> None:
        self._like, types = like, part_types(like.dtype)
        self._variables = [list(map(Variable, types)) for _ in indices(like.shape)]

    def read(self) -> Array:
        elements = [joined([one.read() for one in group]) for group in self._variables]
        return Registers(self._like.shape, self._like.dtype, elements)

    def write(self, taken: Scalar, new: Array, old: Array) -> list[Nest]:
        for index, group in zip(indices(new.shape), self._variables, strict=True):
            element = _merged(taken, new.at(index), old.at(index))
            for variable, part in zip(group, parts(element), strict=True):
                variable.write(part)
        return []


class _Alternating:
    """A large array with two homes, so that its new value may read its old one."""

    def __init__(self, like: Any) -> None:
        self._like, types = like, part_types(like.dtype)
        self._size = math.prod(like.shape) * len(types)
        self._address, self._start = allocate(types[0], 2 * self._size), Variable(INDEX)
        self._start.write(constant(0, INDEX))

    def read(self) -> Stored:
        address = self._address.advanced(self._start.read())
        return Stored(self._like.shape, self._like.dtype, address)

    def write(self, taken: Scalar, new: Array, old: Array) -> list[Nest]:
        self._start.write(self._size - self._start.read())
        return [_merging(taken, new, old, self.read())]


class Carry:
    """The arrays that a loop carries from one trip to the next."""

    def __init__(self, likes: Sequence[Any]) -> None:
        self._cells = [
            (_InVariables if is_small(one.shape) else _Alternating)(one) for one in likes
        ]

    @staticmethod
    def starting(arrays: Sequence[Array]) -> "Carry":
        carry, always = Carry(arrays), constant(True, bool)
        rows = zip(carry._cells, arrays, strict=True)
        write_loops([nest for cell, one in rows for nest in cell.write(always, one, one)])
        return carry

    def read(self) -> list[Array]:
        return [cell.read() for cell in self._cells]

    def write(self, taken: Scalar, news: Sequence[Array], olds: Sequence[Array]) -> None:
        """In the lanes that have `taken` this trip, replace what was `read` at its start."""
        rows = [row for row in zip(self._cells, news, olds, strict=True) if row[1] is not row[2]]
        in_place: list[Any] = [row for row in rows if _is_patch_of(*row[1:])]
        rows = [row for row in rows if not _is_patch_of(*row[1:])]
        settle(new for _, new, _ in rows if is_unreadable(new))
        write_loops([nest for cell, new, old in rows for nest in cell.write(taken, new, old)])
        for _, new, old in in_place:
            for patch in new.patches:
                patch(old, partial(_merged, taken))


def _is_patch_of(new: Array, old: Array) -> bool:
    return isinstance(new, Patched) and new.base is old and isinstance(old, Stored)


class _Redirected:
    """A large array that is copied only if a branch changes it."""

    def __init__(self, start: Stored) -> None:
        self._changed = Stored.blank(start, start.address.interleaving)
        self._pointer = Variable(POINTER)
        self._pointer.write(start.address.pointer)

    def read(self) -> Stored:
        return self._changed.through(self._pointer.read())

    def write(self, taken: Scalar, new: Array, old: Array) -> list[Nest]:
        self._pointer.write(self._changed.address.pointer)
        return [_merging(taken, new, old, self._changed)]


class Outcomes:
    """The results of a `cond`. They are the `defaults` in the lanes where no branch writes."""

    def __init__(self, likes: Sequence[Any], defaults: Sequence[Array | None]) -> None:
        self._defaults = list(defaults)
        large = [one for one in dict.fromkeys(defaults) if one and not is_small(one.shape)]
        foreign = [one for one in large if not (isinstance(one, Stored) and one.address.buffer)]
        stored: dict[Any, Any] = dict(zip(foreign, copied(foreign), strict=True))
        self._cells: list[_InVariables | _Redirected] = []
        for like, default in zip(likes, defaults, strict=True):
            if not is_small(like.shape):
                self._cells.append(_Redirected(stored.get(default, default) or Stored.blank(like)))
                continue
            self._cells.append(_InVariables(like))
            start = default or Registers.of(np.zeros(like.shape), like.dtype)
            self._cells[-1].write(constant(True, bool), start, start)

    def read(self) -> list[Array]:
        return [cell.read() for cell in self._cells]

    def write(self, taken: Scalar, news: Sequence[Array]) -> None:
        rows = zip(self._cells, news, self._defaults, strict=True)
        changed = [(cell, new) for cell, new, default in rows if new is not default]
        write_loops([nest for cell, new in changed for nest in cell.write(taken, new, cell.read())])
