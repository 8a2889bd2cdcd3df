"""Conjugate gradients with Beale's three terms and Powell's (1977) restarts, after IMSL's UMCGF.

The directions are those of the method in the variables x / scale. The scale is the user's, until
the verifier has measured one. A preconditioner takes the place of its square.
"""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.method import Curvature, Details
from jaxbound._core.options import all_positive, positive
from jaxbound._core.preconditioner import REFUSALS, Preconditioner
from jaxbound._core.problem import Problem
from jaxbound._core.records import distinct_record, first_of, record, static
from jaxbound._core.status import Status, status_of
from jaxbound._linalg.products import dot, largest, ratio
from jaxbound._methods.conjugate_gradients.search import PowellSearch
from jaxbound._methods.descent import DescentState, Reply
from jaxbound._methods.preconditionable import Preconditionable
from jaxbound._methods.stopping import Prediction, Start, first_length

# Powell's limit on the loss of orthogonality and of descent, as a fraction of g·g.
_DRIFT = 0.2
_FRUITLESS_TO_STOP = 2


class _Steepest(NamedTuple):
    """Steepest descent in the metric M: the step −M g, and g·M v as a function of v."""

    step: Array
    inner: Callable[[Array], Array]


@record
class _Preconditioning:
    """What the method knows of a preconditioner P.

    Attributes:
        unit: M is P divided by this. Zero until it is chosen.
        refusals: The directions for which P was of no use.
    """

    unit: Array
    refusals: Array


@record
class Memory:
    """The state of conjugate gradients.

    Attributes:
        scale: Roughly each variable's curvature to the power −½, or zero before any is known.
        softness: The inverse of the curvature that the last search found, in x / `scale`.
        old_grad: The gradient where the search began.
        old_value: The objective there.
        restart_direction: The direction before the last restart.
        restart_change: The change in the gradient along it.
        age: The iterations since that restart, or zero along steepest descent.
        fruitless: How many iterations in a row have not lowered the objective.
        abandoned: Whether the last search found no lower point.
    """

    scale: Array
    softness: Array
    direction: Array
    old_grad: Array
    old_value: Array
    restart_direction: Array
    restart_change: Array
    search: PowellSearch
    age: Array
    fruitless: Array
    abandoned: Array
    preconditioning: _Preconditioning | None

    def scaled_descent(self, grad: Array) -> _Steepest:
        scale = self.scale
        return _Steepest(-scale * (scale * grad), lambda other: dot(scale * grad, scale * other))

    def conjugacy(self, grad: Array, steepest: _Steepest) -> tuple[Array, Array]:
        """β, and whether −g + β d would be well downhill, at the search's best point."""
        search = self.search
        beta = steepest.inner(grad - self.old_grad) / (search.slope - search.first_slope)
        return beta, jnp.abs(beta * search.slope) <= _DRIFT * steepest.inner(grad)


