"""Sequential quadratic programming with a trust region and a filter.

Fletcher and Leyffer (2002), "Nonlinear programming without a penalty function", Mathematical
Programming 91. The departures from it are listed in docs/methods/sqp.md.
"""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.feasible_set import FeasibleSet
from jaxbound._core.method import Details, Frame, Method, Progress
from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.records import distinct_record, static, when
from jaxbound._core.status import Status, status_of
from jaxbound._methods.limits import Limits, finite
from jaxbound._methods.quadratic.basis import HELD, Basis
from jaxbound._methods.quadratic.dual import project
from jaxbound._methods.sqp.acceptance import take_in
from jaxbound._methods.sqp.escapes import linear_limits, probe_violation, shortened, start_inward
from jaxbound._methods.sqp.face import Face
from jaxbound._methods.sqp.filter import Filter
from jaxbound._methods.sqp.radius import first_radius
from jaxbound._methods.sqp.state import Forecast, SqpState
from jaxbound._methods.sqp.subproblem import plan_step
from jaxbound._methods.sqp.tangent import RowScales
from jaxbound._methods.stopping import Stagnation, Start


@distinct_record
class SQP(Method[SqpState]):
    """Filter SQP, after Fletcher and Leyffer: the method `"sqp"`, for constraints of any kind.

    Any start will do. Every point that it evaluates is in the box, but only the solution need
    satisfy the nonlinear rows. It stores about n × (5 n + 3 rows) numbers.

    `Result.details` holds:

    - `"violation"`: the most by which `x` misses a row's limit, in that row's own units.
    - `"is_feasible"`: whether rounding explains every miss.
    - `"conflicting_constraints"`, `"conflicting_bounds"`: masks of the limits that keep the
      violation from falling. All false unless the status is `INFEASIBLE`.
    - `"working_set"`, `"multipliers"`: the sides of the independent active rows and then bounds,
      and the rows' multipliers, which a warm start carries over.
    - `"hessian_estimate"`: without exact second derivatives, that of the Lagrangian, which a warm
      start carries over too.

    Attributes:
        quasi_newton: Whether to estimate the Hessian even where autodiff could give it, which
            pays if a gradient is costly and there are many variables.
    """

    name: ClassVar[str] = "sqp"
    needs: ClassVar[Needs] = Needs.GRADIENT
    takes_rows: ClassVar[bool] = True
    takes_nonlinear_rows: ClassVar[bool] = True
    largest_size: ClassVar[int] = 5_000

    quasi_newton: bool = static(default=False)

    @property
    def wants_hessian(self) -> bool:
        return not self.quasi_newton

    def prepare(self, size: int, dtype: np.dtype[Any]) -> Self:
        if not isinstance(self.quasi_newton, bool | np.bool_):
            raise TypeError(f"quasi_newton must be True or False, but is {self.quasi_newton!r}")
        return self

    def default_max_evals(self, size: int) -> int:
        return 2_000 + 100 * size

    def start(self, problem: Problem, blank: Evaluation, warm: Details | None) -> SqpState:
        rows, start = problem.all_rows, Start.at(problem, blank)
        zero, no = jnp.zeros_like(blank.value), jnp.bool_(False)
        none = jnp.zeros(len(rows.matrix) + problem.size, zero.dtype)
        state = SqpState(
            progress=Progress.before_start(blank),
            hessian=jnp.zeros((problem.size, problem.size), zero.dtype),
            is_guess=jnp.bool_(True),
            basis=Basis.of_axes(start.sizes, none.size, HELD),
            is_factored=no,
            working=none,
            multipliers=none,
            binding=none,
            row_scales=RowScales(jnp.zeros_like(rows.lower), jnp.zeros_like(rows.lower)),
            violation=zero,
            is_feasible=no,
            record=zero,
            radius=first_radius(problem),
            filter=Filter.empty(zero),
            forecast=Forecast(zero, no, zero, no, no),
            is_restoring=no,
            was_restoring=no,
            probes=jnp.int32(0),
            start=start,
            stagnation=Stagnation.start(zero),
            noise=zero,
            conflict=none != 0,
        )
        return state if warm is None else _warmed(state, warm)

    def settle(self, problem: Problem, state: SqpState) -> SqpState:
        """Move to the nearest point within the linear rows.

        A quadratic is defined everywhere, and its first step does as much.
        """
        if (rows := problem.rows) is None:
            return state
        limits, x = linear_limits(problem), state.progress.query
        is_valid = Limits.of(problem).are_valid
        sizes, conflict = limits.first_sizes(problem, x), state.conflict
        if rows.has_linear and not problem.has_constant_hessian:
            found = project(limits, x, sizes)
            x, conflict = problem.clip(jnp.where(is_valid, found.x, x)), found.conflict & is_valid
        status = status_of(
            (~is_valid, Status.INVALID_INPUT), (jnp.any(conflict), Status.INFEASIBLE)
        )
        state = replace(state, start=replace(state.start, sizes=sizes), conflict=conflict)
        return state.with_progress(query=x, best=replace(state.progress.best, x=x), status=status)

    def advance(self, problem: Problem, state: SqpState, trial: Evaluation) -> SqpState:
        state, verdict = take_in(problem, state, trial)
        is_probing = state.probes > 0
        shortens = ~verdict.is_usable & ~is_probing & ~state.forecast.is_amended
        state = when(shortens, partial(shortened, problem), state)
        state = when(~is_probing & ~shortens, lambda old: plan_step(problem, old, verdict), state)
        state = replace(state, probes=state.probes + is_probing)
        if problem.rows is None:
            return state
        return when(state.probes > 0, partial(probe_violation, problem), state)

    def receive(
        self, problem: Problem, state: SqpState, trial: Evaluation, failures: Array
    ) -> SqpState:
        bad_start = ~state.progress.has_started & ~trial.is_usable(problem)
        state = when(~bad_start, lambda state: self.advance(problem, state, trial), state)
        has_linear_rows = problem.rows is not None and problem.rows.has_linear
        keeps_to_rows = has_linear_rows and not problem.has_constant_hessian
        again = start_inward if keeps_to_rows else self.start_again
        return when(bad_start, lambda state: again(problem, state, trial, failures), state)

    def resume(self, problem: Problem, state: SqpState) -> SqpState:
        """With a new filter and trust region. The Hessian and the working set stay."""
        best = state.progress.best
        blank = replace(best, value=jnp.full_like(best.value, jnp.inf))
        return replace(
            state.with_progress(query=best.x, best=blank, status=status_of()),
            radius=first_radius(problem),
            probes=jnp.int32(0),
            start=replace(state.start, value=blank.value),
            stagnation=Stagnation.start(best.value),
        )

    def is_closing(self, problem: Problem, state: SqpState) -> Array:
        return super().is_closing(problem, state) | (state.probes > 0)

    def is_feasible(self, problem: Problem, state: SqpState) -> Array:
        return state.is_feasible

    def scales(self, problem: Problem, state: SqpState) -> Array:
        return state.scales(problem)

    def feasible_set(self, problem: Problem, state: SqpState) -> FeasibleSet:
        if problem.rows is None and state.progress.best.hessian is None:
            return FeasibleSet(problem)
        return Face.of(problem, state)

    def multipliers(self, problem: Problem, state: SqpState) -> Multipliers:
        return Face.of(problem, state).report(state.progress.best)

    def frame(self, problem: Problem, state: SqpState) -> Frame | None:
        best = state.progress.best
        if best.hessian is None or problem.rows is None:
            return None
        return Face.of(problem, state).surveyed(best.x).frame()

    def details(self, problem: Problem, state: SqpState) -> Details:
        rows, count = problem.all_rows, len(problem.all_rows.matrix)
        values, units = state.progress.best.row_values(rows), state.row_scales.units
        misses = jnp.maximum(rows.lower - values, values - rows.upper)
        is_pursuing = state.progress.has_started & ~state.is_restoring
        multipliers = state.multipliers[:count] / jnp.where(units > 0, units, 1)
        details = {
            "violation": jnp.where(state.progress.has_started, jnp.max(misses, initial=0), jnp.nan),
            "is_feasible": state.is_feasible & state.progress.has_started,
            "conflicting_constraints": state.conflict[:count],
            "conflicting_bounds": state.conflict[count:],
            "working_set": state.working.astype(jnp.int32),
            "multipliers": jnp.where(is_pursuing, multipliers, 0),
        }
        if state.progress.best.hessian is not None:
            return details
        return details | {"hessian_estimate": jnp.where(state.is_guess, jnp.nan, state.hessian)}


def _warmed(state: SqpState, warm: Details) -> SqpState:
    """A solve with other rows passes on its estimate of the Hessian alone."""
    if (hessian := warm.get("hessian_estimate")) is not None:
        is_sound = jnp.all(jnp.isfinite(hessian))
        state = replace(state, hessian=jnp.where(is_sound, hessian, 0), is_guess=~is_sound)
    if warm["working_set"].shape != state.working.shape:
        return state
    if state.progress.multipliers is not None:
        state = state.with_progress(multipliers=finite(warm["multipliers"]))
    return replace(state, working=warm["working_set"].astype(state.working.dtype))
