"""From the stages of one problem to a `Kernel`, which JAX can call on a batch of any size."""

import gc
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend import source_info_util

from jaxbound._engines.kernel.analysis import fuse, prune, widen
from jaxbound._engines.kernel.emit import emit
from jaxbound._engines.kernel.entry import Axes, Stages, write_entry, write_poll
from jaxbound._engines.kernel.residents import Resident, sink_reads
from jaxbound._engines.kernel.routines import Routine, Step, Value
from jaxbound._engines.kernel.rules import (  # noqa: F401
    control,
    elementwise,
    indexing,
    reductions,
    shapes,
)
from jaxbound._engines.kernel.rules.table import RULES, count_scalars
from jaxbound._engines.kernel.runtime import digest_of, runtime
from jaxbound._engines.kernel.scalars import Graph, building
from jaxbound._engines.kernel.targets import Target

_DTYPES = {
    *(np.dtype(f"{kind}{size}") for kind in "iu" for size in (1, 2, 4, 8)),
    *map(np.dtype, ("bool", "float32", "float64", "complex64", "complex128")),
}
# Axes up to the first of these lengths are written out, if that makes no more scalars than this.
_UNROLLED, _MOST_UNROLLED = (8, 4, 2, 1), 16_000
# A long program may make this many for each step, since its loops would take as long to compile.
_UNROLLED_PER_STEP = 6.5
# A longer program would compile for too long, and could spill more than a thread's stack holds.
_MOST_STEPS = 30_000
# With a larger array, or more numbers in a state, problems side by side would overflow the cache.
_LARGEST_IN_LANES, _LARGEST_STATE_IN_LANES = 16_384, 4096
# Lanes wait for each other in every loop of unknown length, so with several they pay off less.
_LARGEST_DIVERGING_STATE = 1024
# A loop's vectors decide the order of its sums, so they are as long on every processor.
_LOOP_BYTES = 64
# Waking a thread takes as long as computing about this many scalars.
_WORTH_A_THREAD = 200_000


