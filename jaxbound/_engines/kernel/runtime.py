"""The Python side of `runtime.ll`: registering its handler, and the cache of loaded code.

A compiled program carries the object code of its kernels, and loaded code is only a cache of that.
So the cache can be bounded: what has been dropped is loaded again when a program next calls it.
"""

import ctypes
import hashlib
import os
import threading
from importlib.resources import files
from typing import Any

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


class Runtime:
    """The handler, under a `name` that stands for its code, since caches outlive a process."""

    def __init__(self) -> None:
        source = files(__package__).joinpath("runtime.ll").read_text(encoding="utf-8")
        self.name = f"jaxbound_kernel_{hashlib.sha256(source.encode()).hexdigest()[:16]}"
        llvm.add_symbol("jaxbound_yield", _address_of(_yield_function()))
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
        jax.ffi.register_ffi_target(self.name, jax.ffi.pycapsule(handler), platform="cpu")
        # XLA may call the handler for as long as the process lives, even while Python shuts down.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))

    def load(self, digest: int, code: bytes) -> None:
        """Put `code` in place of the oldest that is not running."""
        with self._lock:
            if any(slot.digest == digest for slot in self._slots):
                return
            engine = load(code)
            while True:
                place, self._oldest = self._oldest, (self._oldest + 1) % SLOTS
                slot = self._slots[place]
                users = ctypes.addressof(slot) + _Slot.users.offset
                is_idle = self._add(users, _LOCKED) == 0
                if is_idle:
                    slot.digest, slot.code = digest, engine.get_function_address(ENTRY)
                    self._loaded[place] = engine
                self._add(users, -_LOCKED)
                if is_idle:
                    return

    def _load_for_handler(self, digest: int, span: Any) -> int:
        self.load(digest, ctypes.string_at(span.contents.data, span.contents.size))
        return 1


_starting, _started = threading.Lock(), list[Runtime]()


def runtime() -> Runtime:
    with _starting:
        if not _started:
            _started.append(Runtime())
    return _started[0]


def _yield_function() -> Any:
    if os.name == "nt":
        return ctypes.CDLL("kernel32").SwitchToThread
    return ctypes.CDLL(None).sched_yield


def _address_of(function: Any) -> Any:
    return ctypes.cast(function, ctypes.c_void_p).value
