"""The Python side of `handler.ll`: registering its handler, and the cache of loaded code.

A compiled program carries the object code of its kernels, and loaded code is only a cache of that.
So the cache can be bounded: what has been dropped is loaded again when a program next calls it.
"""

import ctypes
import hashlib
import os
import threading
from collections.abc import Callable, Mapping
from importlib.resources import files
from typing import Any, NamedTuple

import jax
import llvmlite.binding as llvm

from jaxbound._engines.kernel.emit import ENTRY
from jaxbound._engines.kernel.targets import Target, load

SLOTS = 256
_LOCKED = -(2**32)


class _Slot(ctypes.Structure):
    _fields_ = (("digest", ctypes.c_int64), ("users", ctypes.c_int64), ("code", ctypes.c_void_p))


class _Span(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("size", ctypes.c_size_t))


def digest_of(code: bytes) -> int:
    """Never zero, which marks an empty slot."""
    return int.from_bytes(hashlib.sha256(code).digest()[:8], signed=True) | 1


class Platform(NamedTuple):
    """What a handler needs of the kind of device that it serves.

    Attributes:
        name: JAX's name for it.
        source: The file of this package that completes `handler.ll`.
        imports: The C functions that this file declares, beyond those of the C library.
        load: From a kernel's code to its address, and an object that keeps it there.
    """

    name: str
    source: str
    imports: Mapping[str, Any]
    load: Callable[[bytes], tuple[int, Any]]


class Runtime:
    """The handler, under a `name` that stands for its code, since caches outlive a process."""

    def __init__(self, platform: Platform) -> None:
        source = packaged("handler.ll") + packaged(platform.source)
        self.name = f"jaxbound_kernel_{hashlib.sha256(source.encode()).hexdigest()[:16]}"
        for name, function in platform.imports.items():
            llvm.add_symbol(name, _address_of(function))
        self._load = platform.load
        self._engine = engine = load(Target.host().compile(source))
        self._slots = (_Slot * SLOTS).from_address(engine.get_global_value_address("slots"))
        self._loaded: list[Any] = [None] * SLOTS
        self._oldest, self._lock = 0, threading.Lock()
        add_type = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)
        self._add = add_type(engine.get_function_address("add"))
        load_type = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64, ctypes.POINTER(_Span))
        self._reload = load_type(self._load_for_handler)
        callback = ctypes.c_void_p.from_address(engine.get_global_value_address("load_code"))
        callback.value = _address_of(self._reload)
        handler = ctypes.CFUNCTYPE(ctypes.c_void_p)(engine.get_function_address("handler"))
        jax.ffi.register_ffi_target(self.name, jax.ffi.pycapsule(handler), platform=platform.name)
        # XLA may call the handler for as long as the process lives, even while Python shuts down.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))

    def load(self, digest: int, code: bytes) -> None:
        """Put `code` in place of the oldest that is not running."""
        with self._lock:
            if any(slot.digest == digest for slot in self._slots):
                return
            address, keeper = self._load(code)
            while True:
                place, self._oldest = self._oldest, (self._oldest + 1) % SLOTS
                slot = self._slots[place]
                users = ctypes.addressof(slot) + _Slot.users.offset
                is_idle = self._add(users, _LOCKED) == 0
                if is_idle:
                    slot.digest, slot.code = digest, address
                    self._loaded[place] = keeper
                self._add(users, -_LOCKED)
                if is_idle:
                    return

    def _load_for_handler(self, digest: int, span: Any) -> int:
        self.load(digest, ctypes.string_at(span.contents.data, span.contents.size))
        return 1


def _cpu() -> Platform:
    pause = (
        ctypes.CDLL("kernel32").SwitchToThread if os.name == "nt" else ctypes.CDLL(None).sched_yield
    )
    return Platform("cpu", "threads.ll", {"jaxbound_yield": pause}, _load_object_file)


def _load_object_file(code: bytes) -> tuple[int, Any]:
    engine = load(code)
    return engine.get_function_address(ENTRY), engine


_starting, _started = threading.Lock(), dict[Callable[[], Platform], Runtime]()


def runtime(platform: Callable[[], Platform] = _cpu) -> Runtime:
    with _starting:
        if platform not in _started:
            _started[platform] = Runtime(platform())
    return _started[platform]


def packaged(path: str) -> str:
    return files(__package__).joinpath(path).read_text(encoding="utf-8")


def _address_of(function: Any) -> Any:
    return ctypes.cast(function, ctypes.c_void_p).value
