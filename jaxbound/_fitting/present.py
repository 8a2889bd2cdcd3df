"""From the outcome of a solve to a `Fit`."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._api.present import present_variables
from jaxbound._api.variables import Variables
from jaxbound._core.layout import Layout
from jaxbound._core.result import Fit
from jaxbound._core.status import NO_EFFECT, SMOOTH_FUN, STALL_CAUSE, Cause, Status, status_of
from jaxbound._engines.eager import each_problem, each_problem_with
from jaxbound._engines.machine import Outcome
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.ties import Ties
from jaxbound._fitting.uncertainty import Uncertainty
from jaxbound._linalg.covariance import Information

# The details that messages read, with an entry for each parameter.
_BY_PARAMETER = NO_EFFECT, "conflicting_bounds"
_ZERO_IF_HELD = "grad", "active_bounds", "bound_multipliers"


@dataclass(frozen=True)
class Statistics:
    """What the errors of a fit rest on.

    Attributes:
        is_absolute: Whether the cost is a negative log-likelihood. If not, the size of the noise is
            estimated from it.
        is_deviance: Whether twice the cost can be read as a χ².
        is_complex: Whether the residual's last axis holds real and imaginary parts.
    """

    is_absolute: bool
    is_deviance: bool
    is_complex: bool = False


class Misfit(NamedTuple):
    """A cost, the points that it sums over, and how many parameters they determine."""

    value: Array
    points: Any
    rank: Array

    @property
    def dof(self) -> Any:
        return None if self.points is None else jnp.maximum(self.points - self.rank, 0)

    def uncertainty(
        self, information: Information, is_held: Array, is_absolute: bool
    ) -> Uncertainty:
        matrix, known = information.inverse, information.determined
        if not is_absolute:
            # An infinite or NaN factor would reach the gradient of what a batch shares.
            squares = jnp.where(jnp.isfinite(self.value), 2 * self.value, 0)
            matrix = matrix * (squares / jnp.maximum(self.dof, 1).astype(matrix.dtype))
            known = known & (self.dof > 0)
        return Uncertainty(matrix, is_held, ~known)


def present_fit(
    layout: Layout,
    method: str,
    statistics: Statistics,
    where: Any,
    varied: Any,
    outcome: Outcome,
    pooled: Misfit | None = None,
) -> Fit:
    """A fit of the solve's variables, of which so many are `varied`.

    If the curve is part of a global fit, the noise and the criteria are those of the `pooled` one.
    """
    if where is not None:  # A curve that is left out has ended at once, as invalid input does.
        status = status_of((jnp.all(where), outcome.status), otherwise=Status.SKIPPED)
        outcome = replace(outcome, status=status)
    residual, value = outcome.extras.residual, outcome.value
    if outcome.smooth_value is not None:  # The statistics leave an L1 term out.
        value = outcome.smooth_value
        outcome = replace(outcome, details=outcome.details | {SMOOTH_FUN: value})
    if varied is not None and outcome.multipliers.switched_off is not None:
        varied -= jnp.sum(outcome.multipliers.switched_off, dtype=jnp.int32)
    own = Misfit(value, outcome.extras.points, outcome.information.rank)
    misfit = own if pooled is None else pooled
    is_off = _is_off_rows(outcome)
    is_held = outcome.multipliers.with_kinks_as_bounds().active_bounds != 0
    is_held = is_held | ~jnp.isfinite(outcome.value) | is_off
    criteria = {} if varied is None else _criteria(misfit, varied, statistics.is_absolute)
    criteria = {name: jnp.where(is_off, jnp.nan, one) for name, one in criteria.items()}
    uncertainty = misfit.uncertainty(outcome.information, is_held, statistics.is_absolute)
    if statistics.is_complex:
        residual = jax.lax.complex(residual[..., 0], residual[..., 1])
    result = present_variables(layout, method, outcome)
    return Fit(
        **{field.name: getattr(result, field.name) for field in fields(result)},
        residual=residual,
        dof=own.dof,
        cov=uncertainty.cov,
        _is_deviance=statistics.is_deviance,
        stderr=layout.unflatten(uncertainty.stderr),
        **criteria,
    )


def _is_off_rows(outcome: Outcome) -> Array:
    """Whether the solve gave up on finding a feasible point. What it has is then no estimate."""
    cause = outcome.details.get(STALL_CAUSE, int(Cause.NONE))
    return (outcome.status == int(Status.INFEASIBLE)) | (cause == int(Cause.VIOLATION))


def _criteria(misfit: Misfit, varied: Any, is_absolute: bool) -> dict[str, Any]:
    value, points, _ = misfit
    count = jnp.full_like(value, jnp.nan) if points is None else points.astype(value.dtype)
    deviance = 2 * value
    if not is_absolute:  # Of the Gaussian likelihood at the best size of noise.
        is_positive = value > 0
        variance = jnp.where(is_positive, deviance, 1) / jnp.maximum(count, 1)
        deviance = jnp.where(is_positive, count * jnp.log(variance), value - jnp.inf)
    varied = jnp.asarray(varied, value.dtype)
    return {"aic": deviance + 2 * varied, "bic": deviance + jnp.log(count) * varied}


def with_held_parameters(parameters: Parameters, fit: Fit) -> Fit:
    """A fit of the solve's variables, as one of all the parameters."""
    fit = replace(fit, _positions=parameters.positions)
    if parameters.are_all_variables:
        return fit
    own = {name: getattr(fit, name) for name in ("x", "cov", *_ZERO_IF_HELD)}
    own["details"] = {name: fit.details[name] for name in _BY_PARAMETER if name in fit.details}
    whole, ties = parameters.whole, parameters.ties
    given = whole.x0, own["x"], None if fit.history is None else fit.history.x
    options = whole.layout.bare, parameters.free.tobytes()
    if ties.functions:
        values = each_problem(partial(_values, parameters), *given)
    else:
        values = each_problem_with(_untied_values, options, *given)
    masks = parameters.fixed, ties.mask if ties.functions else None
    made = each_problem_with(_complete, options, *masks, own, *values)
    path = made.pop("path")
    history = None if fit.history is None else replace(fit.history, x=path)
    return replace(fit, **made | {"details": fit.details | made["details"], "history": history})


