"""All that is static about a solve, and the choice of its engine."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from jaxbound._engines.batch import Batch
from jaxbound._engines.machine import Machine, Outcome, Task
from jaxbound._engines.mapping import over_batch
from jaxbound._engines.on_kernel import run_on_kernel
from jaxbound._engines.xla.loop import run_loop
from jaxbound._engines.xla.pool import run_pool
from jaxbound._linalg.covariance import Information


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

    def run(self, *operands: Any, monitor: Any = None) -> list[Any]:
        """The solve, as the operations that its engine is made of."""
        shape = self.batch.shape
        if 0 in shape:
            return [
                jnp.zeros(shape + one.shape, one.dtype) for one in jax.tree.leaves(self.outcome)
            ]
        task = jax.tree.unflatten(self.structure, operands)
        batch = replace(self.batch, settings=self.batch.settings.for_size(task.problem.size))
        outcome = self._iterate(batch, task, monitor)
        if self.machine.with_information:
            outcome = replace(outcome, information=self._invert(batch, task, outcome, monitor))
        return jax.tree.leaves(outcome)

    def _invert(self, batch: Batch, task: Task, outcome: Outcome, monitor: Any) -> Information:
        """A call of its own, so that XLA drops it if nothing reads the covariance."""

        def read(task: Task) -> tuple[Any, ...]:
            # Without the constants, one kernel serves every model.
            return task.problem, task.constants if outcome.information is None else []

        places = jax.tree.leaves(read(jax.tree.unflatten(self.structure, range(len(batch.axes)))))
        own = outcome.x, outcome.information, outcome.multipliers
        batch = batch.with_axes(batch.axes[place] for place in places).with_results(own)
        return over_batch(self.machine.invert, batch, *read(task), *own, monitor=monitor)

    def _iterate(self, batch: Batch, task: Task, monitor: Any) -> Outcome:
        settings = batch.settings
        obstacle = settings.obstacle or self.machine.obstacle
        if obstacle is None and batch.shape and settings.lanes is not None:
            obstacle = "pool_width asks for XLA's pool"
        found = obstacle or run_on_kernel(self.machine, batch, task, monitor)
        settings.announce(task.method.name, found if isinstance(found, str) else None)
        if not isinstance(found, str):
            return found
        if not batch.shape:
            return run_loop(self.machine, settings, task)
        return run_pool(self.machine, batch, task, None if settings.obstacle else monitor)

    def with_literals_hoisted(self, operands: Sequence[Any]) -> tuple["Plan", tuple[Any, ...]]:
        """The same solve, in a form that new Python numbers in its objective do not change."""
        machine, task = self.machine.with_literals_hoisted(
            jax.tree.unflatten(self.structure, operands)
        )
        leaves, structure = jax.tree.flatten(task)
        # A task's constants are its last leaves, and the literals lead them.
        own, literals = len(leaves) - len(task.constants), len(leaves) - len(operands)
        batch = self.batch.with_axes(
            [*self.batch.axes[:own], *[()] * literals, *self.batch.axes[own:]]
        )
        return replace(self, machine=machine, structure=structure, batch=batch), tuple(leaves)

    def fingerprint(self) -> Hashable:
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(self.outcome))
        return self.machine.fingerprint(), self.structure, self.batch, shapes
