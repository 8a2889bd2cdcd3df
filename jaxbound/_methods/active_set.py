"""Which variables a dense quasi-Newton method moves, and the curvature that it has for them."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.method import Curvature, Details
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_true, record, select
from jaxbound._linalg.products import dot, largest, norm
from jaxbound._methods.stopping import Prediction, Start


@record
class ActiveSet:
    """The `free` variables. The others are held on their bounds.

    Attributes:
        factor: Z, with Z Zᵀ the inverse Hessian on the free variables.
        scales: The norms of Z's rows; for a held variable, as it last was.
    """

    factor: Array
    free: Array
    scales: Array

    @staticmethod
    def start(factor: Array, warm: Details | None) -> "ActiveSet":
        """A zero row of `factor` says that nothing is known of that variable."""
        if warm is not None:
            earlier = warm["inverse_hessian_factor"]
            factor = jnp.where(jnp.all(jnp.isfinite(earlier)), earlier, factor)
        scales = norm(factor)
        return ActiveSet(factor, scales > 0, scales)

    def scaled_to(self, problem: Problem, start: Start, first: Evaluation) -> "ActiveSet":
        """Scale unknown curvatures so that the first step moves a variable by half its size."""
        steepest = largest(problem.projected_gradient(first.x, first.grad) * start.sizes)
        guess = start.sizes / jnp.sqrt(jnp.where(steepest > 0, 2 * steepest, 1))
        return replace(self, scales=jnp.where(self.scales > 0, self.scales, guess))

    def stretched(self, factor: Array) -> "ActiveSet":
        root = jnp.sqrt(factor)
        return replace(self, factor=root * self.factor, scales=root * self.scales)

    def with_factor(self, factor: Array) -> "ActiveSet":
        return ActiveSet(factor, self.free, jnp.where(self.free, norm(factor), self.scales))

    def with_curvature(self, measured: Curvature) -> "ActiveSet":
        assert measured.factor is not None
        free = measured.scales > 0
        adopted = ActiveSet(measured.factor, free, jnp.where(free, measured.scales, self.scales))
        return select(jnp.any(free) & jnp.all(jnp.isfinite(measured.scales)), adopted, self)

    def gains(self, problem: Problem, point: Evaluation) -> tuple[Array, Array]:
        """The root of twice the decrease on offer from the free variables, and from each held one.

        The second is the size of a negative multiplier, in units that make the two comparable.
        """
        slopes = problem.projected_gradient(point.x, point.grad)
        free_gain = norm(dot(jnp.where(self.free, slopes, 0), self.factor))
        return free_gain, jnp.where(self.free, 0, jnp.abs(slopes) * self.scales)

    def releasing(self, problem: Problem, x: Array, chosen: Array) -> "ActiveSet":
        """Free the `chosen` variables, and any that is off its bounds. They start uncoupled."""
        released = ~self.free & (chosen | ~problem.is_on_bound(x))
        on_diagonal = jnp.eye(x.size, dtype=bool) & released[None]
        factor = jnp.where(on_diagonal, self.scales[None], self.factor)
        return ActiveSet(factor, self.free | released, self.scales)

    def newton_step(
        self, problem: Problem, point: Evaluation, hold: Callable[[Array, Array], Array]
    ) -> tuple["ActiveSet", Array]:
        """Solve B p = −g, after `hold` has taken out each variable that p would push out."""
        is_finite = jnp.isfinite(point.grad)

        def solve(factor: Array, free: Array) -> tuple[Array, Array, Array, Array]:
            step = -dot(factor, dot(jnp.where(free & is_finite, point.grad, 0), factor))
            return factor, free, step, free & (problem.blocks(point.x, step) | ~is_finite)

        def hold_next(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
            factor, free, _, blocked = carry
            chosen = first_true(blocked)
            return solve(hold(factor, chosen), free & ~chosen)

        factor, free, step, _ = lax.while_loop(
            lambda carry: jnp.any(carry[3]), hold_next, solve(self.factor, self.free)
        )
        return ActiveSet(factor, free, self.scales), step

    def prediction(self, problem: Problem, point: Evaluation, step: Array) -> Prediction:
        """For the free variables' `step`, and the held ones' if they were released."""
        held = -self.scales * (self.scales * problem.projected_gradient(point.x, point.grad))
        return Prediction.of(point, jnp.where(self.free, step, held), self.scales)
