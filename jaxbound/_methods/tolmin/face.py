"""The rows and bounds around TOLMIN's best point, as the verifier sees them."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import when
from jaxbound._linalg.products import dot
from jaxbound._methods.limits import Limits, cancellation, finite
from jaxbound._methods.polyhedron import Polyhedron
from jaxbound._methods.tolmin.basis import Basis
from jaxbound._methods.tolmin.direction import Subproblem
from jaxbound._methods.tolmin.feasibility import find_feasible
from jaxbound._methods.tolmin.state import TolminState


@dataclass(frozen=True)
class Face(Polyhedron):
    state: TolminState

    @staticmethod
    def of(problem: Problem, state: TolminState) -> "Face":
        sizes, scales = state.sizes(problem), state.scales(problem)
        limits = Limits.of(problem)
        return Face(problem, limits, state.binding, state.basis.active, sizes, scales, state)

    def multipliers(self, point: Evaluation) -> Array:
        basis, guess = self.state.basis, self.state.multipliers
        residual = finite(point.grad) + self.limits.combine(guess)
        return guess - dot(dot(residual, basis.factor), basis.duals)

    def find_feasible(self, limits: Limits, x: Array, sizes: Array) -> tuple[Array, Array]:
        found = find_feasible(limits, x, jnp.zeros_like(limits.lower), sizes)
        return found.x, found.is_feasible

    def restricted(self, x: Array, grad: Array, factor: Array) -> Array:
        limits, gaps = self.limits, self.gaps_of(x)
        is_open = (gaps.touched_side != 0) & ~self._held
        gaps = replace(
            gaps,
            below=jnp.where(is_open, gaps.below, jnp.inf),
            above=jnp.where(is_open, gaps.above, jnp.inf),
            is_equality=jnp.zeros_like(is_open),
        )

        def solve(factor: Array) -> Array:
            error, none = cancellation(x) * jnp.abs(grad), jnp.zeros_like(limits.lower)
            subproblem = Subproblem(limits, gaps, grad, error, self.sizes)
            basis = subproblem.solve(Basis.of(limits, factor), none, none[0], none).basis
            return jnp.where(basis.free[None], basis.factor, 0)

        return when(jnp.any(is_open), solve, factor)
