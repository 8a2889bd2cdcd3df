"""Where results go, in such an order that a kill leaves no row claiming more than it holds.

A row is marked as unfinished in its status first, and receives its status last. Each array is
flushed before the next is touched.
"""

import math
import threading
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._core.status import Status
from jaxbound._scale import storage
from jaxbound._scale.pieces import Piece, chosen, in_chunks

_ENDINGS = [int(status) for status in Status if status is not Status.RUNNING]
_BYTES_MARKED_AT_ONCE = 2**26  # Many, to leave a new file's zeros exposed only briefly.
_STATUS_KEYS = jax.tree_util.GetAttrKey("status"), jax.tree_util.DictKey("status")


@dataclass(frozen=True, eq=False)
class _Column:
    """The array for one leaf of the results.

    Attributes:
        index: Its place among those leaves.
        dtype: That of the results, which the array's may differ from.
        is_given: Whether it is part of `out`.
        is_input: Whether the solve reads it too, so that it must not be marked.
    """

    index: int
    name: str
    array: Any
    dtype: Any
    is_status: bool
    is_given: bool
    is_input: bool

    @property
    def mark(self) -> Any:
        if jnp.issubdtype(self.dtype, np.inexact):
            return np.nan
        return False if self.dtype == np.bool_ else int(Status.RUNNING)

    @property
    def turn(self) -> tuple[bool, ...]:
        """Under another name, a flag or an integer may be a verdict too."""
        return self.is_status, self.dtype == np.bool_, jnp.issubdtype(self.dtype, np.integer)

    def read(self, window: slice) -> Any:
        rows = storage.read(self.array, range(window.start, window.stop), None)
        return rows.reshape(len(rows), -1)

    def is_marked(self, window: slice) -> Any:
        rows = self.read(window)
        if self.is_status:
            return ~np.isin(rows, _ENDINGS).all(axis=1)
        return (np.isnan(rows) | (rows == self.mark)).any(axis=1)

    def is_blank(self, window: slice) -> Any:
        rows = self.read(window)
        return (np.isnan(rows) | (rows == 0)).all(axis=1)


class Destination:
    """The arrays that receive the results: the user's `out`, and new ones where it has none.

    Args:
        out: As given to `solve_many`.
        row: The result of one row, with a `ShapeDtypeStruct` in place of each array.
        length: The number of rows.
        inputs: The arrays that the solve reads.
        block: The most rows to hold in memory while searching for unfinished ones.
    """

    def __init__(self, out: Any, row: Any, length: int, inputs: Sequence[Any], block: int) -> None:
        paths = jax.tree.leaves_with_path(row)
        self._structure = structure = cast(Any, jax.tree.structure(row))
        try:
            given = [None] * len(paths) if out is None else structure.flatten_up_to(out)
        except (TypeError, ValueError) as error:
            raise ValueError(f"out must have the structure of solve's result: {error}") from None
        columns = []
        for index, ((path, leaf), array) in enumerate(zip(paths, given, strict=True)):
            name, shape = "out" + jax.tree_util.keystr(path), (length, *leaf.shape)
            is_given = array is not None
            array = array if is_given else np.empty(shape, leaf.dtype)
            _check_out(name, array, shape, leaf.dtype)
            is_status = bool(path) and path[-1] in _STATUS_KEYS and leaf.dtype.kind in "iu"
            is_input = is_given and any(storage.overlap(array, other) for other in inputs)
            columns.append(_Column(index, name, array, leaf.dtype, is_status, is_given, is_input))
        self._arrays = [column.array for column in columns]
        filled = [column for column in columns if math.prod(column.array.shape[1:])]
        self._columns = sorted(filled, key=lambda column: column.turn)
        self.length, self._block = length, block
        self._lock = threading.Lock()

    @property
    def results(self) -> Any:
        return jax.tree.unflatten(self._structure, self._arrays)

    def find_unfinished(self) -> list[Piece]:
        """The rows that an earlier run may have left. In doubt a row is solved again."""
        for column in self._columns:
            if not column.is_given:
                raise ValueError(
                    f"resume needs every result of the earlier run, but {column.name} is None; "
                    "give it an array, or leave it out of what solve returns"
                )
            if column.is_input:
                raise ValueError(
                    f"resume needs the data of the earlier run, but {column.name} overwrites them"
                )
        witnesses = [column for column in self._columns if column.is_status] or self._columns
        pieces = []
        for start in range(0, self.length, self._block):
            window = slice(start, min(start + self._block, self.length))
            # A new file that was never marked reads as CONVERGED, but holds nothing.
            unfinished = np.ones(window.stop - start, bool)
            for column in self._columns:
                if unfinished.any():
                    unfinished &= column.is_blank(window)
            for column in witnesses:
                unfinished |= column.is_marked(window)
            if unfinished.any():
                pieces.append(chosen(window, unfinished))
        return pieces

    def mark_out(self, pieces: list[Piece]) -> None:
        """Mark rows of `out` as unfinished, before they are solved."""
        for column in reversed(self._columns):
            if column.is_given and not column.is_input:
                self._mark(column, pieces)

    def mark_new_arrays(self, pieces: list[Piece]) -> None:
        """The same for the other arrays, which nobody sees unless the work is interrupted."""
        for column in self._columns:
            if not column.is_given:
                self._mark(column, pieces)

    def write(self, pieces: list[Piece], results: list[Any]) -> None:
        ends = np.cumsum([len(piece) for piece in pieces])[:-1]
        for column in self._columns:
            # Two chunks may share a block of a file, which a write replaces whole.
            with nullcontext() if isinstance(column.array, np.ndarray) else self._lock:
                for piece, rows in zip(pieces, np.split(results[column.index], ends), strict=True):
                    storage.write(column.array, piece, rows)
                storage.flush(column.array)

    def _mark(self, column: _Column, pieces: list[Piece]) -> None:
        array = column.array
        row_bytes = math.prod(array.shape[1:]) * column.dtype.itemsize
        for chunk in in_chunks(pieces, max(_BYTES_MARKED_AT_ONCE // row_bytes, 1)):
            for piece in chunk:
                marks = np.full((len(piece), *array.shape[1:]), column.mark, column.dtype)
                storage.write(array, piece, marks)
        storage.flush(array)


def _check_out(name: str, array: Any, shape: tuple[int, ...], dtype: Any) -> None:
    is_array = all(hasattr(array, part) for part in ("shape", "dtype", "__setitem__"))
    if not is_array or isinstance(array, jax.Array) or hasattr(array, "dask"):
        raise TypeError(
            f"{name} must be an array that can be written in place, such as NumPy's, HDF5's or "
            f"Zarr's, but is {type(array).__name__}"
        )
    if isinstance(array, np.ndarray) and not array.flags.writeable:
        raise ValueError(f"{name} is read-only")
    if tuple(array.shape) != shape:
        raise ValueError(f"{name} has shape {tuple(array.shape)}, but the results have {shape}")
    both_whole = np.dtype(dtype).kind in "iu" and array.dtype.kind in "iu"
    if not (both_whole or np.can_cast(dtype, array.dtype, "same_kind")):
        raise TypeError(f"{name} holds {array.dtype}, but the results are {dtype}")
