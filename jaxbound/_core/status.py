"""Every way in which a solve can end, and what to try next."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbound._core.records import first_of


class Status(IntEnum):
    """Why a solve ended. The numbers never change, so maps of them may be stored."""

    CONVERGED = 0
    RUNNING = 1
    MAX_ITER = 2
    MAX_EVALS = 3
    STALLED = 4
    UNBOUNDED = 5
    INFEASIBLE = 6
    NON_FINITE = 7
    BAD_GRADIENT = 8
    INVALID_INPUT = 9
    STOPPED = 10
    SKIPPED = 11


MESSAGES = {
    Status.CONVERGED: (
        "The optimality conditions hold, to the tolerance or to the limit of the precision."
    ),
    Status.RUNNING: "The solve has not ended yet.",
    Status.MAX_ITER: (
        "The limit on iterations was reached. Raise max_iter, or start again from this x."
    ),
    Status.MAX_EVALS: (
        "The limit on evaluations was reached. Raise max_evals, or start again from this x."
    ),
    Status.STALLED: (
        "No lower point could be found, yet the method's own test of convergence is not met."
    ),
    Status.UNBOUNDED: (
        "The objective seems to fall without limit. Check its sign, or add bounds; if the "
        "solution really is that far from x0, give its magnitude as x_scale."
    ),
    Status.INFEASIBLE: "No feasible point was found. Remove or relax one of the constraints.",
    Status.NON_FINITE: (
        "The objective or its gradient is NaN or infinite at the start. If the data hold NaN, "
        "leave those points out with mask=; otherwise start where the objective is defined."
    ),
    Status.BAD_GRADIENT: (
        "The supplied gradient disagrees with the objective. Correct it, or leave it out to "
        "use automatic differentiation."
    ),
    Status.INVALID_INPUT: (
        "An input cannot be used. Look for a start that is not finite, a bound or constraint "
        "that is NaN, lower above upper, a scale, tolerance, limit or weight of l1 out of range, "
        "a sigma that is not positive, a covariance that is not positive definite, a fixed value "
        "outside its bounds, a negative count or magnitude, a mask that leaves no point, or curves "
        "whose bounds or fixed values for a shared parameter have nothing in common."
    ),
    Status.STOPPED: "The callback or an exception stopped the solve. Start again from this x.",
    Status.SKIPPED: "Nothing was solved: where= leaves the curve out, or this is a cold_start.",
}


class Cause(IntEnum):
    """Why the verifier found a final point to be no success. Results store these numbers."""

    NONE = 0
    ROUGHNESS = 1
    PLATEAU = 2
    WALL = 3
    PRECISION = 4
    ASYMPTOTE = 5
    VIOLATION = 6


# The keys of `Result.details` that hold the cause, and the variables that a plateau involves.
STALL_CAUSE, NO_EFFECT = "stall_cause", "no_effect"

# Those that hold the figures of a global fit as a whole.
TOTAL_CHI2, TOTAL_DOF = "total_chi2", "total_dof"

# The one that holds a fit's cost without its L1 term.
SMOOTH_FUN = "smooth_fun"

CAUSES = {
    Cause.ROUGHNESS: (
        "The slopes predict a lower value that no step finds, so the objective has a kink or noise "
        "near x, or its gradient is wrong. Give a term in abs(x) as l1=, smooth any other kink or "
        "write it as a bound, and check a supplied gradient."
    ),
    Cause.PLATEAU: (
        "The objective is level near x, but not further off, so x is on a plateau. Start where "
        "every variable has an effect, or add bounds that keep it there. A kink can look like "
        "its edge: give a term in abs(x) as l1=."
    ),
    Cause.WALL: (
        "The way down leads into a region where the objective is NaN or infinite. Add bounds or "
        "constraints that keep x where it is defined."
    ),
    Cause.PRECISION: (
        "Rounding errors hide the minimum, because the effects of the variables nearly cancel. "
        "Shift the data or the variables to lie near zero, or use float64."
    ),
    Cause.ASYMPTOTE: (
        "The objective levels off as x grows without limit, so it has no minimum, though the value "
        "may be right to rounding. Add bounds."
    ),
    Cause.VIOLATION: (
        "No feasible point was found: the way to one leads to NaN or out of range, or a constraint "
        "is too noisy to be met. Start nearer to a feasible point, or add bounds that keep x where "
        "the functions are defined."
    ),
}


def status_of(*cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike = Status.RUNNING) -> Array:
    """The status of the first `(condition, status)` that holds."""
    coded = [(condition, jnp.int32(status)) for condition, status in cases]
    return first_of(*coded, otherwise=jnp.int32(otherwise))


def is_running(status: Array) -> Array:
    return status == int(Status.RUNNING)
