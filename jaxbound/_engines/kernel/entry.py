"""A kernel's entry point: a pool of lanes, each refilled from the batch when its problem ends."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxbound._engines.kernel.arrays import Array, Stored, compact
from jaxbound._engines.kernel.blocks import branch, counting, go_on_while, in_any_lane, loop
from jaxbound._engines.kernel.carries import State
from jaxbound._engines.kernel.elements import Index, part_types
from jaxbound._engines.kernel.interpreter import interpret
from jaxbound._engines.kernel.loops import Nest, write_loops
from jaxbound._engines.kernel.memory import (
    Address,
    Interleaving,
    Position,
    Variable,
    as_scalar,
    outside,
)
from jaxbound._engines.kernel.residents import Resident
from jaxbound._engines.kernel.routines import Routine, Value
from jaxbound._engines.kernel.scalars import (
    BOOL,
    INDEX,
    POINTER,
    Scalar,
    building,
    constant,
    effect,
    select,
)
from jaxbound._engines.kernel.storing import copying

# The batch axes that an operand has, or `None` if it has them all.
Axes = tuple[int, ...] | None


class Stages(NamedTuple):
    """The work on one problem. A state is a list of arrays, and the first says if it goes on.

    Attributes:
        finish: From the operands and the state, if there is one, to the results.
        begin: From the operands to the state.
        step: From the operands and the state to the next state.
    """

    finish: Routine
    begin: Routine | None = None
    step: Routine | None = None


class _Job:
    """The `Job` of `threads.ll`, which all threads of a call share."""

    def __init__(self) -> None:
        self._job = effect("job", POINTER)
        pointers = outside(self._job, POINTER)
        self.count = outside(self._job, INDEX).load(1)
        self._monitor, self._batch = (outside(pointers.load(k), INDEX) for k in (2, 5))
        self._operands, self._results = (outside(pointers.load(k), POINTER) for k in (3, 4))

    def operand(self, place: int, like: Value) -> Stored:
        return self._buffer(self._operands.load(place), like)

    def result(self, place: int, like: Value) -> Stored:
        return self._buffer(self._results.load(place), like)

    def claim(self, count: int) -> Scalar:
        """The first of so many problems that no other thread will take."""
        return effect("atomic_add", INDEX, self._job, constant(count, INDEX))

    def report(self, count: Position) -> None:
        effect("atomic_add", INDEX, self._monitor.pointer, as_scalar(count))

    def is_wanted(self) -> Scalar:
        return effect("atomic_load", INDEX, self._monitor.advanced(1).pointer).eq(0)

    def row(self, problem: Scalar, axes: Axes) -> Any:
        """Which row of an operand a problem reads."""
        if axes is None:
            return problem
        row: Any = 0
        for axis in axes:
            extent, stride = self._batch.load(2 * axis), self._batch.load(2 * axis + 1)
            row = row * extent + problem // stride % extent
        return row

    @staticmethod
    def _buffer(buffer: Scalar, like: Value) -> Stored:
        data = outside(buffer, POINTER).load(3)
        return Stored(like.shape, like.dtype, outside(data, part_types(like.dtype)[0]))


class _Lanes:
    """The problem in each lane, and the lanes' own copies of its operands and results."""

    def __init__(self, job: _Job, inputs: list[Value], axes: Sequence[Axes], outputs: list[Value]):
        self._job, self._width = job, building.get().lanes
        self._operands = [job.operand(place, like) for place, like in enumerate(inputs)]
        self._inward = {
            place: (self._for_each_lane(inputs[place]), own)
            for place, own in enumerate(axes)
            if own != ()
        }
        self._outward = [
            (self._for_each_lane(like), job.result(place, like))
            for place, like in enumerate(outputs)
        ]
        self._problems = self._for_each_lane(Value((), INDEX)).address
        self._has_ended = self._for_each_lane(Value((), BOOL)).address
        self._problems.store(0, constant(-1, INDEX))
        self._has_ended.store(0, constant(True, BOOL))
        self._next, self._unclaimed = Variable(INDEX), Variable(INDEX)
        self._next.write(constant(0, INDEX))
        self._unclaimed.write(constant(0, INDEX))

    def _for_each_lane(self, like: Value) -> Stored:
        return Stored.blank(like, Interleaving(self._width))

    def refill(self, reports: bool) -> tuple[Scalar, Scalar]:
        """Hand in what has ended, and take new problems. Returns which lanes are busy, and new."""
        with counting(0, self._width) as lane, branch(self._has_ended.refreshed().load(0, lane)):
            old = self._problems.refreshed().load(0, lane)
            with branch(old >= 0):
                write_loops(_handing_in(own, whole, old, lane) for own, whole in self._outward)
            new = self._take_problem(reports)
            self._problems.store(0, new, lane)
            with branch(new >= 0):
                write_loops(
                    _taking(own, self._operands[place], self._job.row(new, axes), lane)
                    for place, (own, axes) in self._inward.items()
                )
        is_busy = self._problems.refreshed().load(0) >= 0
        return is_busy, is_busy & self._has_ended.refreshed().load(0)

    def _take_problem(self, reports: bool) -> Scalar:
        """Its number, or −1 if none is left."""
        with branch(self._next.read().eq(self._unclaimed.read())):
            first = self._job.claim(self._width)
            self._next.write(first)
            self._unclaimed.write(first + self._width)
            if reports:
                self._job.report(self._width)
        problem = self._next.read()
        self._next.write(problem + 1)
        return select(problem < self._job.count, problem, -1)

    def operands(self) -> list[Array]:
        own = {place: copy.refreshed() for place, (copy, _) in self._inward.items()}
        return [compact(own.get(place, whole)) for place, whole in enumerate(self._operands)]

    def deliver(self, results: list[Array], has_ended: Scalar) -> None:
        pairs = zip(results, self._outward, strict=True)
        write_loops(copying(result, own) for result, (own, _) in pairs)
        self._has_ended.store(0, has_ended)


