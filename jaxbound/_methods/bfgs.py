"""BFGS with an active set, after IMSL's BCONG.

Dennis and Schnabel (1983) give the update and the search; Gill and Murray (1976) the active set.
Unlike BCONG, it keeps a factor of the inverse of B, so that no solve is sequential.
"""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.method import Curvature, Details
from jaxbound._core.options import all_positive, as_real, is_traced, positive
from jaxbound._core.problem import Problem
from jaxbound._core.records import distinct_record, record, when
from jaxbound._core.status import Status, status_of
from jaxbound._linalg.inverse_factor import hold_variable, learn_curvature
from jaxbound._linalg.products import dot, largest, norm, ratio
from jaxbound._linalg.triangular import cholesky, diagonal, invert
from jaxbound._methods.active_set import ActiveSet
from jaxbound._methods.backtracking import Backtracking
from jaxbound._methods.descent import Descent, DescentState, Reply
from jaxbound._methods.stopping import Prediction, Start, first_length

_LONG_STEPS_TO_STOP = 5


@record
class Memory:
    """The state of BFGS.

    Attributes:
        weights: The unit vector that the factor Z turns into the direction of the search.
        last_step: The last step, scaled as in the manual.
        long_steps: How many steps in a row have had the maximum length.
    """

    active: ActiveSet
    weights: Array
    search: Backtracking
    last_step: Array
    long_steps: Array


