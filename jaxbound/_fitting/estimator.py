"""The solve of one fit, whatever its cost: from checked parameters to the `Fit`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbound._api.setup import Callback, Setup
from jaxbound._api.tracing import Objective
from jaxbound._api.variables import Variables
from jaxbound._core.evaluation import Needs
from jaxbound._core.module_result import with_passengers
from jaxbound._core.options import is_traced, library_for
from jaxbound._core.result import Fit, Result
from jaxbound._engines.eager import each_problem_with
from jaxbound._engines.machine import Outcome
from jaxbound._evaluate.function import Function
from jaxbound._evaluate.outputs import CENTRAL_DIFFERENCE, is_difference
from jaxbound._fitting.convention import adapt
from jaxbound._fitting.intervals import find_intervals
from jaxbound._fitting.level import Level
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.present import Statistics, present_fit, with_held_parameters
from jaxbound._fitting.signature import Spread


@dataclass(frozen=True)
class Options:
    """The arguments of `Setup.check` that all the curves of a call share."""

    is_black_box: bool
    has_residuals: bool
    derivative: Any
    method: Any
    tol: Any
    max_iter: Any
    max_evals: Any
    f_scale: Any
    callback: Callback | None
    history: int

    @property
    def calls_host(self) -> bool:
        return self.is_black_box or self.callback is not None


@dataclass(frozen=True)
class Estimator:
    """A checked call with its function, which lacks only the data."""

    parameters: Parameters
    variables: Variables
    options: Options
    setup: Setup
    function: Function

    @staticmethod
    def check(
        parameters: Parameters, options: Options, spread: Spread | None, **function: Any
    ) -> "Estimator":
        """The `function` is given as for `Setup.adopt`."""
        variables = parameters.variables
        setup = Setup.check(variables, **vars(options), warm_start=None, l1=parameters.weights)
        adopted = setup.adopt(**function, adapt=partial(adapt, parameters, spread))
        return Estimator(parameters, variables, options, *adopted)

    def fit(
        self,
        objective: Objective,
        statistics: Statistics,
        level: Level | None,
        warm_start: Result | None,
        valid_data: Any = np.True_,
        where: Any = None,
    ) -> Fit:
        parameters, setup = self.parameters, self.setup
        if warm_start is not None:
            setup = self._setup_with(self._in_variables(warm_start))
        if not parameters.are_all_variables:
            valid_data &= parameters.are_valid

        def present(outcome: Outcome, varied: Any = None) -> Fit:
            options = setup.layout.bare, setup.task.method.name, statistics
            fit = each_problem_with(present_fit, options, where, varied, outcome)
            return with_passengers(parameters.whole.layout, with_held_parameters(parameters, fit))

        outcome = self._solve(setup, objective, present, valid_data)
        varied = outcome.information.varied
        varied = count_varied(self.variables) if varied is None else varied
        fit = present(outcome, varied)
        if level is None:
            return fit
        rise = level.rise(outcome, varied, statistics.is_absolute)
        profiling = self._plain_setup()
        if profiling.task.method.name != setup.task.method.name:
            outcome = replace(outcome, details={})
        interval = find_intervals(parameters, profiling, objective, outcome, rise)
        return replace(fit, interval=interval, level=jnp.asarray(level.value, setup.layout.dtype))

    def _solve(
        self, setup: Setup, objective: Objective, present: Callable[[Outcome], Fit], valid: Any
    ) -> Outcome:
        def run(setup: Setup, with_information: bool) -> Outcome:
            shown = present if with_information else None
            return setup.with_task(valid_data=valid).run(objective, shown, with_information)

        if setup.task.method.needs is not Needs.VALUE or not self.options.has_residuals:
            return run(setup, True)
        # The covariance needs a Jacobian, so the budget keeps room for one by differences.
        budget = jnp.maximum(setup.task.max_evals - (2 * setup.layout.size + 1), 1)
        found = run(setup.with_task(max_evals=budget), False)
        measured = run(self._plain_setup().with_task(x0=found.x, max_iter=np.int32(0)), True)
        return replace(
            found,
            nfev=found.nfev + measured.nfev,
            extras=measured.extras._replace(aux=found.extras.aux),
            information=measured.information,
        )

    def _plain_setup(self) -> Setup:
        """The default method, for what follows the solve."""
        derivative = self.setup.derivative
        has_none = self.setup.task.method.needs is Needs.VALUE and self.options.has_residuals
        if has_none or is_difference(derivative):
            derivative = CENTRAL_DIFFERENCE
        unset = dict.fromkeys(("method", "max_iter", "max_evals", "callback"))
        return self._setup_with(None, **unset, derivative=derivative, history=0)

    def _setup_with(self, warm_start: Result | None, **changes: Any) -> Setup:
        options = vars(self.options) | changes
        l1 = self.parameters.weights
        setup = Setup.check(self.variables, **options, warm_start=warm_start, l1=l1)
        return replace(setup, box=self.setup.box)

    def _in_variables(self, earlier: Any) -> Any:
        """An earlier fit of all the parameters, as one of the solve's variables."""
        if not isinstance(earlier, Fit) or (earlier.fixed is None and earlier.tied is None):
            return earlier
        flat = self.parameters.whole.layout.flatten("warm_start.x", earlier.x)
        return replace(earlier._without_passengers(), x=self.parameters.chosen(flat))


def count_varied(variables: Variables) -> Any:
    """The variables that have room to move, less one for each independent linear equality."""
    rows = variables.rows
    xp = library_for(variables.lower, variables.upper, rows)
    has_room = xp.less(variables.lower, variables.upper)
    count = xp.sum(has_room, dtype=np.int32)
    if rows is None:
        return count
    matrix = lax.stop_gradient(rows.matrix) if is_traced(rows.matrix) else rows.matrix
    matrix = xp.where(xp.equal(rows.lower, rows.upper)[:, None] & has_room[None], matrix, 0)
    for axis in (0, 1):  # The rank must not depend on units.
        sizes = xp.max(xp.abs(matrix), axis=axis, keepdims=True)
        matrix = matrix / xp.where(sizes > 0, sizes, 1)
    return count - xp.linalg.matrix_rank(matrix).astype(np.int32)
