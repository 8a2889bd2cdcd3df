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

from jaxbound._core.records import select
from jaxbound._engines.batch import Batch
from jaxbound._engines.lane_rules import Lanes
from jaxbound._engines.lanes import across_lanes
from jaxbound._engines.machine import Machine, Outcome, Run, Task
from jaxbound._engines.one_kernel import Kernel, in_one_kernel, is_plain

# A CPU's lanes must stay in its cache, and an accelerator's must fill the device.
_CPU_LANES_AND_NUMBERS = 96, 2**19
_ACCELERATOR_LANES_AND_NUMBERS = 2**16, 2**26
# A refill costs as much for one lane as for many, so it waits until one in this many has ended.
_REFILL_SHARE = 10


class _Pool(NamedTuple):
    """Each lane's problem and run. A lane whose problem is past the last one is idle."""

    problems: Array
    is_fresh: Array
    runs: Run
    next_problem: Array


def run_pool(machine: Machine, batch: Batch, structure: Any, operands: list[Any]) -> Outcome:
    """The outcomes, along one axis."""
    count = math.prod(batch.shape)
    one = jax.tree.unflatten(structure, batch.one_problem(operands))
    state = jax.eval_shape(partial(machine.begin, settles=False), one)
    width = min(count, pool_width(machine, batch, state))

    def load(problems: Array) -> Task:
        # An idle lane reads the last problem's operands, but its run stays ended.
        return jax.tree.unflatten(structure, batch.load(operands, jnp.minimum(problems, count - 1)))

    def lanewise(stage: Callable[..., Any], task: Task, *others: Any) -> Any:
        return across_lanes(stage, width, task, *jax.tree.map(Lanes, others))

    def refill(task: Task, run: Run, is_fresh: Array) -> Run:
        return select(is_fresh, machine.begin(task, is_fresh), run)

    def advance(task: Task, run: Run) -> Run:
        return select(run.running, machine.consume(task, run, machine.evaluate(task, run)), run)

    def run_until(task: Task, runs: Run, is_fresh: Array, fewest: Array) -> Run:
        return lax.while_loop(
            lambda runs: jnp.sum(runs.running, dtype=jnp.int32) > fewest,
            partial(lanewise, advance, task),
            lanewise(refill, task, runs, is_fresh),
        )

    def first_pool() -> _Pool:
        runs = jax.tree.map(lambda one: jnp.zeros((*one.shape, width), one.dtype), state)
        problems = jnp.arange(width, dtype=jnp.int32)
        return _Pool(problems, jnp.ones(width, bool), runs, jnp.int32(width))

    def serve(pool: _Pool) -> tuple[Run, Outcome]:
        task = load(pool.problems)
        fewest = jnp.where(pool.next_problem < count, width - max(1, width // _REFILL_SHARE), 0)
        runs = in_one_kernel(partial(run_until, task), pool.runs, pool.is_fresh, fewest)
        return runs, lanewise(machine.finish, task, runs)

    serving = Kernel.of(serve, jax.eval_shape(first_pool))
    # If the writing can join it, the whole pool is one kernel, and wakes none of XLA's threads.
    write = _write_in_turn if batch.has_kernels and is_plain(serving.program) else _write_at_once

    def trip(carry: tuple[_Pool, Outcome]) -> tuple[_Pool, Outcome]:
        pool, stored = carry
        runs, outcomes = serving.program(serving.constants, pool)
        ended = ~runs.running
        stored = write(stored, outcomes, pool.problems, ended & (pool.problems < count))
        queue = pool.next_problem + jnp.cumsum(ended, dtype=jnp.int32)
        pool = _Pool(
            problems=jnp.where(ended, jnp.minimum(queue - 1, count), pool.problems),
            is_fresh=ended & (queue <= count),
            runs=runs,
            next_problem=jnp.minimum(queue[-1], count),
        )
        return pool, stored

    def drain() -> Outcome:
        blank = jax.tree.map(
            lambda lanes: jnp.zeros((count, *lanes.shape[:-1]), lanes.dtype),
            serving.program.output[1],
        )
        start = first_pool(), blank
        return lax.while_loop(lambda carry: jnp.any(carry[0].problems < count), trip, start)[1]

    return in_one_kernel(drain)


def _write_at_once(stored: Outcome, lanes: Outcome, problems: Array, is_due: Array) -> Outcome:
    def scatter(stored: Array, lanes: Array) -> Array:
        rows = stored.at[jnp.where(is_due, problems, len(stored))]
        return rows.set(jnp.moveaxis(lanes, -1, 0), mode="drop", wrap_negative_indices=False)

    return jax.tree.map(scatter, stored, lanes)


def _write_in_turn(stored: Outcome, lanes: Outcome, problems: Array, is_due: Array) -> Outcome:
    """The same without a scatter, which a kernel cannot hold."""
    take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

    def enlist(lane: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        due, length = found
        return put(due, lane, length), length + take(is_due, lane)

    def copy(position: Array, stored: Outcome) -> Outcome:
        lane = take(due, position)
        row = take(problems, lane)
        return jax.tree.map(
            lambda rows, one: put(rows, take(one, lane, one.ndim - 1), row), stored, lanes
        )

    zero, width = jnp.int32(0), jnp.int32(problems.size)
    due, length = lax.fori_loop(zero, width, enlist, (jnp.zeros_like(problems), zero))
    return lax.fori_loop(zero, length, copy, stored)


def pool_width(machine: Machine, batch: Batch | None = None, state: Any = None) -> int:
    """The user's width, or as many lanes as keep a lane's largest array within a budget.

    Args:
        state: The shapes that a lane carries; by default a dense matrix over the variables.
    """
    if batch is not None and batch.lanes is not None:
        return batch.lanes
    on_cpu = None if batch is None else batch.on_cpu
    on_cpu = jax.default_backend() == "cpu" if on_cpu is None else on_cpu
    most, budget = _CPU_LANES_AND_NUMBERS if on_cpu else _ACCELERATOR_LANES_AND_NUMBERS
    carried = [leaf.size for leaf in jax.tree.leaves(state)] or [machine.objective.output.x.size**2]
    evaluated = [
        getattr(variable.aval, "size", 0)
        for equation in machine.objective.equations()
        for variable in equation.outvars
    ]
    return max(1, min(most, budget // max(carried + evaluated)))