@distinct_record
class ActiveSetBFGS(Descent[Memory]):
    """BFGS with an active set for bounds, after IMSL's BCONG: the method `"bfgs"`.

    It stores n × n numbers. No option is needed. They are the manual's, whose tests have
    absolute floors, so with `gradient_tol` success depends on the problem's units.

    `Result.details` holds `"inverse_hessian_factor"`, a matrix Z with Z Zᵀ the estimated inverse
    Hessian on the free variables, which a warm start carries over; and `"step_tol_met"`, which
    tells a solve that `step_tol` ended as `STALLED` from one that found no lower point.

    Attributes:
        gradient_tol: If given, replaces the verifier: the solve succeeds when
            |gᵢ| max(|xᵢ|, x_scaleᵢ) / max(|f|, f_scale) is at most this for each variable that
            could move downhill.
        step_tol: If given, the solve ends as `STALLED` after a step with no
            |Δxᵢ| / max(|xᵢ|, x_scaleᵢ) above this.
        max_step: If given, the longest step, in the 2-norm of Δx / x_scale. Five in a row of
            that length end the solve as `UNBOUNDED`.
        x_scale: The typical magnitudes in these formulas, as a scalar or a flat vector: the
            reciprocal of the manual's XSCALE. By default those given to the solve, or else 1.
        f_scale: Likewise for the objective.
        initial_hessian: A positive scalar or diagonal, or a positive definite matrix. The
            manual's two choices are `1.0` and `max(|f(x0)|, f_scale) / x_scale**2`. By default
            it is scaled from the start and the first gradient.
    """

    name: ClassVar[str] = "bfgs"
    largest_size: ClassVar[int] = 10_000

    gradient_tol: ArrayLike | None = None
    step_tol: ArrayLike | None = None
    max_step: ArrayLike | None = None
    x_scale: ArrayLike | None = None
    f_scale: ArrayLike | None = None
    initial_hessian: ArrayLike | None = None

    def prepare(self, size: int, dtype: np.dtype[Any]) -> Self:
        return replace(
            self,
            gradient_tol=positive("gradient_tol", self.gradient_tol, dtype, or_zero=True),
            step_tol=positive("step_tol", self.step_tol, dtype, or_zero=True),
            max_step=positive("max_step", self.max_step, dtype),
            x_scale=positive("x_scale", self.x_scale, dtype, (size,)),
            f_scale=positive("f_scale", self.f_scale, dtype),
            initial_hessian=_check_hessian(self.initial_hessian, size, dtype),
        )

    def is_valid(self) -> Array:
        valid = all_positive(self.max_step, self.x_scale, self.f_scale)
        if self.initial_hessian is None:
            return valid
        hessian = jnp.asarray(self.initial_hessian)
        return valid & all_positive(diagonal(_factor_of(hessian)) if hessian.ndim == 2 else hessian)

    @property
    def has_own_tests(self) -> bool:
        return self.gradient_tol is not None

    def blank_memory(self, problem: Problem, blank: Evaluation, warm: Details | None) -> Memory:
        active = ActiveSet.start(self._initial_factor(problem), warm)
        search = Backtracking.blank(blank)
        return Memory(active, search.direction, search, blank.value, jnp.int32(0))

    def begin(self, problem: Problem, start: Start, memory: Memory, first: Evaluation) -> Memory:
        return replace(memory, active=memory.active.scaled_to(problem, start, first))

    def choose_direction(
        self, problem: Problem, start: Start, memory: Memory, best: Evaluation
    ) -> tuple[Memory, Prediction]:
        # BCONG releases a variable once the free ones have converged. Here it need only offer more.
        free_gain, gains = memory.active.gains(problem, best)
        active = memory.active.releasing(problem, best.x, gains > free_gain)
        active, direction = active.newton_step(problem, best, hold_variable)  # d = −B⁻¹g

        weights = -dot(jnp.where(active.free, best.grad, 0), active.factor)
        longest = jnp.min(problem.room(best.x, direction))
        if self.max_step is not None:
            longest = jnp.minimum(
                longest, self.max_step / norm(direction / self._scales(problem)[0])
            )
        length = first_length(direction, start.sizes_at(best.x), longest)
        memory = replace(
            memory,
            active=active,
            weights=ratio(weights, norm(weights)),
            search=Backtracking.start(direction, length),
        )
        return memory, active.prediction(problem, best, direction)

    def query(self, problem: Problem, memory: Memory, best: Evaluation) -> Array:
        return memory.search.query(problem, best)

    def search(
        self, problem: Problem, memory: Memory, best: Evaluation, trial: Evaluation, noise: Array
    ) -> Reply[Memory]:
        search, accepted, failed = memory.search.advance(problem, best, trial, noise)
        return Reply(replace(memory, search=search), accepted, accepted, failed)

    def update(
        self, problem: Problem, memory: Memory, old: Evaluation, trial: Evaluation, moved: Array
    ) -> Memory:
        def learn(memory: Memory) -> Memory:
            memory = replace(memory, active=_bfgs_update(problem, memory, old, trial))
            return self._with_step_measured(problem, memory, old, trial)

        return when(moved, learn, memory)

    def stretched(self, memory: Memory, factor: Array) -> Memory:
        return replace(memory, active=memory.active.stretched(factor))

    @property
    def guesses_curvature(self) -> bool:
        return self.initial_hessian is None

    def scales(self, problem: Problem, state: DescentState) -> Array:
        return state.memory.active.scales

    def with_curvature(
        self, problem: Problem, state: DescentState, measured: Curvature
    ) -> DescentState:
        active = state.memory.active.with_curvature(measured)
        return replace(state, memory=replace(state.memory, active=active))

    def own_status(self, problem: Problem, memory: Memory, best: Evaluation) -> Array:
        small = jnp.bool_(False)
        if self.gradient_tol is not None:
            x_scale, f_scale = self._scales(problem)
            sizes = jnp.maximum(jnp.abs(best.x), x_scale)
            scaled = largest(problem.projected_gradient(best.x, best.grad) * sizes)
            small = scaled <= self.gradient_tol * jnp.maximum(jnp.abs(best.value), f_scale)
        return status_of(
            (small, Status.CONVERGED),
            (self._step_is_small(memory), Status.STALLED),
            (memory.long_steps >= _LONG_STEPS_TO_STOP, Status.UNBOUNDED),
        )

    def details(self, problem: Problem, state: DescentState) -> Details:
        return {
            "inverse_hessian_factor": state.memory.active.factor,
            "step_tol_met": self._step_is_small(state.memory),
        }

    def _step_is_small(self, memory: Memory) -> Array:
        return jnp.bool_(False) if self.step_tol is None else memory.last_step <= self.step_tol

    def _with_step_measured(
        self, problem: Problem, memory: Memory, old: Evaluation, new: Evaluation
    ) -> Memory:
        """For the manual's tests on the length of a step."""
        step = new.x - old.x
        x_scale = self._scales(problem)[0]
        if self.step_tol is not None:
            # A step that a bound cut short says nothing about convergence.
            arrived = (step != 0) & problem.is_on_bound(new.x)
            scaled = largest(step / jnp.maximum(jnp.abs(new.x), x_scale))
            memory = replace(memory, last_step=jnp.where(jnp.any(arrived), jnp.inf, scaled))
        if self.max_step is not None:
            is_long = norm(step / x_scale) > 0.99 * self.max_step
            memory = replace(memory, long_steps=jnp.where(is_long, memory.long_steps + 1, 0))
        return memory

    def _scales(self, problem: Problem) -> tuple[Any, Any]:
        def first_given(*choices: Any) -> Any:
            return next(choice for choice in choices if choice is not None)

        return (
            first_given(self.x_scale, problem.x_scale, 1.0),
            first_given(self.f_scale, problem.f_scale, 1.0),
        )

    def _initial_factor(self, problem: Problem) -> Array:
        """Zero if nothing is known."""
        identity = jnp.eye(problem.size, dtype=problem.lower.dtype)
        if self.initial_hessian is None:
            return jnp.zeros_like(identity)
        hessian = jnp.asarray(self.initial_hessian)
        if hessian.ndim == 2:
            return invert(_factor_of(hessian))
        return identity / jnp.sqrt(hessian).reshape(1, -1)