@distinct_record
class PowellCG(Preconditionable[Memory]):
    """Conjugate gradients with Powell's restarts, after IMSL's UMCGF: the method `"cg"`.

    It stores a few vectors and no matrix, and takes no bounds. No option is needed.

    `Result.details` holds:

    - `"exit_code"`: the manual's. 0 if none of these ended the solve: 1, a line search was
      abandoned; 2, no direction was downhill; 3, the limit on evaluations; 4, successive iterations
      failed to reduce the objective.
    - `"scale"`: roughly each variable's curvature to the power −½. A warm start carries it over.
    - `"preconditioner_refusals"`, with a preconditioner: the iterations that went without it,
      because its result was not finite or not downhill.

    Attributes:
        expected_decrease: The manual's DFPRED: a rough estimate of how far the objective will
            fall, which sets the first step. By default that moves a variable by half its size.
        squared_gradient_tol: The manual's GRADTL. If given, it replaces the verifier:
            the solve succeeds when g·g is at most this, which depends on the units.
        preconditioner: A function of a pytree like `x`: roughly the inverse Hessian times it, at
            any overall scale. It should be linear, symmetric and positive definite. The verifier
            and the derivative's linear solve use it too.
    """

    name: ClassVar[str] = "cg"
    takes_bounds: ClassVar[bool] = False

    expected_decrease: ArrayLike | None = None
    squared_gradient_tol: ArrayLike | None = None
    preconditioner: Callable[[Any], Any] | None = static(default=None)
    _traced: Preconditioner | None = field(default=None, repr=False, kw_only=True)

    def prepare(self, size: int, dtype: np.dtype[Any]) -> Self:
        return replace(
            self,
            expected_decrease=positive("expected_decrease", self.expected_decrease, dtype),
            squared_gradient_tol=positive(
                "squared_gradient_tol", self.squared_gradient_tol, dtype, or_zero=True
            ),
        )

    def is_valid(self) -> Array:
        valid = all_positive(self.expected_decrease)
        tol = self.squared_gradient_tol
        return valid if tol is None else valid & (jnp.asarray(tol) >= 0)

    @property
    def has_own_tests(self) -> bool:
        return self.squared_gradient_tol is not None

    def blank_memory(self, problem: Problem, blank: Evaluation, warm: Details | None) -> Memory:
        zeros, zero, none = jnp.zeros_like(blank.x), jnp.zeros_like(blank.value), jnp.int32(0)
        scale = zeros
        if warm is not None:
            scale = jnp.where(jnp.all(jnp.isfinite(warm["scale"])), warm["scale"], 0)
        search = PowellSearch.start(zero, zero)
        history = zeros, zeros, blank.value, zeros, zeros
        aid = None if self._traced is None else _Preconditioning(zero, none)
        return Memory(scale, zero + 1, *history, search, none, none, jnp.bool_(False), aid)

    def begin(self, problem: Problem, start: Start, memory: Memory, first: Evaluation) -> Memory:
        """Choose the scale's size so that the first step is one whole steepest-descent step."""
        shape = jnp.ones_like(first.x) if problem.x_scale is None else problem.x_scale
        steepest = largest(shape * first.grad)
        unit = ratio(shape * first.grad, steepest)
        if self.expected_decrease is None:
            sizes = start.sizes if self._traced is None else start.pooled_sizes_at(first.x)
            length = 0.5 / largest(shape * unit / sizes)
        else:
            length = jnp.asarray(self.expected_decrease) / (steepest * dot(unit, unit))
        guess = shape * jnp.where(steepest > 0, jnp.sqrt(length) / jnp.sqrt(steepest), 1)
        scale = jnp.where(memory.scale > 0, memory.scale, guess)
        return self.stretched(replace(memory, scale=scale), jnp.ones_like(steepest))

    def choose_direction(
        self, problem: Problem, start: Start, memory: Memory, best: Evaluation
    ) -> tuple[Memory, Prediction]:
        # The first trial expects the curvature that the last search found, in the scaled variables.
        last = memory.search
        softness = last.length * (
            self._squared_length(memory, last.first_slope) / -last.first_slope
        )
        softness = jnp.where(last.has_moved, softness, 1)
        memory, steepest = self._steepest(memory, best.grad)
        memory = _turn(problem, memory, best.grad, steepest)
        slope = dot(best.grad, memory.direction)
        length = softness * ratio(-slope, self._squared_length(memory, slope))
        step = length * memory.direction
        sizes = self._sizes_at(start, best.x)
        length *= first_length(step, sizes, jnp.ones_like(length))
        memory = replace(
            memory,
            softness=softness,
            old_grad=best.grad,
            old_value=best.value,
            search=PowellSearch.start(slope, length),
            fruitless=jnp.where(best.value < memory.old_value, 0, memory.fruitless + 1),
        )
        return memory, Prediction.of(best, step, jnp.sqrt(softness) * memory.scale)

    def query(self, problem: Problem, memory: Memory, best: Evaluation) -> Array:
        return best.x + memory.search.step * memory.direction

    def search(
        self, problem: Problem, memory: Memory, best: Evaluation, trial: Evaluation, noise: Array
    ) -> Reply[Memory]:
        was_flat = memory.search.is_flat
        search, improved, spent = memory.search.advance(
            problem, memory.direction, best, trial, noise
        )
        abandoned = spent & ~search.has_moved
        memory = replace(memory, search=search, abandoned=abandoned)
        # If the next direction would hardly be downhill, the search gets one more trial.
        grad = jnp.where(improved, trial.grad, best.grad)
        _, steepest = self._steepest(memory, grad)
        exact = search.is_flat & (was_flat | memory.conjugacy(grad, steepest)[1])
        finished = search.has_moved & (exact | spent | self._is_level(grad))
        return Reply(memory, improved, finished, abandoned)

    def stretched(self, memory: Memory, factor: Array) -> Memory:
        """The next direction is that of steepest descent."""
        zero = jnp.zeros_like(factor)
        search = PowellSearch.start(zero, zero)
        return replace(memory, scale=jnp.sqrt(factor) * memory.scale, search=search)

    @property
    def guesses_curvature(self) -> bool:
        return self.expected_decrease is None

    def scales(self, problem: Problem, state: DescentState) -> Array:
        return jnp.sqrt(state.memory.softness) * state.memory.scale

    def with_curvature(
        self, problem: Problem, state: DescentState, measured: Curvature
    ) -> DescentState:
        known = (measured.scales > 0) & jnp.isfinite(measured.scales)
        scale = jnp.where(known, measured.scales, self.scales(problem, state))
        return replace(state, memory=replace(state.memory, scale=scale))

    def own_status(self, problem: Problem, memory: Memory, best: Evaluation) -> Array:
        if not self.has_own_tests:
            return status_of()
        return status_of(
            (self._is_level(best.grad), Status.CONVERGED),
            (_is_uphill(memory) | (memory.fruitless >= _FRUITLESS_TO_STOP), Status.STALLED),
        )

    def details(self, problem: Problem, state: DescentState) -> Details:
        memory, status = state.memory, state.progress.status
        code = first_of(
            (status == int(Status.MAX_EVALS), 3),
            (status != int(Status.STALLED), 0),
            (memory.abandoned, 1),
            (_is_uphill(memory), 2),
            otherwise=jnp.int32(4),
        )
        details, aid = {"exit_code": code, "scale": memory.scale}, memory.preconditioning
        return details if aid is None else details | {REFUSALS: aid.refusals}

    def _steepest(self, memory: Memory, grad: Array) -> tuple[Memory, _Steepest]:
        """On each new start, the preconditioner is made to promise what the scaled step does."""
        plain, aid = memory.scaled_descent(grad), memory.preconditioning
        if self._traced is None or aid is None:
            return memory, plain
        response = self._traced(grad)
        matching = response.gain * (dot(grad, grad) / plain.inner(grad))
        unit = jnp.where(memory.search.has_moved & (aid.unit > 0), aid.unit, matching)
        step = jnp.where(response.is_usable, -response.gain / unit * response.vector, plain.step)
        is_refused = ~response.is_usable & jnp.any(grad != 0)
        aid = _Preconditioning(unit, aid.refusals + is_refused.astype(jnp.int32))
        return replace(memory, preconditioning=aid), _Steepest(
            step, lambda other: -dot(step, other)
        )

    def _squared_length(self, memory: Memory, slope: Array) -> Array:
        """d·M⁻¹d. A preconditioner has no inverse at hand, so d is taken for steepest descent."""
        return jnp.sum((memory.direction / memory.scale) ** 2) if self._traced is None else -slope

    def _is_level(self, grad: Array) -> Array:
        tol = self.squared_gradient_tol
        return jnp.bool_(False) if tol is None else dot(grad, grad) <= tol