def _untied(layout: Layout, free: bytes) -> Parameters:
    """Enough to tell the variables from the others."""
    whole = Variables(layout, None, None, None, None, None)
    return Parameters(whole, None, None, Ties(layout, None, {}), np.frombuffer(free, bool))


def _untied_values(layout: Layout, free: bytes, *given: Any) -> tuple[Array, Array, Any]:
    return _values(_untied(layout, free), *given)


def _values(parameters: Parameters, start: Any, x: Array, path: Any) -> tuple[Array, Array, Any]:
    """All the parameters at `x`, their Jacobian there, and the same along the `path`."""
    found = ~jnp.isnan(x[0])
    # A failed fit must not put NaN in the gradient of what a batch shares.
    start = jnp.where(found, start, 1)

    def values(variables: Array) -> tuple[Array, Array]:
        return (flat := parameters.values(jnp.where(found, variables, 1), start)), flat

    jacobian, flat = jax.jacfwd(values, has_aux=True)(x)
    return flat, jacobian, None if path is None else jax.vmap(values)(path)[0]


def _complete(
    layout: Layout,
    free: bytes,
    fixed: Array | None,
    tied: Array | None,
    own: dict[str, Any],
    values: Array,
    jacobian: Array,
    path: Array | None,
) -> dict[str, Any]:
    parameters, found = _untied(layout, free), ~jnp.isnan(own["x"][0])
    is_fixed = np.zeros(layout.size, bool) if fixed is None else fixed

    def if_found(array: Array) -> Array:
        return jnp.where(found, array, jnp.nan)

    def padded(variables: Array) -> Array:
        nothing = jnp.zeros(layout.size, variables.dtype)
        return jnp.where(is_fixed, nothing, parameters.placed(variables, nothing))

    jacobian = jnp.where(parameters.chosen(is_fixed)[None], 0, jacobian)
    uncertainty = Uncertainty.of(own["cov"]).through(jacobian)
    made: dict[str, Any] = {name: padded(own[name]) for name in _ZERO_IF_HELD}
    made |= {"x": if_found(values), "stderr": if_found(uncertainty.stderr)}
    made |= {"grad": if_found(made["grad"]), "path": jax.tree.map(if_found, path)}
    return jax.tree.map(layout.unflatten, made | {"fixed": fixed, "tied": tied}) | {
        "cov": if_found(jnp.where(is_fixed[:, None] | is_fixed[None], 0, uncertainty.cov)),
        "details": jax.tree.map(padded, own["details"]),
    }
