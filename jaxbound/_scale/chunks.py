"""The user's function, traced for one row and compiled for a chunk of rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jaxbound._core.fingerprint import Keyed, fingerprint, hoist_literals
from jaxbound._core.program import Program, trace
from jaxbound._engines.settings import requested_threads
from jaxbound._scale.pieces import Piece, count
from jaxbound._scale.rows import Form, is_key
from jaxbound._scale.storage import read

# A pool idles while a chunk's slowest problems end, so a chunk should fill it many times over.
_MOST_ROWS_AND_BYTES_ON_CPU = 2**15, 2**26
_MOST_ROWS_AND_BYTES_ON_ACCELERATOR = 2**20, 2**29


@dataclass(frozen=True, eq=False)
class RowProgram:
    """`solve` for one row, with the values that it closed over when it was traced."""

    program: Program
    constants: list[Any]
    rows: tuple[jax.ShapeDtypeStruct, ...]

    @staticmethod
    def trace(solve: Callable[[Any], Any], form: Form) -> "RowProgram":
        with requested_threads(1):  # The other cores have chunks of their own.
            program, constants = trace(lambda *leaves: solve(form.assemble(leaves)), *form.rows)
        if any(map(is_key, jax.tree.leaves(program.output))):
            raise TypeError("solve returns a PRNG key; return its jax.random.key_data")
        program, literals = hoist_literals(program)
        return RowProgram(program, [*literals, *constants], form.rows)

    def largest_chunk(self, platform: str) -> int:
        """The most rows to take at once: a power of two."""
        on_cpu = platform == "cpu"
        rows, budget = (
            _MOST_ROWS_AND_BYTES_ON_CPU if on_cpu else _MOST_ROWS_AND_BYTES_ON_ACCELERATOR
        )
        ends = [*self.rows, *jax.tree.leaves(self.program.output)]
        between = [var.aval for equation in self.program.equations() for var in equation.outvars]
        row_bytes = sum(map(_bytes, ends)) + max(map(_bytes, between), default=0)
        return power_of_two_below(min(rows, budget // max(row_bytes, 1)))

    def lower(self, size: int, device: Any) -> "jax.stages.Lowered":
        """The program for chunks of `size` rows, under the calling thread's settings."""
        place = jax.device_put(0, device).sharding
        constants = [
            jax.ShapeDtypeStruct(aval.shape, aval.dtype, sharding=place)
            for aval in map(jax.typeof, self.constants)
        ]
        chunks = [
            jax.ShapeDtypeStruct((size, *row.shape), row.dtype, sharding=place) for row in self.rows
        ]
        return _over_rows(Keyed(fingerprint(self.program.jaxpr), self.program)).lower(
            constants, chunks
        )


class Runner:
    """A row program that is ready on one device. Several threads may call it at once."""

    def __init__(self, row_program: RowProgram, size: int, device: Any) -> None:
        self._rows, self._size = row_program.rows, size
        self._compiled = row_program.lower(size, device).compile()
        self._constants = jax.device_put(row_program.constants, device)
        self._wide = jax.enable_x64.value

    def __call__(self, leaves: list[Any], pieces: list[Piece]) -> list[Any]:
        """The results for these rows, of which there are at least one and at most a chunk."""
        with jax.enable_x64(self._wide):  # The setting belongs to a thread.
            chunks = [
                self._padded([read(leaf, piece, row.dtype) for piece in pieces])
                for leaf, row in zip(leaves, self._rows, strict=True)
            ]
            results = jax.device_get(self._compiled(self._constants, chunks))
        return [result[: count(pieces)] for result in results]

    def _padded(self, parts: list[Any]) -> Any:
        chunk = parts[0] if len(parts) == 1 else np.concatenate(parts)
        # Made-up rows could be slow to solve, and so could copies of any single row.
        return chunk if len(chunk) == self._size else chunk[np.arange(self._size) % len(chunk)]


@lru_cache(maxsize=16)
def _over_rows(keyed: Keyed[Program]) -> Any:
    """One jitted function for all programs of a form, so that JAX's caches serve them all."""

    def solve_chunk(constants: list[Any], chunks: list[Any]) -> list[Any]:
        return jax.vmap(lambda row: jax.tree.leaves(keyed.value(constants, row)))(chunks)

    return jax.jit(solve_chunk)


def power_of_two_below(number: int) -> int:
    return 1 << max(number.bit_length() - 1, 0)


def _bytes(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0
