"""The limits around SQP's iterate, as the verifier sees them.

A point is a minimum on curved rows, to second order, if it is one of the Lagrangian on their
tangents (Robinson 1972). So the verifier measures that. A probe that is long enough to stray from
the rows is first brought back to them, so that a lower point is truly one.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.method import Frame
from jaxbound._core.problem import Problem
from jaxbound._core.records import when
from jaxbound._linalg.products import dot, largest
from jaxbound._linalg.triangular import diagonal
from jaxbound._methods.limits import Gaps, Limits, cancellation, finite
from jaxbound._methods.polyhedron import Polyhedron
from jaxbound._methods.quadratic.dual import project
from jaxbound._methods.sqp.state import SqpState
from jaxbound._methods.sqp.tangent import Tangent, nonlinear_limits

# A probe that cannot be brought back is shortened to this share.
_RETREAT = 0.25
# Multipliers are suspect if their forces cancel to one part in this many, and the rows' rounding
# is worth as large a part of the value.
_CANCELLING = 1000


@dataclass(frozen=True)
class Face(Polyhedron):
    limits: Tangent
    state: SqpState

    @staticmethod
    def of(problem: Problem, state: SqpState) -> "Face":
        best = state.progress.best
        limits, sizes = state.tangent(problem, best), state.sizes_at(problem, best.x)
        working = state.basis.sides != 0
        return Face(problem, limits, state.binding, working, sizes, state.scales(problem), state)

    def multipliers(self, point: Evaluation) -> Array:
        basis, guess = self.state.basis, self.state.multipliers
        residual = finite(point.grad) + self.limits.combine(guess)
        found = guess - basis.by_limit(dot(basis.directions, residual))
        return jnp.where(self.state.is_restoring, 0, finite(found))

    def find_feasible(self, limits: Limits, x: Array, sizes: Array) -> tuple[Array, Array]:
        found = project(limits, x, sizes)
        return found.x, found.is_feasible

    def contains(self, point: Evaluation) -> Array:
        """Nor may rounding alone part the normals of curved rows, and so feign a vertex."""
        if point.nonlinear is None:
            return super().contains(point)
        limits, x = self.limits, point.x
        loads = limits.of_rows(jnp.abs(self.state.multipliers) * self.gaps_of(x).scale)
        usual = _CANCELLING * dot(jnp.abs(finite(point.grad)), jnp.abs(x))
        is_sure = jnp.sum(loads) <= jnp.maximum(
            usual, jnp.abs(point.value) / (_CANCELLING * self.problem.eps)
        )
        return super().contains(point) & is_sure

    def is_curved(self) -> Array:
        return jnp.any((self.binding != 0) & nonlinear_limits(self.problem))

    def _room(self, gaps: Gaps, step: Array) -> Array:
        """A curved row that x is on stops no step, since `move` and the returns follow it."""
        room = super()._room(gaps, step)
        if not self.problem.has_nonlinear_rows:
            return room
        return jnp.where(nonlinear_limits(self.problem) & (room == 0), jnp.inf, room)

    def keeps_active_set(self, old: Evaluation, new: Evaluation) -> Array:
        """Tangents hold at one point only."""
        return super().keeps_active_set(old, new) & (new.nonlinear is None)

    def on_tangent(self, point: Evaluation) -> Evaluation:
        if point.nonlinear is None:
            return point
        rows, limits, site = self.problem.all_rows, self.limits, self.state.progress.best
        side = limits.of_rows(self.binding)
        weights = limits.of_rows(self.state.multipliers) / limits.units
        weights = jnp.where((side != 0) & jnp.array(rows.nonlinear), weights, 0)
        misses = point.nonlinear.values - jnp.where(side > 0, rows.upper, rows.lower)
        turning = point.row_normals(rows) - site.row_normals(rows)
        noise = dot(jnp.abs(weights), limits.of_rows(limits.noise) * limits.units)
        # Even without a multiplier, a row leaves x no surer than its own rounding.
        noise += jnp.any(side != 0) * cancellation(noise) ** 2 * self._stiffness(point.x)
        return replace(
            point,
            value=point.value + dot(weights, jnp.where(weights == 0, 0, misses)),
            grad=point.grad + dot(weights, turning),
            noise=point.noise + noise,
        )

    def brought_back(self, trial: Evaluation) -> tuple[Array, Array]:
        x, site = trial.x, self.state.progress.best.x
        tangent = self.state.tangent(self.problem, trial)
        face = self.keeping_binding(tangent)
        gaps = face.gaps(x)
        # The Lagrangian is stationary, so a miss changes it by only its square, which the
        # value's rounding must hide.
        share = jnp.fmin(jnp.abs(self.state.progress.best.value) / self._stiffness(x), 1)
        allowed = gaps.rounding + jnp.sqrt(self.problem.eps * share) * gaps.scale
        strays = trial.is_usable(self.problem) & jnp.any(
            jnp.minimum(gaps.below, gaps.above) < -allowed
        )

        def corrected(x: Array) -> Array:
            sizes = jnp.maximum(self.sizes, jnp.abs(x))
            found, is_feasible = self.find_feasible(face, x, face.balance(x, sizes))
            is_near = largest((found - x) / sizes) <= largest((x - site) / sizes)
            return jnp.where(is_feasible & is_near, found, site + _RETREAT * (x - site))

        return self.problem.clip(when(strays, corrected, x)), strays

    def exact_model(self) -> tuple[Array, Array, Array]:
        state = self.state
        moves = (self.limits.of_bounds(self.binding) == 0)[:, None] & state.basis.free[None]
        # A variable that the rows determine must be still exactly, or holding it would hold all.
        shares = jnp.abs(state.basis.directions) / self.sizes[None]
        moves &= (shares > self.problem.eps ** (2 / 3) * jnp.max(shares, axis=1, keepdims=True)).T
        return state.hessian, jnp.where(moves, state.basis.directions.T, 0), self._is_whole

    def frame(self) -> Frame:
        basis, limits = self.state.basis, self.limits
        units = basis.by_direction(jnp.concatenate([limits.units, jnp.zeros_like(self.sizes)]))
        scales = jnp.where(basis.free, 1, jnp.where(units > 0, 1 / units, 0))
        moves = limits.of_bounds(self.binding) == 0
        return Frame(
            directions=jnp.where(moves[None], scales[:, None] * basis.directions, 0),
            is_free=basis.free,
            rows=jnp.where(units > 0, basis.owners, -1),
            is_whole=self._is_whole & jnp.all(self.working == (self.binding != 0)),
        )

    @property
    def _is_whole(self) -> Array:
        """Whether the basis has a free direction for every one that no limit resists."""
        state = self.state
        is_touched = self.gaps_of(state.progress.best.x).touched_side != 0
        is_open = (self.working | is_touched) & (self.binding == 0)
        return state.is_factored & ~jnp.any(state.basis.held) & ~jnp.any(is_open)

    def _stiffness(self, x: Array) -> Array:
        """The rise in the Lagrangian if each variable alone were to change by its own size."""
        return dot(jnp.abs(diagonal(self.state.hessian)), x * x)
