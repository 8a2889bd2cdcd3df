"""NVIDIA's driver, which says what the GPUs are and turns PTX into their machine code."""

import ctypes
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_int, c_void_p
from functools import cache
from typing import Any, NamedTuple

from jaxbound._engines.kernel.emit import ENTRY
from jaxbound._engines.kernel.runtime import Platform

# These are from cuda.h.
_MULTIPROCESSOR_COUNT, _CAPABILITY_MAJOR, _CAPABILITY_MINOR = 16, 75, 76
_JIT_ERROR_LOG_BUFFER, _JIT_ERROR_LOG_BUFFER_SIZE = 5, 6

# No multiprocessor holds more.
THREADS_PER_MULTIPROCESSOR = 2048


class Gpu(NamedTuple):
    """`capability` is 90 for a compute capability of 9.0."""

    capability: int
    multiprocessors: int


@cache
def local_gpu() -> Gpu | None:
    """The least of this machine's GPUs, whose code runs on them all. `None` if it has none."""
    try:
        _call("cuInit", 0)
    except (OSError, RuntimeError):
        return None
    return min(map(_describe, _devices()), default=None)


def platform() -> Platform:
    imports = {name: getattr(_driver(), name) for name in ("cuLaunchKernel", "cuGetErrorString")}
    return Platform("CUDA", "cuda/launch.ll", imports, _load)


class _Library:
    """Loaded PTX. It belongs to no device, so a launch takes that from its stream."""

    def __init__(self, ptx: bytes) -> None:
        self._handle, self.kernel = c_void_p(), c_void_p()
        self._log = ctypes.create_string_buffer(4096)
        options = (c_int * 2)(_JIT_ERROR_LOG_BUFFER, _JIT_ERROR_LOG_BUFFER_SIZE)
        values = (c_void_p * 2)(ctypes.addressof(self._log), len(self._log))
        self._call("cuLibraryLoadData", byref(self._handle), ptx, options, values, 2, None, None, 0)
        weakref.finalize(self, _unload, self._handle, self._log, values).atexit = False
        self._call("cuLibraryGetKernel", byref(self.kernel), self._handle, ENTRY.encode())
        # Left to the first launch, compiling would stall a program that is under way.
        for device in _devices_in_use():
            with _context_of(device):
                self._call("cuKernelGetFunction", byref(c_void_p()), self.kernel)

    def _call(self, name: str, *arguments: Any) -> None:
        try:
            _call(name, *arguments)
        except RuntimeError as error:
            error.add_note(self._log.value.decode(errors="replace"))
            raise


def _load(ptx: bytes) -> tuple[Any, _Library]:
    library = _Library(ptx)
    return library.kernel.value, library


def _unload(handle: c_void_p, *_options: Any) -> None:
    """A launch returns before its kernel has run, so this waits for the devices.

    The driver may write to the options until then.
    """
    for device in _devices_in_use():
        with _context_of(device):
            _call("cuCtxSynchronize")
    _call("cuLibraryUnload", handle)


def _describe(device: int) -> Gpu:
    major, minor, multiprocessors = (
        _ask("cuDeviceGetAttribute", attribute, device)
        for attribute in (_CAPABILITY_MAJOR, _CAPABILITY_MINOR, _MULTIPROCESSOR_COUNT)
    )
    return Gpu(10 * major + minor, multiprocessors)


def _devices() -> list[int]:
    return [_ask("cuDeviceGet", ordinal) for ordinal in range(_ask("cuDeviceGetCount"))]


def _devices_in_use() -> Iterator[int]:
    """A context on any other would take memory from whoever does use it."""
    for device in _devices():
        is_active = c_int()
        _call("cuDevicePrimaryCtxGetState", device, byref(c_int()), byref(is_active))
        if is_active.value:
            yield device


@contextmanager
def _context_of(device: int) -> Iterator[None]:
    """The primary context, which is the one that XLA uses."""
    context = c_void_p()
    _call("cuDevicePrimaryCtxRetain", byref(context), device)
    _call("cuCtxPushCurrent_v2", context)
    try:
        yield
    finally:
        _call("cuCtxPopCurrent_v2", byref(context))
        _call("cuDevicePrimaryCtxRelease_v2", device)


def _ask(name: str, *arguments: Any) -> int:
    answer = c_int()
    _call(name, byref(answer), *arguments)
    return answer.value


def _call(name: str, *arguments: Any) -> None:
    if status := getattr(_driver(), name)(*arguments):
        text = ctypes.c_char_p()
        _driver().cuGetErrorString(status, byref(text))
        raise RuntimeError(f"{name} failed (CUDA error {status}): {(text.value or b'').decode()}")


@cache
def _driver() -> ctypes.CDLL:
    return ctypes.CDLL("libcuda.so.1")
