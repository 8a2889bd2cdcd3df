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
from jaxbound._scale.destination import Destination
from jaxbound._scale.pieces import Piece, complement, count, in_chunks

# One thread reads and writes while the other's chunk is being solved.
_THREADS_PER_ACCELERATOR = 2
_MOST_SPANS_LISTED = 20


def stream(
    row_program: RowProgram,
    leaves: list[Any],
    pieces: list[Piece],
    destination: Destination,
    *,
    chunk_size: int | None,
    devices: Sequence[Any],
    progress: bool | None,
) -> None:
    seats, length = _seats(devices), count(pieces)
    if chunk_size is None:
        largest = min(row_program.largest_chunk(device.platform) for device in devices)
        chunk_size = _even_chunk_size(length, largest, len(seats))
    size = min(chunk_size, length)
    chunks = list(in_chunks(pieces, size))
    seats = seats[: len(chunks)]
    runners = {device: Runner(row_program, size, device) for device in dict.fromkeys(seats)}
    idle: SimpleQueue[Runner] = SimpleQueue()
    for device in seats:
        idle.put(runners[device])
    finished: set[int] = set()

    def work(number: int) -> int:
        runner = idle.get()
        try:
            destination.write(chunks[number], runner(leaves, chunks[number]))
        finally:
            idle.put(runner)
        finished.add(number)
        return count(chunks[number])

    try:
        with progress_bar(progress, length, "row") as bar:
            _run_all(work, len(chunks), len(seats), bar.update)
    except BaseException as error:
        left = [chunk for number, chunk in enumerate(chunks) if number not in finished]
        _report(error, [piece for chunk in left for piece in chunk], destination)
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
    work: Callable[[int], int], chunks: int, threads: int, advance: Callable[[int], Any]
) -> None:
    """After an error or an interrupt, chunks under way end and no other begins."""
    executor = ThreadPoolExecutor(threads, thread_name_prefix="jaxbound")
    try:
        for future in as_completed([executor.submit(work, number) for number in range(chunks)]):
            advance(future.result())
    finally:
        executor.shutdown(cancel_futures=True)


def _report(error: Any, unfinished: list[Piece], destination: Destination) -> None:
    """Hand over what is finished on the exception, which keeps its type."""
    destination.mark_new_arrays(unfinished)
    spans = complement(unfinished, destination.length)
    vars(error).update(finished=spans, results=destination.results)
    listed = ", ".join(f"{rows.start}:{rows.stop}" for rows in spans[:_MOST_SPANS_LISTED]) or "none"
    listed += " and more" * (len(spans) > _MOST_SPANS_LISTED)
    error.add_note(
        f"solve_many finished these of {destination.length} rows: {listed}. This exception's "
        ".results holds them, and its .finished lists them as slices. At a prompt it is "
        "sys.last_value. To solve the rest, pass its .results as out, with resume=True."
    )
