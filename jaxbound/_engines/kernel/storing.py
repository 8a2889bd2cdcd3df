"""When arrays go to memory, and the arrays that cannot be read until they have."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jaxbound._engines.kernel.arrays import (
    Array,
    Deferred,
    Formula,
    Registers,
    Stored,
    compact,
    current,
    is_small,
)
from jaxbound._engines.kernel.elements import Element, Index, Shape, offset_of
from jaxbound._engines.kernel.loops import Fold, Nest, looped_axes, write_loops

# Given an element's new value and its old one, it returns the one to store.
Guard = Callable[[Element, Element], Element]
# Stores that change part of an array.
Patch = Callable[[Stored, Guard], None]
# A formula of up to this much work is computed again by each loop that reads it.
_CHEAP = 3


class Reduction(Deferred):
    """A fold that waits, so that others over the same data can share its loop."""

    def __init__(
        self,
        like: Any,
        folded: Shape,
        term: Callable[[Index], Element],
        fold: Fold,
        vector_axis: int = -1,
        is_symmetric: bool = False,
    ) -> None:
        super().__init__(like.shape, like.dtype)
        self.folded, self.term, self.fold, self.vector_axis = folded, term, fold, vector_axis
        self.is_symmetric = is_symmetric

    def nest(self, deliver: Callable[[Index, Element], None]) -> Nest:
        return Nest(
            self.shape,
            self.term,
            deliver,
            self.folded,
            self.fold,
            self.vector_axis,
            self.is_symmetric,
        )


class Patched(Deferred):
    """An array with some entries replaced. A loop that carries it can then change it in place.

    Attributes:
        base: `None` if the patches cover it all.
    """

    def __init__(self, like: Any, base: Array | None, patches: list[Patch]) -> None:
        super().__init__(like.shape, like.dtype)
        if isinstance(base, Patched) and not base.is_settled:
            patches, base = base.patches + patches, base.base
        self.base: Array | None = base
        self.patches: list[Patch] = patches


def unguarded(new: Element, _: Element) -> Element:
    return new


def copying(source: Array, target: Stored) -> Nest:
    return Nest(source.shape, source.at, target.put)


def settle(arrays: Iterable[Array]) -> None:
    """Write the code for those that are deferred, with their loops fused."""
    waiting = [
        array
        for array in dict.fromkeys(arrays)
        if isinstance(array, Deferred) and not array.is_settled
    ]
    nests, values = [], list[Array]()
    for array in waiting:
        if isinstance(array, Reduction) and not any(
            axis < len(array.shape) for axis in looped_axes(array.shape + array.folded)
        ):
            values.append(Registers(array.shape, array.dtype, [None] * array.size))
            nests.append(array.nest(_into_registers(values[-1])))
            continue
        values.append(target := Stored.blank(array))
        if isinstance(array, Reduction):
            nests.append(array.nest(target.put))
        elif (source := array.base if isinstance(array, Patched) else array) is not None:
            nests.append(copying(source, target))
    write_loops(nests)
    for array, value in zip(waiting, values, strict=True):
        if isinstance(value, Stored):
            for patch in array.patches if isinstance(array, Patched) else ():
                patch(value, unguarded)
            value = compact(value.refreshed())
        array.settle(value)


def _into_registers(target: Any) -> Callable[[Index, Element], None]:
    return lambda index, element: target.elements.__setitem__(
        offset_of(index, target.shape), element
    )


def is_unreadable(array: Array) -> bool:
    return isinstance(array, Reduction | Patched) and not array.is_settled


def is_costly(array: Array) -> bool:
    return isinstance(array, Formula) and not array.is_settled and array.work > _CHEAP


def cheap(*arrays: Array) -> list[Array]:
    """The arrays, in forms whose elements can be read many times."""
    settle(filter(is_costly, arrays))
    return list(map(current, arrays))


def copied(arrays: Sequence[Array]) -> list[Stored]:
    """The arrays, in memory of their own."""
    targets = list(map(Stored.blank, arrays))
    write_loops(map(copying, arrays, targets))
    return [target.refreshed() for target in targets]


def detached(array: Array) -> Array:
    """The array, in a form that no later store can change."""
    return compact(array) if is_small(array.shape) else copied([array])[0]
