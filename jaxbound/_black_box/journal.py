"""The journal: a black box's evaluations on disk, so that a crash repeats none of them.

The format is described in docs/black-boxes.md. Every later release must read version 1.
"""

import hashlib
import json
import os
import re
import warnings
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import partial
from pathlib import Path, PurePath
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from filelock import FileLock, Timeout

from jaxbound._core.layout import Layout
from jaxbound._engines.host import Answer, Point

_FORMAT, _VERSION = "jaxbound-journal", 1
_HEADER_START = json.dumps({"format": _FORMAT}).encode()[:-1]
# The journals that this process has open, by path.
_OPEN: WeakValueDictionary[Path, "Journal"] = WeakValueDictionary()


class Journal:
    """One solve's use of the file.

    The k-th time that a solve asks for a point, it gets the k-th line of that point, so that even
    a noisy function replays exactly.
    """

    def __init__(self, path: str | os.PathLike[str], layout: Layout) -> None:
        self.path = Path(path).resolve()
        if self.path.is_dir():
            raise IsADirectoryError(f"the journal {self.path} is a folder; name a file")
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"the folder of the journal {self.path} does not exist")
        self._layout = layout
        self._lock = FileLock(f"{self.path}.lock", blocking=False, thread_local=False)
        self._answers: dict[bytes, list[Answer]] = {}
        self._used: Counter[bytes] = Counter()
        self._known: tuple[dict[str, Any], int] | None = None  # The header and the file's size.

    def open(self, args: Any) -> None:
        """Lock the file, and read it. One that cannot be used is left as it is."""
        # A notebook's cell that runs again makes its new solve before it drops the old one.
        if (earlier := _OPEN.get(self.path)) is not None:
            earlier.close()
        try:
            self._lock.acquire()
        except Timeout:
            raise BlockingIOError(f"the journal {self.path} is in use by another process") from None
        _OPEN[self.path] = self
        try:
            leaves = zip(self._layout.paths(), self._layout.shapes, strict=True)
            header = {
                "format": _FORMAT,
                "version": _VERSION,
                "shapes": {path: list(shape) for path, shape in leaves},
                "dtype": self._layout.dtype.name,
                "args": hashlib.sha256(json.dumps(_describe(args)).encode()).hexdigest(),
            }
            if self._known != (header, self._size()):
                self._load(header)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        if _OPEN.get(self.path) is self:
            del _OPEN[self.path]
        self._lock.release(force=True)

    @contextmanager
    def opened(self, args: Any) -> Iterator[None]:
        self.open(args)
        try:
            yield
        finally:
            self.close()

    def replay(self, point: Point, with_derivative: bool | None) -> Answer | None:
        """The next recorded answer at `point`; with or without its derivative, or as it is."""
        key = point.tobytes()
        for output, columns in self._answers.get(key, [])[self._used[key] :]:
            self._used[key] += 1
            if columns is not None or not with_derivative:
                return output, None if with_derivative is False else columns
        return None

    def record(self, point: Point, answer: Answer) -> None:
        """Append an evaluation, and return once it is on the disk."""
        if not self._lock.is_locked:
            raise BlockingIOError(f"the journal {self.path} was taken over by a newer solve")
        output, columns = answer
        entry = {"x": _encode(point), "value": _encode(output)}
        if columns is not None:
            entry["derivative"] = _encode(columns.T.reshape(*output.shape, point.size))
        self._append(json.dumps({**entry, "crc": _checksum(entry)}) + "\n")
        self._answers.setdefault(point.tobytes(), []).append(answer)
        self._used[point.tobytes()] += 1

    def _size(self) -> int:
        return self.path.stat().st_size if self.path.exists() else 0

    def _append(self, text: str) -> None:
        assert self._known is not None
        header, size = self._known
        with self.path.open("ab") as file:
            file.truncate(size)  # Drops a half-written line.
            size += file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        self._known = header, size

    def _load(self, header: dict[str, Any]) -> None:
        content = self.path.read_bytes() if self.path.exists() else b""
        *lines, tail = re.split(rb"\r\n?|\n", content.removeprefix(b"\xef\xbb\xbf"))
        is_torn = _parse(tail) is None
        is_ours = tail.startswith(_HEADER_START) or _HEADER_START.startswith(tail.rstrip(b"\0"))
        # A crash tears one line. Text that runs on past a line's end is damage, and must be kept.
        runs_on = re.search(rb'}\s*{"', tail) is not None
        if not is_torn or runs_on or not (lines or is_ours):
            lines.append(tail)
        if lines:
            self._check_header(_parse(lines[0]), header)
        answers = defaultdict(list)
        for number, line in enumerate(lines[1:], 2):
            if line.strip():
                point, answer = self._read_entry(number, line)
                answers[point.tobytes()].append(answer)
        self._answers = answers
        self._known = header, len(content) - (len(tail) if is_torn else 0)
        if not lines:
            self._append(json.dumps(header) + "\n")
        elif tail:
            self._append("" if is_torn else "\n")

    def _check_header(self, found: Any, header: dict[str, Any]) -> None:
        if found is None or found.get("format") != _FORMAT or type(found.get("version")) is not int:
            raise ValueError(f"{self.path} is not a journal, or its first line is damaged")
        if found.get("version") != _VERSION:
            raise ValueError(
                f"the journal {self.path} has format version {found.get('version')}, but this "
                f"release of jaxbound reads version {_VERSION}; upgrade it"
            )
        for key in ("shapes", "dtype", "args"):
            if found.get(key) != header[key]:
                values = "" if key == "args" else f" ({found.get(key)}, not {header[key]})"
                raise ValueError(
                    f"the journal {self.path} is of another problem, with other {key}{values}; "
                    "give each problem its own journal"
                )

    def _read_entry(self, number: int, line: bytes) -> tuple[Point, Answer]:
        entry = _parse(line)
        if entry is None or entry.pop("crc", None) != _checksum(entry) or "x" not in entry:
            raise ValueError(
                f"line {number} of the journal {self.path} is damaged; delete that line to have "
                "its evaluation made again"
            )
        arrays = {
            key: np.array(value, object).astype(self._layout.dtype) for key, value in entry.items()
        }
        point, derivative = arrays["x"], arrays.get("derivative")
        columns = None if derivative is None else derivative.reshape(-1, point.size).T
        return point, (arrays["value"], columns)


