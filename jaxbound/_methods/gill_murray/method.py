"""Gill and Murray's (1976) quasi-Newton method for bounds, after NAG's E04KYF.

An iteration, in the manual's order:

1. Solve L D Lᵀ p = −g on the free variables.
2. Find α such that F(x + α p) is nearly least, up to the nearest bound.
3. Update L and D by two changes of rank one.
4. Fix a variable that has reached a bound.
5. If the weak criteria hold, release the variable with the most negative multiplier.
6. If the strong criteria hold, or no step gains, perturb the variables whose multipliers are near
   zero, and search locally. From a lower point, go on.

A supplied gradient is checked first.
"""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.method import Curvature, Details
from jaxbound._core.options import all_positive, positive
from jaxbound._core.problem import Problem
from jaxbound._core.records import distinct_record, first_true, record, select, when
from jaxbound._core.status import Status, status_of
from jaxbound._linalg import ldl
from jaxbound._linalg.products import norm
from jaxbound._methods.active_set import ActiveSet
from jaxbound._methods.descent import Descent, DescentState, Reply
from jaxbound._methods.gill_murray.gradient_check import GradientCheck
from jaxbound._methods.gill_murray.local_search import LocalSearch
from jaxbound._methods.more_thuente import MoreThuente
from jaxbound._methods.stopping import NOISE_MARGIN, Prediction, Start, first_length, slope_along


@record
class Memory:
    """The state of the iteration.

    Attributes:
        active: Its factor is L⁻ᵀ D^(-1/2).
        origin: Where the search began.
        passed: Whether the manual's strong criteria held there.
    """

    active: ActiveSet
    origin: Evaluation
    direction: Array
    search: MoreThuente
    passed: Array


@record
class GillMurrayState(DescentState):
    """The check is `None` unless the gradient is supplied.

    Attributes:
        verdict: The status with which the iteration ended, which stands unless the local search
            finds a lower point.
    """

    check: GradientCheck | None
    local_search: LocalSearch
    verdict: Array


