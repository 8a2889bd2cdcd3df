"""What the context of a call says about how to run it."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import jax
from jax.interpreters import mlir

# These are part of the key of each of JAX's caches, so that none of them hides a change.
requested_engine = jax.make_user_context("auto")
requested_lanes = jax.make_user_context(None)
requested_threads = jax.make_user_context(None)

# A kernel gives a problem one core. With more variables, XLA's threads and libraries are quicker.
MOST_VARIABLES = 1024
_logger = logging.getLogger("jaxbound")


@dataclass(frozen=True)
class Settings:
    """How to run a solve.

    Attributes:
        engine: `"auto"`, `"kernel"` or `"xla"`.
        lanes: The width of XLA's pool, if the user has set one.
        threads: The most that a kernel may use, if something else is to use the other cores.
        on_cpu: Whether it is being lowered for a CPU.
        obstacle: Why no part of it can be a kernel, whatever it computes.
    """

    engine: str
    lanes: int | None
    threads: int | None
    on_cpu: bool = False
    obstacle: str | None = None

    @staticmethod
    def requested() -> "Settings":
        """Until it is lowered, the default backend is the best guess of the platform."""
        asked = requested_engine.value, requested_lanes.value, requested_threads.value
        return Settings(*asked).on_platform(jax.default_backend() == "cpu")

    def on_platform(self, on_cpu: bool, obstacle: str | None = None) -> "Settings":
        if not on_cpu:
            obstacle = "the device is not a CPU"
        elif self.engine == "xla":
            obstacle = "the XLA engine was asked for"
        return replace(self, on_cpu=on_cpu, obstacle=obstacle)

    def in_lowering(self, context: Any, on_cpu: bool, is_divided: bool) -> "Settings":
        """The settings in a program, where the work may be `is_divided` among all its devices."""
        module = context.module_context
        if module.lowering_parameters.for_export:
            return self.on_platform(on_cpu, "an exported program must run without jaxbound")
        devices = module.axis_context
        if isinstance(devices, mlir.SPMDAxisContext):
            is_local = set(devices.mesh.axis_names) <= set(devices.manual_axes)
        else:
            is_local = getattr(devices, "num_devices", None) == 1
        spread = "its arrays may be spread over several devices"
        return self.on_platform(on_cpu, None if is_local or is_divided else spread)

    def for_size(self, variables: int) -> "Settings":
        if variables <= MOST_VARIABLES or self.obstacle:
            return self
        return replace(self, obstacle=f"it has more than {MOST_VARIABLES} variables")

    def announce(self, method: str, obstacle: str | None) -> None:
        """Log the engine of a solve, or refuse it if that is not the one insisted on."""
        if obstacle is None:
            _logger.info("%r runs on a kernel", method)
        elif self.engine == "kernel":
            raise ValueError(f"{method!r} cannot run on a kernel: {obstacle}")
        else:
            _logger.info("%r runs on the XLA engine: %s", method, obstacle)
