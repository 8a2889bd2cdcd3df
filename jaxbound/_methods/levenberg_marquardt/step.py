"""The damped Gauss–Newton step, within the box."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, select
from jaxbound._linalg.products import dot, norm
from jaxbound._linalg.triangular import damp, solve_normal, upper

# A damped step always falls short, so one that covers this much of the way to a bound ends on it.
_NEARLY = 0.999
# A secant whose curvature differs from JᵀJ's by more than this factor is taken for noise.
_SECANT_RANGE = 30


class Model(NamedTuple):
    """The linearised residuals at a point. `lengths` are those of the Jacobian's columns."""

    x: Array
    factor: Array
    lengths: Array
    free: Array
    downhill: Array

    @staticmethod
    def at(problem: Problem, point: Evaluation) -> "Model":
        assert point.gauss_newton is not None
        factor = upper(point.gauss_newton)
        lengths = norm(factor.T)
        free = ~problem.blocks(point.x, -point.grad) & (lengths > 0)
        return Model(point.x, factor, lengths, free, jnp.where(free, -point.grad, 0))

    @property
    def cosines(self) -> Array:
        """Those between the Jacobian's columns, without their signs. NaN for a zero column."""
        units = self.factor / self.lengths[None]
        return jnp.abs(dot(units.T, units))

    def reach(self, problem: Problem, step: Array) -> tuple[Array, Array]:
        """Where `step` leads within the box, and the decrease that the model predicts there."""
        x = self.x
        query = first_of(
            (step <= _NEARLY * (problem.lower - x), problem.lower),
            (step >= _NEARLY * (problem.upper - x), problem.upper),
            otherwise=problem.clip(x + step),
        )
        change = dot(self.factor, query - x)
        return query, dot(self.downhill, query - x) - dot(change, change) / 2


class Secant(NamedTuple):
    """The last step and its change of gradient, if they are `wanted`."""

    step: Array
    change: Array
    wanted: Array


class Step(NamedTuple):
    """The step before the box cuts it and the decrease that the model predicts, then both after."""

    full: Array
    decrease: Array
    query: Array
    predicted: Array
    is_spoilt: Array


def damped_step(problem: Problem, model: Model, weights: Array, secant: Secant) -> Step:
    """With a secant, the matrix gets one BFGS update (Nocedal and Wright 2006, equation 6.17).

    JᵀJ leaves out the residuals' own curvature, so with noisy data plain steps converge only
    linearly. The error soon lies along one direction, where the secant has measured the truth.
    """
    free, downhill, last = model.free, model.downhill, secant.step
    change = jnp.where(free, secant.change, 0)
    curvature, expected = dot(last, change), jnp.sum(dot(model.factor, last) ** 2)
    is_plausible = (_SECANT_RANGE * curvature > expected) & (curvature < _SECANT_RANGE * expected)
    updates = secant.wanted & is_plausible & jnp.all(free | (last == 0))
    inverse = jnp.where(updates, 1 / curvature, 0)
    last, change = jnp.where(updates, last, 0), jnp.where(updates, change, 0)

    damped = damp(model.factor, weights, free)
    along = inverse * dot(last, downhill)
    full = solve_normal(damped, downhill - along * change)
    full += (along - inverse * dot(change, full)) * last
    decrease = dot(downhill, full) / 2

    query, predicted = model.reach(problem, full)
    is_cut = jnp.any(query != model.x + full)
    return Step(
        full=full,
        decrease=decrease,
        query=query,
        predicted=jnp.where(updates & ~is_cut, decrease, predicted),
        is_spoilt=is_cut & (predicted < 0.1 * decrease),
    )


def retaken_at_bounds(problem: Problem, model: Model, weights: Array, step: Step) -> Step:
    """Hold the variables that the box stopped, and let the others make up for them."""
    stopped = step.query != model.x + step.full
    free, moved = model.free & ~stopped, jnp.where(stopped, step.query - model.x, 0)
    right = model.downhill - dot(dot(model.factor, moved), model.factor)
    others = solve_normal(damp(model.factor, weights, free), jnp.where(free, right, 0))
    query, predicted = model.reach(
        problem, jnp.where(free, others, jnp.where(stopped, step.full, 0))
    )
    return select(predicted > step.predicted, step._replace(query=query, predicted=predicted), step)
