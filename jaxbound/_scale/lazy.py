"""Dask arrays in, lazy Dask arrays out. Dask schedules the blocks, and redoes those it loses."""

import math
import pickle
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from uuid import uuid4

import dask.array
import jax
import numpy as np
from dask.base import is_dask_collection

from jaxbound._scale.caller_settings import CallerSettings
from jaxbound._scale.chunks import RowProgram, Runner
from jaxbound._scale.pickling import dumps
from jaxbound._scale.rows import Form

_preparing = threading.Lock()


def solve_lazily(
    solve: Callable[[Any], Any], form: Form, leaves: list[Any], chunk_size: int | None
) -> Any:
    row_program = RowProgram.trace(solve, form)
    outputs, structure = jax.tree.flatten(row_program.program.output)
    if not outputs:
        return row_program.program.output
    arrays = _aligned(leaves, chunk_size)
    longest = max(*arrays[0].chunks[0], 1)
    pieces = (
        1 if chunk_size else math.ceil(longest / row_program.largest_chunk(jax.default_backend()))
    )
    job = _Job(
        name=uuid4().hex,
        pickled=_pickle(solve, form),
        size=math.ceil(longest / pieces),
        settings=CallerSettings.current(),
    )
    sizes: dict[str, int] = {}

    def core_axes(prefix: str, rows: Any) -> str:
        axes = [
            {f"{prefix}{number}_{axis}": size for axis, size in enumerate(row.shape)}
            for number, row in enumerate(rows)
        ]
        sizes.update(pair for named in axes for pair in named.items())
        return ",".join(f"({','.join(named)})" for named in axes)

    signature = f"{core_axes('data', form.rows)}->{core_axes('result', outputs)}"
    blanks = tuple(np.empty(0, row.dtype) for row in outputs)
    results = dask.array.apply_gufunc(
        job, signature, *arrays, output_sizes=sizes, meta=_one_or_all(blanks)
    )
    return jax.tree.unflatten(structure, results if len(outputs) > 1 else [results])


def _aligned(leaves: list[Any], chunk_size: int | None) -> list[Any]:
    """Dask arrays whose blocks hold whole rows, and the same ones: by default the first's."""
    first = next(dask.array.asarray(leaf) for leaf in leaves if is_dask_collection(leaf))
    rows = chunk_size or first.chunks[0]
    return [dask.array.asarray(leaf).rechunk((rows, *leaf.shape[1:])) for leaf in leaves]


def _pickle(solve: Callable[[Any], Any], form: Form) -> bytes:
    """Pickled now, so that later changes to what `solve` reads do not reach the job."""
    try:
        return dumps((solve, form))
    except Exception as error:
        raise TypeError(f"solve must be picklable to go to Dask's workers: {error}") from error


@dataclass(frozen=True)
class _Job:
    """Solves a block, on any worker, under the settings of the caller.

    Attributes:
        pickled: Stays bytes until the settings hold, or JAX would round its arrays to float32.
        size: The rows that the program is compiled for, whatever the length of a block.
    """

    name: str
    pickled: bytes
    size: int
    settings: CallerSettings

    def __call__(self, *blocks: Any) -> Any:
        with _preparing:
            runner, outputs = _prepare(self)
        length = len(blocks[0])
        results = tuple(np.empty((length, *row.shape), row.dtype) for row in outputs)
        for start in range(0, length, self.size):
            rows = range(start, min(start + self.size, length))
            for result, chunk in zip(results, runner(list(blocks), [rows]), strict=True):
                result[start : rows.stop] = chunk
        return _one_or_all(results)


@lru_cache(maxsize=16)
def _prepare(job: _Job) -> tuple[Runner, list[Any]]:
    with job.settings.applied():
        row_program = RowProgram.trace(*pickle.loads(job.pickled))
        runner = Runner(row_program, job.size, jax.local_devices()[0])
    return runner, jax.tree.leaves(row_program.program.output)


def _one_or_all(arrays: tuple[Any, ...]) -> Any:
    """As a generalised ufunc returns them."""
    return arrays[0] if len(arrays) == 1 else arrays
