"""The limits around a point, as far as the check of a minimum must know them."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_true


class Subspace(NamedTuple):
    """The directions that no limit with a positive multiplier resists.

    Attributes:
        basis: Column k is zero unless variable k is one of a set of independent ones. Then it moves
            that by its size, and none of the others in the set.
        inward: For a column that leaves a touched limit, the sign with which it does. Otherwise 0.
        force: Aᵀλ, or `None` without rows.
        owners: A limit that is touched but does not resist takes the place of a variable in that
            set. This is its index for each column, or −1; `None` without rows.
    """

    basis: Array
    inward: Array
    force: Array | None = None
    owners: Array | None = None


@dataclass(frozen=True)
class FeasibleSet:
    """The box. A method that takes other constraints has a subclass."""

    problem: Problem

    def surveyed(self, x: Array) -> Self:
        """Ready for many questions about the point under test, which every later `x` must be."""
        return self

    def free_subspace(self, point: Evaluation, sizes: Array) -> Subspace:
        problem, x = self.problem, point.x
        free = ~problem.blocks(x, -point.grad)
        basis = jnp.where(jnp.eye(free.size, dtype=bool) & free[None], sizes[None], 0)
        inward = (x <= problem.lower).astype(x.dtype) - (x >= problem.upper).astype(x.dtype)
        return Subspace(basis, jnp.where(free, inward, 0))

    def can_move(self, x: Array, column: Array, owners: Array | None, step: Array) -> Array:
        """Whether the own variable of the column in the mask can go the way of `step`."""
        return ~jnp.any(column & self.problem.blocks(x, step))

    def keeps_active_set(self, old: Evaluation, new: Evaluation) -> Array:
        """Whether every limit that resisted at `old` still does at `new`."""
        blocks = self.problem.blocks
        return jnp.all(blocks(new.x, -new.grad) | ~blocks(old.x, -old.grad))

    def on_tangent(self, point: Evaluation) -> Evaluation:
        """With the binding rows' curvature moved into the objective, so that they are flat."""
        return point

    def brought_back(self, trial: Evaluation) -> tuple[Array, Array]:
        """A point nearer to the curved rows, and whether `trial` strays too far from them."""
        return trial.x, jnp.bool_(False)

    def is_curved(self) -> Array:
        """Whether a nonlinear row binds."""
        return jnp.bool_(False)

    def exact_model(self) -> tuple[Array, Array, Array]:
        """If evaluations bring it: the Hessian, its Z, and whether Z spans the free subspace."""
        raise NotImplementedError

    def force(self, point: Evaluation) -> Array:
        """Aᵀλ for the binding rows."""
        return jnp.zeros_like(point.x)

    def reduced(self, point: Evaluation) -> Evaluation:
        """With the part of the gradient that active rows resist taken out."""
        return point

    def contains(self, point: Evaluation) -> Array:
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