@dataclass(frozen=True, eq=False)
class Kernel:
    """Object code, and what a call must know of it.

    Attributes:
        scratch: The bytes that each thread needs.
        share: The fewest problems that are worth a thread.
        constants: Arrays that follow the operands.
        results: Those of one problem.
    """

    code: bytes
    digest: int
    scratch: int
    share: int
    constants: list[Any]
    results: list[Value]

    def __call__(
        self, shape: tuple[int, ...], operands: Sequence[Any], monitor: Any, threads: int | None
    ) -> list[Any]:
        """The results for a batch of `shape`, which must not be empty."""
        count, operands = math.prod(shape), [*operands, *self.constants]
        header = [self.digest, self.scratch, count, min(-(-count // self.share), threads or count)]
        header.append(-1 if monitor is None else len(operands))
        operands += [] if monitor is None else [monitor]
        header += extents_and_strides(shape)
        types = [jax.ShapeDtypeStruct(shape + one.shape, one.dtype) for one in self.results]
        runtime().load(self.digest, self.code)
        call: Any = jax.ffi.ffi_call(runtime().name, types)
        return call(*operands, code=self.code, header=np.array(header))


def extents_and_strides(shape: tuple[int, ...]) -> list[int]:
    """Those of each batch axis in turn, from which a kernel finds a problem's place."""
    return [n for axis, size in enumerate(shape) for n in (size, math.prod(shape[axis + 1 :]))]


def objection(routines: Iterable[Routine]) -> str | None:
    """What keeps these routines out of a kernel, and where it was written."""
    routines = list(routines)
    steps = [step for routine in routines for step in routine.all_steps()]
    for step in steps:
        if (reason := _objection_to(step)) is not None:
            lines = (source_info_util.summarize(one.source_info) for one in step.origin)
            place = next(filter(None, lines), None)
            return f"kernels have no {step.name} {reason}".strip() + (
                f", at {place}" if place else ""
            )
    ends = [value for routine in routines for value in routine.inputs + routine.outputs]
    if dtype := next((value.dtype for value in ends if value.dtype not in _DTYPES), None):
        return f"kernels have no {dtype}"
    return f"it has {len(steps):,} operations" if len(steps) > _MOST_STEPS else None


def _objection_to(step: Step) -> str | None:
    rule = RULES.get(step.name)
    if rule is None:
        return ""
    for value in step.inputs + step.outputs:
        if value.dtype not in _DTYPES:
            return f"on {value.dtype}"
    return rule.objection(step) if rule.objection else None


def compile_kernel(stages: Stages, axes: Sequence[Axes], target: Target | None = None) -> Kernel:
    """There must be no `objection` to the stages, which are used up."""
    target = target or Target.host()
    steps, values = contents(filter(None, stages))
    state = sum(value.size for value in stages.finish.inputs[len(axes) :])
    diverges = sum(step.name == "while" for step in steps) > 1
    largest = _LARGEST_DIVERGING_STATE if diverges else _LARGEST_STATE_IN_LANES
    suits_lanes = any(own != () for own in axes) and state <= largest
    graph = _blank_graph(steps, values, suits_lanes, target)
    constants, arrays = large_constants(values, graph)
    code, scratch = _generate(graph, partial(write_entry, stages, axes, constants), target)
    work = sum(value.size for value in values) * (10 if stages.step else 1)
    share = graph.lanes * -(-_WORTH_A_THREAD // max(work, 1))
    results = [Value(value.shape, value.dtype) for value in stages.finish.outputs]
    return Kernel(code, digest_of(code), scratch, share, arrays, results)


@cache
def compile_poll() -> Kernel:
    code, scratch = _generate(Graph(1, 1, 1), write_poll, Target.host())
    return Kernel(code, digest_of(code), scratch, 1, [], [Value((), np.dtype(bool))])


@contextmanager
def collector_paused() -> Iterator[None]:
    """So many new objects would set off a scan of all that the process holds, for nothing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def contents(routines: Iterable[Routine]) -> tuple[list[Step], list[Value]]:
    """Every step and every value, those of branches and loops included."""
    routines = list(routines)
    steps = [step for routine in routines for step in routine.all_steps()]
    values = {value: None for step in steps for value in step.inputs + step.outputs}
    values |= {value: None for routine in routines for value in routine.all_outputs()}
    return steps, list(values)


def large_constants(values: list[Value], graph: Graph) -> tuple[list[Value], list[Any]]:
    """Those that are passed to a kernel and not written into it, and their data."""
    constants = [one for one in values if one.data is not None and one.size > graph.unrolled**2]
    return constants, [np.asarray(value.data, value.dtype) for value in constants]


def longest_unrolled(steps: list[Step]) -> int:
    most = max(_MOST_UNROLLED, _UNROLLED_PER_STEP * len(steps))
    fitting = (length for length in _UNROLLED if count_scalars(steps, length) <= most)
    return next(fitting, _UNROLLED[-1])


def build(graph: Graph, write: Callable[[], None]) -> list[Resident]:
    """Fill the graph by `write()`, and make it ready to be emitted. Returns its residents."""
    token = building.set(graph)
    try:
        write()
    finally:
        building.reset(token)
    widen(graph)
    prune(graph)
    fuse(graph)
    return sink_reads(graph)


@collector_paused()
def _generate(graph: Graph, write: Callable[[], None], target: Target) -> tuple[bytes, int]:
    source, scratch = emit(graph, build(graph, write))
    return target.compile(source), scratch


def _blank_graph(
    steps: list[Step], values: list[Value], suits_lanes: bool, target: Target
) -> Graph:
    size = _usual_float_size(values)
    largest = max((value.size for value in values), default=0)
    unrolled = longest_unrolled(steps)
    if suits_lanes and largest <= _LARGEST_IN_LANES:
        return Graph(lanes=target.vector_bytes // size, loop_width=1, unrolled=unrolled)
    return Graph(lanes=1, loop_width=_LOOP_BYTES // size, unrolled=unrolled)


def _usual_float_size(values: list[Value]) -> int:
    """In bytes. A solve in float32 may well hold a few doubles, such as Python's numbers."""
    sizes = Counter[int]()
    for value in values:
        if value.dtype.kind in "fc":
            sizes[np.finfo(value.dtype).bits // 8] += value.size
    return max((4, 8), key=sizes.__getitem__)