def _scalars_in(array: Stored) -> int:
    return math.prod(array.shape) * len(part_types(array.dtype))


def _taking(own: Stored, whole: Stored, row: Scalar, lane: Scalar) -> Nest:
    source = whole.address.advanced(row * _scalars_in(own))

    def deliver(index: Index, scalar: Scalar) -> None:
        own.address.store(index[0], scalar, _if_interleaved(own.address, lane))

    return Nest((_scalars_in(own),), lambda index: source.load(index[0]), deliver)


def _handing_in(own: Stored, whole: Stored, row: Scalar, lane: Scalar) -> Nest:
    source, target = own.address.refreshed(), whole.address.advanced(row * _scalars_in(own))
    return Nest(
        (_scalars_in(own),),
        lambda index: source.load(index[0], _if_interleaved(source, lane)),
        lambda index, scalar: target.store(index[0], scalar),
    )


def _if_interleaved(address: Address, lane: Scalar) -> Scalar | None:
    return lane if address.interleaving.width > 1 else None


def write_entry(stages: Stages, axes: Sequence[Axes], constants: Sequence[Value]) -> None:
    """The `constants` are arrays in the stages, which follow the operands into the kernel."""
    job = _Job()
    for place, value in enumerate(constants, len(axes)):
        value.data = compact(job.operand(place, value))
    lanes = _Lanes(job, stages.finish.inputs[: len(axes)], axes, stages.finish.outputs)
    carry = State(stages.finish.inputs[len(axes) :])
    with loop():
        is_busy, is_new = lanes.refill(reports=stages.step is not None)
        go_on_while(is_busy & job.is_wanted())
        operands, has_ended = lanes.operands(), is_busy
        if stages.begin and stages.step:
            with branch(is_new):
                carry.write(is_new, interpret(stages.begin, operands), carry.read())
            # No state needs a mask in this loop, since it stops as soon as any problem ends.
            with loop():
                state = carry.read(Resident.lend)
                go_on_while(~in_any_lane(is_busy & ~state[0].at(())) & job.is_wanted())
                after = interpret(stages.step, [*operands, *state], patched=True)
                carry.write(constant(True, BOOL), after, state)
            has_ended &= ~carry.read()[0].at(())
        lanes.deliver(interpret(stages.finish, [*operands, *carry.read()]), has_ended)


def write_poll() -> None:
    """An entry point that only reports so many problems, and says whether more are wanted."""
    job = _Job()
    job.claim(1)
    job.report(job.operand(0, Value((), np.dtype(np.int32))).at(()).astype(INDEX))
    job.result(0, Value((), BOOL)).put((), job.is_wanted())
