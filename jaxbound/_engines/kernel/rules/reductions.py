"""Primitives that combine the elements along an axis: sums, products, running totals and sorts."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxbound._engines.kernel.arrays import (
    Array,
    Stored,
    compact,
    current,
    indices,
    is_small,
    tabulate,
)
from jaxbound._engines.kernel.blocks import counting
from jaxbound._engines.kernel.elements import Element, Index, Shape, number
from jaxbound._engines.kernel.loops import Fold, Nest, looped_axes, write_loops
from jaxbound._engines.kernel.memory import Position, as_scalar
from jaxbound._engines.kernel.routines import Step, Value
from jaxbound._engines.kernel.rules.elementwise import add, convert, multiply, order_key
from jaxbound._engines.kernel.rules.shapes import replaced
from jaxbound._engines.kernel.rules.table import refuse_complex, rule
from jaxbound._engines.kernel.scalars import (
    INDEX,
    Scalar,
    is_nan,
    maximum,
    minimum,
    select,
)
from jaxbound._engines.kernel.storing import Reduction, cheap, settle

# Ranking by counting takes a time that grows with the square of the length.
_LONGEST_SORT = 64
# Beyond this many rows, columns and terms, XLA's library multiplies matrices faster.
_LARGEST_PRODUCT = 64


def _extreme(dtype: np.dtype[Any], highest: bool) -> Any:
    if dtype.kind in "iu":
        return np.iinfo(dtype).max if highest else np.iinfo(dtype).min
    return highest if dtype.kind == "b" else np.inf if highest else -np.inf


_FOLDS: dict[str, tuple[Callable[[Element, Element], Element], Callable[[Any], Any]]] = {
    "sum": (add, lambda _: 0),
    "prod": (multiply, lambda _: 1),
    "max": (maximum, lambda dtype: _extreme(dtype, highest=False)),
    "min": (minimum, lambda dtype: _extreme(dtype, highest=True)),
    "and": (operator.and_, lambda dtype: ~dtype.type(0)),
    "or": (operator.or_, lambda _: 0),
    "xor": (operator.xor, lambda _: 0),
}


def _fold(kind: str, dtype: np.dtype[Any]) -> Fold:
    combine, identity = _FOLDS[kind]
    return Fold(combine, number(identity(dtype), dtype), kind in ("max", "min", "and", "or"))


def _refuse_unordered(step: Step) -> str | None:
    return refuse_complex(step) if step.name.endswith(("min", "max")) else None


def _reduced(
    result: Any,
    folded: Shape,
    term: Callable[[Index], Element],
    kind: str,
    vector_axis: int = -1,
    is_symmetric: bool = False,
) -> Array:
    reduction = Reduction(
        result, folded, term, _fold(kind, result.dtype), vector_axis, is_symmetric
    )
    if not looped_axes(result.shape + folded):
        settle([reduction])
    return current(reduction)


def _along(
    result: Any, x: Array, axes: Sequence[int], term: Callable[[Index], Element], kind: str
) -> Array:
    """Fold `term` of each index of `x` along `axes`."""
    shape = x.shape
    order = [axis for axis in range(len(shape)) if axis not in axes] + sorted(axes)
    places = [order.index(axis) for axis in range(len(shape))]
    folded = tuple(shape[axis] for axis in sorted(axes))
    return _reduced(
        result,
        folded,
        lambda index: term(tuple(index[place] for place in places)),
        kind,
        places[x.inner_axis] if places else -1,
    )


@rule(
    *(f"reduce_{kind}" for kind in _FOLDS),
    objection=_refuse_unordered,
    space=lambda step: step.inputs[0].shape,
)
def _reduce(step: Step, x: Array) -> Array:
    kind = step.name.removeprefix("reduce_")
    return _along(step.outputs[0], x, step.params["axes"], x.at, kind)


@rule("argmin", "argmax", objection=refuse_complex, space=lambda step: step.inputs[0].shape)
def _place_of_extreme(step: Step, x: Array) -> Array:
    result, (axis,), (x,) = step.outputs[0], step.params["axes"], cheap(x)
    extreme = _along(Value(result.shape, x.dtype), x, [axis], x.at, step.name[-3:])
    settle([extreme])

    def place(index: Index) -> Scalar:
        is_found = x.at(index).eq(extreme.at(index[:axis] + index[axis + 1 :])) | is_nan(
            x.at(index)
        )
        return select(is_found, as_scalar(index[axis]).astype(result.dtype), x.shape[axis] - 1)

    return _along(result, x, [axis], place, "min")


def _product_axes(step: Step) -> list[list[int]]:
    """For each operand, which axis of the result and then of the sums each of its axes follows."""
    contracted, batch = step.params["dimension_numbers"]
    rank, free = len(step.outputs[0].shape), len(batch[0])
    followed = []
    for operand, summed, shared in zip(step.inputs, contracted, batch, strict=True):
        places = {axis: k for k, axis in enumerate(shared)}
        places |= {axis: rank + k for k, axis in enumerate(summed)}
        for axis in range(len(operand.shape)):
            if axis not in places:
                places[axis], free = free, free + 1
        followed.append([places[axis] for axis in range(len(operand.shape))])
    return followed


def _product_space(step: Step) -> Shape:
    summed = step.params["dimension_numbers"][0][0]
    return step.outputs[0].shape + tuple(step.inputs[0].shape[axis] for axis in summed)


def _refuse_large_product(step: Step) -> str | None:
    space, (left, right) = _product_space(step), map(set, _product_axes(step))
    sides = left - right, right - left, range(len(step.outputs[0].shape), len(space))
    least = min(math.prod(space[axis] for axis in side) for side in sides)
    return "of large matrices" if least > _LARGEST_PRODUCT else None


@rule("dot_general", objection=_refuse_large_product, space=_product_space)
def _dot(step: Step, *operands: Array) -> Array:
    result, space, followed = step.outputs[0], _product_space(step), _product_axes(step)
    pairs, looped = list(zip(operands, followed, strict=True)), set(looped_axes(space))
    cheap(*(operand for operand, axes in pairs if not looped.issubset(axes)))

    def term(index: Index) -> Element:
        factors = (operand.at(tuple(index[axis] for axis in axes)) for operand, axes in pairs)
        return multiply(*(convert(factor, result.dtype) for factor in factors))

    # A vector is quickest along an axis that is the inner one of every operand that has it.
    inner = [(axes[current(operand).inner_axis], axes) for operand, axes in pairs if axes]
    in_order = [
        axis for axis, _ in inner if all(axis == own or axis not in axes for own, axes in inner)
    ]
    left, right = step.params["dimension_numbers"][0]
    is_symmetric = step.inputs[0] is step.inputs[1] and left == right
    is_symmetric &= len(result.shape) == 2 and not step.params["dimension_numbers"][1][0]
    folded, vector_axis = space[len(result.shape) :], max(in_order, default=-1)
    return _reduced(result, folded, term, "sum", vector_axis, is_symmetric)


@rule("cumsum", "cumprod", "cummax", "cummin", objection=_refuse_unordered)
def _running(step: Step, x: Array) -> Array:
    axis, combine = step.params["axis"], _FOLDS[step.name.removeprefix("cum")][0]
    last = x.shape[axis] - 1
    first, direction = (last, -1) if step.params["reverse"] else (0, 1)
    if is_small(x.shape):
        totals: dict[Index, Element] = {}
        for index in list(indices(x.shape))[::direction]:
            before = totals.get(replaced(index, axis, index[axis] - direction))
            totals[index] = x.at(index) if before is None else combine(before, x.at(index))
        return tabulate(x, totals.__getitem__)
    target, layer = Stored.blank(x), x.shape[:axis] + x.shape[axis + 1 :]

    def write_layer(position: Position, earlier: Stored | None) -> None:
        def at(index: Index, position: Position) -> Index:
            return (*index[:axis], position, *index[axis:])

        def total(index: Index) -> Element:
            own = x.at(at(index, position))
            return combine(earlier.at(at(index, position - direction)), own) if earlier else own

        write_loops([Nest(layer, total, lambda index, one: target.put(at(index, position), one))])

    write_layer(first, None)
    if last:
        with counting(1, last + 1, over_array=True) as count:
            write_layer(first + direction * count, target.refreshed())
    return target.refreshed()


def _refuse_long_sort(step: Step) -> str | None:
    if any(key.dtype.kind == "c" for key in step.inputs[: step.params["num_keys"]]):
        return "of complex numbers"
    length = step.inputs[0].shape[step.params["dimension"]]
    return f"of more than {_LONGEST_SORT} entries" if length > _LONGEST_SORT else None


@rule("sort", objection=_refuse_long_sort)
def _sort(step: Step, *operands: Array) -> list[Array]:
    """An entry's rank is the number of those that come before it."""
    arrays, axis = cheap(*operands), step.params["dimension"]
    shape = arrays[0].shape

    def key(array: Array, index: Index) -> Scalar:
        x = array.at(index)
        if x.dtype.kind == "f":  # All NaNs sort alike, and both zeros.
            x = select(is_nan(x), np.nan, select(x.eq(0), 0, x))
        return order_key(x)

    def comes_before(both: Index) -> Scalar:
        own, other = both[:-1], replaced(both[:-1], axis, both[-1])
        before = as_scalar(other[axis]) < as_scalar(own[axis])
        for array in reversed(arrays[: step.params["num_keys"]]):
            theirs, ours = key(array, other), key(array, own)
            before = (theirs < ours) | (theirs.eq(ours) & before)
        return before.astype(INDEX)

    ranks = _reduced(Value(shape, INDEX), (shape[axis],), comes_before, "sum")
    settle([ranks])
    targets = list(map(Stored.blank, arrays))

    def placing(array: Array, target: Stored) -> Nest:
        def deliver(index: Index, element: Element) -> None:
            target.put(replaced(index, axis, ranks.at(index)), element)

        return Nest(shape, array.at, deliver, vector_axis=None)

    write_loops(map(placing, arrays, targets))
    return [compact(target.refreshed()) for target in targets]
