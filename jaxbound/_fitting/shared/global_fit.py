"""`curve_fit` with `shared`: from the curves, each prepared as for its own fit, to the `Fit`."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._api.setup import Setup
from jaxbound._api.variables import Variables
from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.fingerprint import Keyed
from jaxbound._core.layout import Layout
from jaxbound._core.method import Details
from jaxbound._core.options import is_traced
from jaxbound._core.request import Request
from jaxbound._core.result import Fit
from jaxbound._core.status import TOTAL_CHI2, TOTAL_DOF, Status
from jaxbound._engines.eager import each_problem
from jaxbound._engines.machine import Outcome, Task
from jaxbound._evaluate.residuals import ResidualObjective
from jaxbound._fitting.estimator import Estimator, Options, count_varied
from jaxbound._fitting.inputs import Inputs
from jaxbound._fitting.intervals import find_intervals
from jaxbound._fitting.level import Level
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.per_curve import PerCurve, map_batch, map_marked, unmarked
from jaxbound._fitting.present import Misfit, Statistics, present_fit, with_held_parameters
from jaxbound._fitting.shared.consensus import consensus
from jaxbound._fitting.shared.division import Division
from jaxbound._fitting.shared.elimination import change_in, with_curvature
from jaxbound._fitting.shared.projection import Projection
from jaxbound._fitting.shared.solution import Solution, solve_globally

Prepare = Callable[[Inputs], tuple[Estimator, ResidualObjective, Any]]

# These options are for the shared variables. Each curve's own solve has the defaults.
_DEFAULTS = dict.fromkeys(("method", "max_iter", "max_evals"))


class _Curve(NamedTuple):
    """The arrays of one curve.

    Attributes:
        whole: The start and the limits of all the parameters, less their layout.
        shared: Those of the shared variables.
        varied: How many of its own variables have room to move.
        counts: Whether its data give it a say in the shared start and limits.
    """

    task: Task
    whole: Variables
    fixed: Any
    shared: Variables
    varied: Any
    where: Any
    counts: Any


@dataclass(frozen=True)
class GlobalFit:
    """A checked call.

    Attributes:
        parameters: Those of any curve, without their arrays.
        curves: With a mark on what differs among them.
    """

    parameters: Parameters
    options: Options
    layout: Layout
    projection: Projection
    curves: _Curve

    @staticmethod
    def of(prepare: Prepare, batch: tuple[int, ...], inputs: Inputs) -> "GlobalFit | None":
        """`None` if no parameter is shared."""
        kept: list[Any] = []

        def arrays(inputs: Inputs) -> _Curve | None:
            estimator, objective, valid = prepare(inputs)
            parameters, variables = estimator.parameters, estimator.variables
            if parameters.shared is None:
                return None
            division = Division.check(parameters, variables)
            own = division.own_part(variables)
            setup = Setup.check(own, **vars(estimator.options) | _DEFAULTS, warm_start=None)
            machine, task = setup.assemble(partial(with_curvature, objective))
            machine, task = machine.with_literals_hoisted(task)
            whole, shared = parameters.whole, division.shared_part(variables)
            bare = replace(parameters, whole=Variables(whole.layout, *[None] * 5), fixed=None)
            kept.extend([bare, estimator.options, variables.layout, machine, division])
            return _Curve(
                replace(task, valid_data=valid & parameters.are_valid),
                whole._replace(layout=None),
                parameters.fixed,
                shared._replace(layout=None),
                count_varied(own._replace(upper=jnp.where(division.mask, own.lower, own.upper))),
                inputs.where,
                valid & jnp.isfinite(objective.data.magnitude),
            )

        curves = map_marked(arrays, batch, inputs)
        if curves is None:
            return None
        *static, machine, division = kept
        projection = Projection(curves.task, Keyed(machine.fingerprint(), machine), division, batch)
        return GlobalFit(*static, projection, curves)

    def fit(self, statistics: Statistics, level: Level | None) -> Fit:
        curves, projection = self.curves, self.projection
        size = sum(projection.division.variables)
        vector = Layout(jax.tree.structure(0), ((size,),), self.layout.dtype)
        variables = consensus(curves.shared, curves.counts)._replace(layout=vector)
        setup = self._setup(variables)
        solution = _solver(projection, setup.task)(projection, setup.task)
        is_included = solution.starts.is_included
        varied = _total_varied(curves.varied, is_included) + count_varied(variables)
        parameters = self._shared_parameters()
        interval = None
        if level is not None:
            rise = level.rise(solution.shared, varied, statistics.is_absolute)
            interval = self._interval(
                parameters, self._setup(variables, **_DEFAULTS), solution, rise
            )
        common = _Common.of(parameters, solution, statistics, interval)
        method = setup.task.method.name

        def present(given: tuple[_Curve, Outcome]) -> Fit:
            curve, outcome = given
            whole = curve.whole._replace(layout=self.parameters.whole.layout)
            own = replace(self.parameters, whole=whole, fixed=curve.fixed)
            shown = partial(present_fit, self.layout, method, statistics)
            fit = each_problem(shown, curve.where, varied, outcome, solution.misfit)
            fit = with_held_parameters(own, fit)
            made = each_problem(partial(common.added, own), fit.x, fit.stderr, fit.status)
            details = fit.details | made.pop("details")
            value = None if level is None else jnp.asarray(level.value, vector.dtype)
            return replace(fit, **made, details=details, level=value)

        outcomes = jax.tree.map(PerCurve, solution.curves)
        return map_batch(present, projection.batch, (curves._replace(task=None), outcomes))

    def _setup(self, variables: Variables, **changes: Any) -> Setup:
        setup = Setup.check(variables, **vars(self.options) | changes, warm_start=None)
        # Standard errors shrink as curves are added, and the error of the solve must keep pace.
        problem, count = setup.task.problem, max(math.prod(self.projection.batch), 1)
        return setup.with_task(problem=replace(problem, tol=problem.tol / math.sqrt(count)))

    def _shared_parameters(self) -> Parameters:
        """As if each curve's own were fixed."""
        parameters, curves = self.parameters, self.curves
        whole = consensus(curves.whole._replace(rows=None), curves.counts)
        return replace(
            parameters,
            whole=whole._replace(layout=parameters.whole.layout),
            ties=parameters.ties.among(parameters.shared),
            free=parameters.shared & (True if parameters.free is None else parameters.free),
        )

    def _interval(self, parameters: Parameters, setup: Setup, solution: Solution, rise: Any) -> Any:
        projection, starts = self.projection, solution.starts

        def objective(request: Request, needs: Needs) -> Evaluation:
            outcome, _, share = projection.solve(request.x, starts)
            is_whole = projection.count(starts.is_included & ~jnp.isfinite(outcome.value)) == 0
            # In float32, the whole cost of a million curves is rounded by more than it rises.
            share = share._replace(value=share.value - solution.costs)
            return projection.evaluation(request.x, share, is_whole, needs)

        shared = replace(solution.shared, value=change_in(solution.shared.value), details={})
        return find_intervals(parameters, setup, objective, shared, rise)


