"""Sets of rows, as lists of pieces in ascending order.

A piece is a range, or an array of row numbers that lie close enough together to be read at once.
"""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np

Piece: TypeAlias = "range | np.ndarray[Any, Any]"


def chosen(window: slice, mask: Any) -> Piece:
    """The rows of `window` where `mask` holds, which is somewhere."""
    rows = window.start + np.flatnonzero(mask)
    whole = range(rows[0], rows[-1] + 1)
    return whole if len(whole) == len(rows) else rows


def window_of(piece: Piece) -> slice:
    return slice(int(piece[0]), int(piece[-1]) + 1)


def count(pieces: Iterable[Piece]) -> int:
    return sum(map(len, pieces))


def in_chunks(pieces: Iterable[Piece], size: int) -> Iterator[list[Piece]]:
    """The same rows, `size` at a time."""
    chunk: list[Piece] = []
    room = size
    for piece in pieces:
        while len(piece):
            chunk.append(piece[:room])
            piece, room = piece[room:], room - len(chunk[-1])
            if not room:
                yield chunk
                chunk, room = [], size
    if chunk:
        yield chunk


def complement(pieces: Iterable[Piece], length: int) -> list[slice]:
    """The other rows of `length`."""
    gaps, start = [], 0
    for piece in pieces:
        runs = [piece] if isinstance(piece, range) else [range(row, row + 1) for row in piece]
        for run in runs:
            if run.start > start:
                gaps.append(slice(start, run.start))
            start = run.stop
    return [*gaps, slice(start, length)] if start < length else gaps
