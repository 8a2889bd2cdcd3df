"""Profile-likelihood intervals: each end of each parameter is one more problem of the batch."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import ndtri, stdtrit

from jaxbound._api.setup import Setup
from jaxbound._api.tracing import Objective
from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.method import Details
from jaxbound._core.options import as_real, is_traced
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of
from jaxbound._core.request import Request
from jaxbound._core.status import Status
from jaxbound._engines.eager import each_problem
from jaxbound._engines.machine import Outcome
from jaxbound._engines.primitive import solve
from jaxbound._evaluate.outputs import Extras
from jaxbound._fitting.bracket import ACCURACY, Ending
from jaxbound._fitting.holds import HeldFunction, HeldVariable, Hold
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.profile import Profile
from jaxbound._implicit.root import as_root_of
from jaxbound._linalg.covariance import Information
from jaxbound._linalg.products import dot

# Beyond so many degrees of freedom, Student's quantile is linear in their inverse.
_TABULATED = 1024
# The penalty on a tie is this much stiffer than the cost, and moves an end by half the inverse.
_STIFFNESS = 1000


@dataclass(frozen=True)
class Level:
    """A confidence level."""

    value: float

    @staticmethod
    def check(intervals: Any) -> "Level":
        if is_traced(intervals):
            raise TypeError(
                "intervals must be a plain number; under jit, close over it or make it static"
            )
        level = as_real("intervals", intervals, float)
        if level.shape != () or not 0 < level < 1:
            raise ValueError(
                f"intervals must be a level between 0 and 1, such as 0.95, but is {intervals!r}"
            )
        return Level(float(level))

    def rise(self, outcome: Outcome, varied: Any, is_absolute: bool) -> Any:
        """How far the cost rises at an end: by χ², or by F if the noise is estimated from it."""
        dtype, share = outcome.value.dtype, (1 + self.value) / 2
        if is_absolute:
            return np.asarray(ndtri(share) ** 2 / 2, dtype)
        squares = np.append(stdtrit(np.arange(1, _TABULATED + 1), share), ndtri(share)) ** 2
        return each_problem(
            _rise_by_f, squares.astype(dtype), outcome.value, outcome.extras.points, varied
        )


@jax.jit
def _rise_by_f(squares: Array, value: Array, points: Array, varied: Array) -> Array:
    dof = jnp.maximum(points - varied, 1)
    count, tabulated = dof.astype(value.dtype), squares[jnp.minimum(dof, _TABULATED) - 1]
    square = squares[-1] + (tabulated - squares[-1]) * jnp.minimum(_TABULATED / count, 1)
    return jnp.where(points > varied, value * (square / count), jnp.inf)


class _Solution(NamedTuple):
    """What the searches need of a fit, and how far its cost rises at an end."""

    x: Array
    value: Array
    grad: Array
    status: Array
    information: Information
    rise: Array
    problem: Problem
    x0: Array


class _Aim(NamedTuple):
    """For each quantity, the last fields of its `Profile`."""

    hold: Hold
    step: Array
    size: Array
    tangent: Array


def find_intervals(
    parameters: Parameters, setup: Setup, objective: Objective, outcome: Outcome, rise: Any
) -> tuple[Any, Any]:
    """`(low, high)`, for the `outcome` of a fit. Its `details` start the method of `setup`."""
    whole, problem, places = (
        parameters.whole,
        setup.task.problem,
        np.flatnonzero(parameters.ties.mask),
    )
    found = outcome.x, outcome.value, outcome.grad, outcome.status, outcome.information
    fit = _Solution(*found, rise, problem, setup.task.x0)
    search = partial(_ends, setup, fit, outcome.details or None)

    def ties(x: Array) -> Array:
        return parameters.values(x)[places]

    def with_tie(place: Array, request: Request, needs: Needs) -> Evaluation:
        tie = jax.value_and_grad(lambda x: ties(x)[place])(request.x)
        return replace(objective(request, needs), extras=Extras(tie))

    def plain(_: Array, request: Request, needs: Needs) -> Evaluation:
        return replace(objective(request, needs), extras=Extras(None))

    def assemble(ends: Array, tied_ends: Array | None, status: Array) -> tuple[Any, Any]:
        def one(side: int) -> Any:
            others = jnp.asarray(whole.x0)
            others = others if tied_ends is None else others.at[places].set(tied_ends[side])
            flat = parameters.placed(ends[side], others)
            return whole.layout.unflatten(jnp.where(status == int(Status.CONVERGED), flat, jnp.nan))

        return one(0), one(1)

    ends, tied_ends = search(plain, _aim_at_variables, (problem.lower, problem.upper)), None
    if places.size:
        tied_ends = search(
            with_tie, partial(_aim_at_ties, ties), (whole.lower[places], whole.upper[places])
        )
    return each_problem(assemble, ends, tied_ends, outcome.status)


def _ends(
    setup: Setup,
    fit: _Solution,
    warm: Details | None,
    objectives: Callable[[Array, Request, Needs], Evaluation],
    aim_at: Callable[..., _Aim],
    bounds: tuple[Array, Array],
) -> Array:
    """The lower ends of some quantities, and the upper ones. Each has its `bounds`."""

    def prepare(fit: _Solution, bounds: tuple[Array, Array]) -> tuple[_Aim, Array, Array]:
        is_needed = (fit.status == int(Status.CONVERGED)) & (fit.rise > 0) & (fit.rise < jnp.inf)
        tol = jnp.sqrt(ACCURACY * fit.rise / (jnp.abs(fit.value) + fit.rise))
        return aim_at(fit, *bounds), jnp.maximum(tol, fit.problem.tol), is_needed

    aims, tol, is_needed = lax.stop_gradient(
        each_problem(prepare, *lax.stop_gradient((fit, bounds)))
    )
    searching = setup.with_task(
        problem=replace(fit.problem, tol=tol), x0=fit.x, warm=warm, valid_data=is_needed
    )

    def one(side: Array, place: Any, aim: _Aim, bounds: tuple[Array, Array]) -> Array:
        objective = partial(objectives, place)
        profile = Profile(setup.task.method, side, fit.value, fit.rise, *aim)
        machine, task = searching.with_task(method=profile).assemble(objective)
        found = solve(machine, lax.stop_gradient(task)).details
        target = found["target"]
        if setup.box is None:  # An end moves with the inputs as a root of the profile does.
            excess = partial(_excess, setup, fit, objective, aim.hold, found)
            target = as_root_of(excess, target)
        return each_problem(
            _end, fit.status, fit.rise, side, bounds, aim.hold.estimate, found, target
        )

    sides, places = np.array([-1, 1], setup.layout.dtype), np.arange(len(bounds[0]), dtype=np.int32)
    return jax.vmap(lambda side: jax.vmap(partial(one, side))(places, aims, bounds))(sides)


def _aim_at_variables(fit: _Solution, lower: Array, upper: Array) -> _Aim:
    chosen = jnp.eye(fit.x.size, dtype=bool)
    return _Aim(
        HeldVariable(fit.x, lower, upper, chosen), *_first_round(fit, chosen.astype(fit.x.dtype))
    )


def _aim_at_ties(
    ties: Callable[[Array], Array], fit: _Solution, lower: Array, upper: Array
) -> _Aim:
    stiffness = jnp.full_like(lower, jnp.sqrt(2 * _STIFFNESS * fit.rise))
    return _Aim(
        HeldFunction(ties(fit.x), lower, upper, stiffness),
        *_first_round(fit, jax.jacfwd(ties)(fit.x)),
    )


def _first_round(fit: _Solution, slopes: Array) -> tuple[Array, Array, Array]:
    """The step, size and tangent of each quantity, which has these `slopes` in the variables."""
    problem, information = fit.problem, fit.information
    is_held, reads = problem.is_on_bound(fit.x), slopes != 0
    moves = dot(slopes, information.inverse)
    variances = jnp.sum(moves * slopes, axis=1)
    is_loose = jnp.any(reads & (~information.determined & ~is_held)[None], axis=1)
    is_known = (variances > 0) & ~is_loose

    # Where the covariance has no say, a bound's push sets the step, or else a size.
    typical = problem.magnitudes(problem.clip(fit.x0))
    sizes = jnp.where(fit.x == 0, typical, jnp.abs(fit.x))
    reach = jnp.sum(jnp.abs(slopes) * sizes[None], axis=1)
    reach = jnp.where(reach > 0, reach, 1)
    plain = jnp.sign(slopes) * sizes[None] / reach[:, None]
    push = jnp.sum(jnp.where(reads & is_held[None], jnp.abs(plain * fit.grad[None]), 0), axis=1)
    step = first_of(
        (is_known, jnp.sqrt(2 * fit.rise * variances)),
        ((push > 0) & (push < jnp.inf), fit.rise / push),
        otherwise=reach / 10,
    )
    tangent = jnp.where(is_known[:, None], moves / variances[:, None], plain)
    rounding = 4 * problem.eps * dot(jnp.abs(slopes), jnp.abs(fit.x))
    return jnp.maximum(step, rounding), dot(jnp.abs(slopes), typical), tangent


def _excess(
    setup: Setup, fit: _Solution, objective: Objective, hold: Hold, found: Details, target: Array
) -> Array:
    """How far the profile is above its level at an end. Only its derivatives are ever computed."""
    is_crossing = found["ending"] == int(Ending.CROSSING)
    held = setup.with_task(
        problem=hold.restricted(fit.problem, target), x0=found["point"], valid_data=is_crossing
    )
    value = solve(*held.assemble(lambda *asked: hold.adjusted(objective(*asked), target))).value
    return jnp.where(is_crossing, value - fit.value - fit.rise, target)


@jax.jit
def _end(
    status: Array,
    rise: Array,
    side: Array,
    bounds: Any,
    estimate: Array,
    found: Details,
    target: Array,
) -> Array:
    ending = found["ending"]
    return first_of(
        (status != int(Status.CONVERGED), jnp.nan),
        (rise == 0, estimate),
        (
            (rise == jnp.inf) | (ending == int(Ending.BOUND)),
            jnp.where(side > 0, bounds[1], bounds[0]),
        ),
        (ending == int(Ending.UNKNOWN), jnp.nan),
        otherwise=found["end"] + (target - lax.stop_gradient(target)),
    )
