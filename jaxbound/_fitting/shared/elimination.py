"""Taking one curve's own variables out of its quadratic model, by a Schur complement."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.request import Request
from jaxbound._engines.machine import Outcome
from jaxbound._evaluate.residuals import ResidualObjective
from jaxbound._fitting.shared.division import Division
from jaxbound._linalg.covariance import Axes, conjugate_axes
from jaxbound._linalg.products import dot, norm
from jaxbound._linalg.triangular import cholesky, diagonal, invert, is_accurate, upper
from jaxbound._verify.constants import LEAST_SINE

# A solve that has converged may leave this many times its tolerance and noise.
_SLACK = 16


class Curvature(NamedTuple):
    """What a curve's solve returns as its `aux`, so that it has the solve's derivative.

    Attributes:
        gram: JᵀJ in all the variables. It is not negative, and `factor` is its R.
        signed: The same with a likelihood's own second derivatives.
        noise: That of the value.
    """

    aux: Any
    gram: Array
    factor: Array
    signed: Array | None
    noise: Array


def with_curvature(objective: ResidualObjective, request: Request, needs: Needs) -> Evaluation:
    point, signed = objective.with_curvature(request, Needs.GAUSS_NEWTON)
    extras, factor = point.extras, point.gauss_newton
    assert factor is not None
    aux = Curvature(extras.aux, extras.gram, factor, signed, lax.stop_gradient(point.noise))
    factor = factor if needs is Needs.GAUSS_NEWTON else None
    return replace(point, gauss_newton=factor, extras=extras._replace(aux=aux))


class Elimination(NamedTuple):
    """How a curve's solution follows the shared variables. It has no derivative.

    Attributes:
        axes: Those of its own free variables.
        paths: A column for each shared variable: how all move with it.
        is_signed: Whether these rest on the signed matrix.
    """

    axes: Axes
    paths: Array
    is_signed: Array

    @staticmethod
    def of(
        division: Division, problem: Problem, held: Multipliers, found: Curvature
    ) -> "Elimination":
        factor, is_signed = upper(found.factor), jnp.bool_(False)
        if found.signed is not None:
            free = held.active_bounds == 0
            block = jnp.where(free[:, None] & free[None], found.signed, 0)
            own = cholesky(block)
            is_signed = is_accurate(own, block) & jnp.all(~free | (diagonal(block) > 0))
            factor = jnp.where(is_signed, own, factor)
        axes = conjugate_axes(problem, factor, held)
        alone = jax.vmap(division.chosen)(jnp.eye(len(factor), dtype=factor.dtype))
        # A product with the inverse itself would lose twice as many digits.
        pulls = dot(axes.resolved.T, dot(_matrix(found, is_signed), alone))
        return Elimination(axes, alone - dot(axes.resolved, pulls), is_signed)

    def following(self, found: Curvature) -> tuple[Array, Array]:
        """The inverse in the curve's own variables and the paths, with their derivatives."""
        change = change_in(_matrix(found, self.is_signed))
        inverse = inverse_along(self.axes.resolved, change)
        return inverse, self.paths - dot(inverse, dot(change, self.paths))

    def complement(self, found: Curvature, paths: Array, is_signed: Array) -> Array:
        """The curvature along the `paths`. It is good only for its derivative, since it cancels."""
        return dot(paths.T, dot(_matrix(found, self.is_signed & is_signed), paths))


class Share(NamedTuple):
    """A curve's part in the quadratic model of the shared variables. Each can be summed.

    Attributes:
        columns: Those of the Jacobian along the paths, rotated so as to be short.
        squares: Their squared lengths if nothing had cancelled.
        errors: The squares of their rounding errors.
        effects: The squared effects of its variables on the fit: each alone, and together.
        variance: That of the value.
    """

    value: Array
    grad: Array
    columns: Any
    gram: Array
    signed: Array | None
    squares: Array
    errors: Array
    effects: Array
    variance: Array

    @staticmethod
    def of(
        division: Division, problem: Problem, eliminated: Elimination, outcome: Outcome
    ) -> "Share":
        found, paths = outcome.extras.aux, eliminated.paths
        x, value, factor = lax.stop_gradient((outcome.x, outcome.value, upper(found.factor)))
        columns, lengths = dot(paths.T, factor.T), norm(factor.T)
        squares = dot(lengths, jnp.abs(paths)) ** 2
        # Kept, the rounding of one curve with vast paths could drown the columns of all the others.
        is_resolved = norm(columns) > rounding_of(squares)
        columns = jnp.where(is_resolved[:, None], columns, 0)
        gram, signed = dot(columns, columns.T), None
        if found.signed is not None:
            signed = jnp.where(eliminated.is_signed, dot(paths.T, dot(found.signed, paths)), gram)
        effects = jnp.stack([norm(lengths * x), norm(dot(factor, x))])
        noise = found.noise + jnp.sqrt(2 * jnp.abs(value)) * problem.eps * effects[0]

        # The solve stops within a tolerance, which would add up over a million curves. So its last
        # step is taken in the model, unless that is wrong, as for a variable on an asymptote.
        own = jnp.where(outcome.multipliers.active_bounds == 0, outcome.grad, 0)
        rest = jnp.sum(dot(lax.stop_gradient(own), eliminated.axes.resolved) ** 2) / 2
        is_short = rest <= _SLACK * (problem.tol**2 * problem.value_scale(value) + noise)
        return Share(
            value=outcome.value - jnp.where(is_short, rest, 0),
            grad=division.chosen(outcome.grad) + dot(jnp.where(is_short, own, 0), paths),
            columns=columns,
            gram=gram,
            signed=signed,
            squares=squares,
            errors=jnp.where(is_resolved, rounding_of(squares) ** 2, 0),
            effects=effects**2,
            variance=noise**2,
        )


def rounding_of(squares: Array) -> Array:
    """The length up to which a column with these `Share.squares` may be all rounding."""
    return LEAST_SINE * jnp.finfo(squares.dtype).eps * jnp.sqrt(squares)


def change_in(array: Array) -> Array:
    """Zero, with the derivative of `array`."""
    return jnp.where(jnp.isfinite(array), array - lax.stop_gradient(array), 0)


def inverse_along(axes: Array, change: Array) -> Array:
    """The inverse of a matrix with these conjugate `axes`, once it has had a `change`."""
    whitened = jnp.eye(len(axes), dtype=axes.dtype) + dot(axes.T, dot(change, axes))
    root = dot(axes, invert(cholesky(whitened)))
    return dot(root, root.T)


def _matrix(found: Curvature, is_signed: Array) -> Array:
    return found.gram if found.signed is None else jnp.where(is_signed, found.signed, found.gram)
