"""What a global fit has once, and every curve's result repeats."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._core.layout import Layout
from jaxbound._core.method import Details
from jaxbound._core.result import Fit
from jaxbound._core.status import TOTAL_CHI2, TOTAL_DOF, Status
from jaxbound._engines.eager import each_problem, each_problem_with
from jaxbound._engines.machine import Outcome
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.present import Misfit
from jaxbound._fitting.shared.division import Division
from jaxbound._fitting.uncertainty import Uncertainty
from jaxbound._linalg.covariance import Information


class Repeated(NamedTuple):
    """The vectors have an entry for each parameter, of which only the shared ones count."""

    x: Array
    stderr: Array
    details: Details
    interval: Any = None
    level: Any = None

    @staticmethod
    def of(
        parameters: Parameters, is_absolute: bool, shared: Outcome, misfit: Misfit
    ) -> "Repeated":
        """The `parameters` have the shared variables alone."""
        # Without ties there is nothing to trace afresh.
        free = tuple(parameters.free.tolist())
        place = (
            partial(_with_ties, parameters) if parameters.ties.functions else partial(_placed, free)
        )
        sides = shared.multipliers.active_bounds
        return _estimates(
            is_absolute, *each_problem(place, shared.x), sides, shared.information, misfit
        )

    def added_to(self, parameters: Parameters, fit: Fit) -> Fit:
        """Even a curve that is left out has the shared values, so any curve can be asked."""
        given = self, parameters.shared, parameters.fixed, fit.x, fit.stderr, fit.status
        made = each_problem_with(_fields, (parameters.whole.layout.bare,), *given)
        return replace(fit, **made | {"details": fit.details | made["details"]})


def _with_ties(parameters: Parameters, x: Array) -> tuple[Array, Array]:
    """The parameters, and their slopes in the variables."""
    # A failed fit must not put NaN in the gradient of what the ties close over.
    point = jnp.where(jnp.isnan(x), 1, x)
    values = jnp.where(jnp.isnan(x[0]), jnp.nan, parameters.values(point))
    return values, jax.jacfwd(parameters.values)(point)


@partial(jax.jit, static_argnums=0)
def _placed(is_variable: tuple[bool, ...], x: Array) -> tuple[Array, Array]:
    place = partial(Division(is_variable, ()).placed, flat=0)
    return place(x), jax.jacfwd(place)(x)


@partial(jax.jit, static_argnums=0)
def _estimates(
    is_absolute: bool, x: Array, slopes: Array, sides: Array, inverse: Information, misfit: Misfit
) -> Repeated:
    cov = misfit.uncertainty(inverse, sides != 0, is_absolute).cov
    stderr = jnp.where(jnp.isnan(x), jnp.nan, Uncertainty.of(cov).stderr_through(slopes))
    return Repeated(x, stderr, {TOTAL_CHI2: 2 * misfit.value, TOTAL_DOF: misfit.dof})


def _fields(
    layout: Layout, once: Repeated, is_shared: Array, fixed: Any, x: Any, stderr: Any, status: Array
) -> dict[str, Any]:
    is_fixed = jnp.asarray(False if fixed is None else fixed)
    x, stderr = layout.flatten("x", x), layout.flatten("stderr", stderr)
    x = jnp.where(is_shared, once.x, x)
    # The solve holds a fixed variable by its bounds, and so gives it NaN.
    stderr = jnp.where(is_shared & is_fixed & ~jnp.isnan(x), 0, stderr)
    stderr = jnp.where(is_shared & ~jnp.isnan(once.stderr), once.stderr, stderr)
    made: dict[str, Any] = {"x": x, "stderr": stderr, "shared": is_shared}
    if once.interval is not None:
        others = jnp.where(is_fixed & (status == int(Status.CONVERGED)), x, jnp.nan)
        ends = (layout.flatten("interval", end) for end in once.interval)
        made["interval"] = tuple(jnp.where(is_shared, end, others) for end in ends)
    return jax.tree.map(layout.unflatten, made) | {"details": once.details, "level": once.level}
