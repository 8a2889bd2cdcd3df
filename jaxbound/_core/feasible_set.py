"""The limits around a point, as far as the check of a minimum must know them."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_true


@dataclass(frozen=True)
class FeasibleSet:
    """The box. A method that takes other constraints has a subclass."""

    problem: Problem

    def free_subspace(self, point: Evaluation, sizes: Array) -> tuple[Array, Array | None]:
        """The directions that no limit with a positive multiplier resists, and the rows' force.

        Column k of the matrix is zero unless variable k is one of a set of independent ones. Then it
        moves that by `sizes[k]`, and none of the others in the set; rows that are touched but do
        not resist may take the place of some of these variables. The force is Aᵀλ, or `None`
        without rows.
        """
        free = ~self.problem.blocks(point.x, -point.grad)
        return jnp.where(jnp.eye(free.size, dtype=bool) & free[None], sizes[None], 0), None

    def keeps_active_set(self, old: Evaluation, new: Evaluation) -> Array:
        """Whether every limit that resisted at `old` still does at `new`."""
        blocks = self.problem.blocks
        return jnp.all(blocks(new.x, -new.grad) | ~blocks(old.x, -old.grad))

    def reduced(self, point: Evaluation) -> Evaluation:
        """With the part of the gradient that active rows resist taken out."""
        return point

    def contains(self, x: Array) -> Array:
        """Whether a point of the box satisfies the rows to rounding."""
        return jnp.bool_(True)

    def restricted(self, x: Array, grad: Array, factor: Array) -> Array:
        """Z for the steps along the touched limits that bind at the minimum of the model.

        Bounds can instead be held as a step meets them, which never takes away the last way down.
        """
        return factor

    def blocking_normal(self, x: Array, step: Array) -> Array:
        """The normal of a limit that x is on and `step` would cross, or zero if there is none."""
        return first_true(self.problem.blocks(x, step) & (step != 0)).astype(x.dtype)

    def room(self, x: Array, step: Array) -> Array:
        """The multiple of `step` that reaches a limit."""
        return jnp.min(self.problem.room(x, step))

    def move(self, x: Array, step: Array) -> Array:
        """`x + step`, or a feasible point near that if it is not feasible."""
        return self.problem.move(x, step, jnp.ones((), x.dtype))