class _Common(NamedTuple):
    """What every curve's result repeats. The vectors have an entry for each parameter."""

    x: Array
    stderr: Array
    interval: Any
    details: Details

    @staticmethod
    def of(
        parameters: Parameters, solution: Solution, statistics: Statistics, interval: Any
    ) -> "_Common":
        shared, misfit, layout = solution.shared, solution.misfit, parameters.whole.layout
        ends = interval and tuple(layout.flatten("interval", end) for end in interval)

        def estimate(shared: Outcome, misfit: Misfit) -> tuple[Array, Array, Details]:
            found = jnp.isfinite(shared.value)
            x = jnp.where(found, shared.x, 1)
            is_held = shared.multipliers.active_bounds != 0
            uncertainty = misfit.uncertainty(shared.information, is_held, statistics.is_absolute)
            stderr = uncertainty.stderr_through(jax.jacfwd(parameters.values)(x))
            x, stderr = (jnp.where(found, one, jnp.nan) for one in (parameters.values(x), stderr))
            return x, stderr, {TOTAL_CHI2: 2 * misfit.value, TOTAL_DOF: misfit.dof}

        x, stderr, details = each_problem(estimate, shared, misfit)
        return _Common(x, stderr, ends, details)

    def added(self, parameters: Parameters, x: Any, stderr: Any, status: Array) -> dict[str, Any]:
        """The fields of one curve. Even if that is left out, it has the shared values."""
        layout = parameters.whole.layout
        is_fixed = False if parameters.fixed is None else parameters.fixed
        is_common = parameters.shared & ~jnp.asarray(is_fixed)
        x, stderr = layout.flatten("x", x), layout.flatten("stderr", stderr)
        repeats = is_common | (parameters.shared & jnp.isnan(x))
        x = jnp.where(repeats, self.x, x)
        made: dict[str, Any] = {
            "x": x,
            "stderr": jnp.where(repeats, jnp.where(is_common, self.stderr, 0), stderr),
            "shared": jnp.asarray(parameters.shared),
        }
        if self.interval is not None:
            others = jnp.where(is_fixed & (status == int(Status.CONVERGED)), x, jnp.nan)
            made["interval"] = tuple(jnp.where(is_common, end, others) for end in self.interval)
        return jax.tree.map(layout.unflatten, made) | {"details": self.details}


@jax.jit
def _total_varied(varied: Any, is_included: Array) -> Array:
    return jnp.sum(jnp.where(is_included, unmarked(varied), 0))


def _solver(projection: Projection, task: Task) -> Callable[[Projection, Task], Solution]:
    if is_traced((projection, task)) and projection.machine.value.objective.has_rules:
        return jax.jit(partial(solve_globally))
    return _compiled(projection.machine, projection.division, projection.batch)


@lru_cache(maxsize=16)
def _compiled(*_: Hashable) -> Callable[[Projection, Task], Solution]:
    """A function for each form, so that old programs can be freed."""
    return jax.jit(partial(solve_globally))
