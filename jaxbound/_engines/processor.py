"""The kind of processor that a kernel is wanted for, and what that rules out."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxbound._engines.batch import Batch
from jaxbound._engines.kernel.compiler import Kernel, compile_kernel, objection
from jaxbound._engines.kernel.cuda.compiler import CudaKernel, compile_for_gpu, objection_on_gpu
from jaxbound._engines.kernel.cuda.driver import Gpu
from jaxbound._engines.kernel.entry import Axes, Stages
from jaxbound._engines.kernel.routines import Routine

AnyKernel = Kernel | CudaKernel
# A thread for each of fewer problems leaves most of a GPU idle.
_FEWEST_TO_FILL = 1024


class Processor(NamedTuple):
    """A CPU, unless there is a `gpu`. That `is_idle` if the problems are too few to fill it."""

    gpu: Gpu | None
    is_idle: bool

    @staticmethod
    def of(batch: Batch) -> "Processor":
        gpu = batch.settings.gpu
        return Processor(gpu, gpu is not None and math.prod(batch.shape) < _FEWEST_TO_FILL)

    def objection(self, routines: Iterable[Routine]) -> str | None:
        routines = list(routines)
        reason = objection(routines)
        return reason if reason or self.gpu is None else objection_on_gpu(routines, self.is_idle)

    def compile(self, stages: Stages, axes: Sequence[Axes]) -> AnyKernel:
        if self.gpu is None:
            return compile_kernel(stages, axes)
        return compile_for_gpu(stages, axes, self.gpu)
