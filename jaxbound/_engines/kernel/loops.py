"""Loops over arrays. Those that are written together, and have the same extents, are fused."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

from jaxbound._engines.kernel.blocks import counting
from jaxbound._engines.kernel.elements import Element, Index, Shape, by_part, choose, joined, parts
from jaxbound._engines.kernel.memory import Position, Variable, consecutive
from jaxbound._engines.kernel.scalars import BOOL, Scalar, building, constant, expression, minimum

# A long sum is taken in parts of this many trips, or its rounding error would grow with its length.
_TRIPS_IN_PART = 128
# A large product keeps this many rows and columns of sums going, so that loads serve several.
_TILE, _TILED_TERMS = 4, 2048
# A small nest's loop of up to this many entries takes half vectors, which halves its code.
_SHORT = 512
# In lanes, a matrix's rows of up to this many entries are written out, to save a loop's overhead.
_ROW = 24


class Fold(NamedTuple):
    """One that `is_idempotent` may take an entry twice."""

    combine: Callable[[Element, Element], Element]
    identity: Element
    is_idempotent: bool


class Sweep(NamedTuple):
    """A loop along one axis. A trip takes `step` entries, one by one or as a vector.

    Attributes:
        from_diagonal: Whether it starts where the loop around it is.
    """

    extent: int
    step: int = 1
    is_vector: bool = False
    from_diagonal: bool = False


class _Trip(NamedTuple):
    """Where a trip is, and which entries of a vector no earlier trip has taken."""

    positions: list[Position]
    is_new: Scalar


@dataclass(eq=False)
class Nest:
    """For each index of `shape`, `deliver` the `fold` of `term(index + rest)` over `folded`.

    Attributes:
        vector_axis: The axis along which memory is read in order, or `None` to take no vectors.
            Entries that are taken as vectors may be delivered twice.
        is_symmetric: Whether the result is a symmetric matrix, of which half need be computed.
    """

    shape: Shape
    term: Callable[[Index], Element]
    deliver: Callable[[Index, Element], None]
    folded: Shape = ()
    fold: Fold | None = None
    vector_axis: int | None = -1
    is_symmetric: bool = False
    sweeps: dict[int, Sweep] = field(init=False)

    def __post_init__(self) -> None:
        space = self.shape + self.folded
        looped, graph = looped_axes(space), building.get()
        if graph.lanes > 1 and len(looped) == 2 and math.prod(space) <= space[looped[0]] * _ROW:
            del looped[1]
        self.sweeps = {axis: Sweep(space[axis]) for axis in looped}
        terms = math.prod(space[axis] for axis in looped)
        if self.folded and terms >= _TILED_TERMS:
            unrolled = math.prod(space) // terms
            for axis in [axis for axis in looped if axis < len(self.shape)][-2:]:
                if unrolled <= _TILE <= space[axis]:
                    self.sweeps[axis], unrolled = Sweep(space[axis], _TILE), unrolled * _TILE
        if looped and self.vector_axis is not None and graph.loop_width > 1:
            wanted = self.vector_axis % len(space)
            axis = wanted if wanted in looped else looped[-1]
            is_short = space[axis] <= _SHORT and terms < _TILED_TERMS
            width = graph.loop_width // (2 if is_short else 1)
            # If the only tile lies along the vectors, it is one of vectors.
            if [tiled for tiled, sweep in self.sweeps.items() if sweep.step > 1] == [axis]:
                width *= _TILE
            width = min(width, 1 << (space[axis].bit_length() - 1))
            self.sweeps[axis] = Sweep(space[axis], width, is_vector=width > 1)
        rows, columns = self.sweeps.get(0), self.sweeps.get(1)
        self.is_symmetric &= rows == columns
        if self.is_symmetric and columns is not None:
            self.sweeps[1] = columns._replace(from_diagonal=True)

    @property
    def kept_depth(self) -> int:
        """How many of its loops run over `shape`."""
        return sum(axis < len(self.shape) for axis in self.sweeps)

    def positions(self, trips: Sequence[_Trip]) -> list[Sequence[Position]]:
        """For each axis, the positions that are taken inside these loops."""
        looped = {axis: trip.positions for axis, trip in zip(self.sweeps, trips, strict=False)}
        space = self.shape + self.folded
        return [looped.get(axis, range(extent)) for axis, extent in enumerate(space)]


def looped_axes(space: Shape) -> list[int]:
    """The long axes, and as many more as leave a small body."""
    longest = building.get().unrolled
    looped = [axis for axis, extent in enumerate(space) if extent > longest]
    rest = sorted(set(range(len(space))) - set(looped), key=lambda axis: (space[axis], axis))
    while math.prod(space[axis] for axis in rest) > longest**2:
        looped.append(rest.pop())
    return sorted(looped)


def write_loops(nests: Iterable[Nest]) -> None:
    """No nest may read what another delivers."""
    _write([nest for nest in nests if 0 not in nest.shape], ())


def _write(nests: list[Nest], trips: tuple[_Trip, ...]) -> dict[Nest, list[Element]]:
    """The body of the loops that are at `trips`. Returns the partial folds that it makes."""
    found: dict[Nest, list[Element]] = {}
    deeper: dict[Sweep, list[Nest]] = defaultdict(list)
    for nest in nests:
        sweeps = list(nest.sweeps.values())
        if len(sweeps) > len(trips):
            deeper[sweeps[len(trips)]].append(nest)
        else:
            found[nest] = _innermost(nest, trips)
    for sweep, group in deeper.items():
        found |= _sweep(sweep, group, trips)
    for nest in nests:
        if nest.kept_depth == len(trips):
            kept = product(*nest.positions(trips)[: len(nest.shape)])
            for index, element in zip(kept, found.pop(nest), strict=True):
                nest.deliver(index, element)
                if nest.is_symmetric and nest.kept_depth:
                    nest.deliver(index[::-1], element)
    return found


def _innermost(nest: Nest, trips: tuple[_Trip, ...]) -> list[Element]:
    positions = nest.positions(trips)
    kept, folded = product(*positions[: len(nest.shape)]), positions[len(nest.shape) :]
    if nest.fold is None:
        return [nest.term(index) for index in kept]
    terms = [[nest.term(index + rest) for rest in product(*folded)] for index in kept]
    return [reduce(nest.fold.combine, row or [nest.fold.identity]) for row in terms]


def _sweep(sweep: Sweep, nests: list[Nest], outer: tuple[_Trip, ...]) -> dict[Nest, list[Element]]:
    extent, step = sweep.extent, sweep.step
    width = step if sweep.is_vector else 1

    def trips(start: Position, stop: Position) -> dict[Nest, list[Element]]:
        with counting(start, stop, step, over_array=True) as count:
            # The last trip starts early, so that it needs no mask to stay within the arrays.
            first = minimum(count, extent - step) if extent % step else count
            trip = _Trip([first + k for k in range(step)], constant(True, bool))
            if sweep.is_vector:
                vector = consecutive(first, step)
                trip = _Trip([vector], vector >= count if extent % step else trip.is_new)
            totals = _accumulate(_write(nests, (*outer, trip)), trip.is_new, width)
        return totals()

    part = _TRIPS_IN_PART * step
    if extent <= 2 * part or all(nest.kept_depth > len(outer) for nest in nests):
        found = trips(outer[-1].positions[0] if sweep.from_diagonal else 0, extent)
    else:
        with counting(0, extent, part, over_array=True) as start:
            in_part = trips(start, minimum(start + part, extent))
            totals = _accumulate(in_part, constant(True, bool), width)
        found = totals()
    return {nest: [_fold_vector(nest, one, width) for one in row] for nest, row in found.items()}


def _accumulate(
    terms: dict[Nest, list[Element]], is_new: Scalar, width: int
) -> Callable[[], dict[Nest, list[Element]]]:
    """Fold the terms over the trips of the present loop. Call the result after that loop."""
    outside = building.get().blocks[-2]
    totals: dict[Any, list[Variable]] = {}

    def key(nest: Nest, term: Element) -> Any:
        # Equal terms share a total, which halves a symmetric product.
        return nest.fold, parts(term)

    for nest, row in terms.items():
        assert nest.fold is not None
        combine, identity, is_idempotent = nest.fold
        for term in row:
            if key(nest, term) in totals:
                continue
            variables = [Variable(part.dtype, max(width, part.width)) for part in parts(term)]
            totals[key(nest, term)] = variables
            before = joined([variable.read() for variable in variables])
            after = combine(before, term)
            after = after if is_idempotent else choose(is_new, after, before)
            for variable, start, part in zip(variables, parts(identity), parts(after), strict=True):
                variable.write(start, outside)
                variable.write(part)

    def read() -> dict[Nest, list[Element]]:
        values = {name: joined([one.read() for one in total]) for name, total in totals.items()}
        return {nest: [values[key(nest, term)] for term in row] for nest, row in terms.items()}

    return read


def _fold_vector(nest: Nest, total: Element, width: int) -> Element:
    assert nest.fold is not None
    if width > 1 and nest.fold.is_idempotent and parts(total)[0].dtype == BOOL:
        (flags,), (is_all,) = parts(total), parts(nest.fold.identity)
        # LLVM is slow to compile the halving of flags.
        return ~_any(~flags) if is_all.detail else _any(flags)
    while width > 1:
        width //= 2
        total = nest.fold.combine(*(by_part(partial(_half, k, width), total) for k in (0, 1)))
    return total


def _any(flags: Scalar) -> Scalar:
    found = expression("any", BOOL, (flags,))
    found.width = 1
    return found


def _half(which: int, width: int, vector: Scalar) -> Scalar:
    half = expression("half", vector.dtype, (vector,), which)
    half.width = width
    return half
