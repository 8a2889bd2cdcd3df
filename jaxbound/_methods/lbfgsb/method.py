"""L-BFGS-B (Byrd, Lu, Nocedal and Zhu 1995), with the correction of Morales and Nocedal (2011).

The model lives in the variables x / `scale`, which are all alike until the verifier measures that
they should not be.
"""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.method import Curvature, Details
from jaxbound._core.preconditioner import REFUSALS, Preconditioner
from jaxbound._core.problem import Problem
from jaxbound._core.records import distinct_record, record, static, when
from jaxbound._linalg.products import dot, largest, ratio
from jaxbound._methods.descent import DescentState, Reply
from jaxbound._methods.lbfgsb.cauchy import Path, cauchy_time
from jaxbound._methods.lbfgsb.pairs import Pairs
from jaxbound._methods.lbfgsb.preconditioned import preconditioned_step
from jaxbound._methods.more_thuente import MoreThuente
from jaxbound._methods.preconditionable import Preconditionable
from jaxbound._methods.stopping import Prediction, Start, first_length

# A few pairs cannot make up for unlike units, and the solve then crawls without ever being stuck.
_FIRST_REVIEW = 64
# New scales cost the pairs, so they must change some ratio of two variables by this factor.
_WORTH_RESCALING = 3


@record
class Memory:
    """The state of L-BFGS-B.

    Attributes:
        scale: The variables' units, in which the curvature is about 1. Zero until known.
        refusals: With a preconditioner, the directions for which it was of no use.
    """

    pairs: Pairs
    scale: Array
    direction: Array
    search: MoreThuente
    refusals: Array | None


@distinct_record
class LBFGSB(Preconditionable[Memory]):
    """Limited-memory BFGS with bounds, for up to millions of variables: the method `"l-bfgs-b"`.

    `Result.details` holds what a warm start carries over. `"scale"` has a unit for each variable.
    `"pairs"`, of shape (2, memory, n), has changes of the gradient times that, then the steps
    divided by it. `"pair_ranks"` is higher for a newer pair, and zero for one that is not in use.
    With a preconditioner, `"preconditioner_refusals"` counts the iterations that went without it,
    because its result was not finite or not downhill.

    Attributes:
        memory: How many steps the model of the curvature is made from. Each takes two vectors.
        preconditioner: A function of a pytree like `x`: roughly the inverse Hessian times it, at
            any overall scale. It should be linear, symmetric and positive definite, and need not
            know of the bounds. The verifier and the derivative's linear solve use it too.
    """

    name: ClassVar[str] = "l-bfgs-b"

    memory: int = static(default=10)
    preconditioner: Callable[[Any], Any] | None = static(default=None)
    _traced: Preconditioner | None = field(default=None, repr=False, kw_only=True)

    def prepare(self, size: int, dtype: np.dtype[Any]) -> Self:
        if isinstance(self.memory, bool) or not isinstance(self.memory, int | np.integer):
            raise TypeError(f"memory must be a concrete whole number, but is {self.memory!r}")
        if self.memory < 1:
            raise ValueError(f"memory must be at least 1, but is {self.memory}")
        return replace(self, memory=int(self.memory))

    def default_max_evals(self, size: int) -> int:
        return min(super().default_max_evals(size), 100_000)

    def blank_memory(self, problem: Problem, blank: Evaluation, warm: Details | None) -> Memory:
        is_plain = self._traced is None
        pairs = Pairs.empty(self.memory, blank.x, problem.has_bounds and is_plain)
        scale = zeros = jnp.zeros_like(blank.x)
        if warm is not None:
            usable = jnp.all(jnp.isfinite(warm["scale"]) & (warm["scale"] > 0))
            scale = jnp.where(usable, warm["scale"], 0)
            pairs = pairs.filled(warm["pairs"], jnp.where(usable, warm["pair_ranks"], 0))
        return Memory(
            pairs, scale, zeros, MoreThuente.blank(blank), None if is_plain else jnp.int32(0)
        )

    def begin(self, problem: Problem, start: Start, memory: Memory, first: Evaluation) -> Memory:
        """Choose units in which the first step moves a variable by a tenth of the average size.

        A step that is too short still measures the curvature, and one that is too long is wasted.
        """

        def guess(_: Array) -> Array:
            sizes = jnp.mean(start.sizes) if problem.x_scale is None else problem.x_scale
            steepest = largest(problem.projected_gradient(first.x, first.grad) * sizes)
            scale = sizes / jnp.sqrt(jnp.where(steepest > 0, 10 * steepest, 1))
            return jnp.broadcast_to(scale, first.x.shape)

        return replace(memory, scale=when(memory.scale[0] == 0, guess, memory.scale))

    def choose_direction(
        self, problem: Problem, start: Start, memory: Memory, best: Evaluation
    ) -> tuple[Memory, Prediction]:
        pairs, scale, slopes = (
            memory.pairs.closed(),
            memory.scale,
            problem.projected_gradient(best.x, best.grad),
        )
        if self._traced is not None:
            assert memory.refusals is not None
            direction, is_refused = preconditioned_step(
                problem, self._traced, pairs, scale, best.x, best.grad
            )
            memory = replace(memory, refusals=memory.refusals + is_refused.astype(jnp.int32))
        elif problem.has_bounds:
            pairs, direction = _bounded_step(problem, pairs, scale, best.x, slopes)
        else:
            plain = -scale * slopes / pairs.theta
            direction = scale * (plain + _correction(pairs, pairs.project(plain)))

        # If rounding has spoilt the model, begin again from the projected gradient.
        scales = scale / jnp.sqrt(pairs.theta)
        spoilt = ~(dot(slopes, direction) < 0)
        direction = when(
            spoilt, lambda _: _within_box(problem, best.x, -scales * (scales * slopes)), direction
        )
        slope = dot(slopes, direction)

        longest = jnp.full_like(slope, jnp.inf)
        if problem.has_bounds:
            longest = jnp.maximum(jnp.min(problem.room(best.x, direction)), 1)
        sizes = self._sizes_at(start, best.x)
        length = first_length(direction, sizes, longest)
        search = MoreThuente.start(slope, length, longest)
        memory = replace(memory, pairs=pairs.forgotten(spoilt), direction=direction, search=search)
        return memory, Prediction(direction, -slope / 2, scales)

    def query(self, problem: Problem, memory: Memory, best: Evaluation) -> Array:
        step = (memory.search.length - memory.search.low.length) * memory.direction
        if not problem.has_bounds:
            return best.x + step
        return problem.move(best.x, step, jnp.ones_like(best.value))

    def search(
        self, problem: Problem, memory: Memory, best: Evaluation, trial: Evaluation, noise: Array
    ) -> Reply[Memory]:
        search, improved, finished, failed = memory.search.advance(
            problem, memory.direction, best, trial, noise
        )
        memory = replace(memory, search=search, pairs=memory.pairs.forgotten(failed))
        return Reply(memory, improved, finished, failed)

    def update(
        self, problem: Problem, memory: Memory, old: Evaluation, trial: Evaluation, moved: Array
    ) -> Memory:
        step = ratio(jnp.where(moved, trial.x, old.x) - old.x, memory.scale)
        change = jnp.where(moved, (trial.grad - old.grad) * memory.scale, 0)
        return replace(memory, pairs=memory.pairs.extended(moved, step, change))

    def stretched(self, memory: Memory, factor: Array) -> Memory:
        return replace(memory, pairs=replace(memory.pairs, theta=memory.pairs.theta / factor))

    def scales(self, problem: Problem, state: DescentState) -> Array:
        return state.memory.scale / jnp.sqrt(state.memory.pairs.theta)

    def with_curvature(
        self, problem: Problem, state: DescentState, measured: Curvature
    ) -> DescentState:
        memory = state.memory
        factors = measured.scales / memory.scale
        known = jnp.isfinite(factors) & (factors > 0)
        least = jnp.min(jnp.where(known, factors, jnp.inf))
        worthwhile = jnp.max(jnp.where(known, factors, 0)) > _WORTH_RESCALING * least
        scale = jnp.where(known, measured.scales, self.scales(problem, state))
        theta = jnp.where(worthwhile, 1, memory.pairs.theta)
        memory = replace(
            memory,
            pairs=replace(memory.pairs.forgotten(worthwhile), theta=theta),
            scale=jnp.where(worthwhile, scale, memory.scale),
        )
        return replace(state, memory=memory)

    def first_review(self, problem: Problem, state: DescentState) -> int:
        return _FIRST_REVIEW

    def details(self, problem: Problem, state: DescentState) -> Details:
        pairs, refusals = state.memory.pairs, state.memory.refusals
        return {
            "pairs": pairs.vectors.reshape(2, self.memory, problem.size),
            "pair_ranks": pairs.ranks,
            "scale": state.memory.scale,
        } | ({} if refusals is None else {REFUSALS: refusals})


