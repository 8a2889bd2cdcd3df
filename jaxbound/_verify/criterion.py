"""The one test of a minimum: a model without defects predicts no decrease that matters.

Nothing about the start, or about how the solve came to the point, can excuse it.
"""

import jax.numpy as jnp
from jax import Array

from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, when
from jaxbound._core.status import Cause
from jaxbound._methods.stopping import NOISE_MARGIN, Prediction
from jaxbound._verify import constants
from jaxbound._verify.model import Model, Site


def is_below_spacing(problem: Problem, x: Array, step: Array) -> Array:
    """The variables that `step` could not move. Each is judged alone, and excuses no other."""
    return jnp.abs(step) <= jnp.maximum(problem.tol**2, problem.eps) * jnp.abs(x)


def rounding_effect(problem: Problem, diagonal: Array, x: Array) -> Array:
    """How far rounding x raises the value above a minimum."""
    return jnp.sum(diagonal * (problem.eps * x) ** 2)


def value_noise(site: Site, model: Model) -> Array:
    """The error in the value, as the evaluation knows it and as probes have shown it."""
    underflow = float(jnp.finfo(site.point.x.dtype).tiny) / site.problem.eps**0.5
    errors = site.point.noise + model.rounding_across_rows(site) + model.findings.noise
    return NOISE_MARGIN * errors + underflow


def noise_shown(rise: Array, slope: Array, far_slope: Array, is_short: Array) -> Array:
    """The error that a step shows in the values, given the slopes along it at both ends.

    A value that stays exactly the same on a slope has been rounded. So has one that changes more
    than the slopes allow, if the step `is_short` beside any feature of the objective.
    """
    least = jnp.where((slope > 0) == (far_slope > 0), jnp.minimum(abs(slope), abs(far_slope)), 0)
    excess = jnp.abs(rise) - jnp.abs(slope) - jnp.abs(far_slope)
    noise = first_of(
        (rise == 0, jnp.where(is_short, abs(slope), least)),
        (is_short, excess),
        otherwise=jnp.zeros_like(rise),
    )
    return jnp.where(jnp.isfinite(noise), noise, 0)


def misfit_noise(value: Array, rounding: Array) -> Array:
    """The further error in a sum of squares, whose terms carry the rounding of x."""
    return NOISE_MARGIN * (jnp.sqrt(2 * jnp.abs(value)) * jnp.sqrt(rounding) + rounding)


def noise_of(site: Site, model: Model) -> Array:
    """The largest change in the value that may be no change at all."""
    problem, point = site.problem, site.point
    rounding = rounding_effect(problem, model.diagonal, point.x)
    return value_noise(site, model) + misfit_noise(point.value, rounding)


def negligible_decrease(site: Site, model: Model) -> Array:
    """One that is small beside the value, and whose step is small beside x."""
    problem, point = site.problem, site.point
    value = problem.value_scale(point.value)
    size = jnp.sum(model.diagonal * (constants.STEP_SLACK * problem.variable_scales(point.x)) ** 2)
    return problem.tol**2 * jnp.minimum(value, size + problem.eps * value)


def is_within_tolerance(site: Site, model: Model, prediction: Prediction) -> Array:
    return prediction.decrease <= constants.TOLERANCE_SLACK * negligible_decrease(site, model)


def is_within_noise(site: Site, model: Model, prediction: Prediction) -> Array:
    """Whether rounding explains why steps have failed to bring the predicted decrease."""
    problem, point = site.problem, site.point
    # The gradient's own rounding moves its zero too, but past a point that is a lack of precision.
    shift = jnp.sqrt(2 * jnp.abs(point.value)) * prediction.scales
    own = rounding_effect(problem, model.diagonal, shift)
    own = jnp.fmin(own, constants.SIGNIFICANT_SHARE * abs(point.value))
    rounding = constants.ROUNDING_SLACK * rounding_effect(problem, model.diagonal, point.x)
    noise = value_noise(site, model) + rounding + own + model.resolution(site)
    # At a singular minimum the slopes, too, fade before x is down to its rounding.
    noise = jnp.where(model.findings.is_singular, noise + noise_of(site, model), noise)
    # Nor can straight steps follow a curved valley all the way down to a value of zero.
    vanishes = _is_all_but_zero(site, model) & (
        constants.RISE_RANGE * prediction.decrease > abs(point.value)
    )
    noise = jnp.where(model.findings.is_singular & vanishes, jnp.inf, noise)
    tolerated = problem.tol**2 * problem.value_scale(point.value)
    is_smooth = model.findings.defect != int(Cause.ROUGHNESS)
    return prediction.decrease <= jnp.maximum(jnp.where(is_smooth, noise, 0), tolerated)


def objection(
    site: Site, model: Model, prediction: Prediction, is_minimum: Array, met_wall: Array
) -> Array:
    """The `Cause` for which a final point is no success, or `Cause.NONE`."""
    defect, point = model.findings.defect, site.point
    is_imprecise = _is_imprecise(site, model, prediction)
    # A loss that has vanished over a whole region is at its minimum there.
    is_plateau = (defect == int(Cause.PLATEAU)) | jnp.any(model.collapsed())
    is_plateau &= point.value != 0
    is_hidden = prediction.decrease <= constants.RISE_RANGE * noise_of(site, model)
    cases = (
        (is_plateau, Cause.PLATEAU),
        (is_imprecise | ~site.limits.contains(point), Cause.PRECISION),
        (defect == int(Cause.WALL), Cause.WALL),
        (is_minimum, Cause.NONE),
        (met_wall, Cause.WALL),
        (is_hidden & (defect == int(Cause.NONE)), Cause.PRECISION),
    )
    coded = ((condition, jnp.int32(cause)) for condition, cause in cases)
    return first_of(*coded, otherwise=jnp.int32(Cause.ROUGHNESS))


def _is_all_but_zero(site: Site, model: Model) -> Array:
    """Whether the value is within 1/√eps of what rounding x alone would make it."""
    problem, point = site.problem, site.point
    rounding = rounding_effect(problem, model.diagonal, point.x)
    return abs(point.value) * problem.eps**0.5 <= rounding


def _is_imprecise(site: Site, model: Model, prediction: Prediction) -> Array:
    """Whether the variables' effects cancel so nearly that their rounding moves the minimum."""
    problem, point = site.problem, site.point
    rounding = rounding_effect(problem, model.diagonal, point.x)
    if point.spacing is not None:  # Differences see x no finer than this.
        rounding += model.resolution(site)
    conditioning = model.conditioning(prediction.scales)
    signal = model.curvature_along_x(site)
    cancels = rounding > constants.CANCELLATION_ERROR**2 * signal
    is_significant = rounding > constants.SIGNIFICANT_SHARE * jnp.abs(point.value)
    # Where large terms cancel, a value may be small beside their rounding and yet far from zero.
    is_zero = _is_all_but_zero(site, model) & ~cancels
    is_zero &= abs(point.value) <= problem.eps**0.5 * signal
    # Probes that must outgrow the rounding leave a curved valley, and cannot see it fall.
    is_lost = model.findings.is_singular & ~is_zero
    is_lost = when(is_lost, lambda _: model.may_be_in_valley(site), is_lost)
    is_lost &= conditioning > model.doubtful_conditioning(site)
    return (cancels & is_significant & (conditioning > problem.eps**-0.5)) | is_lost
