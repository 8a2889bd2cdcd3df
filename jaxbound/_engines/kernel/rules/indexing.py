"""Primitives that read or write at computed indices, which are always clamped into the array."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

from jax.lax import GatherScatterMode

from jaxbound._engines.kernel.arrays import (
    Array,
    Stored,
    indices,
    is_small,
    tabulate,
)
from jaxbound._engines.kernel.elements import (
    Element,
    Index,
    as_position,
    choose,
    clamped,
    is_between,
    number,
)
from jaxbound._engines.kernel.loops import Nest, write_loops
from jaxbound._engines.kernel.memory import Position
from jaxbound._engines.kernel.routines import Step
from jaxbound._engines.kernel.rules.elementwise import add, multiply
from jaxbound._engines.kernel.rules.shapes import view
from jaxbound._engines.kernel.rules.table import refuse_complex, rule
from jaxbound._engines.kernel.scalars import Scalar, constant, maximum, minimum
from jaxbound._engines.kernel.storing import Guard, Patched, cheap, detached

# Where an entry of the updates goes, and whether it does.
Destination = Callable[[Index], tuple[Index, Scalar]]


def _corner(starts: Sequence[Array], whole: Any, window: Any) -> list[Position]:
    return [
        clamped(as_position(start.at(())), extent - size)
        for start, extent, size in zip(starts, whole.shape, window.shape, strict=True)
    ]


def _moved(index: Index, corner: Sequence[Position]) -> Index:
    return tuple(start + position for start, position in zip(corner, index, strict=True))


@rule("dynamic_slice")
def _dynamic_slice(step: Step, x: Array, *starts: Array) -> Array:
    corner = _corner(starts, x, step.outputs[0])
    return view(step.outputs[0], cheap(x)[0], lambda index: _moved(index, corner))


@rule("dynamic_update_slice", patches=True)
def _dynamic_update_slice(step: Step, x: Array, updates: Array, *starts: Array) -> Array:
    corner, always = _corner(starts, x, updates), constant(True, bool)
    return _updated(x, detached(updates), lambda index: (_moved(index, corner), always))


def _window(
    numbers: Sequence[Sequence[int]], starts: Array, shape: Sequence[int], sizes: Sequence[int]
) -> Destination:
    """For an index of a gather's result or a scatter's updates, that of the operand.

    `numbers` are the dimension numbers, which both have in the same order. The flag that comes
    with the index says whether the window was inside the operand before it was clamped.
    """
    window_axes, collapsed, start_axes, batching, starts_batching = numbers
    spanned = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batching)]

    def locate(index: Index) -> tuple[Index, Scalar]:
        outer = tuple(position for axis, position in enumerate(index) if axis not in window_axes)
        found: list[Position] = [0] * len(shape)
        inside = constant(True, bool)
        for place, axis in enumerate(start_axes):
            start, last = as_position(starts.at((*outer, place))), shape[axis] - sizes[axis]
            found[axis], inside = clamped(start, last), inside & is_between(start, 0, last)
        for axis, own in zip(batching, starts_batching, strict=True):
            found[axis] = outer[own]
        for axis, own in zip(spanned, window_axes, strict=True):
            found[axis] += index[own]
        return tuple(found), inside

    return locate


def _refuse_empty(step: Step) -> str | None:
    return "of an empty array" if 0 in step.inputs[0].shape else None


@rule("gather", objection=_refuse_empty)
def _gather(step: Step, *inputs: Array) -> Array:
    params, (x, starts) = step.params, cheap(*inputs)
    locate = _window(params["dimension_numbers"], starts, x.shape, params["slice_sizes"])

    def element(index: Index) -> Element:
        source, inside = locate(index)
        if params["mode"] != GatherScatterMode.FILL_OR_DROP:
            return x.at(source)
        return choose(inside, x.at(source), number(params["fill_value"], x.dtype))

    return tabulate(step.outputs[0], element, [x, starts], work=4)


_SCATTERS: dict[str, Any] = {
    **{"scatter": None, "scatter-add": add, "scatter-sub": lambda old, new: old - new},
    **{"scatter-mul": multiply, "scatter-min": minimum, "scatter-max": maximum},
}


def _refuse_scatter(step: Step) -> str | None:
    if step.name == "scatter" and step.params["update_jaxpr"] is not None:
        return "with a function to apply"
    is_ordered = step.name in ("scatter-min", "scatter-max")
    return _refuse_empty(step) or (refuse_complex(step) if is_ordered else None)


@rule(*_SCATTERS, objection=_refuse_scatter, patches=True)
def _scatter(step: Step, x: Array, starts: Array, updates: Array) -> Array:
    numbers = step.params["dimension_numbers"]
    window = (updates.shape[axis] for axis in numbers.update_window_dims)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in single else next(window) for axis in range(len(x.shape))]
    locate = _window(numbers, detached(starts), x.shape, sizes)

    def destination(index: Index) -> tuple[Index, Scalar]:
        target, inside = locate(index)
        clips = step.params["mode"] == GatherScatterMode.CLIP
        return target, constant(True, bool) if clips else inside

    return _updated(x, detached(updates), destination, _SCATTERS[step.name], in_order=True)


def _updated(
    x: Array,
    updates: Array,
    destination: Destination,
    combine: Callable[[Element, Element], Element] | None = None,
    in_order: bool = False,
) -> Array:
    """`x` with the updates written into it, `in_order` if two may have one destination."""

    def changed(applies: Scalar, old: Element, update: Element) -> Element:
        return choose(applies, combine(old, update) if combine else update, old)

    def patch(target: Stored, guard: Guard) -> None:
        def deliver(index: Index, update: Element) -> None:
            place, applies = destination(index)
            old = target.refreshed().at(place)
            target.put(place, guard(changed(applies, old, update), old))

        write_loops(
            [Nest(updates.shape, updates.at, deliver, vector_axis=None if in_order else -1)]
        )

    if isinstance(x, Patched) or not (is_small(x.shape) and is_small(updates.shape)):
        return Patched(x, x, [patch])
    elements = {index: x.at(index) for index in indices(x.shape)}
    for index in indices(updates.shape):
        place, applies = destination(index)
        pairs = zip(place, x.shape, strict=True)
        for option in product(*([i] if isinstance(i, int) else range(n) for i, n in pairs)):
            is_hit = applies
            for position, k in zip(place, option, strict=True):
                is_hit &= is_between(position, k, k)
            elements[option] = changed(is_hit, elements[option], updates.at(index))
    return tabulate(x, elements.__getitem__)
