"""A traced function apart from its numbers, by which a repeated call is recognised."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

from jax import Array

from jaxbound._core.fingerprint import Hashed, Keyed, hoist_literals, program_fingerprint
from jaxbound._core.program import Program, trace
from jaxbound._evaluate.autodiff import Call, Outputs, shared_autodiff
from jaxbound._evaluate.degree import degree_of
from jaxbound._evaluate.limits import with_limits


@dataclass(frozen=True)
class Form:
    """Equal forms make equal programs of a `call` and its derivatives, in this `mode`."""

    key: Hashable
    mode: str
    can_pull_back: bool
    shape: tuple[int, ...]
    call: Call = field(compare=False)


@dataclass(frozen=True)
class Source:
    """A function of x whose derivatives follow from its equations alone."""

    program: Program
    constants: list[Any]
    mode: str
    can_pull_back: bool

    def autodiff(self, x: Array) -> Outputs:
        return shared_autodiff(self.program, self.constants, self.mode)(x)

    @cached_property
    def parts(self) -> tuple[Form | None, list[Any]]:
        """Its form, unless a solve must see its numbers, and the operands of that."""
        general, literals = hoist_literals(self.program)
        key = program_fingerprint(general)
        programs, marks = Keyed(key, (self.program, general)), tuple(map(_mark, literals))
        return _form(programs, marks, self.mode, self.can_pull_back), literals + self.constants


def _mark(literal: Any) -> int | None:
    """A zero may pin a value, and an exponent of 1 or 2 may make a quadratic."""
    if literal.ndim:
        return None if literal.any() else 0
    return {0: 0, 1: 1, 2: 2}.get(literal.item())


@lru_cache(maxsize=64)
def _form(
    programs: Keyed[tuple[Program, Program]],
    marks: tuple[int | None, ...],
    mode: str,
    can_pull_back: bool,
) -> Form | None:
    written, general = programs.value
    shape = general.output[0].shape
    most = 2 if shape == () else 1  # Residuals are yet to be squared.
    if general.jaxpr.effects or degree_of(written) <= most < degree_of(general):
        return None
    key, call = programs.key, with_limits(general, [mark == 0 for mark in marks])
    if call is not general:
        *constants, x = (variable.aval for variable in general.jaxpr.invars)
        key = key, program_fingerprint(trace(call, constants, x)[0])
    return Form(Hashed((key,)), mode, can_pull_back, shape, call)
