"""Running a function that closes over changing values, without compiling it again."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax

from jaxbound._core.fingerprint import Keyed, program_fingerprint
from jaxbound._core.options import is_traced
from jaxbound._core.program import Program, trace


def run_as_one(function: Callable[..., Any], *arguments: Any) -> Any:
    """`jax.jit(function)(*arguments)`, traced afresh but compiled once for each form it takes."""
    program, constants = trace(function, *arguments)
    if is_traced((constants, arguments)) and program.has_rules:  # A derivative may call them.
        return jax.jit(program.__call__)(constants, *arguments)
    return _compile(Keyed(program_fingerprint(program), program))(constants, *arguments)


@lru_cache(maxsize=64)
def _compile(keyed: Keyed[Program]) -> Callable[..., Any]:
    return jax.jit(keyed.value.__call__)
