"""The state of TOLMIN."""

from dataclasses import replace
from enum import IntEnum

import jax.numpy as jnp
from jax import Array

from jaxbound._core.method import State
from jaxbound._core.problem import Problem
from jaxbound._core.records import record
from jaxbound._linalg.products import largest
from jaxbound._methods.legacy import Track
from jaxbound._methods.sounding import Sounding
from jaxbound._methods.tolmin.basis import Basis
from jaxbound._methods.tolmin.review import Review
from jaxbound._methods.tolmin.search import Search

# What the query is for.
STARTING, SEARCHING, RESTORING, PROBING, ESCAPING, SOUNDING = range(6)


class ExitCode(IntEnum):
    """The manual's INFO."""

    NONE = 0
    TEST_MET = 1
    ROUNDING = 2
    NO_DECREASE = 3
    INVALID = 4
    EQUALITIES_CONFLICT = 5
    BOUNDS_CONFLICT = 6
    INEQUALITIES_CONFLICT = 7
    BUDGET = 8
    DETERMINED = 9


def forget_distance(problem: Problem, track: Track, x: Array) -> Track:
    """`track` with no size beyond those at `x`, since a distant start says nothing of them."""
    most = jnp.maximum(largest(x), 1)
    typical = jnp.minimum(track.typical, most) if problem.x_scale is None else track.typical
    return replace(track, typical=typical, reach=jnp.minimum(track.reach, most))


@record
class Patience:
    """How long the iterations have shown progress neither in the value nor in the model.

    Attributes:
        level: The value when it last fell by more than its noise.
    """

    level: Array
    least_promise: Array
    idle_steps: Array

    def after(self, value: Array, promise: Array, noise: Array, counts: Array) -> "Patience":
        fell = value < self.level - noise
        closer = fell | (promise < 0.9 * self.least_promise)
        return Patience(
            jnp.where(fell, value, self.level),
            jnp.where(closer, promise, self.least_promise),
            jnp.where(closer, 0, self.idle_steps + counts.astype(jnp.int32)),
        )


@record
class TolminState(State):
    """All that TOLMIN carries from one evaluation to the next.

    Attributes:
        multipliers: For the limits as `Limits` scales them.
        tolerance: Powell's TOL, the relative gap within which a limit is near.
        arrival: The side of the limit that the search would reach first.
        restorations: How often x has been moved onto the active limits since the last step.
        is_guess: Whether the scale of Z has yet to be learned.
        noise: The error in the values, as far as very short steps have shown it.
        finding: The exit code, if the feasibility phase has settled it.
        conflict: Limits that no point satisfies together.
    """

    phase: Array
    basis: Basis
    multipliers: Array
    tolerance: Array
    arrival: Array
    restorations: Array
    is_guess: Array
    search: Search
    review: Review
    sounding: Sounding
    track: Track
    patience: Patience
    noise: Array
    finding: Array
    conflict: Array

    def with_progress(self, **changes: object) -> "TolminState":
        return replace(self, progress=replace(self.progress, **changes))  # type: ignore[arg-type]
