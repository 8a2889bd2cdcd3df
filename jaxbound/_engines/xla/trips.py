"""A machine's stages in the form that XLA's loops carry.

Where the objective is XLA's, the rest of a trip can still be a kernel. Each array that passes
between the two has a cost, so the small arrays of a run are then packed end to end.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._core.records import select, when
from jaxbound._engines.machine import Machine, Outcome, Run, Task
from jaxbound._engines.settings import Settings

_LARGEST_PACKED = 64


class Carried(NamedTuple):
    running: Array
    arrays: list[Array]


class Trips:
    """The stages for tasks with the shapes of `task`."""

    def __init__(self, machine: Machine, settings: Settings, task: Task) -> None:
        self._machine = machine
        self.run = jax.eval_shape(partial(machine.begin, settles=False), task)
        self._leaves, self._structure = jax.tree.flatten(self.run)
        groups: dict[Any, list[int]] = {}
        for place, leaf in enumerate(self._leaves):
            is_packed = settings.obstacle is None and leaf.size <= _LARGEST_PACKED
            groups.setdefault(leaf.dtype.name if is_packed else place, []).append(place)
        self._groups = list(groups.values())

    def begin(self, task: Task) -> Carried:
        return self.pack(self._machine.begin(task))

    def refill(self, task: Task, carried: Carried, is_fresh: Array) -> Carried:
        run = self._machine.begin(task, settles=is_fresh)
        return self.pack(select(is_fresh, run, self.unpack(carried)))

    def advance(self, task: Task, carried: Carried, may_have_ended: bool = False) -> Carried:
        run = self.unpack(carried)
        consume = partial(self._machine.consume, task, trial=self._machine.evaluate(task, run))
        return self.pack(when(run.running, consume, run) if may_have_ended else consume(run))

    def finish(self, task: Task, carried: Carried) -> Outcome:
        return self._machine.finish(task, self.unpack(carried))

    def pack(self, run: Run) -> Carried:
        leaves = jax.tree.leaves(run)
        arrays = [
            jnp.concatenate([leaves[k].ravel() for k in group]) if group[1:] else leaves[group[0]]
            for group in self._groups
        ]
        return Carried(run.running, arrays)

    def unpack(self, carried: Carried) -> Run:
        leaves: list[Any] = list(self._leaves)
        for group, array in zip(self._groups, carried.arrays, strict=True):
            ends = np.cumsum([leaves[k].size for k in group])
            for k, end in zip(group, ends, strict=True):
                like = leaves[k]
                leaves[k] = array[end - like.size : end].reshape(like.shape) if group[1:] else array
        return jax.tree.unflatten(self._structure, leaves)