@distinct_record
class GillMurray(Descent[Memory]):
    """A quasi-Newton method that verifies its minimum, after NAG's E04KYF: `"gill-murray"`.

    It stores n × n numbers. It checks a supplied gradient at the start, and ends with
    `BAD_GRADIENT` if that is wrong.

    `Result.details` holds:

    - `"projected_gradient"`: the gradient, with zero for each variable on a bound.
    - `"condition"`: max D / min D, where L D Lᵀ is the Hessian on the free variables.
    - `"doubt"`: 0 if the local search confirmed a minimum, and otherwise from 1 (x is probably
      near one) to 4 (very unlikely), which NAG reports as IFAIL 5 to 8.
    - `"inverse_hessian_factor"`: the upper triangular Z = L⁻ᵀ D^(-1/2), so that Z Zᵀ is the
      inverse of that Hessian. A warm start carries it over.

    Attributes:
        x_tol: If given, the manual's criteria B1 to B4 with this accuracy in x replace the
            verifier. They have absolute floors, so success then depends on the problem's
            units. The manual's value is 100 √(eps / 2). The local search is made all the same.
    """

    name: ClassVar[str] = "gill-murray"
    largest_size: ClassVar[int] = 10_000

    x_tol: ArrayLike | None = None

    def prepare(self, size: int, dtype: np.dtype[Any]) -> Self:
        return replace(self, x_tol=positive("x_tol", self.x_tol, dtype))

    def is_valid(self) -> Array:
        return all_positive(self.x_tol)

    @property
    def has_own_tests(self) -> bool:
        return self.x_tol is not None

    def start(self, problem: Problem, blank: Evaluation, warm: Details | None) -> GillMurrayState:
        return GillMurrayState(
            **vars(super().start(problem, blank, warm)),
            check=GradientCheck.start(problem) if problem.gradient_is_supplied else None,
            local_search=LocalSearch.resting(problem),
            verdict=status_of(),
        )

    def advance(self, problem: Problem, state: DescentState, trial: Evaluation) -> GillMurrayState:
        # Each stage hands on the state, an evaluation, and whether the iteration is to have it.
        turn = _own(state), trial, jnp.bool_(True)
        if turn[0].check is not None:
            turn = when(turn[0].check.is_active, lambda turn: self._check(problem, *turn[:2]), turn)
        is_searching = turn[0].local_search.is_active
        turn = when(is_searching, lambda turn: self._search_locally(problem, *turn[:2]), turn)
        state, point, iterates = turn
        return select(iterates, self._iterate(problem, state, point), state)

    def blank_memory(self, problem: Problem, blank: Evaluation, warm: Details | None) -> Memory:
        zero = jnp.zeros_like(blank.x)
        active = ActiveSet.start(jnp.outer(zero, zero), warm)
        return Memory(active, _bare(blank), zero, MoreThuente.blank(blank), jnp.bool_(False))

    def begin(self, problem: Problem, start: Start, memory: Memory, first: Evaluation) -> Memory:
        """L = I. The manual's D = I would depend on the units, so D is scaled from the start."""
        active = memory.active.scaled_to(problem, start, first)
        origin = replace(_bare(first), value=jnp.full_like(first.value, jnp.inf))
        return replace(memory, active=active, origin=origin, search=MoreThuente.blank(first))

    def choose_direction(
        self, problem: Problem, start: Start, memory: Memory, best: Evaluation
    ) -> tuple[Memory, Prediction]:
        active = _update_factors(problem, memory, best)  # Step 3.
        active = active.releasing(problem, best.x, _to_release(problem, active, best))  # Step 5.
        active, direction = active.newton_step(problem, best, ldl.hold_variable)  # Steps 4 and 1.
        longest = jnp.min(problem.room(best.x, direction))
        length = first_length(direction, start.sizes_at(best.x), longest)
        search = MoreThuente.start(slope_along(best, direction), length, longest)
        passed = self._meets_strong_criteria(problem, memory.origin, best)
        memory = Memory(active, _bare(best), direction, search, passed)
        return memory, active.prediction(problem, best, direction)

    def query(self, problem: Problem, memory: Memory, best: Evaluation) -> Array:
        return problem.move(memory.origin.x, memory.direction, memory.search.length)

    def search(
        self, problem: Problem, memory: Memory, best: Evaluation, trial: Evaluation, noise: Array
    ) -> Reply[Memory]:
        """Step 2, by safeguarded cubic interpolation."""
        search, *finding = memory.search.advance(problem, memory.direction, best, trial, noise)
        return Reply(replace(memory, search=search), *finding)

    def stretched(self, memory: Memory, factor: Array) -> Memory:
        return replace(memory, active=memory.active.stretched(factor))

    def own_status(self, problem: Problem, memory: Memory, best: Evaluation) -> Array:
        return status_of((memory.passed, Status.CONVERGED))

    def scales(self, problem: Problem, state: DescentState) -> Array:
        return state.memory.active.scales

    def with_curvature(
        self, problem: Problem, state: DescentState, measured: Curvature
    ) -> DescentState:
        assert measured.factor is not None
        old = state.memory.active
        active = select(ldl.is_factor(measured.factor), old.with_curvature(measured), old)
        return replace(state, memory=replace(state.memory, active=active))

    def details(self, problem: Problem, state: DescentState) -> Details:
        progress, factor = state.progress, state.memory.active.factor
        grades = problem.eps ** np.array([1 / 4, 1 / 8, 1 / 16])
        doubt = 4 - jnp.sum(progress.optimality <= grades.astype(factor.dtype), dtype=jnp.int32)
        on_bound = problem.is_on_bound(progress.best.x)
        return {
            "projected_gradient": jnp.where(on_bound, 0, progress.best.grad),
            "condition": ldl.condition(factor),
            "doubt": jnp.where(progress.status == int(Status.CONVERGED), 0, doubt),
            "inverse_hessian_factor": factor,
        }

    def _check(
        self, problem: Problem, state: GillMurrayState, trial: Evaluation
    ) -> tuple[GillMurrayState, Evaluation, Array]:
        """Check the gradient, and then hand on the evaluation at the start."""
        assert state.check is not None
        progress, started = state.progress, state.progress.has_started
        first = select(started | ~trial.is_usable(problem), progress.best, trial)
        check, wrong = state.check.advance(problem, first, trial)
        check = select(started, check, state.check)
        state = replace(state, check=check).with_progress(
            best=first,
            query=check.query(problem, first),
            status=status_of((started & wrong, Status.BAD_GRADIENT)),
        )
        begun = replace(_own(self.resume(problem, state)), is_sizing=state.is_sizing)
        return select(check.is_active, state, begun), first, ~check.is_active

    def _iterate(
        self, problem: Problem, state: GillMurrayState, trial: Evaluation
    ) -> GillMurrayState:
        """Steps 1 to 5. Where they end, begin step 6."""
        state = _own(super().advance(problem, state, trial))
        verdict = state.progress.status
        has_stopped = (verdict == int(Status.CONVERGED)) | (verdict == int(Status.STALLED))
        # Where the verifier follows, it searches among the free variables.
        begun = LocalSearch.start(problem, state.start, state.progress.best, self.has_own_tests)
        local_search = replace(begun, pending=begun.pending & has_stopped)
        return self._concluded(problem, replace(state, local_search=local_search, verdict=verdict))

    def _search_locally(
        self, problem: Problem, state: GillMurrayState, trial: Evaluation
    ) -> tuple[GillMurrayState, Evaluation, Array]:
        best = state.progress.best
        noise = NOISE_MARGIN * jnp.maximum(best.noise, state.noise)
        is_lower = trial.is_usable(problem) & (best.value - trial.value > noise)
        local_search = state.local_search.advance(problem, state.start, best, trial)
        onward = self._concluded(problem, replace(state, local_search=local_search))
        # Its differences on the free variables are a better L and D than the updates gave.
        factor = jnp.where(problem.is_on_bound(best.x)[None], 0, local_search.factor)
        measured = self.with_curvature(problem, onward, Curvature(norm(factor), factor))
        onward = select(local_search.is_active, onward, _own(measured))
        resumed = self.resume(problem, state).with_progress(
            iterations=state.progress.iterations + 1
        )
        return select(is_lower, _own(resumed), onward), trial, is_lower

    def _concluded(self, problem: Problem, state: GillMurrayState) -> GillMurrayState:
        """Make the verdict the status, unless the local search has a step still to make."""
        best, status, local_search = state.progress.best, state.verdict, state.local_search
        if self.has_own_tests:
            # With no step left to take, B1 and B2 hold, and B3 decides.
            is_level = (status == int(Status.STALLED)) & self._is_level(problem, best)
            status = status_of((is_level, Status.CONVERGED), otherwise=status)
        searching = state.with_progress(
            query=local_search.query(problem, state.start, best), status=status_of()
        )
        return select(local_search.is_active, searching, state.with_progress(status=status))

    def _meets_strong_criteria(self, problem: Problem, old: Evaluation, new: Evaluation) -> Array:
        """(B1 and B2 and B3) or B4. A negative multiplier counts as part of the gradient."""
        if self.x_tol is None:
            return jnp.bool_(False)
        x_tol, unit = jnp.asarray(self.x_tol), problem.eps / 2
        short = norm(new.x - old.x) < (x_tol + unit**0.5) * (1 + norm(new.x))
        steady = jnp.abs(new.value - old.value) < (x_tol**2 + unit) * (1 + jnp.abs(new.value))
        flat = norm(problem.projected_gradient(new.x, new.grad)) < 0.01 * unit**0.5
        return (short & steady & self._is_level(problem, new)) | flat

    def _is_level(self, problem: Problem, point: Evaluation) -> Array:
        """B3."""
        assert self.x_tol is not None
        limit = (jnp.asarray(self.x_tol) + (problem.eps / 2) ** (1 / 3)) * (1 + abs(point.value))
        return norm(problem.projected_gradient(point.x, point.grad)) < limit


