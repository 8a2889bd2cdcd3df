"""The table of rules."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

from jaxbound._engines.kernel.arrays import Array
from jaxbound._engines.kernel.elements import Shape
from jaxbound._engines.kernel.routines import Step

F = TypeVar("F", bound=Callable[..., Any])


class Rule(NamedTuple):
    """How a primitive becomes code.

    Attributes:
        function: Takes the step and its input arrays, and returns an array or a list of them.
        objection: Why a step is better left to XLA, or `None` if it is not.
        space: For a reduction, the extents of all its loops.
        patches: Whether it changes part of its first input, which may then be `Patched`.
    """

    function: Callable[..., Any]
    objection: Callable[[Step], str | None] | None = None
    space: Callable[[Step], Shape] | None = None
    patches: bool = False

    def write(self, step: Step, inputs: Iterable[Array]) -> list[Array]:
        results = self.function(step, *inputs)
        return [results] if isinstance(results, Array) else results


RULES: dict[str, Rule] = {}


def rule(*names: str, **options: Any) -> Callable[[F], F]:
    """Enter a function as the `Rule` for the primitives of these names."""

    def enter(function: F) -> F:
        RULES.update(dict.fromkeys(names, Rule(function, **options)))
        return function

    return enter


def refuse_complex(step: Step) -> str | None:
    return "of complex numbers" if step.inputs[0].dtype.kind == "c" else None


def count_scalars(steps: Iterable[Step], unrolled: int) -> int:
    """Roughly how many scalars the steps make, if axes up to this length are written out."""
    total = 0
    for step in steps:
        space = RULES[step.name].space
        for shape in [space(step)] if space else [value.shape for value in step.outputs]:
            total += min(math.prod(n for n in shape if n <= unrolled), unrolled**2)
    return total
