"""The state of TOLMIN."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array

from jaxbound._core.method import State
from jaxbound._core.problem import Problem
from jaxbound._core.records import record
from jaxbound._linalg.products import norm
from jaxbound._methods.stopping import Stagnation, Start, capped_sizes, scales_on_rows
from jaxbound._methods.tolmin.basis import Basis
from jaxbound._methods.tolmin.search import Search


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


@record
class TolminState(State):
    """All that TOLMIN carries from one evaluation to the next.

    Attributes:
        multipliers: For the limits as `Limits` scales them.
        binding: The side of each equality, and of each limit that x is on and that clearly resists.
        tolerance: Powell's TOL, the relative gap within which a limit is near.
        has_slack: Whether the direction follows a limit that x has not reached.
        entering: The limits that the next direction adds first, as `Subproblem.solve` takes them.
        is_restoring: Whether the query is x, moved onto its active limits.
        is_guess: Whether the scale of Z has yet to be learned.
        noise: The error in the values, as far as very short steps have shown it.
        finding: The exit code, if the feasibility phase has settled it.
        conflict: Limits that no point satisfies together.
    """

    basis: Basis
    multipliers: Array
    binding: Array
    tolerance: Array
    has_slack: Array
    entering: Array
    is_restoring: Array
    restorations: Array
    is_guess: Array
    search: Search
    start: Start
    stagnation: Stagnation
    noise: Array
    finding: Array
    conflict: Array

    def sizes(self, problem: Problem) -> Array:
        x = self.progress.best.x
        return capped_sizes(problem, self.start.sizes_at(x), x)

    def scales(self, problem: Problem) -> Array:
        scales = norm(jnp.where(self.basis.free[None], self.basis.factor, 0))
        return scales_on_rows(problem, scales, self.sizes(problem))
