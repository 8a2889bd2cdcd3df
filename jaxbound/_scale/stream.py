"""Chunks through the cores or the accelerators of one machine.

A compiled call releases the interpreter's lock, and calls from different threads run side by
side, even on a single CPU device. So a thread for each core needs no flag and one compilation.
"""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from queue import SimpleQueue
from typing import Any

import jax

from jaxbound._engines.monitor import progress_bar
from jaxbound._scale.chunks import RowProgram, Runner, power_of_two_below
from jaxbound._scale.rows import Destination

# One thread reads and writes while the other's chunk is being solved.
_THREADS_PER_ACCELERATOR = 2


def stream(
    row_program: RowProgram,
    leaves: list[Any],
    length: int,
    destination: Destination,
    *,
    chunk_size: int | None,
    devices: Sequence[Any],
    progress: bool | None,
) -> None:
    seats = _seats(devices)
    if chunk_size is None:
        largest = min(row_program.largest_chunk(device.platform) for device in devices)
        chunk_size = _even_chunk_size(length, largest, len(seats))
    size = min(chunk_size, length)
    chunks = [slice(start, min(start + size, length)) for start in range(0, length, size)]
    seats = seats[: len(chunks)]
    runners = {device: Runner(row_program, size, device) for device in dict.fromkeys(seats)}
    idle: SimpleQueue[Runner] = SimpleQueue()
    for device in seats:
        idle.put(runners[device])
    finished: set[int] = set()

    def work(rows: slice) -> int:
        runner = idle.get()
        try:
            destination.write(rows, runner(leaves, rows))
        finally:
            idle.put(runner)
        finished.add(rows.start)
        return rows.stop - rows.start

    try:
        with progress_bar(progress, length, "row") as bar:
            _run_all(work, chunks, len(seats), bar.update)
    except BaseException as error:
        _report(error, chunks, finished, destination)
        raise


def default_devices() -> list[Any]:
    """Every local accelerator, or one CPU device: all of those share the same cores."""
    devices = jax.local_devices()
    return devices[:1] if devices[0].platform == "cpu" else devices


def _seats(devices: Sequence[Any]) -> list[Any]:
    """A device for each thread, ordered so that the first few cover as many devices as they can."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cpus = sum(device.platform == "cpu" for device in devices)
    threads = [
        math.ceil((cores or 1) / cpus) if device.platform == "cpu" else _THREADS_PER_ACCELERATOR
        for device in devices
    ]
    pairs = list(zip(devices, threads, strict=True))
    return [device for turn in range(max(threads)) for device, count in pairs if turn < count]


def _even_chunk_size(length: int, largest: int, threads: int) -> int:
    """A size that gives every thread the same number of chunks, with little padding."""
    turns = math.ceil(length / (largest * threads))
    exact = math.ceil(length / (turns * threads))
    # Rounding up to a few leading bits lets similar lengths share a compilation.
    step = max(power_of_two_below(exact) // 8, 1)
    return math.ceil(exact / step) * step


def _run_all(
    work: Callable[[slice], int], chunks: list[slice], threads: int, count: Callable[[int], Any]
) -> None:
    """After an error or an interrupt, chunks under way end and no other begins."""
    executor = ThreadPoolExecutor(threads, thread_name_prefix="jaxbound")
    try:
        for future in as_completed([executor.submit(work, rows) for rows in chunks]):
            count(future.result())
    finally:
        executor.shutdown(cancel_futures=True)


def _report(error: Any, chunks: list[slice], finished: set[int], destination: Destination) -> None:
    """Hand over what is finished on the exception, which keeps its type."""
    spans: list[slice] = []
    for rows in chunks:
        if rows.start not in finished:
            destination.mark_unfinished(rows)
        elif spans and spans[-1].stop == rows.start:
            spans[-1] = slice(spans[-1].start, rows.stop)
        else:
            spans.append(rows)
    vars(error).update(finished=spans, results=destination.results)
    listed = ", ".join(f"{rows.start}:{rows.stop}" for rows in spans) or "none"
    error.add_note(
        f"solve_many finished these of {chunks[-1].stop} rows: {listed}. This exception's .results "
        "holds them, and its .finished lists them as slices. At a prompt it is sys.last_value."
    )
