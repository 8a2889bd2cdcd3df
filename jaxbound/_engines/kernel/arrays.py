"""Arrays as the compiler sees them: something that gives the element at an index.

A small array is its scalars, so rearranging it costs nothing. A large one is a formula, which is
evaluated inside whatever loop reads it, or else it lies in memory.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from jaxbound._engines.kernel.blocks import outside_array_loops
from jaxbound._engines.kernel.elements import (
    Element,
    Index,
    Shape,
    choose,
    load,
    number,
    offset_of,
    part_types,
    parts,
    store,
)
from jaxbound._engines.kernel.memory import Address, Interleaving, allocate
from jaxbound._engines.kernel.scalars import Block, Scalar, building


def is_small(shape: Shape) -> bool:
    longest = building.get().unrolled
    return 0 in shape or (max(shape, default=0) <= longest and math.prod(shape) <= longest**2)


def indices(shape: Shape) -> Iterator[Index]:
    return product(*map(range, shape))


class Array:
    """A value of a jaxpr.

    Attributes:
        work: Roughly how many operations an element takes.
        depth: How many formulas stand between it and memory.
        inner_axis: The axis along which its entries follow each other in memory.
    """

    work = depth = 0
    inner_axis = -1

    def __init__(self, shape: Shape, dtype: np.dtype[Any]) -> None:
        self.shape, self.dtype = shape, dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def at(self, index: Index) -> Element:
        """The index must be within the shape, in every lane."""
        raise NotImplementedError


class Stored(Array):
    def __init__(self, shape: Shape, dtype: np.dtype[Any], address: Address) -> None:
        super().__init__(shape, dtype)
        self.address = address

    @staticmethod
    def blank(
        like: Any, interleaving: Interleaving | None = None, block: Block | None = None
    ) -> "Stored":
        """New memory for an array with the shape and dtype of `like`."""
        types = part_types(like.dtype)
        address = allocate(types[0], math.prod(like.shape) * len(types), interleaving, block)
        return Stored(tuple(like.shape), like.dtype, address)

    def at(self, index: Index) -> Element:
        return load(self.address, offset_of(index, self.shape), self.dtype)

    def put(self, index: Index, element: Element) -> None:
        store(self.address, offset_of(index, self.shape), element)

    def through(self, pointer: Scalar) -> "Stored":
        return Stored(self.shape, self.dtype, self.address._replace(pointer=pointer))

    def refreshed(self) -> "Stored":
        """The array as it is after the stores made so far."""
        return Stored(self.shape, self.dtype, self.address.refreshed())

    @property
    def is_in_scope(self) -> bool:
        return self.address.pointer.block.is_open


class Registers(Array):
    """Its elements, in row-major order."""

    def __init__(self, shape: Shape, dtype: np.dtype[Any], elements: list[Element]) -> None:
        super().__init__(shape, dtype)
        self.elements = elements
        self._spilled: Stored | None = None

    @staticmethod
    def of(values: Any, dtype: np.dtype[Any]) -> "Registers":
        array = np.asarray(values, dtype)
        return Registers(array.shape, dtype, [number(value, dtype) for value in array.flat])

    def at(self, index: Index) -> Element:
        offset = 0
        for axis, position in enumerate(index):
            if type(position) is not int:
                return self._look_up(index, axis, position)
            offset = offset * self.shape[axis] + position
        return self.elements[offset]

    def _look_up(self, index: Index, axis: int, position: Any) -> Element:
        first, extent = self.elements[0], self.shape[axis]
        if all(element is first for element in self.elements):
            return first
        if building.get().blocks[-1].is_array_loop or extent > building.get().unrolled:
            return self._in_memory().at(index)
        options = [self.at((*index[:axis], k, *index[axis + 1 :])) for k in range(extent)]
        found = options[0]
        for k, option in enumerate(options[1:], 1):
            found = choose(position.eq(k), option, found)
        return found

    def _in_memory(self) -> Stored:
        if self._spilled is None or not self._spilled.is_in_scope:
            block = outside_array_loops()
            blank = Stored.blank(self, block=block)
            for offset, element in enumerate(self.elements):
                store(blank.address, offset, element, block)
            pointer = blank.address.pointer
            block.statements.append(Scalar("copy", pointer.dtype, (pointer,), None, block))
            self._spilled = blank.through(block.statements[-1])
        return self._spilled


class Deferred(Array):
    """An array whose code is not written until it is needed. `loops` gives it a `value`."""

    value: Array | None = None
    block: Block

    def settle(self, value: Array) -> None:
        self.value, self.block = value, building.get().blocks[-1]

    @property
    def is_settled(self) -> bool:
        return self.value is not None and self.block.is_open

    def at(self, index: Index) -> Element:
        assert self.value is not None
        assert self.block.is_open
        return self.value.at(index)


class Formula(Deferred):
    """It can be read before it is settled, at the price of its `work` in each loop that does so."""

    def __init__(
        self,
        shape: Shape,
        dtype: np.dtype[Any],
        element: Callable[[Index], Element],
        sources: Sequence[Array],
        work: int,
    ) -> None:
        super().__init__(shape, dtype)
        self._element, self._known = element, dict[Index, Element]()
        sources = list(map(current, sources))
        self.work = work + sum(source.work for source in sources)
        self.depth = 1 + max((source.depth for source in sources), default=0)
        self.inner_axis = next((one.inner_axis for one in sources if one.shape == shape), -1)

    def at(self, index: Index) -> Element:
        if self.is_settled:
            return super().at(index)
        known = self._known.get(index)
        if known is None or not all(part.block.is_open for part in parts(known)):
            known = self._known[index] = self._element(index)
        return known


def current(array: Array) -> Array:
    """The array in its cheapest form."""
    is_settled = isinstance(array, Deferred) and array.is_settled
    return array.value if is_settled else array  # type: ignore[attr-defined]


def tabulate(
    like: Any, element: Callable[[Index], Element], sources: Sequence[Array] = (), work: int = 0
) -> Array:
    """The array with the shape and dtype of `like`, whose elements `work` makes from `sources`."""
    shape = like.shape
    if is_small(shape):
        return Registers(shape, like.dtype, [element(index) for index in indices(shape)])
    return Formula(shape, like.dtype, element, sources, work)


def compact(array: Array) -> Array:
    """In registers, if it is small."""
    if isinstance(array, Registers) or not is_small(array.shape):
        return array
    return tabulate(array, array.at)
