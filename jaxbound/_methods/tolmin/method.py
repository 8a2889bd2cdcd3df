"""Powell's TOLMIN, the method of IMSL's LCONG.

Powell (1989), "A tolerant algorithm for linearly constrained optimization calculations",
Mathematical Programming 45. The departures from it are listed in docs/methods/tolmin.md.
"""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.method import Details, Method, Progress
from jaxbound._core.options import positive
from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.records import first_of, record, select, when
from jaxbound._core.status import Status, status_of
from jaxbound._linalg.products import dot, largest, norm
from jaxbound._methods.legacy import Track
from jaxbound._methods.sounding import Sounding
from jaxbound._methods.tolmin.basis import Basis
from jaxbound._methods.tolmin.feasibility import boundary_normal, find_feasible
from jaxbound._methods.tolmin.iteration import Iteration
from jaxbound._methods.tolmin.limits import Limits, relative_size
from jaxbound._methods.tolmin.review import Review
from jaxbound._methods.tolmin.search import Search
from jaxbound._methods.tolmin.state import SEARCHING, STARTING, ExitCode, Patience, TolminState

_FIRST_TOLERANCE = 0.01
# How far a start is moved off the boundary, relative to the variables' sizes.
_INWARD = 0.01


@record
class Tolmin(Method[TolminState]):
    """Powell's TOLMIN, after IMSL's LCONG: the method `"tolmin"`, for linear constraints.

    Any start will do, and every point that it evaluates is feasible to rounding. It stores about
    n × (2 n + rows) numbers.

    `Result.details` holds:

    - `"exit_code"`: the manual's INFO, from 1 to 9, or 0 for an end that it has no code for.
    - `"constraint_order"`, `"bound_order"`: for each row and each variable, zero unless it is in
      the final set of independent active limits. The magnitudes rise in the order of entry, and
      the sign is that of the side.
    - `"conflicting_constraints"`, `"conflicting_bounds"`: masks of limits that no point satisfies
      together. All false unless the status is `INFEASIBLE`.
    - `"inverse_hessian_factor"`: Z, with Z Zᵀ the estimated inverse Hessian, which a warm start
      carries over.

    Attributes:
        gradient_tol: The manual's ACC. If given, it replaces the shared stopping tests: the solve
            succeeds when the gradient plus the active limits' push has at most this 2-norm, which
            is then what `optimality` reports. So success depends on the problem's units.
    """

    name: ClassVar[str] = "tolmin"
    needs: ClassVar[Needs] = Needs.GRADIENT
    takes_rows: ClassVar[bool] = True
    largest_size: ClassVar[int] = 5_000

    gradient_tol: ArrayLike | None = None

    @property
    def has_own_tests(self) -> bool:
        return True

    def prepare(self, size: int, dtype: np.dtype[Any]) -> Self:
        return replace(
            self, gradient_tol=positive("gradient_tol", self.gradient_tol, dtype, or_zero=True)
        )

    def is_valid(self) -> Array:
        if self.gradient_tol is None:
            return jnp.bool_(True)
        return jnp.asarray(self.gradient_tol) >= 0

    def default_max_evals(self, size: int) -> int:
        return 10_000 + 200 * size

    def start(self, problem: Problem, blank: Evaluation, warm: Details | None) -> TolminState:
        factor = jnp.zeros((problem.size, problem.size), blank.x.dtype)
        is_guess = jnp.bool_(True)
        if warm is not None:
            earlier = warm["inverse_hessian_factor"]
            is_guess = ~jnp.all(jnp.isfinite(earlier) & (norm(earlier) > 0)[:, None])
            factor = jnp.where(is_guess, factor, earlier)
        basis = Basis.of(Limits.of(problem), factor)
        still, zero = jnp.zeros_like(blank.x), jnp.zeros_like(blank.value)
        return TolminState(
            progress=Progress.before_start(blank),
            phase=jnp.int32(STARTING),
            basis=basis,
            multipliers=jnp.zeros_like(basis.side),
            tolerance=zero + _FIRST_TOLERANCE,
            arrival=basis.side,
            restorations=jnp.int32(0),
            is_guess=is_guess,
            search=Search.start(blank, still, still, still, zero, zero),
            review=Review.resting(blank),
            sounding=Sounding(still, zero, jnp.int32(0)),
            track=Track.start(problem, blank),
            patience=Patience(blank.value, blank.value, jnp.int32(0)),
            noise=zero,
            finding=jnp.int32(ExitCode.NONE),
            conflict=basis.active,
        )

    def settle(self, problem: Problem, state: TolminState) -> TolminState:
        """The feasibility phase."""
        limits, x0 = Limits.of(problem), state.progress.query
        is_valid = limits.are_valid
        # A lane with invalid limits must not hold up the others.
        absent = jnp.full_like(limits.lower, jnp.inf)
        unlimited = replace(limits, lower=-absent, upper=absent)
        limits = select(is_valid, limits, unlimited)
        sizes = _first_sizes(problem, limits, x0)
        found = find_feasible(limits, x0, jnp.zeros_like(limits.lower), sizes)
        x = problem.clip(found.x)
        is_infeasible = jnp.any(found.conflict)
        status = status_of(
            (~is_valid, Status.INVALID_INPUT),
            (is_infeasible, Status.INFEASIBLE),
            (~found.is_feasible, Status.STALLED),
        )
        # Equalities are never released, so they fill the basis only if they leave no freedom.
        is_determined = jnp.sum(found.basis.active & (limits.lower == limits.upper)) == x0.size
        finding = first_of(
            (is_infeasible, found.stage + int(ExitCode.EQUALITIES_CONFLICT)),
            (is_determined, jnp.int32(ExitCode.DETERMINED)),
            otherwise=state.finding,
        )
        basis = found.basis
        if problem.x_scale is None:
            # A distant start says nothing of the sizes in the feasible set.
            most = jnp.maximum(largest(x), 1)
            was_distant, sizes = jnp.max(sizes) > 100 * most, jnp.minimum(sizes, most)
            basis = select(was_distant, Basis.of(limits, jnp.diag(sizes)), basis)
        start = replace(state.progress.best, x=x)
        return replace(
            state.with_progress(query=x, best=start, status=status),
            basis=select(state.is_guess, basis, state.basis),
            track=replace(Track.start(problem, start), typical=jnp.maximum(sizes, jnp.abs(x))),
            finding=finding,
            conflict=found.conflict,
        )

    def advance(self, problem: Problem, state: TolminState, trial: Evaluation) -> TolminState:
        return Iteration(problem, Limits.of(problem), self.gradient_tol).advance(state, trial)

    def receive(
        self, problem: Problem, state: TolminState, trial: Evaluation, failures: Array
    ) -> TolminState:
        """A start that cannot be used is moved off the boundary, where objectives are singular.

        The way off is the direction that an iteration would take down the limits' normals.
        """
        sizes = state.track.typical

        def stand_in(trial: Evaluation) -> Evaluation:
            normal = boundary_normal(Limits.of(problem), trial.x, sizes, is_first=failures == 0)
            return replace(jax.tree.map(jnp.zeros_like, trial), x=trial.x, grad=normal)

        def start_nearby(advanced: TolminState) -> TolminState:
            search = advanced.search
            inward = _INWARD / relative_size(search.direction, sizes)
            length = jnp.minimum(search.longest / 2, inward)
            nearby = problem.clip(trial.x + length * search.direction)
            moves = (advanced.phase == SEARCHING) & jnp.any(nearby != trial.x)
            status = status_of((~moves | (failures > problem.size), Status.NON_FINITE))
            return state.with_progress(query=nearby, status=status)

        bad_start = ~state.progress.has_started & ~trial.is_usable(problem)
        advanced = self.advance(problem, state, when(bad_start, stand_in, trial))
        return when(bad_start, start_nearby, advanced)

    def is_closing(self, problem: Problem, state: TolminState) -> Array:
        return super().is_closing(problem, state) | (state.phase > SEARCHING)

    def resume(self, problem: Problem, state: TolminState) -> TolminState:
        best = state.progress.best
        blank = replace(best, value=jnp.full_like(best.value, jnp.inf))
        return replace(
            state.with_progress(query=best.x, best=blank, status=status_of()),
            phase=jnp.int32(STARTING),
            is_guess=jnp.bool_(False),
            review=Review.resting(blank),
            patience=Patience(blank.value, blank.value, jnp.int32(0)),
        )

    def multipliers(self, problem: Problem, state: TolminState) -> Multipliers:
        limits, best = Limits.of(problem), state.progress.best
        gaps = limits.gaps(best.x)
        side = jnp.where(gaps.is_equality, jnp.where(state.multipliers > 0, 1, -1), 0)
        side = jnp.where(gaps.is_equality, side.astype(best.x.dtype), gaps.touched_side)
        rows = limits.of_rows(jnp.where(side * state.multipliers > 0, state.multipliers, 0))
        box = problem.box_multipliers(best.x, best.grad + dot(rows, limits.matrix))
        return replace(
            box, active_rows=limits.of_rows(side).astype(jnp.int32), rows=rows / limits.units
        )

    def details(self, problem: Problem, state: TolminState) -> Details:
        limits, basis = Limits.of(problem), state.basis
        order = basis.order * basis.side.astype(jnp.int32)
        return {
            "exit_code": self._exit_code(problem, state),
            "constraint_order": limits.of_rows(order),
            "bound_order": limits.of_bounds(order),
            "conflicting_constraints": limits.of_rows(state.conflict),
            "conflicting_bounds": limits.of_bounds(state.conflict),
            "inverse_hessian_factor": basis.factor,
        }

    def _exit_code(self, problem: Problem, state: TolminState) -> Array:
        def ended(status: Status) -> Array:
            return state.progress.status == int(status)

        tol = problem.tol if self.gradient_tol is None else self.gradient_tol
        converged, stalled = ended(Status.CONVERGED), ended(Status.STALLED)
        cases = (
            (ended(Status.INVALID_INPUT), ExitCode.INVALID),
            (ended(Status.INFEASIBLE) | (converged & (state.finding != 0)), state.finding),
            (converged & (state.progress.optimality <= tol), ExitCode.TEST_MET),
            (converged | (stalled & ~(state.search.first_slope < 0)), ExitCode.ROUNDING),
            (stalled, ExitCode.NO_DECREASE),
            (ended(Status.MAX_EVALS) | ended(Status.MAX_ITER), ExitCode.BUDGET),
        )
        coded = ((condition, jnp.int32(code)) for condition, code in cases)
        return first_of(*coded, otherwise=jnp.int32(ExitCode.NONE))


def _first_sizes(problem: Problem, limits: Limits, x0: Array) -> Array:
    """The variables' magnitudes. Where the start is zero, the rows may hint at one."""
    sizes = problem.magnitudes(x0)
    if problem.x_scale is None:
        width, hint = problem.upper - problem.lower, limits.sizes_that_matter(x0)
        hint = jnp.minimum(jnp.minimum(hint, jnp.max(sizes)), jnp.where(width > 0, width, jnp.inf))
        sizes = jnp.where((x0 == 0) & jnp.isfinite(limits.sizes_that_matter(x0)), hint, sizes)
    return limits.balance(x0, sizes)
