"""Primitives that make arrays, or rearrange them in a way that is known when tracing."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any

from jaxbound._engines.kernel.arrays import Array, Formula, Registers, Stored, is_small, tabulate
from jaxbound._engines.kernel.elements import (
    Element,
    Index,
    Shape,
    choose,
    clamped,
    index_of,
    is_between,
    number,
    offset_of,
)
from jaxbound._engines.kernel.loops import Nest, looped_axes, write_loops
from jaxbound._engines.kernel.memory import Position
from jaxbound._engines.kernel.routines import Step, Value
from jaxbound._engines.kernel.rules.elementwise import convert
from jaxbound._engines.kernel.rules.table import rule
from jaxbound._engines.kernel.scalars import BOOL, building, structural_zero
from jaxbound._engines.kernel.storing import Guard, Patched, cheap, settle


def view(like: Any, source: Array, source_index: Callable[[Index], Any]) -> Array:
    return tabulate(like, lambda index: source.at(tuple(source_index(index))), [source])


def replaced(index: Index, axis: int, position: Position) -> Index:
    return (*index[:axis], position, *index[axis + 1 :])


def _ready_to_shift(source: Array, axes: Sequence[int]) -> Array:
    """Loops that read a long axis at different places would each compute the source again."""
    is_long = any(source.shape[axis] > building.get().unrolled for axis in axes)
    return cheap(source)[0] if is_long else source


@rule("iota")
def _iota(step: Step) -> Array:
    result, axis = step.outputs[0], step.params["dimension"]

    def element(index: Index) -> Element:
        position = index[axis]
        if isinstance(position, int):
            return number(position, result.dtype)
        return convert(position.astype("int32"), result.dtype)

    return tabulate(result, element, work=1)


@rule("empty", "empty2")
def _empty(step: Step) -> Array:
    return tabulate(step.outputs[0], lambda _: number(0, step.outputs[0].dtype))


@rule("jaxbound_structural_zero")
def _structural_zero(step: Step) -> Array:
    return tabulate(step.outputs[0], lambda _: structural_zero(step.outputs[0].dtype))


@rule("broadcast_in_dim")
def _broadcast(step: Step, x: Array) -> Array:
    result = step.outputs[0]
    if not x.shape and is_small(result.shape):
        return Registers(result.shape, x.dtype, [x.at(())] * result.size)
    pairs = list(zip(step.params["broadcast_dimensions"], x.shape, strict=True))
    own = {axis for axis, extent in pairs if extent > 1}
    if not own.issuperset(looped_axes(result.shape)):
        (x,) = cheap(x)
    return view(
        result, x, lambda index: [index[axis] if extent > 1 else 0 for axis, extent in pairs]
    )


@rule("reshape", "squeeze")
def _reshape(step: Step, x: Array) -> Array:
    result = step.outputs[0]
    if step.name == "reshape" and step.params["dimensions"] is not None:
        x = _transposed(x, step.params["dimensions"])
    if isinstance(x, Registers):
        return Registers(result.shape, x.dtype, x.elements)
    if isinstance(x, Stored) and not is_small(result.shape):
        return Stored(result.shape, x.dtype, x.address)
    groups = list(_matching_axes(result.shape, x.shape))

    def source_index(index: Index) -> Iterator[Position]:
        for new, old in groups:
            yield from index_of(offset_of(index[new], result.shape[new]), x.shape[old])

    return view(result, x, source_index)


def _matching_axes(new: Shape, old: Shape) -> Iterator[tuple[slice, slice]]:
    """The shortest runs of axes that hold the same entries, so that the others keep their index."""
    ends = [
        dict(zip(accumulate(shape, int.__mul__, initial=1), range(len(shape) + 1), strict=True))
        for shape in (new, old)
    ]
    starts = 0, 0
    for size in sorted(ends[0].keys() & ends[1].keys()):
        stops = ends[0][size], ends[1][size]
        yield slice(starts[0], stops[0]), slice(starts[1], stops[1])
        starts = stops


@rule("transpose")
def _transpose(step: Step, x: Array) -> Array:
    return _transposed(x, step.params["permutation"])


def _transposed(x: Array, permutation: Sequence[int]) -> Array:
    inverse = [permutation.index(axis) for axis in range(len(permutation))]
    result = Value(tuple(x.shape[axis] for axis in permutation), x.dtype)
    moved = view(result, x, lambda index: [index[axis] for axis in inverse])
    if isinstance(moved, Formula):
        moved.inner_axis = inverse[x.inner_axis]
    return moved


@rule("rev")
def _reverse(step: Step, x: Array) -> Array:
    axes = step.params["dimensions"]
    return view(
        x,
        _ready_to_shift(x, axes),
        lambda index: [x.shape[k] - 1 - i if k in axes else i for k, i in enumerate(index)],
    )


@rule("slice")
def _slice(step: Step, x: Array) -> Array:
    starts = step.params["start_indices"]
    return _sliced(step.outputs[0], x, starts, step.params["strides"] or [1] * len(starts))


def _sliced(result: Value, x: Array, starts: Sequence[int], strides: Sequence[int]) -> Array:
    cut = [axis for axis, extent in enumerate(x.shape) if 1 < result.shape[axis] < extent]
    return view(
        result,
        _ready_to_shift(x, cut),
        lambda index: [
            i * n + int(k) for i, n, k in zip(index, map(int, strides), starts, strict=True)
        ],
    )


@rule("split")
def _split(step: Step, x: Array) -> list[Array]:
    axis, origin = step.params["axis"], (0,) * len(x.shape)
    starts = accumulate(step.params["sizes"], initial=0)
    corners: list[Any] = [replaced(origin, axis, start) for start in starts]
    pairs = zip(step.outputs, corners, strict=False)
    return [_sliced(result, x, corner, [1] * len(origin)) for result, corner in pairs]


@rule("unstack")
def _unstack(step: Step, x: Array) -> list[Array]:
    axis = step.params["axis"]

    def layer(place: int, result: Value) -> Array:
        return view(result, x, lambda index: (*index[:axis], place, *index[axis:]))

    return [layer(place, result) for place, result in enumerate(step.outputs)]


@rule("tile")
def _tile(step: Step, x: Array) -> Array:
    repeats, (x,) = step.params["reps"], cheap(x)
    return view(
        step.outputs[0],
        x,
        lambda index: [
            i % n if k > 1 else i for i, n, k in zip(index, x.shape, repeats, strict=True)
        ],
    )


@rule("stack")
def _stack(step: Step, *pieces: Array) -> Array:
    axis, shape = step.params["axis"], pieces[0].shape
    layer = Value((*shape[:axis], 1, *shape[axis:]), pieces[0].dtype)
    layers = [view(layer, one, lambda index: index[:axis] + index[axis + 1 :]) for one in pieces]
    return _concatenated(step.outputs[0], layers, axis)


@rule("concatenate")
def _concatenate(step: Step, *pieces: Array) -> Array:
    return _concatenated(step.outputs[0], pieces, step.params["dimension"])


def _concatenated(result: Value, pieces: Sequence[Array], axis: int) -> Array:
    pieces = [piece for piece in pieces if piece.shape[axis]]
    starts = list(accumulate((piece.shape[axis] for piece in pieces), initial=0))

    def shifted(start: int) -> Callable[[Index], Index]:
        return lambda index: replaced(index, axis, index[axis] + start)

    if axis in looped_axes(result.shape) and not is_small(result.shape):
        return _assembled(result, None, list(zip(pieces, map(shifted, starts), strict=False)))

    def element(index: Index) -> Element:
        position, found = index[axis], None
        for piece, start, stop in zip(pieces, starts, starts[1:], strict=False):
            if isinstance(position, int) and not start <= position < stop:
                continue
            own = piece.at(replaced(index, axis, clamped(position - start, stop - start - 1)))
            found = own if found is None else choose(position >= start, own, found)  # type: ignore[arg-type]
        return found

    return tabulate(result, element, pieces)


def _assembled(
    result: Value, base: Array | None, pieces: list[tuple[Array, Callable[[Index], Index]]]
) -> Array:
    """The array in which each piece's elements lie where its function says."""

    def nest(target: Stored, piece: Array, place: Callable[[Index], Index]) -> Nest:
        return Nest(piece.shape, piece.at, lambda index, one: target.put(place(index), one))

    def patch(target: Stored, _: Guard) -> None:
        write_loops(nest(target, *pair) for pair in pieces)

    whole = Patched(result, base, [patch])
    settle([whole])
    return whole