def _parse(line: bytes) -> dict[str, Any] | None:
    try:
        parsed = json.loads(line)
    except ValueError:
        return None
    return parsed if isinstance(parsed, dict) else None


def _checksum(entry: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(entry, sort_keys=True).encode())


def _encode(array: Any) -> Any:
    """Nested lists, with strings for the numbers that JSON lacks."""
    if array.ndim > 0:
        return array.tolist() if np.isfinite(array).all() else [_encode(row) for row in array]
    return float(array) if np.isfinite(array) else str(float(array))


def _describe(value: Any, within: tuple[int, ...] = ()) -> Any:
    """What identifies an argument from one run to the next. Old journals depend on this form."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, PurePath):
        return value.as_posix()
    if id(value) in within:
        return "..."
    within = (*within, id(value))
    if isinstance(value, Mapping):
        return {"map": sorted((_describe(item, within) for item in value.items()), key=json.dumps)}
    if isinstance(value, Set):
        return {"set": sorted((_describe(item, within) for item in value), key=json.dumps)}
    if isinstance(value, list | tuple):
        return [_describe(item, within) for item in value]
    if isinstance(value, type) or hasattr(value, "__qualname__"):
        return {"function": value.__qualname__}
    if isinstance(value, int | float | complex | bytes) or hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype == object:
            return str(value) if array.ndim == 0 else _describe(array.tolist(), within)
        array = array.astype(array.dtype.newbyteorder("<"))
        return {array.dtype.str: [array.shape, hashlib.sha256(array.tobytes()).hexdigest()]}
    if isinstance(value, partial):
        return {"partial": _describe((value.func, value.args, value.keywords), within)}
    if isinstance(value, Enum | date | time | timedelta | Decimal | Fraction | range | slice):
        return {type(value).__qualname__: value.name if isinstance(value, Enum) else str(value)}
    names = getattr(value, "__dataclass_fields__", None) or getattr(value, "__dict__", ())
    public = {name: getattr(value, name) for name in names if not name.startswith("_")}
    if not public:
        warnings.warn(
            f"a journal cannot tell one {type(value).__qualname__} in args from another, since it "
            "has no public attributes; pass numbers or strings, or give each its own journal",
            stacklevel=1,
        )
    return {type(value).__qualname__: _describe(public, within)}
