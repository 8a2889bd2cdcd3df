"""A batch of problems in a pool of lanes.

`vmap` of a `while_loop` runs every problem until the slowest ends, over arrays that overflow the
cache. The pool advances a few lanes together, and gives a finished lane the next problem.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.records import loop
from jaxbound._engines.batch import Batch
from jaxbound._engines.kernel.cuda.driver import THREADS_PER_MULTIPROCESSOR
from jaxbound._engines.machine import Machine, Outcome, Task
from jaxbound._engines.mapping import over_batch
from jaxbound._engines.monitor import report_and_ask
from jaxbound._engines.xla.trips import Carried, Trips

# A CPU's lanes must stay in its cache, and an accelerator's must fill the device.
_CPU_LANES, _CPU_NUMBERS = 256, 2**19
_ACCELERATOR_NUMBERS = 2**26
# In an objective's own loop, such as an integrator's, every lane waits for the slowest.
_CPU_LANES_WITH_LOOPS = 32
# Those of a middling GPU, for an accelerator of which nothing is known.
_ASSUMED_MULTIPROCESSORS = 32
# The test of a loop stops an accelerator, unless the loop has a fixed number of trips.
_TRIPS_BETWEEN_TESTS = 4
# A refill costs as much for one lane as for many, so it waits until one in this many has ended.
_REFILL_SHARE = 10


class _Pool(NamedTuple):
    """Each lane's problem and run. A lane whose problem is past the last one is idle."""

    problems: Array
    is_fresh: Array
    runs: Carried
    next_problem: Array
    outcomes: Outcome


def run_pool(machine: Machine, batch: Batch, task: Task, monitor: Any) -> Outcome:
    """What `machine.finish` gives for each problem."""
    count, (operands, structure) = math.prod(batch.shape), jax.tree.flatten(task)
    one = jax.tree.unflatten(structure, batch.one_problem(operands))
    trips = Trips(machine, batch.settings, one)
    width = min(count, pool_width(machine, batch, trips.run))

    def lanewise(stage: Callable[..., Any], task: Task, *others: Any) -> Any:
        lanes = batch.as_lanes(width).with_results(others)
        return over_batch(stage, lanes, task, *others)

    def serve(pool: _Pool) -> _Pool:
        # An idle lane reads the last problem's operands, but its run stays ended.
        task = jax.tree.unflatten(
            structure, batch.take(operands, jnp.minimum(pool.problems, count - 1))
        )
        advance = partial(lanewise, partial(trips.advance, may_have_ended=True), task)
        runs = lanewise(trips.refill, task, pool.runs, pool.is_fresh)
        if batch.settings.on_cpu:
            fewest = jnp.where(pool.next_problem < count, width - max(1, width // _REFILL_SHARE), 0)
            runs = lax.while_loop(
                lambda runs: jnp.sum(runs.running, dtype=jnp.int32) > fewest, advance, runs
            )
        else:
            runs = loop(_TRIPS_BETWEEN_TESTS, lambda _, runs: advance(runs), runs)
        ended = ~runs.running
        rows = jnp.where(ended, pool.problems, count)
        outcomes = jax.tree.map(
            partial(_write, rows), pool.outcomes, lanewise(trips.finish, task, runs)
        )
        queue = pool.next_problem + running_count(ended, batch)
        problems = jnp.where(ended, jnp.minimum(queue - 1, count), pool.problems)
        if monitor is not None:
            problems = jnp.where(report_and_ask(monitor, jnp.sum(rows < count)), problems, count)
        return _Pool(
            problems, ended & (queue <= count), runs, jnp.minimum(queue[-1], count), outcomes
        )

    first = _Pool(
        problems=jnp.arange(width, dtype=jnp.int32),
        is_fresh=jnp.ones(width, bool),
        runs=_zeros(width, jax.eval_shape(trips.pack, trips.run)),
        next_problem=jnp.int32(width),
        outcomes=_zeros(count, jax.eval_shape(machine.finish, one, trips.run)),
    )
    outcomes = lax.while_loop(lambda pool: jnp.any(pool.problems < count), serve, first).outcomes
    return jax.tree.map(lambda rows: rows.reshape(batch.shape + rows.shape[1:]), outcomes)


def running_count(flags: Array, batch: Batch) -> Array:
    """Exported for a GPU, `cumsum` is from JAX 0.11 a loop with a trip for each entry."""
    ones = flags.astype(jnp.int32)
    return lax.cumsum(ones) if batch.settings.on_cpu else lax.associative_scan(jnp.add, ones)


def _write(rows: Array, stored: Array, lanes: Array) -> Array:
    return stored.at[rows].set(lanes, mode="drop", wrap_negative_indices=False)


def _zeros(length: int, shapes: Any) -> Any:
    return jax.tree.map(lambda one: jnp.zeros((length, *one.shape), one.dtype), shapes)


def pool_width(machine: Machine, batch: Batch, state: Any = None) -> int:
    """The user's width, or as many lanes as keep a lane's largest array within a budget.

    Args:
        state: The shapes that a lane carries; by default a dense matrix over the variables.
    """
    if batch.settings.lanes is not None:
        return batch.settings.lanes
    gpu, most, budget = batch.settings.gpu, _CPU_LANES, _CPU_NUMBERS
    if not batch.settings.on_cpu:
        multiprocessors = _ASSUMED_MULTIPROCESSORS if gpu is None else gpu.multiprocessors
        most, budget = multiprocessors * THREADS_PER_MULTIPROCESSOR, _ACCELERATOR_NUMBERS
    elif "while" in machine.objective.part(lambda point: point.value).primitives():
        most = _CPU_LANES_WITH_LOOPS
    carried = [leaf.size for leaf in jax.tree.leaves(state)] or [machine.objective.output.x.size**2]
    evaluated = [
        getattr(variable.aval, "size", 0)
        for equation in machine.objective.equations()
        for variable in equation.outvars
    ]
    return max(1, min(most, budget // max(carried + evaluated)))
