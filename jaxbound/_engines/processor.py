"""Kernels for either kind of processor: a CPU, unless there is a `gpu`."""

from collections.abc import Iterable, Sequence

from jaxbound._engines.kernel.compiler import Kernel, compile_kernel, objection
from jaxbound._engines.kernel.cuda.compiler import CudaKernel, compile_for_gpu, objection_on_gpu
from jaxbound._engines.kernel.cuda.driver import Gpu
from jaxbound._engines.kernel.entry import Axes, Stages
from jaxbound._engines.kernel.routines import Routine

AnyKernel = Kernel | CudaKernel


def objection_on(gpu: Gpu | None, routines: Iterable[Routine]) -> str | None:
    routines = list(routines)
    reason = objection(routines)
    return reason if reason or gpu is None else objection_on_gpu(routines)


def compile_for(gpu: Gpu | None, stages: Stages, axes: Sequence[Axes]) -> AnyKernel:
    return compile_kernel(stages, axes) if gpu is None else compile_for_gpu(stages, axes, gpu)


def objection_to_batch(kernel: AnyKernel, shape: tuple[int, ...]) -> str | None:
    """It is asked of the finished kernel, so that no size of batch compiles another."""
    return kernel.objection_to(shape) if isinstance(kernel, CudaKernel) else None
