"""From the stages of one problem to PTX, which JAX can launch on a batch of any size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxbound._engines.kernel.compiler import (
    build,
    collector_paused,
    contents,
    extents_and_strides,
    large_constants,
    longest_unrolled,
)
from jaxbound._engines.kernel.cuda import driver
from jaxbound._engines.kernel.cuda.arithmetic import IN_FLOAT32
from jaxbound._engines.kernel.cuda.driver import Gpu
from jaxbound._engines.kernel.cuda.emit import BLOCK, Module, emit
from jaxbound._engines.kernel.cuda.entry import COUNT, write_entry
from jaxbound._engines.kernel.entry import Axes, Stages
from jaxbound._engines.kernel.routines import Routine, Value
from jaxbound._engines.kernel.runtime import digest_of, runtime
from jaxbound._engines.kernel.scalars import Graph
from jaxbound._engines.kernel.targets import Target

# The driver compiles PTX for any later GPU. These need PTX 6.3, 7.0 and 7.8, which CUDA 12 reads.
CAPABILITIES = 75, 80, 90
_MOST_SCRATCH = 2**30
# The largest array for one thread. XLA spreads a larger one over the GPU, which pays sooner if
# that would otherwise be idle.
_LARGEST, _LARGEST_WHEN_IDLE = 2**17, 2**13
# A thread for each of fewer problems leaves most of a GPU idle.
_FEWEST_TO_FILL = 1024
# A kernel has 4 kB for the addresses of its arrays, of which three are its own.
_MOST_ARRAYS = 509


@dataclass(frozen=True, eq=False)
class CudaKernel:
    """PTX, and what a call must know of it.

    Attributes:
        scratch: The bytes that each thread needs from XLA.
        threads: The most that are worth starting.
        largest: The size of a thread's largest array.
        constants: Arrays that lead the operands.
        ranks: Those of one problem's operands.
        results: Those of one problem.
    """

    code: bytes
    digest: int
    scratch: int
    threads: int
    largest: int
    constants: list[Any]
    ranks: list[int]
    results: list[Value]

    def objection_to(self, shape: tuple[int, ...]) -> str | None:
        """Why XLA should have a batch of this shape."""
        if self.largest <= _LARGEST_WHEN_IDLE or math.prod(shape) >= _FEWEST_TO_FILL:
            return None
        return f"it has too few problems for a GPU's thread to take {self.largest:,} numbers"

    def __call__(
        self, shape: tuple[int, ...], operands: Sequence[Any], monitor: Any, threads: int | None
    ) -> list[Any]:
        """The results for a batch of `shape`, which must not be empty. The host has no part."""
        count = math.prod(shape)
        batch = np.array([0, count, *extents_and_strides(shape)], COUNT)
        blocks = -(-min(count, self.threads) // BLOCK)
        types = [jax.ShapeDtypeStruct(shape + one.shape, one.dtype) for one in self.results]
        scratch = jax.ShapeDtypeStruct((blocks * BLOCK * self.scratch,), np.uint8)
        handler = runtime(driver.platform)
        handler.load(self.digest, self.code)
        call: Any = jax.ffi.ffi_call(
            handler.name,
            [*types, scratch, jax.ShapeDtypeStruct(batch.shape, batch.dtype)],
            input_layouts=[
                *[None] * len(self.constants),
                *map(_batch_last, map(np.shape, operands), self.ranks),
                None,
            ],
            output_layouts=[
                *(_batch_last(shape + one.shape, len(one.shape)) for one in self.results),
                None,
                None,
            ],
            # The kernel counts in it, so XLA must hand over a copy.
            input_output_aliases={len(self.constants) + len(operands): len(types) + 1},
        )
        header = np.array([self.digest, blocks, BLOCK])
        return call(*self.constants, *operands, batch, code=self.code, header=header)[:-2]


def _batch_last(shape: tuple[int, ...], own_rank: int) -> list[int]:
    """The order in memory of an array's axes, of which the last `own_rank` are one problem's."""
    rank = len(shape)
    first = rank - own_rank if math.prod(shape[rank - own_rank :]) > 1 else 0
    return [*range(first, rank), *range(first)]


def objection_on_gpu(routines: list[Routine]) -> str | None:
    """What keeps routines that a CPU's kernel could hold out of a GPU's."""
    _, values = contents(routines)
    if (largest := _largest_of(values)) > _LARGEST:
        return f"an array of {largest:,} numbers is too large for one thread of a GPU"
    arrays = max(len(routine.inputs + routine.outputs) for routine in routines)
    arrays += sum(value.data is not None and value.size > 1 for value in values)
    return f"it has {arrays} arrays to pass to a GPU" if arrays > _MOST_ARRAYS else None


def _largest_of(values: list[Value]) -> int:
    return max((value.size for value in values), default=0)


@collector_paused()
def compile_for_gpu(stages: Stages, axes: Sequence[Axes], gpu: Gpu) -> CudaKernel:
    """There must be no `objection` to the stages, which are used up."""
    largest = _largest_of(contents(filter(None, stages))[1])
    module, constants = _module_of(stages, axes)
    capability = max(one for one in CAPABILITIES if one <= gpu.capability)
    code = Target("nvptx64-nvidia-cuda", f"sm_{capability}").compile(module.source)
    threads = gpu.multiprocessors * driver.THREADS_PER_MULTIPROCESSOR
    threads = max(min(threads, _MOST_SCRATCH // max(module.scratch, 1)), 1)
    ranks = [len(value.shape) for value in stages.finish.inputs[: len(axes)]]
    results = [Value(value.shape, value.dtype) for value in stages.finish.outputs]
    return CudaKernel(
        code, digest_of(code), module.scratch, threads, largest, constants, ranks, results
    )


def _module_of(stages: Stages, axes: Sequence[Axes]) -> tuple[Module, list[Any]]:
    """The kernel in LLVM's text, and the constants to call it with."""
    steps, values = contents(filter(None, stages))
    graph = Graph(lanes=1, loop_width=1, unrolled=longest_unrolled(steps), in_float32=IN_FLOAT32)
    constants, arrays = large_constants(values, graph)
    residents = build(graph, partial(write_entry, stages, axes, constants))
    parameters = len(constants) + len(axes) + 1 + len(stages.finish.outputs)
    return emit(graph, residents, parameters), arrays
