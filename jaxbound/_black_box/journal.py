"""The journal: a black box's evaluations on disk, so that a crash repeats none of them.

The format is described in docs/black-boxes.md. Every later release must read version 1.
"""

import errno
import hashlib
import json
import os
import re
import warnings
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Set
from contextlib import contextmanager, suppress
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
_READ_ONLY = errno.EACCES, errno.EPERM, errno.EROFS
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
        self._lock = FileLock(f"{self.path}.lock", timeout=0, thread_local=False)
        self._answers: dict[bytes, list[Answer]] = {}
        self._used: Counter[bytes] = Counter()
        self._header: dict[str, Any] = {}
        self._known: tuple[int, int] | None = None  # The file's stamp when it was last used.
        self._refusal: OSError | None = None  # Why it cannot be written to.

    def open(self, args: Any) -> None:
        """Lock the file, and read it. One that cannot be used is left as it is."""
        # A notebook's cell that runs again makes its new solve before it drops the old one.
        if (earlier := _OPEN.get(self.path)) is not None:
            earlier.close()
        _OPEN[self.path] = self
        try:
            self._claim()
            leaves = zip(self._layout.paths(), self._layout.shapes, strict=True)
            header = {
                "format": _FORMAT,
                "version": _VERSION,
                "shapes": {path: list(shape) for path, shape in leaves},
                "dtype": self._layout.dtype.name,
                "args": hashlib.sha256(json.dumps(_describe(args)).encode()).hexdigest(),
            }
            if (self._header, self._known) != (header, self._stamp()):
                self._answers = self._load(header)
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
        if self._refusal is not None:  # Said now, before an evaluation is spent.
            raise PermissionError(
                f"the journal {self.path} lacks an evaluation that the solve needs, and cannot be "
                "written to; copy it to a place where it can"
            ) from self._refusal
        return None

    def record(self, point: Point, answer: Answer) -> None:
        """Append an evaluation, and return once it is on the disk."""
        if not self._lock.is_locked:
            raise BlockingIOError(f"the journal {self.path} was taken over by a newer solve")
        if self._known != self._stamp():
            self._restore()
        self._append(_line(point, answer))
        self._answers.setdefault(point.tobytes(), []).append(answer)
        self._used[point.tobytes()] += 1

    def _claim(self) -> None:
        """Take the lock. A journal that cannot be locked or written to can still be replayed."""
        self._refusal = None
        try:
            self._lock.acquire()
            if self.path.exists():
                self.path.open("r+b").close()
        except Timeout:
            raise BlockingIOError(f"the journal {self.path} is in use by another process") from None
        except OSError as error:
            if error.errno not in _READ_ONLY:
                raise
            self._refusal = error
            self._lock.release(force=True)

    def _stamp(self) -> tuple[int, int] | None:
        try:
            return _stamp(self.path.stat())
        except FileNotFoundError:
            return None

    def _append(self, text: str) -> None:
        # Not created here: if it has gone just now, this line must not begin a new file.
        with self.path.open("r+b") as file:
            file.seek(0, os.SEEK_END)
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
            self._known = _stamp(os.fstat(file.fileno()))

    def _restore(self) -> None:
        """The file was moved, replaced or cut during the solve. Put back what it now lacks."""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"the folder of the journal {self.path} went during the solve")
        found = self._load(self._header)
        self._known = None  # Until it is whole.
        self._append(
            "".join(
                _line(np.frombuffer(key, self._layout.dtype), answer)
                for key, answers in self._answers.items()
                for answer in answers[len(found.get(key, ())) :]
            )
        )

    def _load(self, header: dict[str, Any]) -> dict[bytes, list[Answer]]:
        """Read the file, and leave it ready for another line."""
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
        if self._refusal is None:
            with self.path.open("ab") as file:
                if tail and is_torn:
                    file.truncate(len(content) - len(tail))
            if not lines:
                self._append(json.dumps(header) + "\n")
            elif tail:
                self._append("" if is_torn else "\n")
            _sync_folder(self.path.parent)
        self._header, self._known = header, self._stamp()
        return answers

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


def _stamp(status: os.stat_result) -> tuple[int, int]:
    return status.st_ino, status.st_size


def _sync_folder(folder: Path) -> None:
    """Without this, a power cut can take the name of a new file, and so all that it holds."""
    with suppress(OSError):  # Windows and some network file systems cannot.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _line(point: Point, answer: Answer) -> str:
    output, columns = answer
    entry = {"x": _encode(point), "value": _encode(output)}
    if columns is not None:
        entry["derivative"] = _encode(columns.T.reshape(*output.shape, point.size))
    return json.dumps({**entry, "crc": _checksum(entry)}) + "\n"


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