def _bounded_step(
    problem: Problem, pairs: Pairs, scale: Array, x: Array, slopes: Array
) -> tuple[Pairs, Array]:
    """Hold the variables that are on a bound at the Cauchy point, and minimise over the others."""
    grad = scale * slopes
    resting = (slopes == 0) & ((x <= problem.lower) | (x >= problem.upper))
    breakpoints = jnp.where(resting, 0, problem.room(x, -scale * grad))
    path = Path.of(pairs, grad, breakpoints)
    time = cauchy_time(path)
    free = breakpoints > time
    pairs = pairs.divided(free)

    correction = _correction(pairs, path.step(free, 1 / pairs.theta))
    newton = scale * jnp.where(free, correction - 1 / pairs.theta * grad, -time * grad)

    def truncated(_: Array) -> Array:
        cauchy = _within_box(problem, x, -time * scale * (scale * slopes))
        onward = jnp.where(free, newton - cauchy, 0)
        share = jnp.clip(jnp.min(problem.room(x + cauchy, onward)), 0, 1)
        return _within_box(problem, x, cauchy + share * onward)

    projected = _within_box(problem, x, newton)
    return pairs, when(dot(slopes, projected) >= 0, truncated, projected)


def _correction(pairs: Pairs, projected: Array) -> Array:
    """What the pairs add to the free variables' step, by Sherman, Morrison and Woodbury.

    `projected` is Wᵀ times the step with no pairs: −g / θ on the free variables, and its own on
    each held one.
    """
    return pairs.combine(pairs.solve_on_free(projected) / pairs.theta)


def _within_box(problem: Problem, x: Array, step: Array) -> Array:
    return jnp.clip(step, problem.lower - x, problem.upper - x) if problem.has_bounds else step
