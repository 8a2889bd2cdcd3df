"""The manual's local search, and its perturbation of variables whose multipliers are near zero.

Each variable is moved in turn, the free ones first. If the change in the gradient says that the
objective would fall were the earlier ones to follow it, that is tried too.
"""

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_true, record
from jaxbound._linalg.products import dot, largest
from jaxbound._methods.stopping import Start


@record
class LocalSearch:
    """It is active while any variable is `pending`.

    Attributes:
        factor: Z, with Z Zᵀ the inverse Hessian on the variables already tried.
        joint_step: The step to try with those following, or zero while one moves alone.
    """

    pending: Array
    factor: Array
    joint_step: Array

    @staticmethod
    def resting(problem: Problem) -> "LocalSearch":
        zero = jnp.zeros_like(problem.lower)
        return LocalSearch(zero != 0, jnp.outer(zero, zero), zero)

    @staticmethod
    def start(problem: Problem, start: Start, best: Evaluation, always: bool) -> "LocalSearch":
        """Unless it is `always` made, it is only for multipliers near zero."""
        # Over the trial step, a curvature of ordinary size would outweigh such a multiplier.
        scale = start.value_scale(problem, best.value)
        slight = jnp.abs(best.grad) * start.sizes_at(best.x) <= problem.eps**0.25 * scale
        on_bound = problem.is_on_bound(best.x)
        doubtful = on_bound & (problem.lower < problem.upper) & (slight | (scale == 0))
        resting = LocalSearch.resting(problem)
        pending = doubtful | (~on_bound & (always | jnp.any(doubtful)))
        return LocalSearch(pending, resting.factor, resting.joint_step)

    @property
    def is_active(self) -> Array:
        return jnp.any(self.pending)

    def query(self, problem: Problem, start: Start, best: Evaluation) -> Array:
        x, length = best.x, problem.eps**0.25 * start.sizes_at(best.x)
        inward = jnp.where(problem.upper - x >= x - problem.lower, length, -length)
        alone = jnp.where(self._current(problem, x), inward, 0)
        return problem.clip(x + jnp.where(self._is_joint, self.joint_step, alone))

    def advance(
        self, problem: Problem, start: Start, best: Evaluation, trial: Evaluation
    ) -> "LocalSearch":
        """Go on after a trial that was not lower."""
        current, step = self._current(problem, best.x), trial.x - best.x
        change = trial.grad - best.grad
        change = jnp.where(jnp.isfinite(change) & ~self._is_joint, change, 0)
        coupling = dot(change, self.factor)
        joint_step = step - dot(self.factor, coupling)
        curvature = dot(step, change) - dot(coupling, coupling)
        follows = (curvature < 0) & jnp.any(coupling != 0)
        column = joint_step / jnp.sqrt(jnp.where(curvature > 0, curvature, 1))
        # A nearly flat direction would otherwise take the followers far away.
        stretch = largest(joint_step / start.sizes_at(best.x)) / problem.eps**0.125
        return LocalSearch(
            pending=self.pending & (follows | ~current),
            factor=jnp.where(((curvature > 0) & current)[None], column[:, None], self.factor),
            joint_step=jnp.where(follows, joint_step / jnp.maximum(stretch, 1), 0),
        )

    @property
    def _is_joint(self) -> Array:
        return jnp.any(self.joint_step != 0)

    def _current(self, problem: Problem, x: Array) -> Array:
        free = self.pending & ~problem.is_on_bound(x)
        return first_true(jnp.where(jnp.any(free), free, self.pending))
