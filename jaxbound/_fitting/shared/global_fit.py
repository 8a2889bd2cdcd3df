"""`curve_fit` with `shared`: from the gathered curves to the `Fit`."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._api.setup import Setup
from jaxbound._api.variables import Variables
from jaxbound._core.fingerprint import Keyed
from jaxbound._core.module_result import with_passengers
from jaxbound._core.options import is_traced
from jaxbound._core.result import Fit
from jaxbound._engines.eager import each_problem_with
from jaxbound._engines.machine import Outcome, Task
from jaxbound._fitting.estimator import Options, count_varied
from jaxbound._fitting.level import Level
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.per_curve import PerCurve, map_batch, unmarked
from jaxbound._fitting.present import Statistics, present_fit, with_held_parameters
from jaxbound._fitting.shared.consensus import consensus
from jaxbound._fitting.shared.gathering import Description, Gathered, with_default_method
from jaxbound._fitting.shared.profiles import shared_intervals
from jaxbound._fitting.shared.projection import Projection
from jaxbound._fitting.shared.repeated import Repeated
from jaxbound._fitting.shared.solution import Solution, solve_globally
from jaxbound._methods.sqp import SQP
from jaxbound._verify.verified import verified


def fit_globally(
    curves: Gathered, batch: tuple[int, ...], statistics: Statistics, level: Level | None
) -> Fit:
    machine = Keyed(curves.machine.fingerprint(), curves.machine)
    projection = Projection(curves.task, machine, curves.division, batch)
    variables, parameters = consensus(curves.shared, curves.counts), _shared_parameters(curves)
    setup = _setup(variables, curves.options, batch)
    solution = _solver(projection, setup.task)(projection, setup.task, unmarked(curves.counts))
    varied = _count(unmarked(curves.varied), solution.starts.is_included, count_varied(variables))
    repeated = Repeated.of(parameters, statistics.is_absolute, solution.shared, solution.misfit)
    if level is not None:
        rise = level.rise(solution.shared, varied, statistics.is_absolute)
        profiling = _setup(variables, with_default_method(curves.options), batch)
        repeated = repeated._replace(
            interval=shared_intervals(parameters, profiling, projection, solution, rise),
            level=jnp.asarray(level.value, variables.layout.dtype),
        )

    def present(given: tuple[Description, Outcome]) -> Fit:
        curve, outcome = given
        options = curves.layout.bare, setup.task.method.name, statistics
        fit = each_problem_with(present_fit, options, curve.where, varied, outcome, solution.misfit)
        fit = repeated.added_to(curve.parameters, with_held_parameters(curve.parameters, fit))
        return with_passengers(curve.whole.layout, fit)

    return map_batch(present, batch, (curves.description, jax.tree.map(PerCurve, solution.curves)))


def _setup(variables: Variables, options: Options, batch: tuple[int, ...]) -> Setup:
    setup = Setup.check(variables, **vars(options), warm_start=None)
    if setup.task.method.name == SQP.name:  # A Hessian would differentiate every curve's solve.
        setup = setup.with_task(method=verified(SQP(quasi_newton=True)))
    # Standard errors shrink as curves are added, and float32 has no digits to spare for that.
    problem, count = setup.task.problem, max(math.prod(batch), 1)
    factor = min(math.sqrt(float(np.finfo(np.float32).eps) / problem.eps / count), 1)
    return setup.with_task(problem=replace(problem, tol=factor * problem.tol))


def _shared_parameters(curves: Gathered) -> Parameters:
    """As if each curve's own were fixed at zero."""
    bare, whole = curves.description.bare, curves.description.whole
    zeros = np.zeros(whole.layout.size, whole.layout.dtype)
    whole = consensus(whole._replace(x0=zeros, x_scale=None, rows=None), curves.counts)
    ties = bare.ties.among(bare.shared)
    return replace(bare, whole=whole, ties=ties, free=bare.shared & ~ties.mask)


@jax.jit
def _count(own: Any, is_included: Array, shared: Any) -> Array:
    return jnp.sum(jnp.where(is_included, own, 0), dtype=jnp.int32) + shared


def _solver(projection: Projection, task: Task) -> Callable[..., Solution]:
    if is_traced((projection, task)) and projection.machine.value.objective.has_rules:
        return jax.jit(partial(solve_globally))
    return _compiled(projection.machine, projection.division, projection.batch)


@lru_cache(maxsize=16)
def _compiled(*_: Hashable) -> Callable[..., Solution]:
    """A function for each form, so that old programs can be freed."""
    return jax.jit(partial(solve_globally))
