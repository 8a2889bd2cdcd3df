"""Arrays that a loop or a branch changes."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxbound._engines.kernel.arrays import Array, Registers, Stored, indices, is_small
from jaxbound._engines.kernel.blocks import live_lanes, merge
from jaxbound._engines.kernel.elements import Element, Index, by_part, joined, part_types, parts
from jaxbound._engines.kernel.loops import Nest, write_loops
from jaxbound._engines.kernel.memory import Variable, allocate
from jaxbound._engines.kernel.residents import Resident, lender_of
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
        self._like = like
        self._variables = list(map(Variable, _types_of(like)))

    def read(self) -> Array:
        return _array_of(self._like, [variable.read() for variable in self._variables])

    def write(self, taken: Scalar, new: Array, old: Array) -> list[Nest]:
        for variable, *pair in zip(self._variables, *map(_scalars_of, (new, old)), strict=True):
            variable.write(merge(taken, *pair))
        return []


def _types_of(like: Any) -> tuple[Any, ...]:
    return part_types(like.dtype) * math.prod(like.shape)


def _scalars_of(array: Array) -> list[Scalar]:
    return [part for index in indices(array.shape) for part in parts(array.at(index))]


def _array_of(like: Any, scalars: list[Scalar]) -> Array:
    step = len(part_types(like.dtype))
    elements = [joined(scalars[k : k + step]) for k in range(0, len(scalars), step)]
    return Registers(like.shape, like.dtype, elements)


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


class State:
    """The state of a solve. It is too large for the registers, and a trip changes little of it."""

    def __init__(self, likes: Sequence[Any]) -> None:
        self._likes = likes
        self._large = Carry([like for like in likes if not is_small(like.shape)])
        self._small = {
            place: list(map(Resident, _types_of(like)))
            for place, like in enumerate(likes)
            if is_small(like.shape)
        }

    def read(self, get: Callable[[Resident], Scalar] = Resident.read) -> list[Array]:
        large = iter(self._large.read())
        return [
            _array_of(like, list(map(get, self._small[k]))) if k in self._small else next(large)
            for k, like in enumerate(self._likes)
        ]

    def write(self, taken: Scalar, news: Sequence[Array], olds: Sequence[Array]) -> None:
        large = ([one for one in row if not is_small(one.shape)] for row in (news, olds))
        # What is small may read what is large, which is then patched in place.
        small = [
            (homes, _scalars_of(news[k]), _scalars_of(olds[k])) for k, homes in self._small.items()
        ]
        self._large.write(taken, *large)
        for row in small:
            for home, new, old in zip(*row, strict=True):
                if new is not home.lent:
                    home.write(merge(taken, new, old))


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

    def write(self, taken: Scalar, new: Array) -> list[Nest]:
        old = self.read()
        self._pointer.write(self._changed.address.pointer)
        return [_merging(taken, new, old, self._changed)]


class _Outcome:
    """A small array that a branch may change: in place, where its default was lent."""

    def __init__(self, like: Any, default: Array | None, borrowed: set[Resident]) -> None:
        self._like = like
        self._defaults = _scalars_of(default or Registers.of(np.zeros(like.shape), like.dtype))
        self._homes: list[Variable] = []
        for scalar in self._defaults:
            lender = lender_of(scalar)
            if lender is None or lender in borrowed:
                self._homes.append(Variable(scalar.dtype))
                self._homes[-1].write(scalar)
            else:
                self._homes.append(lender)
                borrowed.add(lender)
        self._changed = [False] * len(self._homes)

    def read(self) -> Array:
        rows = zip(self._homes, self._defaults, self._changed, strict=True)
        scalars = [
            (home.lend() if type(home) is Resident else home.read()) if changed else default
            for home, default, changed in rows
        ]
        return _array_of(self._like, scalars)

    def write(self, taken: Scalar, news: Array) -> list[Nest]:
        rows = zip(self._homes, _scalars_of(news), self._defaults, strict=True)
        for place, (home, new, default) in enumerate(rows):
            if new is default:
                continue
            if type(home) is not Resident:
                home.write(merge(taken, new, home.read() if self._changed[place] else default))
            elif new is not home.lent:
                # Only live lanes change, so the branches around this one have nothing to merge.
                home.write(merge(live_lanes(), new, home.read()))
            self._changed[place] = True
        return []


class Outcomes:
    """The results of a `cond`. They are the `defaults` in the lanes where no branch writes."""

    def __init__(self, likes: Sequence[Any], defaults: Sequence[Array | None]) -> None:
        self._defaults = list(defaults)
        large = [one for one in dict.fromkeys(defaults) if one and not is_small(one.shape)]
        foreign = [one for one in large if not (isinstance(one, Stored) and one.address.buffer)]
        stored: dict[Any, Any] = dict(zip(foreign, copied(foreign), strict=True))
        borrowed: set[Resident] = set()
        self._cells = [
            _Outcome(like, default, borrowed)
            if is_small(like.shape)
            else _Redirected(stored.get(default, default) or Stored.blank(like))
            for like, default in zip(likes, defaults, strict=True)
        ]

    def read(self) -> list[Array]:
        return [cell.read() for cell in self._cells]

    def write(self, taken: Scalar, news: Sequence[Array]) -> None:
        rows = zip(self._cells, news, self._defaults, strict=True)
        changed = [(cell, new) for cell, new, default in rows if new is not default]
        write_loops([nest for cell, new in changed for nest in cell.write(taken, new)])
