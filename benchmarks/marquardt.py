"""Builds `marquardt.c` with the system's `cc`, or `marquardt.cu` with `nvcc`, and calls it."""

import ctypes
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from workloads import Workload

SOURCE = Path(__file__).with_suffix(".c")


class Fits(NamedTuple):
    x: np.ndarray
    stderr: np.ndarray
    nfev: np.ndarray
    success: np.ndarray


def _definitions(workload: Workload) -> list[str]:
    constants = {
        "REAL": "float" if workload.p0.dtype == np.float32 else "double",
        "MODEL": workload.model.__name__,
        "POINTS": workload.xdata.shape[-1],
        "SIZE": workload.p0.size,
    }
    return [f"-D{name}={value}" for name, value in constants.items()]


def build(workload: Workload, flags: Sequence[str] = ()) -> ctypes.CDLL:
    options = ["-O3", "-march=native", "-fPIC", *flags, *_definitions(workload)]
    with tempfile.TemporaryDirectory() as folder:
        code, library = f"{folder}/marquardt.o", f"{folder}/marquardt.so"
        subprocess.run(["cc", *options, "-c", SOURCE, "-o", code], check=True)
        # Linked with -ffast-math, the library would change the whole process's rounding.
        subprocess.run(["cc", "-shared", code, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(library)


def fit(library: ctypes.CDLL, workload: Workload, ydata: np.ndarray) -> Fits:
    dtype, count = workload.p0.dtype, len(ydata)
    given = workload.xdata, ydata, workload.p0, workload.lower, workload.upper
    inputs = [np.ascontiguousarray(array, dtype) for array in given]
    x, stderr = np.empty((2, count, workload.p0.size), dtype)
    fits = Fits(x, stderr, np.empty(count, np.int32), np.empty(count, bool))
    tol = ctypes.c_double(np.finfo(dtype).eps ** 0.5)
    library.fit_all(ctypes.c_int64(count), tol, *(array.ctypes for array in (*inputs, *fits)))
    return fits


class OnGpu:
    """`marquardt.cu` for so many fits. Each call overwrites the results of the last."""

    def __init__(self, workload: Workload, count: int) -> None:
        options = ["-O3", "-arch=native", "-shared", "-Xcompiler=-fPIC", *_definitions(workload)]
        with tempfile.TemporaryDirectory() as folder:
            library = f"{folder}/marquardt.so"
            subprocess.run(["nvcc", *options, SOURCE.with_suffix(".cu"), "-o", library], check=True)
            self._library = ctypes.CDLL(library)
        dtype, shape = workload.p0.dtype, (count, workload.p0.size)
        given = workload.xdata, workload.p0, workload.lower, workload.upper
        self._shared = [jnp.asarray(array, dtype) for array in given]
        self._tol = ctypes.c_double(np.finfo(dtype).eps ** 0.5)
        x, stderr = jnp.zeros(shape, dtype), jnp.ones(shape, dtype)
        self._fits = Fits(x, stderr, jnp.zeros(count, np.int32), jnp.zeros(count, bool))

    def __call__(self, ydata: jax.Array) -> Fits:
        xdata, *rest = self._shared
        arrays = jax.block_until_ready([xdata, ydata, *rest, *self._fits])
        pointers = [ctypes.c_void_p(array.unsafe_buffer_pointer()) for array in arrays]
        if status := self._library.fit_all(ctypes.c_int64(len(ydata)), self._tol, *pointers):
            raise RuntimeError(f"CUDA error {status}")
        # An array remembers its copy on the host, so these are new ones on the same memory.
        return Fits(
            *(
                jax.make_array_from_single_device_arrays(a.shape, a.sharding, [a])
                for a in self._fits
            )
        )
