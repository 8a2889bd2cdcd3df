"""Intervals of the shared parameters. Each search leaves the curves where they lie."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._api.setup import Setup
from jaxbound._api.tracing import Objective
from jaxbound._core.compiled import run_as_one
from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.request import Request
from jaxbound._core.varying import vary, varying_axes
from jaxbound._engines.machine import Machine, Outcome, Run, Task
from jaxbound._fitting.intervals import Runner, find_intervals
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.shared.elimination import change_in
from jaxbound._fitting.shared.minimum import as_minimum, free_axes
from jaxbound._fitting.shared.projection import Projection
from jaxbound._fitting.shared.search import stage
from jaxbound._fitting.shared.solution import Solution


def shared_intervals(
    parameters: Parameters, setup: Setup, projection: Projection, solution: Solution, rise: Any
) -> tuple[Any, Any]:
    """`find_intervals`, for `parameters` that have the shared variables alone."""

    def find(task: Task, projection: Projection, solution: Solution, rise: Array) -> Any:
        def objective(request: Request, needs: Needs) -> Evaluation:
            outcome, _, share = projection.solve(request.x, solution.starts)
            lost = projection.count(solution.starts.is_included & ~jnp.isfinite(outcome.value))
            # In float32, the whole cost of a million curves is rounded by more than it rises.
            share = share._replace(value=share.value - solution.costs)
            return projection.evaluation(request.x, share, lost == 0, needs)

        least = replace(solution.shared, value=change_in(solution.shared.value), details={})
        runner = Runner(_in_turn, _search, _least_value)
        return find_intervals(parameters, replace(setup, task=task), objective, least, rise, runner)

    return run_as_one(find, setup.task, projection, solution, rise)


def _in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
    """The curves are batch enough, so no end need wait for another."""
    # Reverse mode would keep what each end's derivative needs of every curve.
    one = jax.checkpoint(lambda entries: function(*entries))  # type: ignore[attr-defined]
    return lambda *arrays: lax.map(one, arrays)


def _search(machine: Machine, task: Task) -> Outcome:
    bare = replace(task, constants=[])

    def trip(run: Run) -> Run:
        trial = machine.objective(task.constants, Request(run.progress.query))
        return stage(machine.consume, bare, run, trial)

    first = jax.tree.map(lambda one: vary(one, varying_axes(task)), stage(machine.begin, bare))
    return stage(machine.finish, bare, lax.while_loop(lambda run: run.running, trip, first))


def _least_value(setup: Setup, objective: Objective) -> Array:
    machine, task = setup.assemble(objective, with_information=True)
    found = _search(machine, lax.stop_gradient(task))
    axes = free_axes(task.problem, found, found.information)

    def evaluate(x: Array) -> Evaluation:
        return machine.objective(task.constants, Request(x))

    return evaluate(as_minimum(lambda x: evaluate(x).grad, task.problem, found, axes)).value
