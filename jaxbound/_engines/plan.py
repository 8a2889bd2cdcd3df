"""All that is static about a solve, and how it is compiled outside `jit`."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.fingerprint import Keyed, fingerprint, hoist_literals
from jaxbound._engines.batch import Batch
from jaxbound._engines.loop import HostLoop, Stages, run_loop, whole_solve
from jaxbound._engines.machine import Machine, Outcome, Task
from jaxbound._engines.pool import run_pool

# The pool compiles for longer, and its lanes drain at the end, which a small batch does not repay.
_FEWEST_POOLED = 2048


@dataclass(frozen=True, eq=False)
class Plan:
    """The parameter of the primitive.

    Attributes:
        structure: That of the `Task` whose leaves are the operands.
        outcome: The shapes of one problem's `Outcome`.
    """

    machine: Machine
    structure: Any
    batch: Batch
    outcome: Outcome

    def run(self, *operands: Any) -> list[Any]:
        """The solve as ordinary JAX operations."""

        def shaped(one: Any, found: Array | None) -> Array:
            shape = self.batch.shape + one.shape
            return jnp.zeros(shape, one.dtype) if found is None else found.reshape(shape)

        return jax.tree.leaves(jax.tree.map(shaped, self.outcome, self._solve(list(operands))))

    def reading(self, read: Sequence[bool] | None) -> "Plan":
        """The same solve, with zeros for the results that are not `read`. `None` is all of them."""
        marks = None
        if read is not None and not all(read):
            marks = jax.tree.unflatten(jax.tree.structure(self.outcome), read)
        if jax.tree.leaves(marks) == jax.tree.leaves(self.machine.read):
            return self
        return replace(self, machine=replace(self.machine, read=marks))

    def _solve(self, operands: list[Any]) -> Outcome:
        if not self.batch.shape:
            return run_loop(self.machine, jax.tree.unflatten(self.structure, operands))
        if 0 in self.batch.shape:
            return jax.tree.map(lambda _: None, self.outcome)
        in_turn = self._run_in_turn(operands)
        return in_turn or run_pool(self.machine, self.batch, self.structure, operands)

    def _run_in_turn(self, operands: list[Any]) -> Outcome | None:
        """One problem after another, each in one kernel, if that can be done and beats the pool."""
        batch, count = self.batch, math.prod(self.batch.shape)
        one = jax.tree.unflatten(self.structure, batch.one_problem(operands))
        is_pooled = one.method.suits_lanes and count >= _FEWEST_POOLED
        if is_pooled or batch.lanes is not None or not batch.has_kernels:
            return None
        kernel = whole_solve(self.machine, one)
        if kernel is None:
            return None
        return lax.map(
            lambda number: kernel(batch.take(operands, number)), jnp.arange(count, dtype=jnp.int32)
        )

    def with_literals_hoisted(self, operands: Sequence[Any]) -> tuple["Plan", tuple[Any, ...]]:
        """The same solve, in a form that new Python numbers in its objective do not change."""
        machine, task = _with_literals_hoisted(
            self.machine, jax.tree.unflatten(self.structure, operands)
        )
        leaves, structure = jax.tree.flatten(task)
        # A task's constants are its last leaves, and the literals lead them.
        own, literals = len(leaves) - len(task.constants), len(leaves) - len(operands)
        axes = (*self.batch.axes[:own], *[()] * literals, *self.batch.axes[own:])
        batch = replace(self.batch, axes=axes)
        return replace(self, machine=machine, structure=structure, batch=batch), tuple(leaves)

    def fingerprint(self) -> Hashable:
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(self.outcome))
        return _fingerprint(self.machine), self.structure, self.batch, shapes


def host_loop(machine: Machine, task: Task) -> HostLoop:
    hoisted, task = _with_literals_hoisted(machine, task)
    silent = replace(hoisted, observer=None, host=None)
    return HostLoop(machine, _compile_stages(Keyed(_fingerprint(silent), silent)), task)


def _with_literals_hoisted(machine: Machine, task: Task) -> tuple[Machine, Task]:
    objective, literals = hoist_literals(machine.objective)
    machine = replace(machine, objective=objective, autodiff=None)
    return machine, replace(task, constants=[*literals, *task.constants])


def _fingerprint(machine: Machine) -> Hashable:
    return (
        fingerprint(machine.objective.jaxpr),
        jax.tree.structure(machine.objective.output),
        machine.history,
        machine.with_information,
        machine.starts_central,
        machine.observer,
        machine.host,
        tuple(jax.tree.leaves(machine.read)),
    )


@lru_cache(maxsize=32)
def _compile_stages(machine: Keyed[Machine]) -> Stages:
    return Stages.compile(machine.value)
