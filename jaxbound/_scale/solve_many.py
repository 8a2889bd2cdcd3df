"""`solve_many`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxbound._api.setup import require_callable
from jaxbound._core.host_arrays import is_lazy
from jaxbound._scale.chunks import RowProgram
from jaxbound._scale.destination import Destination
from jaxbound._scale.pieces import Piece
from jaxbound._scale.rows import open_data
from jaxbound._scale.stream import default_devices, stream


def solve_many(
    solve: Callable[[Any], Any],
    data: Any,
    *,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    out: Any = None,
    resume: bool = False,
) -> Any:
    """What `jax.vmap(solve)(data)` gives, a chunk at a time, on every core or accelerator.

    It runs on the host. Under `jax.jit` or `jax.grad`, use `jax.vmap`.

    Args:
        solve: Takes one row of `data`, and returns a pytree of arrays such as a `Result`.
        data: A pytree of arrays of one length, with a row for each problem. They may be memory
            maps, HDF5 datasets or Zarr arrays larger than memory. If any is a Dask array, the
            results are lazy Dask arrays. xarray `DataArray`s are paired by label, and the results
            are in the order of the first.
        chunk_size: The rows in a chunk; by default chosen from their number and size.
        devices: The local JAX devices to use; by default every accelerator, or else the CPU.
        progress: Whether to show a bar; by default, on long work in a terminal or a notebook.
        out: Arrays to write the results to, in the structure of what `solve` returns. A result
            with `None` in its place is kept in memory. Rows are marked as unfinished before
            solving, and a result called `status` is written last.
        resume: Solve only the rows of `out` that an earlier run left unfinished, however it ended.

    Returns:
        What `solve` returns, with a first axis of rows, in NumPy arrays or those of `out`.

    Raises:
        BaseException: Whatever interrupts the work, Ctrl-C included, with two more attributes:
            `results`, as they would have been returned, and `finished`, a list of the slices of
            rows that are complete.
    """
    require_callable("solve", solve)
    chunk_size = _check_chunk_size(chunk_size)
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise TypeError(f"progress must be True, False or None, but is {progress!r}")
    if not isinstance(resume, bool | np.bool_):
        raise TypeError(f"resume must be True or False, but is {resume!r}")
    with _without_mesh():
        form, leaves, length = open_data(data)
        if any(map(is_lazy, leaves)):
            from jaxbound._scale.lazy import solve_lazily

            _refuse_with_dask(devices, progress, out, resume)
            return solve_lazily(solve, form, leaves, chunk_size)
        if resume and out is None:
            raise ValueError("resume needs out, the arrays that the earlier run wrote to")
        devices = default_devices() if devices is None else _check_devices(devices)
        row_program = RowProgram.trace(solve, form)
        destination = Destination(
            out,
            row_program.program.output,
            length,
            inputs=[*leaves, *row_program.constants],
            block=row_program.largest_chunk("cpu"),
        )
        pieces: list[Piece] = destination.find_unfinished() if resume else [range(length)]
        if length and pieces:
            destination.mark_out(pieces)
            stream(
                row_program,
                leaves,
                pieces,
                destination,
                chunk_size=chunk_size,
                devices=devices,
                progress=progress,
            )
    return destination.results


def _without_mesh() -> Any:
    """A chunk goes to one device, whatever mesh the caller has set."""
    try:
        return jax.set_mesh(None)
    except ValueError:  # JAX refuses this under any transformation.
        raise TypeError(
            "solve_many runs on the host; under jit, grad or vmap use jax.vmap"
        ) from None


def _check_chunk_size(chunk_size: Any) -> int | None:
    if chunk_size is None:
        return None
    if isinstance(chunk_size, bool) or not isinstance(chunk_size, int | np.integer):
        raise TypeError(f"chunk_size must be a whole number of rows, but is {chunk_size!r}")
    if chunk_size < 1:
        raise ValueError(f"chunk_size must be at least 1, but is {chunk_size}")
    return int(chunk_size)


def _check_devices(devices: Any) -> list[Any]:
    listed = list(np.ravel(np.array(devices, dtype=object)))
    if not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be a list such as jax.local_devices(), but is {devices!r}")
    if not listed:
        raise ValueError("devices is empty")
    for device in listed:
        if device not in jax.local_devices(backend=device.platform):
            raise ValueError(f"devices holds {device}, which belongs to another process")
    return list(dict.fromkeys(listed))


def _refuse_with_dask(devices: Any, progress: bool | None, out: Any, resume: bool) -> None:
    if devices is not None:
        raise ValueError("devices cannot be used with Dask arrays: each worker uses its own first")
    if progress:
        raise ValueError("progress cannot be shown for lazy Dask arrays; use Dask's progress bar")
    if resume:
        raise ValueError("resume cannot be used with Dask arrays, whose results are lazy")
    if out is not None:
        raise ValueError(
            "out cannot be used with Dask arrays; pass the results to dask.array.store"
        )
