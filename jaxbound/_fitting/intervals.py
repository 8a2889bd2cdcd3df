"""Profile-likelihood intervals: each end of each parameter is one more problem of the batch."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._api.setup import Setup
from jaxbound._api.tracing import Objective
from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.method import Details
from jaxbound._core.records import first_of
from jaxbound._core.request import Request
from jaxbound._core.status import Status
from jaxbound._engines.eager import each_problem, each_problem_with
from jaxbound._engines.machine import Machine, Outcome, Task
from jaxbound._engines.primitive import solve
from jaxbound._evaluate.outputs import Extras
from jaxbound._fitting.aims import (
    Aim,
    Functions,
    Solution,
    farther,
    first_aim,
    second_aim,
    sides_of,
)
from jaxbound._fitting.bracket import ACCURACY, Ending
from jaxbound._fitting.holds import Expansion, Hold
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.profile import Profile
from jaxbound._implicit.root import as_root_of


class Runner(NamedTuple):
    """How the solves for the ends are run.

    Attributes:
        map: Maps a function over the ends.
        search: Runs a solve that needs no derivative.
        least_value: The value of a solve, with its derivatives.
    """

    map: Callable[[Callable[..., Any]], Callable[..., Any]]
    search: Callable[[Machine, Task], Outcome]
    least_value: Callable[[Setup, Objective], Array]


AS_A_BATCH = Runner(
    jax.vmap, solve, lambda setup, objective: solve(*setup.assemble(objective)).value
)


def find_intervals(
    parameters: Parameters,
    setup: Setup,
    objective: Objective,
    outcome: Outcome,
    rise: Any,
    runner: Runner = AS_A_BATCH,
) -> tuple[Any, Any]:
    """`(low, high)`, for the `outcome` of a fit. Its `details` start the method of `setup`."""
    whole = parameters.whole
    problem = setup.task.problem
    places = np.flatnonzero(parameters.ties.mask)
    found = outcome.x, outcome.value, outcome.grad, outcome.status, outcome.information
    fit = Solution(*found, rise, problem, setup.task.x0)
    quantities = partial(_Quantities, runner, setup, objective, fit, outcome.details or None)

    def ties(x: Array) -> Array:
        return parameters.values(x)[places]

    def assemble(ends: Array, tied_ends: Array | None, status: Array) -> tuple[Any, Any]:
        def one(side: int) -> Any:
            others = jnp.asarray(whole.x0)
            others = others if tied_ends is None else others.at[places].set(tied_ends[side])
            flat = parameters.placed(ends[side], others)
            return whole.layout.unflatten(jnp.where(status == int(Status.CONVERGED), flat, jnp.nan))

        return one(0), one(1)

    ends, explored = quantities(None, problem.lower, problem.upper).ends(None)
    tied_ends = None
    if places.size:
        tied_ends, _ = quantities(ties, whole.lower[places], whole.upper[places]).ends(explored)
    return each_problem(assemble, ends, tied_ends, outcome.status)


@dataclass(frozen=True)
class _Quantities:
    """The `functions` of a fit's variables, or else those themselves, with their bounds."""

    runner: Runner
    setup: Setup
    objective: Objective
    fit: Solution
    warm: Details | None
    functions: Functions | None
    lower: Array
    upper: Array

    def ends(self, explored: Details | None) -> tuple[Array, Details]:
        """A row of lower ends and one of upper ends, and what the first searches found."""
        fit = self.fit
        aim = self._aim(first_aim, fit, self.lower, self.upper)
        first = self._each_end(self._search, aim)
        again = self._aim(second_aim, aim, first, explored or first)
        found = _constant(farther, (), first, self._each_end(self._search, again), again.is_needed)
        # JAX cannot differentiate a black box.
        targets = found["target"] if self.setup.box else self._each_end(self._root, aim.hold, found)
        given = fit.rise, self.lower, self.upper, aim.hold.estimate, found, targets
        return each_problem_with(_ends, (), *given), first

    def _aim(self, choose: Callable[..., Aim], *arguments: Any) -> Aim:
        if self.functions is None:
            return _constant(choose, (None,), *arguments)
        aim = each_problem(partial(choose, self.functions), *lax.stop_gradient(arguments))
        return lax.stop_gradient(aim)

    def _each_end(self, function: Callable[..., Any], *arguments: Any) -> Any:
        count = len(self.lower)
        sides, places = sides_of(count, self.setup.layout.dtype), np.tile(np.arange(count), 2)
        each = self.runner.map(function)
        return each(jnp.asarray(sides), jnp.asarray(places, np.int32), *arguments)

    def _evaluate(
        self, place: Array, request: Request, needs: Needs, with_hessian: bool = False
    ) -> Evaluation:
        functions, own = self.functions, None
        if functions is not None:
            first = jax.value_and_grad(lambda x: functions(x)[place])
            hessian = jax.jacfwd(lambda x: first(x)[1])(request.x) if with_hessian else None
            own = Expansion(*first(request.x), hessian)
        return replace(self.objective(request, needs), extras=Extras(own))

    def _search(self, side: Array, place: Array, aim: Aim) -> Details:
        fit = self.fit
        tol = _constant(_tolerance, (), fit.problem.tol, fit.value, fit.rise)
        setup = self.setup.with_task(
            problem=replace(fit.problem, tol=tol),
            x0=aim.start,
            method=Profile(self.setup.task.method, side, fit.value, fit.rise, aim.hold, aim.launch),
            valid_data=aim.is_needed,
            warm=self.warm,
        )
        evaluate = partial(self._evaluate, place, with_hessian=setup.task.method.wants_hessian)
        machine, task = setup.assemble(evaluate)
        return self.runner.search(machine, lax.stop_gradient(task)).details

    def _root(self, side: Array, place: Array, hold: Hold, found: Details) -> Array:
        """The search's last target, which moves with the inputs as a root of the profile does."""

        def excess(target: Array) -> Array:
            def adjusted(request: Request, needs: Needs) -> Evaluation:
                return hold.adjusted(self._evaluate(place, request, needs), target)

            fit, is_crossing = self.fit, found["ending"] == int(Ending.CROSSING)
            problem = hold.restricted(fit.problem, target)
            held = self.setup.with_task(problem=problem, x0=found["point"], valid_data=is_crossing)
            value = self.runner.least_value(held, adjusted)
            return jnp.where(is_crossing, value - fit.value - fit.rise, target)

        return as_root_of(excess, found["target"])


def _constant(function: Callable[..., Any], options: Any, *arguments: Any) -> Any:
    """For each problem, and with no derivative."""
    return lax.stop_gradient(each_problem_with(function, options, *lax.stop_gradient(arguments)))


def _tolerance(tol: Array, value: Array, rise: Array) -> Array:
    return jnp.maximum(jnp.sqrt(ACCURACY * rise / (jnp.abs(value) + rise)), tol)


def _ends(
    rise: Array, lower: Array, upper: Array, estimates: Array, found: Details, targets: Array
) -> Array:
    ending = found["ending"]
    return first_of(
        (rise == 0, estimates),
        ((rise == jnp.inf) | (ending == int(Ending.BOUND)), jnp.concatenate([lower, upper])),
        (ending == int(Ending.UNKNOWN), jnp.nan),
        otherwise=found["end"] + (targets - lax.stop_gradient(targets)),
    ).reshape(2, -1)
