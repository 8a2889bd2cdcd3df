"""Ways to hold a quantity at a target while the cost is minimised over all else."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import distinct_record
from jaxbound._linalg.triangular import orthogonalise, upper


class Expansion(NamedTuple):
    """A function of the variables at a point. It has a `hessian` if the evaluation may have one."""

    value: Array
    slopes: Array
    hessian: Array | None = None


@dataclass(frozen=True)
class Hold(ABC):
    """A quantity, with its value in the fit and its bounds."""

    estimate: Array
    lower: Array
    upper: Array

    def restricted(self, problem: Problem, target: Array) -> Problem:
        return problem

    def adjusted(self, point: Evaluation, target: Array) -> Evaluation:
        return point

    def moving(self, free: Array) -> Array:
        """The variables that move with the target, given those that are off their bounds."""
        return free

    def pull(self, point: Evaluation, target: Array) -> Array:
        """The slope of the adjusted cost in the target, at the same point."""
        return jnp.zeros_like(target)

    @abstractmethod
    def reached(self, point: Evaluation, moving: Array, step: Array, target: Array) -> Array:
        """The quantity for this `target`, whose solution lies a short `step` from `point`."""


@distinct_record
class HeldVariable(Hold):
    """One variable, between equal bounds."""

    chosen: Array

    def restricted(self, problem: Problem, target: Array) -> Problem:
        lower, upper = (
            jnp.where(self.chosen, target, one) for one in (problem.lower, problem.upper)
        )
        return replace(problem, lower=lower, upper=upper, has_bounds=True)

    def moving(self, free: Array) -> Array:
        return free | self.chosen

    def reached(self, point: Evaluation, moving: Array, step: Array, target: Array) -> Array:
        return target


@distinct_record
class HeldFunction(Hold):
    """A function of the variables, by one more residual: its gap to the target, heavily weighted.

    Whatever the weight, the solution lies on the function's profile. Evaluations bring the
    function's `Expansion` as their `aux`.
    """

    stiffness: Array

    def restricted(self, problem: Problem, target: Array) -> Problem:
        # Tracing saw the cost without the penalty.
        return replace(problem, has_constant_hessian=False, quadratic=None)

    def adjusted(self, point: Evaluation, target: Array) -> Evaluation:
        value, slopes, curvature = point.extras.aux
        weight = self._weight(target)
        residual, row = weight * (value - target), weight * slopes
        factor = point.gauss_newton
        if factor is not None:
            factor = orthogonalise(lax.stop_gradient(jnp.column_stack([upper(factor).T, row])))
        hessian = point.hessian
        if hessian is not None:
            hessian += jnp.outer(row, row) + residual * weight * curvature
        rounding = jnp.finfo(value.dtype).eps * jnp.abs(weight * value)
        return replace(
            point,
            value=point.value + residual**2 / 2,
            grad=point.grad + residual * row,
            gauss_newton=factor,
            hessian=hessian,
            noise=point.noise + jnp.abs(residual) * rounding,
        )

    def pull(self, point: Evaluation, target: Array) -> Array:
        return self._weight(target) ** 2 * (target - point.extras.aux.value)

    def reached(self, point: Evaluation, moving: Array, step: Array, target: Array) -> Array:
        value, slopes, _ = point.extras.aux
        reached = value + jnp.sum(jnp.where(moving, slopes * step, 0))
        return jnp.where(point.value < jnp.inf, reached, target)

    def _weight(self, target: Array) -> Array:
        rounding = jnp.finfo(target.dtype).eps * jnp.abs(target)
        return lax.stop_gradient(self.stiffness / (jnp.abs(target - self.estimate) + rounding))
