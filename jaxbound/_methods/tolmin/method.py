"""Powell's TOLMIN, the method of IMSL's LCONG.

Powell (1989), "A tolerant algorithm for linearly constrained optimization calculations",
Mathematical Programming 45. The departures from it are listed in docs/methods/tolmin.md.
"""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.feasible_set import FeasibleSet
from jaxbound._core.method import Curvature, Details, Method, Progress
from jaxbound._core.options import positive
from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.records import distinct_record, first_of, select
from jaxbound._core.status import Status, status_of
from jaxbound._linalg.products import largest, norm
from jaxbound._methods.limits import Limits, finite
from jaxbound._methods.stopping import Stagnation, Start
from jaxbound._methods.tolmin.basis import Basis
from jaxbound._methods.tolmin.face import Face
from jaxbound._methods.tolmin.feasibility import find_feasible
from jaxbound._methods.tolmin.iteration import Iteration
from jaxbound._methods.tolmin.search import Search
from jaxbound._methods.tolmin.state import ExitCode, TolminState

_FIRST_TOLERANCE = 0.01
# Z is begun again if the feasibility phase changes a variable's size by this factor.
_DISTANT = 100


@distinct_record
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
        gradient_tol: The manual's ACC. If given, it replaces the verifier: the solve
            succeeds when the gradient of the Lagrangian has at most this 2-norm, which is then
            what `optimality` reports. So success depends on the problem's units.
    """

    name: ClassVar[str] = "tolmin"
    needs: ClassVar[Needs] = Needs.GRADIENT
    takes_rows: ClassVar[bool] = True
    largest_size: ClassVar[int] = 5_000

    gradient_tol: ArrayLike | None = None

    @property
    def has_own_tests(self) -> bool:
        return self.gradient_tol is not None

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
        limits = Limits.of(problem)
        basis = Basis.of(limits, factor)
        still, zero = jnp.zeros_like(blank.x), jnp.zeros_like(blank.value)
        return TolminState(
            progress=Progress.before_start(blank),
            basis=basis,
            multipliers=jnp.zeros_like(basis.side),
            tolerance=zero + _FIRST_TOLERANCE,
            binding=basis.side,
            has_slack=jnp.bool_(False),
            entering=(limits.lower == limits.upper).astype(zero.dtype),
            is_restoring=jnp.bool_(False),
            restorations=jnp.int32(0),
            is_guess=is_guess,
            search=Search.start(blank, still, still, still, zero, zero),
            start=Start.at(problem, blank),
            stagnation=Stagnation.start(zero),
            noise=zero,
            finding=jnp.int32(ExitCode.NONE),
            conflict=basis.active,
        )

    def settle(self, problem: Problem, state: TolminState) -> TolminState:
        """Step 1, the feasibility phase."""
        limits, x0 = Limits.of(problem), state.progress.query
        is_valid = limits.are_valid
        # A lane with invalid limits must not hold up the others.
        absent = jnp.full_like(limits.lower, jnp.inf)
        unlimited = replace(limits, lower=-absent, upper=absent)
        limits = select(is_valid, limits, unlimited)
        sizes = limits.first_sizes(problem, x0)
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
        # A start far outside the feasible set says nothing of the sizes within it.
        inside = jnp.maximum(sizes, jnp.abs(x))
        if problem.x_scale is None:
            inside = jnp.minimum(inside, jnp.maximum(largest(x), 1))
        was_distant = jnp.any((inside > _DISTANT * sizes) | (sizes > _DISTANT * inside))
        basis = select(was_distant, Basis.of(limits, jnp.diag(inside)), found.basis)
        return replace(
            state.with_progress(query=x, best=replace(state.progress.best, x=x), status=status),
            basis=select(state.is_guess, basis, state.basis),
            start=replace(state.start, sizes=inside),
            finding=finding,
            conflict=found.conflict,
        )

    def advance(self, problem: Problem, state: TolminState, trial: Evaluation) -> TolminState:
        return self.receive(problem, state, trial, jnp.int32(0))

    def receive(
        self, problem: Problem, state: TolminState, trial: Evaluation, failures: Array
    ) -> TolminState:
        iteration = Iteration(problem, Limits.of(problem), self.gradient_tol)
        return iteration.advance(state, trial, failures)

    def resume(self, problem: Problem, state: TolminState) -> TolminState:
        """With the active limits to be added again in their order, since Z may have changed."""
        best, old = state.progress.best, state.basis
        blank = replace(best, value=jnp.full_like(best.value, jnp.inf))
        fresh = self.start(problem, blank, None)
        return replace(
            fresh.with_progress(iterations=state.progress.iterations),
            basis=replace(fresh.basis, factor=old.factor),
            entering=jnp.where(
                old.active, old.side * old.order.astype(old.side.dtype), fresh.entering
            ),
            tolerance=state.tolerance,
            is_guess=jnp.bool_(False),
            start=replace(state.start, value=blank.value),
            finding=state.finding,
        )

    def scales(self, problem: Problem, state: TolminState) -> Array:
        return state.scales(problem)

    def with_curvature(
        self, problem: Problem, state: TolminState, measured: Curvature
    ) -> TolminState:
        """Z must be square, so a column that was not measured becomes its variable's axis."""
        assert measured.factor is not None
        best = state.progress.best
        sizes = Limits.of(problem).balance(best.x, state.sizes(problem))
        level = jnp.exp(jnp.mean(jnp.log(norm(state.basis.factor) / sizes)))
        # The method may have stopped because Z was far too small.
        height = jnp.maximum(largest(finite(best.grad) * sizes), jnp.abs(best.value))
        level = jnp.fmax(level, jnp.where(height > 0, 1 / jnp.sqrt(height), 0))
        axes = sizes * jnp.where(jnp.isfinite(level + 1 / level), level, 1)
        known = jnp.where(jnp.all(jnp.isfinite(measured.scales)), measured.factor, 0)
        axes = jnp.diag(jnp.maximum(axes, norm(known)))
        factor = jnp.where(jnp.any(known != 0, axis=0)[None], known, axes)
        return replace(state, basis=replace(state.basis, factor=factor))

    def feasible_set(self, problem: Problem, state: TolminState) -> FeasibleSet:
        if problem.rows is None:
            return FeasibleSet(problem)
        return Face.of(problem, state)

    def multipliers(self, problem: Problem, state: TolminState) -> Multipliers:
        return Face.of(problem, state).report(state.progress.best)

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
