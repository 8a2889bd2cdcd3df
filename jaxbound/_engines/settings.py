"""What the context of a call says about how to run it."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxbound._core.warning import warn
from jaxbound._engines.kernel.cuda import driver
from jaxbound._engines.kernel.cuda.compiler import CAPABILITIES

# These are part of the key of each of JAX's caches, so that none of them hides a change.
requested_engine = jax.make_user_context("auto")
requested_lanes = jax.make_user_context(None)
requested_threads = jax.make_user_context(None)

# A kernel gives a problem one core. With more variables, XLA's threads and libraries are quicker.
MOST_VARIABLES = 1024
_SPREAD = "its arrays may be spread over several devices"
_UNTRIED = "kernels for GPUs are untried on hardware"
_logger = logging.getLogger("jaxbound")


@dataclass(frozen=True)
class Settings:
    """How to run a solve.

    Attributes:
        engine: `"auto"`, `"kernel"` or `"xla"`.
        lanes: The width of XLA's pool, if the user has set one.
        threads: The most that a kernel may use, if something else is to use the other cores.
        on_cpu: Whether it is being lowered for a CPU.
        gpu: The NVIDIA GPU that it is being lowered for, if any.
        obstacle: Why no part of it can be a kernel, whatever it computes.
    """

    engine: str
    lanes: int | None
    threads: int | None
    on_cpu: bool = False
    gpu: driver.Gpu | None = None
    obstacle: str | None = None

    @staticmethod
    def requested() -> "Settings":
        """Until it is lowered, the default backend is the best guess of the platform."""
        asked = requested_engine.value, requested_lanes.value, requested_threads.value
        return Settings(*asked).on_platform(jax.default_backend())

    def on_platform(self, platform: str | None, obstacle: str | None = None) -> "Settings":
        """A device names its platform "gpu", where a lowering says "cuda"."""
        on_cpu, gpu = platform == "cpu", driver.local_gpu() if platform in ("cuda", "gpu") else None
        if self.engine == "xla":
            obstacle = "the XLA engine was asked for"
        elif not on_cpu and (gpu is None or gpu.capability < CAPABILITIES[0]):
            obstacle = obstacle or "the device is neither a CPU nor an NVIDIA GPU of 2018 or later"
        elif not on_cpu and self.engine != "kernel":
            obstacle = obstacle or f"{_UNTRIED}, so only jb.engine('kernel') takes them"
        return replace(self, on_cpu=on_cpu, gpu=gpu, obstacle=obstacle)

    def beside(self, arrays: Iterable[Any]) -> "Settings":
        """The settings in a program that is called on these arrays, outside `jit`."""
        placed = [one for one in arrays if isinstance(one, jax.Array) and one.committed]
        devices = (placed[0] if placed else jax.device_put(0)).devices()
        return self.on_platform(next(iter(devices)).platform, _SPREAD if len(devices) > 1 else None)

    def in_lowering(self, context: Any, platform: str | None, is_divided: bool) -> "Settings":
        """The settings in a program, where the work may be `is_divided` among all its devices."""
        module = context.module_context
        if module.lowering_parameters.for_export:
            exported = self.on_platform(platform, "an exported program must run without jaxbound")
            return replace(exported, gpu=None)  # It may run on another machine.
        devices = module.axis_context
        if isinstance(devices, mlir.SPMDAxisContext):
            is_local = set(devices.mesh.axis_names) <= set(devices.manual_axes)
        else:
            is_local = getattr(devices, "num_devices", None) == 1
        return self.on_platform(platform, None if is_local or is_divided else _SPREAD)

    def for_size(self, variables: int) -> "Settings":
        if variables <= MOST_VARIABLES or self.obstacle:
            return self
        return replace(self, obstacle=f"it has more than {MOST_VARIABLES} variables")

    def announce(self, method: str, obstacle: str | None) -> None:
        """Log the engine of a solve, or refuse it if that is not the one insisted on."""
        if obstacle is None:
            _logger.info("%r runs on a kernel", method)
            if not self.on_cpu:
                warn(f"{_UNTRIED}; compare some results with those of jb.engine('xla')")
        elif self.engine == "kernel":
            raise ValueError(f"{method!r} cannot run on a kernel: {obstacle}")
        else:
            _logger.info("%r runs on the XLA engine: %s", method, obstacle)


def lower_by_platform(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """The `rule` is told its `platform`, which is `None` for those that have no kernels."""
    for platform in (None, "cpu", "cuda"):
        mlir.register_lowering(primitive, partial(rule, platform=platform), platform)
