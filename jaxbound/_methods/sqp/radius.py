"""The radius of the trust region, which is a box in units of the variables' sizes."""

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem, Rows
from jaxbound._core.records import first_of
from jaxbound._linalg.products import dot, ratio
from jaxbound._methods.sqp.state import Forecast, SqpState

# A violation of this many of the rows' units is no reason for caution.
SLIGHT = 0.1
# For a quadratic objective the first radius is this power of eps, and otherwise 1.
_QUADRATIC_POWER = -1 / 5
# A row whose tangent is further off than this has no slope to speak of.
_FARTHEST_ROW = 1e4
# A radius that stops a step grows by the first factor, or by the second if the model was right to
# within the third.
_GROWTH, _FAST_GROWTH, _CLOSE = 2, 8, 0.01
# After a failure it is between the first and the last of these shares of the step.
_LEAST_SHARE, _NAN_SHARE, _GREATEST_SHARE = 0.1, 0.25, 0.5


def first_radius(problem: Problem) -> Array:
    radius = problem.eps**_QUADRATIC_POWER if problem.has_constant_hessian else 1
    return jnp.asarray(radius, problem.lower.dtype)


def distance_to_rows(rows: Rows, point: Evaluation, sizes: Array) -> Array:
    """In `sizes`, and at least 1. The first radius is stretched by this, so as to reach them."""
    values = point.row_values(rows)
    misses = jnp.maximum(rows.lower - values, values - rows.upper)
    slopes = dot(jnp.abs(point.row_normals(rows)), sizes)
    distances = jnp.where(misses < _FARTHEST_ROW * slopes, ratio(misses, slopes), 1)
    return jnp.max(distances, initial=1)


def growth(state: SqpState, gain: Array, violation: Array, swelling: Array) -> Array:
    """The factor after a step that was accepted, over which the sizes grew by up to `swelling`."""
    forecast = state.forecast
    is_right = jnp.abs(forecast.decrease - gain) < _CLOSE * jnp.abs(forecast.decrease)
    is_right &= state.is_restoring | (violation <= _CLOSE * state.violation)
    is_safe = violation <= jnp.maximum(state.violation, SLIGHT)
    factor = first_of(
        (forecast.at_radius & is_right, _FAST_GROWTH),
        (forecast.at_radius & is_safe, _GROWTH),
        otherwise=jnp.ones_like(gain),
    )
    # A radius beyond the sizes would otherwise grow with them, and by the factor again.
    return jnp.maximum(factor / jnp.maximum(swelling, 1), jnp.minimum(factor, 1 / state.radius))


def shrinkage(forecast: Forecast, gain: Array, aimed_to_gain: Array) -> Array:
    """The factor after a step that was refused. Its `gain` is NaN if it was unusable."""
    # Where the parabola along the step has its minimum.
    share = jnp.where(aimed_to_gain, forecast.decrease / (forecast.decrease - gain) / 2, 1)
    share = jnp.where(jnp.isnan(gain) | ~(share > 0), _NAN_SHARE, share)
    return jnp.clip(share, _LEAST_SHARE, _GREATEST_SHARE) * jnp.minimum(forecast.reach, 1)
