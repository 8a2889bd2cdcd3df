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


def nonlinear_limits(problem: Problem) -> Array:
    """A mask over the rows, and then the bounds."""
    rows = problem.all_rows
    return jnp.array((rows.nonlinear or (False,) * len(rows.matrix)) + (False,) * problem.size)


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
        step, old, new = trial.x - best.x, best.nonlinear, trial.nonlinear
        unexplained = jnp.abs(new.values - old.values - dot(old.jacobian, step))
        unexplained -= NOISE_MARGIN * dot(jnp.abs(new.jacobian - old.jacobian), jnp.abs(step))
        # A jump is no noise. A row may hold constants, whose rounding does not vanish with x.
        short = (
            float(jnp.finfo(sizes.dtype).eps) ** 0.5 * jnp.abs(best.x) + cancellation(sizes) * sizes
        )
        noise = jnp.fmax(self.noise, jnp.minimum(unexplained, dot(jnp.abs(old.jacobian), short)))
        is_short = jnp.all(jnp.abs(step) <= short)
        noise = jnp.where(best.value < jnp.inf, noise, self.noise)
        return replace(scales, noise=jnp.where(is_short, noise, 0))


@record
class Tangent(Limits):
    """`noise` is the error in each limit's value, beyond the rounding of its terms."""

    noise: Array

    @staticmethod
    def at(problem: Problem, point: Evaluation, scales: RowScales) -> "Tangent":
        rows, x = problem.all_rows, point.x
        units = jnp.where(scales.units > 0, scales.units, 1)
        normals = point.row_normals(rows)
        offset = noise = jnp.zeros_like(units)
        if point.nonlinear is not None:
            values = point.nonlinear.values
            offset = jnp.where(jnp.array(rows.nonlinear), values - dot(normals, x), 0)
            noise = row_error(x) * jnp.abs(values) + NOISE_MARGIN * scales.noise
        return Tangent(
            matrix=normals * (1 / units)[:, None],
            lower=jnp.concatenate([(rows.lower - offset) / units, problem.lower]),
            upper=jnp.concatenate([(rows.upper - offset) / units, problem.upper]),
            units=units,
            noise=jnp.concatenate([noise / units, jnp.zeros_like(x)]),
        )

    def gaps(self, x: Array) -> Gaps:
        gaps = super().gaps(x)
        rounding = gaps.rounding + NOISE_MARGIN * self.noise
        return replace(gaps, rounding=rounding, error=gaps.error + self.noise)


def violations(gaps: Gaps) -> Array:
    """Without what rounding explains, so that all are zero at a feasible point."""
    return jnp.maximum(-jnp.minimum(gaps.below, gaps.above) - gaps.error, 0)