def _turn(problem: Problem, memory: Memory, grad: Array, steepest: _Steepest) -> Memory:
    """Choose the direction that follows a search: d = −g + β d + γ dᵣ."""
    square, change = steepest.inner(grad), grad - memory.old_grad
    beta, downhill = memory.conjugacy(grad, steepest)
    conjugate = memory.search.is_flat & downhill
    gamma = steepest.inner(memory.restart_change) / dot(
        memory.restart_direction, memory.restart_change
    )
    added_slope = beta * memory.search.slope + gamma * dot(grad, memory.restart_direction)
    three_terms = (
        (memory.age > 0)
        & (memory.age < problem.size)
        & (jnp.abs(steepest.inner(memory.old_grad)) < _DRIFT * square)
        & (jnp.abs(added_slope) < _DRIFT * square)
    )
    # A restart keeps β d, and makes the directions that follow conjugate to d.
    direction = (
        steepest.step
        + jnp.where(conjugate, beta * memory.direction, 0)
        + jnp.where(conjugate & three_terms, gamma * memory.restart_direction, 0)
    )
    return replace(
        memory,
        direction=direction,
        restart_direction=jnp.where(three_terms, memory.restart_direction, memory.direction),
        restart_change=jnp.where(three_terms, memory.restart_change, change),
        age=first_of((~conjugate, 0), (three_terms, memory.age + 1), otherwise=jnp.int32(1)),
    )


def _is_uphill(memory: Memory) -> Array:
    return ~(memory.search.first_slope < 0)
