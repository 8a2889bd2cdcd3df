"""The settings that change what a function traces to, carried from the caller to a worker."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import jax

from jaxbound._engines.settings import requested_engine, requested_lanes

_OF_THREAD: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_matmul_precision,
    jax.allow_f16_reductions,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.legacy_prng_key,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.softmax_custom_jvp,
    requested_engine,
    requested_lanes,
)
# JAX has no public context manager for these.
_OF_PROCESS = "jax_random_seed_offset", "jax_high_dynamic_range_gumbel", "jax_explicit_x64_dtypes"


@dataclass(frozen=True)
class CallerSettings:
    of_thread: tuple[Any, ...]
    of_process: tuple[Any, ...]

    @staticmethod
    def current() -> "CallerSettings":
        return CallerSettings(
            tuple(setting.value for setting in _OF_THREAD),
            tuple(getattr(jax.config, name) for name in _OF_PROCESS),
        )

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Only one thread at a time may be inside."""
        with ExitStack() as stack:
            for setting, value in zip(_OF_THREAD, self.of_thread, strict=True):
                stack.enter_context(setting(value))
            for name, value in zip(_OF_PROCESS, self.of_process, strict=True):
                if (before := getattr(jax.config, name)) != value:
                    stack.callback(jax.config.update, name, before)
                    jax.config.update(name, value)
            yield
