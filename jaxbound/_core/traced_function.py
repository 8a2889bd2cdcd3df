"""A user's function as an option of a method: a program, with its numbers as operands.

So a new function of the same form compiles nothing, and it may close over traced values.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

from jaxbound._core.fingerprint import hoist_literals, program_fingerprint
from jaxbound._core.program import Program, trace
from jaxbound._core.records import record, static


@dataclass(frozen=True)
class _Form:
    key: Hashable = field(repr=False)
    program: Program = field(compare=False, repr=False)


@record
class TracedFunction:
    """Call it from inside an engine, or through `varying.untyped`."""

    form: _Form = static()
    constants: list[Any]

    @staticmethod
    def of(function: Callable[..., Any], *examples: Any) -> "TracedFunction":
        program, constants = trace(function, *examples)
        program, literals = hoist_literals(program)
        return TracedFunction(_Form(program_fingerprint(program), program), [*literals, *constants])

    def __call__(self, *arguments: Any) -> Any:
        return self.form.program.untyped(self.constants, *arguments)
