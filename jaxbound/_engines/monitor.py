"""Watching a batch that runs outside `jit`: a progress bar, and Ctrl-C.

Python handles no signal while its main thread is in a compiled program. So the program runs on
another thread, and shares two numbers with the first: the problems taken, and a request to stop.
"""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from jaxbound._engines.kernel.compiler import compile_poll

T = TypeVar("T")

_QUIET_SECONDS, _GLANCE_SECONDS = 2.0, 0.1


class Monitor:
    def __init__(self) -> None:
        self._shared = np.zeros(2, np.int64)
        # The address travels as a value, so it is in no compiled program.
        self.operand = np.array([self._shared.ctypes.data], np.uint64).view(np.uint32)

    def watch(self, run: Callable[[], T], count: int) -> T:
        """`run()`, which was given the `operand`, and solves `count` problems."""
        executor = ThreadPoolExecutor(1, thread_name_prefix="jaxbound")
        try:
            future = executor.submit(self._finish, run, jax.enable_x64.value)
            if wait([future], _GLANCE_SECONDS).not_done:
                with progress_bar(None, count, "problem") as bar:
                    while wait([future], _GLANCE_SECONDS).not_done:
                        bar.update(min(int(self._shared[0]), count) - bar.n)
                    bar.update(count - bar.n)
            return future.result()
        finally:
            self._shared[1] = 1
            executor.shutdown(wait=False)

    def _finish(self, run: Callable[[], T], wide: bool) -> T:
        """As a method, it keeps the shared numbers alive for as long as the program runs."""
        with jax.enable_x64(wide):  # The setting belongs to a thread.
            return jax.block_until_ready(run())


def report_and_ask(monitor: Any, finished: Array) -> Array:
    """In a program that XLA runs, add to the count of problems. Returns whether to go on."""
    return compile_poll()((), [finished.astype(np.int32)], monitor, 1)[0]


def progress_bar(wanted: bool | None, total: int, unit: str) -> Any:
    """By default it appears on long work, in a terminal or a notebook."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        unit=unit,
        unit_scale=True,
        smoothing=0,  # Threads report in bursts.
        disable=not (is_watched if wanted is None else wanted),
        delay=0 if wanted else _QUIET_SECONDS,
    )
