"""Where the searches for intervals begin. Arrays hold the lower ends, and then the upper ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._core.method import Details
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, select
from jaxbound._core.status import Status
from jaxbound._core.varying import untyped
from jaxbound._fitting.bracket import Ending
from jaxbound._fitting.holds import HeldFunction, HeldVariable, Hold
from jaxbound._fitting.profile import Launch
from jaxbound._linalg.covariance import Information
from jaxbound._linalg.products import dot

# The penalty on a tie is this much stiffer than the cost, and moves an end by half the inverse.
_STIFFNESS = 1000
# The point of a search may lie a little outside, so it must pass another's end by this factor.
_CLEARLY = 1.02

# From the variables to the quantities that are no variables themselves.
Functions = Callable[[Array], Array]


class Solution(NamedTuple):
    """What the searches need of a fit, and how far its cost rises at an end."""

    x: Array
    value: Array
    grad: Array
    status: Array
    information: Information
    rise: Array
    problem: Problem
    x0: Array


class Aim(NamedTuple):
    hold: Hold
    launch: Launch
    start: Array
    is_needed: Array


def sides_of(count: int, dtype: Any) -> Any:
    return np.repeat(np.array([-1, 1], dtype), count)


def first_aim(functions: Functions | None, fit: Solution, lower: Array, upper: Array) -> Aim:
    """From the fit's solution, for the `functions` or else the variables."""
    hold: Hold
    if functions is None:
        chosen = jnp.eye(fit.x.size, dtype=bool)
        hold, slopes = HeldVariable(fit.x, lower, upper, chosen), chosen.astype(fit.x.dtype)
    else:
        stiffness = jnp.full_like(lower, jnp.sqrt(2 * _STIFFNESS * fit.rise))
        hold = HeldFunction(functions(fit.x), lower, upper, stiffness)
        slopes = jax.jacfwd(functions)(fit.x)
    is_needed = (fit.status == int(Status.CONVERGED)) & (fit.rise > 0) & (fit.rise < jnp.inf)
    launch = Launch(*_first_round(fit, slopes), hold.estimate, jnp.zeros(lower.shape, bool))
    starts = jnp.broadcast_to(fit.x, slopes.shape)
    aim = Aim(hold, launch, starts, jnp.broadcast_to(is_needed, lower.shape))
    return jax.tree.map(lambda one: jnp.concatenate([one, one]), aim)


def second_aim(functions: Functions | None, aim: Aim, found: Details, explored: Details) -> Aim:
    """From a point that the searches for the variables have `explored`, if that may lead further.

    The other variables may have a second minimum, which the first search never saw. Each explored
    point is in the confidence region. So one beyond an end proves that, and one that met a bound
    with room to spare is the likeliest to show it.
    """
    points, estimates = explored["point"], aim.hold.estimate
    values = points if functions is None else jax.vmap(functions)(points)
    values, sides = jnp.concatenate([values.T, values.T]), sides_of(values.shape[1], values.dtype)
    reaches = sides[:, None] * (values - estimates[:, None])
    distances = sides * (found["end"] - estimates)
    has_moved = jnp.any(points != aim.start[:1], axis=1)
    has_room = (explored["ending"] == int(Ending.BOUND)) & has_moved
    is_eligible = (reaches > _CLEARLY * distances[:, None]) | has_room[None]
    reaches = jnp.where(is_eligible, reaches, -jnp.inf)
    reach = jnp.max(reaches, axis=1)
    starts, begins = untyped(_best_of, reaches, points, values)
    launch = aim.launch._replace(
        step=jnp.maximum(reach, _CLEARLY * distances),
        begins=begins,
        is_trial=reach < _CLEARLY * distances,
    )
    is_open = (found["ending"] == int(Ending.CROSSING)) | (found["ending"] == int(Ending.EDGE))
    is_needed = aim.is_needed & is_open & jnp.any(is_eligible, axis=1) & (launch.step > 0)
    return Aim(aim.hold, launch, starts, is_needed)


def _best_of(reaches: Array, points: Array, values: Array) -> tuple[Array, Array]:
    best = jnp.argmax(reaches, axis=1)
    return points[best], jnp.take_along_axis(values, best[:, None], axis=1)[:, 0]


def farther(first: Details, second: Details, is_needed: Array) -> Details:
    """Of two searches for each end, the one that went further."""
    sides = sides_of(len(is_needed) // 2, first["end"].dtype)
    is_beyond = sides * (second["end"] - first["end"]) > 0
    is_beyond |= second["ending"] == int(Ending.BOUND)
    wins = is_needed & (second["ending"] != int(Ending.UNKNOWN)) & is_beyond
    return jax.vmap(select)(wins, second, first)


def _first_round(fit: Solution, slopes: Array) -> tuple[Array, Array, Array]:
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
