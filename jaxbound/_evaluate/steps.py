"""A traced function as a flat list of steps, to be run again with some of them changed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxbound._core.program import Program, open_jaxpr

# They only move entries about, so they do the same to any array that goes with their input.
REARRANGING = {
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice"),
    *("copy", "pvary"),
}
INDEXING = {"slice", "dynamic_slice", "gather", "squeeze", "unstack"}


@dataclass(eq=False)
class Node:
    """One array of the function, with its `constant` value if it has one."""

    aval: Any
    constant: Any = None


class Step(NamedTuple):
    equation: JaxprEqn
    inputs: list[Node]
    outputs: list[Node]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    def on_companions(self, *arrays: Any) -> Any:
        """The step on arrays of another type."""
        return self.equation.primitive.bind(*arrays, **self.equation.params)


Known = dict[Node, Any]
Take = Callable[[Step, list[Any]], list[Any]]


class Steps:
    """Those of a program. Calls of `jit` are inlined; loops and branches stay whole."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self.steps: list[Step] = []
        self.inputs = [Node(variable.aval) for variable in program.jaxpr.invars]
        self.outputs = self._inline(program.jaxpr, self.inputs)

    def run(self, inputs: Sequence[Any], take: Take) -> Any:
        """The program's result, where `take(step, values)` gives the outputs of each step."""
        known = dict(zip(self.inputs, inputs, strict=True))
        return self.result(self.run_only(self.steps, known, take))

    def run_only(self, steps: list[Step], known: Known, take: Take | None = None) -> Known:
        """What is `known` after these steps."""
        known, take = dict(known), take or self.as_written
        for step in steps:
            values = take(step, [known.get(node, node.constant) for node in step.inputs])
            known.update(zip(step.outputs, values, strict=True))
        return known

    def ancestors(self, ends: set[Node], given: set[Node]) -> tuple[list[Step], set[Node]]:
        """The steps that lead from what is `given` to the `ends`, and all the arrays on the way."""
        needed, found = set(ends), []
        for step in reversed(self.steps):
            if any(node in needed and node not in given for node in step.outputs):
                needed.update(step.inputs)
                found.append(step)
        return found[::-1], needed

    def descendants(self, starts: set[Node]) -> tuple[list[Step], set[Node]]:
        """The steps that depend on the `starts`, and those arrays with all that follow."""
        reached, found = set(starts), []
        for step in self.steps:
            if not reached.isdisjoint(step.inputs):
                reached.update(step.outputs)
                found.append(step)
        return found, reached

    def result(self, known: Known) -> Any:
        leaves = [known.get(node, node.constant) for node in self.outputs]
        return jax.tree.unflatten(jax.tree.structure(self._program.output), leaves)

    def as_written(self, step: Step, values: Sequence[Any]) -> list[Any]:
        equation = step.equation.replace(invars=[Var(node.aval) for node in step.inputs])
        names = self._program.jaxpr.debug_info.with_unknown_names()
        inputs: Any = equation.invars
        alone = Jaxpr((), inputs, equation.outvars, [equation], equation.effects, names)
        return jax.core.eval_jaxpr(alone, (), *values)

    def _inline(self, closed: Any, inputs: list[Node]) -> list[Node]:
        jaxpr, constants = open_jaxpr(closed)
        given = [Node(jax.typeof(constant), constant) for constant in constants]
        known = dict(zip(jaxpr.invars, given + inputs, strict=True))

        def read(atom: Any) -> Node:
            return Node(atom.aval, atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            nodes = list(map(read, equation.invars))
            if equation.primitive.name == "jit":
                outputs = self._inline(equation.params["jaxpr"], nodes)
            else:
                outputs = [Node(variable.aval) for variable in equation.outvars]
                self.steps.append(Step(equation, nodes, outputs))
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))


def holds(node: Node, kind: Any) -> bool:
    """Whether it is an array of this kind of number."""
    return isinstance(node.aval, jax.core.ShapedArray) and jnp.issubdtype(node.aval.dtype, kind)
