"""An Optax optimiser as a method: each of its updates, projected onto the box, is an iteration."""

from dataclasses import field, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.layout import Layout
from jaxbound._core.method import Curvature, Details
from jaxbound._core.problem import Problem
from jaxbound._core.records import distinct_record, record, select, static
from jaxbound._linalg.products import largest, norm
from jaxbound._methods.descent import Descent, DescentState, Reply
from jaxbound._methods.stopping import Prediction, Start
from jaxbound._methods.traced_optimizer import TracedOptimizer

# Momentum climbs for a while before it falls again, so many updates may pass without a gain.
_PATIENCE = 100
_MOST_HALVINGS = 60


@record
class Memory:
    """The optimiser's own path, which unlike the best point need not go downhill.

    Attributes:
        optimizer_state: The leaves of its state, by their paths.
        x: Its latest point, at which the objective has `value` and `grad`.
        step: The projected update from there.
        scales: The square roots of a diagonal guess at the inverse Hessian.
        restarts: Whether the next update is to begin at the best point instead.
        idle_steps: The updates since the best value last fell by more than its noise.
    """

    optimizer_state: Details
    x: Array
    value: Array
    grad: Array
    step: Array
    halvings: Array
    scales: Array
    restarts: Array
    idle_steps: Array


@distinct_record
class OptaxMethod(Descent[Memory]):
    """Any Optax optimiser, projected onto the box, and judged by the verifier.

    The optimiser sees the variables in their own structure, the gradient with zeros where a bound
    blocks it, and the extra arguments `value` and `grad`. One that must call the objective itself,
    such as a line search, is refused. When it seems to have arrived, or has gained nothing in 100
    updates, the curvature is measured: that either confirms the minimum, or gives a Newton step
    from which the optimiser goes on.

    `Result.details` holds the leaves of the optimiser's state under their paths, such as
    `"state[0].mu"`, and a warm start carries them over.

    Attributes:
        optimizer: An `optax.GradientTransformation`, such as `optax.adam(0.1)`.
    """

    name: ClassVar[str] = "optax"
    patience: ClassVar[float] = jnp.inf  # It need not go downhill, so its search counts instead.

    optimizer: Any = static()
    _traced: Any = field(default=None, repr=False, kw_only=True)

    def prepare_for(self, layout: Layout) -> Self:
        # Its functions are new closures each time, so only their traced form is kept.
        return replace(self, optimizer=None, _traced=TracedOptimizer.of(self.optimizer, layout))

    def blank_memory(self, problem: Problem, blank: Evaluation, warm: Details | None) -> Memory:
        state = self._traced.init(blank.x)
        if warm is not None:
            state = _carried_over(warm, state)
        zeros, none = jnp.zeros_like(blank.x), jnp.int32(0)
        return Memory(state, blank.x, blank.value, zeros, zeros, none, zeros, jnp.bool_(True), none)

    def begin(self, problem: Problem, start: Start, memory: Memory, first: Evaluation) -> Memory:
        """Until a step has shown a curvature, suppose the minimum is a variable's size away."""
        steepest = largest(problem.projected_gradient(first.x, first.grad) * start.sizes)
        guess = start.sizes / jnp.sqrt(jnp.where(steepest > 0, steepest, 1))
        scales = jnp.where(memory.scales > 0, memory.scales, guess)
        return replace(memory, scales=scales, restarts=jnp.bool_(True), idle_steps=jnp.int32(0))

    def choose_direction(
        self, problem: Problem, start: Start, memory: Memory, best: Evaluation
    ) -> tuple[Memory, Prediction]:
        x, value, grad = select(
            memory.restarts, (best.x, best.value, best.grad), (memory.x, memory.value, memory.grad)
        )
        # Left in, the slope against a bound would distort any optimiser that mixes the variables.
        slopes = problem.projected_gradient(x, grad)
        step, state = self._traced.update(slopes, memory.optimizer_state, x, value)
        memory = replace(
            memory,
            optimizer_state=select(jnp.all(jnp.isfinite(step)), state, memory.optimizer_state),
            x=x,
            value=value,
            grad=grad,
            step=jnp.where(jnp.isfinite(step), step, 0),
            halvings=jnp.int32(0),
        )
        newton = -memory.scales * (memory.scales * problem.projected_gradient(best.x, best.grad))
        return memory, Prediction.of(best, newton, memory.scales)

    def query(self, problem: Problem, memory: Memory, best: Evaluation) -> Array:
        return problem.clip(memory.x + memory.step)

    def search(
        self, problem: Problem, memory: Memory, best: Evaluation, trial: Evaluation, noise: Array
    ) -> Reply[Memory]:
        usable = trial.is_usable(problem)
        taken = replace(
            memory,
            x=trial.x,
            value=trial.value,
            grad=trial.grad,
            scales=_rescaled(memory, trial),
            idle_steps=jnp.where(best.value - trial.value > noise, 0, memory.idle_steps + 1),
        )
        shortened = replace(memory, step=(trial.x - memory.x) / 2, halvings=memory.halvings + 1)
        memory = select(usable, taken, shortened)
        failed = (memory.idle_steps >= _PATIENCE) | (memory.halvings >= _MOST_HALVINGS)
        memory = replace(memory, restarts=failed)
        return Reply(memory, usable & (trial.value < best.value), usable, failed)

    @property
    def guesses_curvature(self) -> bool:
        return False

    def scales(self, problem: Problem, state: DescentState) -> Array:
        return state.memory.scales

    def with_curvature(
        self, problem: Problem, state: DescentState, measured: Curvature
    ) -> DescentState:
        scales = jnp.where(measured.scales > 0, measured.scales, state.memory.scales)
        return replace(state, memory=replace(state.memory, scales=scales))

    def details(self, problem: Problem, state: DescentState) -> Details:
        return state.memory.optimizer_state


def _rescaled(memory: Memory, trial: Evaluation) -> Array:
    """Match the curvature along the last step (Barzilai and Borwein 1988)."""
    step = trial.x - memory.x
    change = jnp.where(step == 0, 0, trial.grad - memory.grad)
    curvature = norm(change * memory.scales) / norm(step / memory.scales)
    scales = memory.scales / jnp.sqrt(curvature)
    return jnp.where(jnp.all(jnp.isfinite(scales) & (scales > 0)), scales, memory.scales)


def _carried_over(warm: Details, fresh: Details) -> Details:
    """The state of an earlier solve, unless that left NaN in it."""
    forms = [{path: (v.shape, v.dtype) for path, v in state.items()} for state in (warm, fresh)]
    if forms[0] != forms[1]:
        raise ValueError(
            f"warm_start comes from another kind of optimizer: its state holds {sorted(warm)}, "
            f"where this one's holds {sorted(fresh)}"
        )
    spoilt = jnp.any(jnp.array([jnp.any(jnp.isnan(leaf)) for leaf in warm.values()], bool))
    return select(spoilt, fresh, warm)