def _update_factors(problem: Problem, memory: Memory, new: Evaluation) -> ActiveSet:
    """L D Lᵀ + y yᵀ / (α y·p) + g gᵀ / g·p, for the step that the search took, if any."""
    active, old, length = memory.active, memory.origin, memory.search.low.length
    grad, change = (jnp.where(active.free, part, 0) for part in (old.grad, new.grad - old.grad))
    learned = ldl.learn_curvature(active.factor, grad, change, length)
    convex = memory.search.low.slope > (1 - problem.eps**0.5) * memory.search.first_slope
    # A step of a few units in the last place says nothing about the curvature.
    reliable = jnp.any(jnp.abs(new.x - old.x) > 100 * problem.eps * jnp.abs(old.x))
    reliable &= (length > 0) & convex & jnp.all(jnp.isfinite(learned))
    return active.with_factor(jnp.where(reliable, learned, active.factor))


def _to_release(problem: Problem, active: ActiveSet, point: Evaluation) -> Array:
    """The most negative multiplier, if the weak criteria hold.

    The manual's have absolute floors. Here the free variables must offer less than it does.
    """
    free_gain, gains = active.gains(problem, point)
    return first_true((gains > free_gain) & (gains == jnp.max(gains)))


def _bare(point: Evaluation) -> Evaluation:
    return replace(point, gauss_newton=None, extras=None)


def _own(state: DescentState) -> GillMurrayState:
    assert isinstance(state, GillMurrayState)
    return state
