"""A GPU kernel's entry point, as one thread sees it.

The batch axes of every array come last in memory, so that threads with neighbouring problems read
and write neighbouring numbers.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxbound._engines.kernel.arrays import Array, Stored, compact, tabulate
from jaxbound._engines.kernel.blocks import branch, go_on_while, loop
from jaxbound._engines.kernel.carries import State
from jaxbound._engines.kernel.elements import Index, load, offset_of, part_types, store
from jaxbound._engines.kernel.entry import Axes, Stages
from jaxbound._engines.kernel.interpreter import interpret
from jaxbound._engines.kernel.loops import Nest, write_loops
from jaxbound._engines.kernel.memory import Address, Variable, outside
from jaxbound._engines.kernel.residents import Resident
from jaxbound._engines.kernel.routines import Value
from jaxbound._engines.kernel.scalars import BOOL, INDEX, POINTER, Scalar, constant, effect, select

WARP = 32
COUNT = np.dtype(np.uint32)
# A warp spends as long on refilling one thread as many, so it waits until this many have ended.
_REFILLED_TOGETHER = 16


class _Job:
    """The kernel's parameters from the `first` on: the operands, the batch and the results.

    The batch is the next problem, the number of problems, and each axis's extent and stride.
    """

    def __init__(
        self, first: int, inputs: list[Value], axes: Sequence[Axes], outputs: list[Value]
    ) -> None:
        self._inputs = [
            (_parameter(place, like.dtype), like, own)
            for place, (like, own) in enumerate(zip(inputs, axes, strict=True), first)
        ]
        self._batch = _parameter(first + len(inputs), COUNT)
        self._outputs = [
            _parameter(place, like.dtype)
            for place, like in enumerate(outputs, first + len(inputs) + 1)
        ]
        self.count = self._batch.load(1)

    def claim(self, wanted: Scalar) -> Scalar:
        """A problem for each thread of the warp that `wanted` one. They are consecutive."""
        claimants, first = _ballot(wanted), Variable(COUNT)
        with branch(effect("lane", COUNT).eq(0)):
            first.write(effect("atomic_add", COUNT, self._batch.pointer, _population(claimants)))
        earlier = claimants & ((constant(1, COUNT) << effect("lane", COUNT)) - 1)
        return effect("from_first_lane", COUNT, first.read()) + _population(earlier)

    def operands(self, problem: Scalar) -> list[Array]:
        return [self._operand(*one, problem) for one in self._inputs]

    def deliver(self, problem: Scalar, results: list[Array]) -> None:
        def handing_in(result: Array, whole: Address) -> Nest:
            def put(index: Index, element: Any) -> None:
                store(whole, _place(index, result, problem, self.count), element)

            return Nest(result.shape, result.at, put)

        write_loops(map(handing_in, results, self._outputs))

    def _operand(self, whole: Address, like: Value, axes: Axes, problem: Scalar) -> Array:
        if axes == ():
            return compact(Stored(like.shape, like.dtype, whole))
        row, rows = self._row(problem, axes)
        return tabulate(like, lambda index: load(whole, _place(index, like, row, rows), like.dtype))

    def _row(self, problem: Scalar, axes: Axes) -> tuple[Scalar, Scalar]:
        """Which row of an operand a problem reads, and how many it has."""
        if axes is None:
            return problem, self.count
        row, rows = constant(0, COUNT), constant(1, COUNT)
        for axis in axes:
            extent, stride = self._batch.load(2 * axis + 2), self._batch.load(2 * axis + 3)
            row, rows = row * extent + problem // stride % extent, rows * extent
        return row, rows


def _parameter(place: int, dtype: np.dtype[Any]) -> Address:
    return outside(effect("parameter", POINTER, detail=place), part_types(dtype)[0])


def _place(index: Index, like: Any, row: Scalar, rows: Scalar) -> Scalar:
    return offset_of(index, like.shape) * rows.astype(INDEX) + row.astype(INDEX)


def _ballot(flag: Scalar) -> Scalar:
    """A bit for each thread of the warp. They must all come here."""
    return effect("ballot", COUNT, flag)


def _population(bits: Scalar) -> Scalar:
    return effect("population", COUNT, bits)


def write_entry(stages: Stages, axes: Sequence[Axes], constants: Sequence[Value]) -> None:
    """The `constants` are arrays in the stages, which are the kernel's first parameters."""
    for place, value in enumerate(constants):
        value.data = Stored(value.shape, value.dtype, _parameter(place, value.dtype))
    job = _Job(len(constants), stages.finish.inputs[: len(axes)], axes, stages.finish.outputs)
    if stages.step is None:
        _write_map(job, stages)
    else:
        _write_pool(job, stages, State(stages.finish.inputs[len(axes) :]))


def _write_map(job: _Job, stages: Stages) -> None:
    """Every problem takes as long, so they are dealt out in advance."""
    upcoming = Variable(COUNT)
    upcoming.write(effect("thread", COUNT))
    with loop():
        problem = upcoming.read()
        go_on_while(problem < job.count)
        job.deliver(problem, interpret(stages.finish, job.operands(problem)))
        upcoming.write(problem + effect("threads", COUNT))


def _write_pool(job: _Job, stages: Stages, carry: State) -> None:
    """A warp's threads keep in step, and those whose problems have ended take new ones."""
    assert stages.begin
    assert stages.step
    always, held, is_running = constant(True, BOOL), Variable(COUNT), Variable(BOOL)
    is_running.write(~always)
    with loop():
        is_free = ~is_running.read()
        held.write(select(is_free, job.claim(is_free), held.read()))
        problem = held.read()
        is_busy = problem < job.count
        busy = _population(_ballot(is_busy))
        go_on_while(busy > 0)
        with branch(is_free & is_busy):
            state = interpret(stages.begin, job.operands(problem))
            is_running.write(state[0].at(()))
            carry.write(always, state, carry.read())
        # A warp that is not full has found no problem left to take.
        fewest = select(busy.eq(WARP), constant(WARP - _REFILLED_TOGETHER, COUNT), 0)
        with loop():
            go_on_while(_population(_ballot(is_running.read())) > fewest)
            with branch(is_running.read()):
                state = carry.read(Resident.lend)
                after = interpret(stages.step, [*job.operands(problem), *state], patched=True)
                is_running.write(after[0].at(()))
                carry.write(always, after, state)
        with branch(is_busy & ~is_running.read()):
            job.deliver(problem, interpret(stages.finish, [*job.operands(problem), *carry.read()]))
