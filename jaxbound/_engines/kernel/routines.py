"""From a jaxpr to the flat list of steps that the compiler follows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn, Literal

from jaxbound._core.program import open_jaxpr
from jaxbound._core.zeros import ALONG_UNIT_VECTORS
from jaxbound._engines.expansions import expansion_of

Origin = tuple[JaxprEqn, ...]


@dataclass(eq=False, slots=True)
class Value:
    """A variable of a routine, with its `data` if it is a constant."""

    shape: tuple[int, ...]
    dtype: Any
    data: Any = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Step(NamedTuple):
    """An equation, whose parameters hold routines in place of jaxprs.

    Attributes:
        origin: The equation, and those that it lies in, from the inside out.
    """

    name: str
    inputs: list[Value]
    outputs: list[Value]
    params: dict[str, Any]
    origin: Origin


class Routine(NamedTuple):
    inputs: list[Value]
    steps: list[Step]
    outputs: list[Value]

    def all_steps(self) -> Iterator[Step]:
        """Those of its branches and loops too."""
        for step in self.steps:
            yield step
            for inner in _routines_in(step):
                yield from inner.all_steps()

    def usual_work(self) -> float:
        """Roughly how many scalars a run makes, without its branches, which may be rare."""
        total = 0.0
        for step in self.steps:
            trips = math.inf if step.name == "while" else step.params.get("length", 1)
            inner = [] if step.name == "cond" else _routines_in(step)
            total += sum(value.size for value in step.outputs)
            total += sum(trips * max(routine.usual_work(), 1) for routine in inner)
        return total

    def all_outputs(self) -> Iterator[Value]:
        yield from self.outputs
        for step in self.steps:
            for inner in _routines_in(step):
                yield from inner.all_outputs()


# Nothing differentiates a kernel, so a custom derivative rule is just its function.
_CALLS = {
    **dict.fromkeys(("jit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(
        ("closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"
    ),
}
_IDENTITIES = {
    *("copy", "stop_gradient", "optimization_barrier", "name", "pvary", "reshard"),
    *("jaxbound_forget_varying", "jaxbound_unvary"),
}
_BODIES = {
    "while": ("cond_jaxpr", "body_jaxpr"),
    "scan": ("jaxpr",),
    ALONG_UNIT_VECTORS: ("jaxpr",),
}


def routine_of(jaxpr: Any, origin: Origin = ()) -> Routine:
    """With its calls inlined, and without the steps whose results nothing reads."""
    inputs = list(map(_value_like, jaxpr.invars))
    steps: list[Step] = []
    outputs = _inline(jaxpr, inputs, steps, origin)
    needed, kept = set(outputs), []
    for step in reversed(steps):
        if step.origin[0].effects or not needed.isdisjoint(step.outputs):
            needed.update(step.inputs)
            kept.append(step)
    return Routine(inputs, kept[::-1], outputs)


def _inline(closed: Any, inputs: Sequence[Value], steps: list[Step], origin: Origin) -> list[Value]:
    jaxpr, constants = open_jaxpr(closed)
    given = [*map(_value_like, jaxpr.invars[: len(constants)], constants), *inputs]
    known = dict(zip(jaxpr.invars, given, strict=True))

    def read(atom: Any) -> Value:
        return _value_like(atom, atom.val) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        outputs = _add((equation, *origin), list(map(read, equation.invars)), steps)
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _add(origin: Origin, inputs: list[Value], steps: list[Step]) -> list[Value]:
    equation = origin[0]
    name, params = equation.primitive.name, equation.params
    if name == "jit" and params["name"] == ALONG_UNIT_VECTORS:
        name = ALONG_UNIT_VECTORS
    if name in _CALLS and _CALLS[name] in params:
        return _inline(params[_CALLS[name]], inputs, steps, origin)
    if name in _IDENTITIES:
        return inputs
    if (expansion := expansion_of(equation)) is not None:
        return _inline(expansion, inputs, steps, origin)
    if platforms := params.get("branches_platforms"):
        # The default branch, marked `None`, comes last.
        own = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
        return _inline(params["branches"][own], inputs[1:], steps, origin)
    if name == "cond":
        params = {"branches": [routine_of(branch, origin) for branch in params["branches"]]}
    elif name in _BODIES:
        params = params | {key: routine_of(params[key], origin) for key in _BODIES[name]}
    steps.append(Step(name, inputs, list(map(_value_like, equation.outvars)), params, origin))
    return steps[-1].outputs


def _routines_in(step: Step) -> list[Routine]:
    if step.name == "cond":
        return step.params["branches"]
    return [step.params[key] for key in _BODIES.get(step.name, ())]


def _value_like(atom: Any, data: Any = None) -> Value:
    return Value(getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", None), data)
