"""Keeping finite differences accurate enough for the end of a solve.

Forward differences give way to central ones as the solution nears. No solve may end on a gradient
whose steps proved unsound: the best point is evaluated again, and the method resumes from there.
"""

import jax.numpy as jnp
from jax import Array

from jaxbound._core.method import Progress
from jaxbound._core.problem import Problem
from jaxbound._core.records import record
from jaxbound._core.request import Request
from jaxbound._core.status import Status, is_running
from jaxbound._core.stencil import Stencil

_MOST_REFINEMENTS = 10


@record
class Refinement:
    """The engine's part in a solve by differences.

    Attributes:
        is_due: Whether the next evaluation is of the best point again.
        count: How many such evaluations have been asked for.
        gradients: How many evaluations there have been in all.
    """

    is_central: Array
    is_due: Array
    count: Array
    gradients: Array

    @staticmethod
    def start(is_central: bool) -> "Refinement":
        return Refinement(jnp.bool_(is_central), jnp.bool_(False), jnp.int32(0), jnp.int32(0))

    def next_cost(self, problem: Problem) -> Array:
        return 1 + problem.size * (1 + self.is_central.astype(jnp.int32))

    def request(self, problem: Problem, progress: Progress, x0: Array) -> Request:
        assert progress.best.spacing is not None
        x = jnp.where(self.is_due, progress.best.x, progress.query)
        stretch = jnp.where(progress.has_started, progress.best.spacing.stretch, 1)
        typical = problem.magnitudes(problem.clip(x0))
        return Request(x, Stencil.around(problem, x, typical, stretch, self.is_central))

    def after(self, progress: Progress, is_closing: Array, was_usable: Array) -> "Refinement":
        """The state once the method has taken in an evaluation."""
        assert progress.best.spacing is not None
        status = progress.status
        has_verdict = (status == int(Status.CONVERGED)) | (status == int(Status.STALLED))
        is_due = (
            (has_verdict & ~progress.best.spacing.is_sound)
            | (is_running(status) & is_closing & ~self.is_central)
            | (self.is_due & ~was_usable)
        )
        is_due &= progress.has_started & (self.count < _MOST_REFINEMENTS)
        return Refinement(
            self.is_central | is_due,
            is_due,
            self.count + is_due.astype(jnp.int32),
            self.gradients + 1,
        )