def _bfgs_update(problem: Problem, memory: Memory, old: Evaluation, new: Evaluation) -> ActiveSet:
    """B + y yᵀ / y·s − B s sᵀB / s·B s, on the free variables (Dennis and Schnabel, A9.4.2)."""
    step, factor, free = new.x - old.x, memory.active.factor, memory.active.free
    change = jnp.where(free, new.grad - old.grad, 0)
    slope = dot(jnp.where(free, old.grad, 0), step)
    curvature, coupling = dot(step, change), dot(change, factor)
    # In Z's metric the step has this squared length, which is the curvature that Z expects.
    expected = -slope * memory.search.length
    convex = curvature > problem.eps**0.5 * jnp.sqrt(expected) * norm(coupling)
    # BCONG skips the update without positive curvature, and may crawl. This lengthens the step.
    curvature = jnp.where(convex, curvature, jnp.minimum(-slope / 4, expected))
    coupling = jnp.where(convex, coupling, 0)
    learned = learn_curvature(factor, memory.weights, step, coupling, curvature)
    # A step of a few units in the last place says nothing about the curvature.
    reliable = jnp.any(jnp.abs(step) > 100 * problem.eps * jnp.abs(old.x))
    reliable &= (curvature > 0) & jnp.all(jnp.isfinite(change))
    return memory.active.with_factor(jnp.where(reliable, learned, factor))


def _factor_of(hessian: Array) -> Array:
    return cholesky((hessian + hessian.T) / 2)


def _check_hessian(hessian: Any, size: int, dtype: np.dtype[Any]) -> Any:
    if hessian is None:
        return None
    array = as_real("initial_hessian", hessian, dtype)
    if array.shape != (size, size):
        return positive("initial_hessian", array, dtype, (size,))
    if not is_traced(array) and not np.all(np.linalg.eigvalsh(array) > 0):
        raise ValueError("initial_hessian must be positive definite")
    return array