@rule("pad")
def _pad(step: Step, x: Array, filling: Array) -> Array:
    result, fill = step.outputs[0], filling.at(())
    config = [tuple(map(int, sides)) for sides in step.params["padding_config"]]
    if not x.size:
        return tabulate(result, lambda _: fill)
    padded = [axis for axis, sides in enumerate(config) if any(sides)]
    is_long = any(x.shape[axis] > 1 and axis in looped_axes(result.shape) for axis in padded)
    if is_long and min(map(min, config)) >= 0:

        def place(index: Index) -> Index:
            return tuple(
                i * (gap + 1) + low for i, (low, _, gap) in zip(index, config, strict=True)
            )

        return _assembled(result, tabulate(result, lambda _: fill), [(x, place)])
    x = _ready_to_shift(x, padded)

    def element(index: Index) -> Element:
        inside = number(True, BOOL)
        for axis in padded:
            low, _, gap = config[axis]
            position, last = index[axis] - low, (x.shape[axis] - 1) * (gap + 1)
            inside &= is_between(position, 0, last)
            position = clamped(position, last)
            if gap:
                inside &= is_between(position % (gap + 1), 0, 0)
            index = replaced(index, axis, position // (gap + 1))
        return choose(inside, x.at(index), fill)

    return tabulate(result, element, [x], work=2)
