"""Arrays that are read and written a few rows at a time, wherever they are stored."""

import mmap
import os
from typing import Any

import numpy as np

from jaxbound._scale.pieces import Piece, window_of


def read(array: Any, piece: Piece, dtype: Any) -> Any:
    """Some rows of `array`, in memory."""
    window = window_of(piece)
    rows = array[window]
    if np.ma.is_masked(rows):
        raise ValueError(
            "data holds a masked array, whose mask solve would not see; "
            "pass its .data and its .mask as two leaves"
        )
    rows = np.array(rows, dtype) if isinstance(array, np.memmap) else np.asarray(rows, dtype)
    _release_pages(array)
    return rows if isinstance(piece, range) else rows[piece - window.start]


def write(array: Any, piece: Piece, rows: Any) -> None:
    window = window_of(piece)
    if isinstance(piece, range):
        array[window] = rows
    elif isinstance(array, np.ndarray):
        array[piece] = rows
    else:  # Stores differ in how they take scattered rows, and are slow at it.
        merged = np.array(array[window])
        merged[piece - window.start] = rows
        array[window] = merged
    _release_pages(array)


def flush(array: Any) -> None:
    """Empty the buffers of a memory map or of an HDF5 dataset's file. Zarr keeps none."""
    owner = _owner(array) if isinstance(array, np.ndarray) else getattr(array, "file", array)
    if hasattr(owner, "flush"):
        owner.flush()


def overlap(one: Any, other: Any) -> bool:
    """Whether writing to `one` may change `other`."""
    # One row shows the memory behind a DataArray, and loads no more.
    one, other = (np.asarray(a[:1]) if hasattr(a, "coords") else a for a in (one, other))
    if isinstance(one, np.ndarray) and isinstance(other, np.ndarray):
        return np.shares_memory(one, other) or _mapped_twice(one, other)
    if type(one) is not type(other):
        return False
    if hasattr(one, "store_path"):  # Zarr
        return str(one.store_path) == str(other.store_path)
    return one.id == other.id if hasattr(one, "id") else one is other  # HDF5, or anything else


def _mapped_twice(one: Any, other: Any) -> bool:
    if not all(getattr(array, "filename", None) for array in (one, other)):
        return False
    return (
        _owner(one) is not _owner(other)
        and one.offset == other.offset
        and os.path.realpath(one.filename) == os.path.realpath(other.filename)
    )


def _owner(array: Any) -> Any:
    while isinstance(array, np.ndarray):
        array = array.base
    return array


def _release_pages(array: Any) -> None:
    """Keep the pages of a mapped file from piling up in this process. The system caches them."""
    # In mode "c" changes live in those pages alone.
    if not isinstance(array, np.memmap) or array.mode == "c" or not hasattr(mmap, "MADV_DONTNEED"):
        return
    if isinstance(owner := _owner(array), mmap.mmap):
        owner.madvise(mmap.MADV_DONTNEED)
