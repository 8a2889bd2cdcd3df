"""The limits with each nonlinear row replaced by its tangent at a point."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem, Rows
from jaxbound._core.records import record
from jaxbound._linalg.products import dot
from jaxbound._methods.limits import Gaps, Limits, cancellation, row_error
from jaxbound._methods.stopping import NOISE_MARGIN


def rows_of(problem: Problem) -> Rows:
    none = problem.lower[:0]
    return problem.rows or Rows(none.reshape(0, problem.size), none, none)


@record
class RowScales:
    """What has been learnt about each row, in the user's units.

    Attributes:
        units: What its violation is divided by, or zero while it has shown no scale.
        noise: The error in its value, as far as very short steps have shown it.
    """

    units: Array
    noise: Array

    def after(self, rows: Rows, best: Evaluation, trial: Evaluation, sizes: Array) -> "RowScales":
        """Take in a usable `trial`. A unit, once set, stays, so that the filter's pairs do too."""
        values, normals = trial.row_values(rows), trial.row_normals(rows)
        gap = jnp.minimum(jnp.abs(values - rows.lower), jnp.abs(values - rows.upper))
        units = dot(jnp.abs(normals), sizes) + jnp.where(jnp.isfinite(gap), gap, 0)
        scales = replace(self, units=jnp.where(self.units > 0, self.units, units))
        if best.nonlinear is None or trial.nonlinear is None:
            return scales
        step, root_eps = trial.x - best.x, float(jnp.finfo(sizes.dtype).eps) ** 0.5
        is_short = jnp.all(jnp.abs(step) <= 4 * root_eps * (jnp.abs(best.x) + root_eps * sizes))
        first, last = (dot(point.nonlinear.jacobian, step) for point in (best, trial))  # type: ignore[union-attr]
        change = trial.nonlinear.values - best.nonlinear.values
        unexplained = jnp.abs(change - (first + last) / 2) - jnp.abs(last - first) / 2
        return replace(scales, noise=jnp.where(is_short, jnp.fmax(self.noise, unexplained), 0))


@record
class Tangent(Limits):
    """Attributes:
    noise: The error in each limit's value, beyond the rounding of its terms.
    tolerance: The most by which a solution may miss it, if no step can come nearer.
    """

    noise: Array
    tolerance: Array

    @staticmethod
    def at(problem: Problem, point: Evaluation, scales: RowScales, sizes: Array) -> "Tangent":
        rows, x = rows_of(problem), point.x
        units = jnp.where(scales.units > 0, scales.units, 1)
        normals = point.row_normals(rows)
        offset = noise = tolerance = jnp.zeros_like(units)
        if point.nonlinear is not None:
            values, is_nonlinear = point.nonlinear.values, jnp.array(rows.nonlinear)
            offset = jnp.where(is_nonlinear, values - dot(normals, x), 0)
            # A row may hold constants, whose rounding does not vanish with x.
            reach = problem.eps**0.5 * jnp.abs(x) + cancellation(x) * sizes
            tolerance = jnp.where(is_nonlinear, dot(jnp.abs(normals), reach), 0)
            noise = row_error(x) * jnp.abs(values)
            noise += jnp.minimum(NOISE_MARGIN * scales.noise, tolerance)
            tolerance += cancellation(x) * jnp.abs(values)
        none = jnp.zeros_like(x)
        return Tangent(
            matrix=normals * (1 / units)[:, None],
            lower=jnp.concatenate([(rows.lower - offset) / units, problem.lower]),
            upper=jnp.concatenate([(rows.upper - offset) / units, problem.upper]),
            units=units,
            noise=jnp.concatenate([noise / units, none]),
            tolerance=jnp.concatenate([tolerance / units, none]),
        )

    def gaps(self, x: Array) -> Gaps:
        gaps = super().gaps(x)
        return replace(gaps, rounding=gaps.rounding + self.noise, error=gaps.error + self.noise)

    def tolerates(self, gaps: Gaps) -> Array:
        return jnp.all(jnp.minimum(gaps.below, gaps.above) >= -(gaps.rounding + self.tolerance))


def total_violation(gaps: Gaps) -> Array:
    """Without what rounding explains, so that it is zero at a feasible point."""
    return jnp.sum(jnp.maximum(-jnp.minimum(gaps.below, gaps.above) - gaps.error, 0))
