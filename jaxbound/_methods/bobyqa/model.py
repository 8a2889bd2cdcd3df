"""The quadratic model, in scaled variables relative to a base point."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, record, select
from jaxbound._linalg.products import dot, largest, ratio
from jaxbound._linalg.triangular import diagonal
from jaxbound._methods.bobyqa.interpolation import Candidate, Interpolation
from jaxbound._methods.bobyqa.masks import pick

# Up to this size, summing the Hessian once is cheaper than a few products with its parts.
_SUMMED_SIZE = 8
_DOUBTS_TO_SWITCH = 3


@record
class Frame:
    """The user's x is `base + scale * y`, for y from `lower` to `upper`.

    A variable that does not move has zeros for its scale and both its bounds.
    """

    base: Array
    scale: Array
    lower: Array
    upper: Array

    @staticmethod
    def at(problem: Problem, base: Array, scale: Array) -> "Frame":
        def relative(bound: Array) -> Array:
            return jnp.where(scale > 0, (bound - base) / scale, 0)

        return Frame(base, scale, relative(problem.lower), relative(problem.upper))

    def to_user(self, problem: Problem, point: Array) -> Array:
        return first_of(
            (self.scale == 0, self.base),
            (point <= self.lower, problem.lower),
            (point >= self.upper, problem.upper),
            otherwise=problem.clip(self.base + self.scale * point),
        )

    def shifted(self, problem: Problem, origin: Array) -> "Frame":
        base = self.to_user(problem, origin)
        return Frame(base, self.scale, self.lower - origin, self.upper - origin)


@record
class Model:
    """A quadratic that takes `values` at the points of `interpolation`.

    Its Hessian is `explicit` + Σ `weights`ₖ yₖ yₖᵀ, so that a change of least Frobenius norm costs
    O(npt²).

    Attributes:
        unknown: The points whose values are still to come.
        lowest: Marks the point with the least value, the origin of every step.
        gradient: At that point.
        doubts: How many times in a row the least curved interpolant has looked better.
    """

    frame: Frame
    interpolation: Interpolation
    values: Array
    unknown: Array
    lowest: Array
    gradient: Array
    explicit: Array
    weights: Array
    doubts: Array

    @property
    def origin(self) -> Array:
        return pick(self.lowest, self.interpolation.points)

    @property
    def value(self) -> Array:
        return pick(self.lowest, self.values)

    @property
    def rises(self) -> Array:
        """How far each known value lies above the least."""
        return jnp.where(self.interpolation.in_use & ~self.unknown, self.values - self.value, 0)

    @property
    def gaps(self) -> tuple[Array, Array]:
        """The least and the greatest step in each variable."""
        origin = self.origin
        return self.frame.lower - origin, self.frame.upper - origin

    @property
    def curvatures(self) -> Array:
        """The Hessian's diagonal."""
        return diagonal(self.explicit) + dot(self.weights, self.interpolation.points**2)

    def hessian(self) -> Array:
        points = self.interpolation.points
        return self.explicit + dot(points.T, self.weights[:, None] * points)

    def curve(self, vector: Array) -> Array:
        """The Hessian times `vector`."""
        return dot(self.explicit, vector) + self.interpolation.curve(self.weights, vector)

    def repeated_curve(self) -> Callable[[Array], Array]:
        """`curve`, for use in a loop."""
        if self.gradient.size > _SUMMED_SIZE:
            return self.curve
        hessian = self.hessian()
        return lambda vector: dot(hessian, vector)

    def change(self, step: Array) -> Array:
        return dot(step, self.gradient + self.curve(step) / 2)

    def point_after(self, step: Array) -> Array:
        """Where `step` leads. A variable that reaches its bound is exactly on it."""
        (below, above), frame = self.gaps, self.frame
        inside = jnp.clip(self.origin + step, frame.lower, frame.upper)
        return first_of(
            (step <= below, frame.lower), (step >= above, frame.upper), otherwise=inside
        )

    def user_gradient(self) -> Array:
        return jnp.where(self.frame.scale > 0, self.gradient / self.frame.scale, 0)

    def user_scales(self) -> Array:
        """Each variable's curvature to the power −½, or zero if it has none."""
        scales = self.frame.scale / jnp.sqrt(jnp.abs(self.curvatures))
        return jnp.where(jnp.isfinite(scales), scales, 0)

    def including(self, leaving: Array, step: Array, value: Array, candidate: Candidate) -> "Model":
        """With the point after `step` in place of `leaving`, and the least change that fits it."""
        curved = self.curve(step)
        error = value - self.value - dot(step, self.gradient + curved / 2)
        old = pick(leaving, self.interpolation.points)
        interpolation = self.interpolation.exchange(leaving, self.point_after(step), candidate)
        lowest = jnp.where(value < self.value, leaving, self.lowest)
        origin = pick(lowest, interpolation.points)
        weights, gradient = interpolation.fit(jnp.where(leaving, error, 0), origin)
        return replace(
            self,
            interpolation=interpolation,
            values=jnp.where(leaving, value, self.values),
            unknown=self.unknown & ~leaving,
            lowest=lowest,
            gradient=self.gradient + gradient + jnp.where(value < self.value, curved, 0),
            explicit=self.explicit + pick(leaving, self.weights) * jnp.outer(old, old),
            weights=jnp.where(leaving, 0, self.weights) + weights,
        )

    def reconsidered(self, is_due: Array) -> "Model":
        """Forget old curvature if the least curved interpolant keeps having far less slope."""
        weights, gradient = self.interpolation.fit(self.rises, self.origin)
        below, above = self.gaps
        unit = largest(self.gradient)

        def steepness(slopes: Array) -> Array:
            blocked = jnp.where(slopes > 0, below >= 0, above <= 0)
            return jnp.sum(jnp.where(blocked, 0, ratio(slopes, unit)) ** 2)

        is_doubtful = steepness(self.gradient) >= 10 * steepness(gradient)
        doubts = jnp.where(is_due, jnp.where(is_doubtful, self.doubts + 1, 0), self.doubts)
        plain = replace(
            self,
            gradient=gradient,
            explicit=jnp.zeros_like(self.explicit),
            weights=weights,
            doubts=jnp.int32(0),
        )
        return select(doubts >= _DOUBTS_TO_SWITCH, plain, replace(self, doubts=doubts))

    def shifted(self, problem: Problem) -> "Model":
        """With the lowest point as the base, since rounding in H grows with their distance."""
        origin = self.origin
        half = jnp.outer(dot(self.weights, self.interpolation.points - origin[None] / 2), origin)
        return replace(
            self,
            frame=self.frame.shifted(problem, origin),
            interpolation=self.interpolation.shifted(origin),
            explicit=self.explicit + (half + half.T),
        )
