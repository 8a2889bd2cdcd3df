"""What a global fit has once, and every curve's result repeats."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._core.method import Details
from jaxbound._core.result import Fit
from jaxbound._core.status import TOTAL_CHI2, TOTAL_DOF, Status
from jaxbound._engines.eager import each_problem
from jaxbound._engines.machine import Outcome
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.present import Misfit
from jaxbound._fitting.uncertainty import Uncertainty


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
        found = jnp.isfinite(shared.value)
        x, is_held = jnp.where(found, shared.x, 1), shared.multipliers.active_bounds != 0
        cov = misfit.uncertainty(shared.information, is_held, is_absolute).cov
        stderr = Uncertainty.of(cov).stderr_through(jax.jacfwd(parameters.values)(x))
        x, stderr = (jnp.where(found, one, jnp.nan) for one in (parameters.values(x), stderr))
        return Repeated(x, stderr, {TOTAL_CHI2: 2 * misfit.value, TOTAL_DOF: misfit.dof})

    def added_to(self, parameters: Parameters, fit: Fit) -> Fit:
        """Even a curve that is left out has the shared values, so any curve can be asked."""
        made = each_problem(partial(self._made, parameters), fit.x, fit.stderr, fit.status)
        return replace(fit, **made | {"details": fit.details | made["details"]})

    def _made(self, parameters: Parameters, x: Any, stderr: Any, status: Array) -> dict[str, Any]:
        layout, is_shared = parameters.whole.layout, jnp.asarray(parameters.shared)
        is_fixed = jnp.asarray(False if parameters.fixed is None else parameters.fixed)
        x, stderr = (
            jnp.where(is_shared, self.x, layout.flatten("x", x)),
            layout.flatten("stderr", stderr),
        )
        # The solve holds a fixed variable by its bounds, and so gives it NaN.
        stderr = jnp.where(is_shared & is_fixed & ~jnp.isnan(x), 0, stderr)
        stderr = jnp.where(is_shared & ~jnp.isnan(self.stderr), self.stderr, stderr)
        made: dict[str, Any] = {"x": x, "stderr": stderr, "shared": is_shared}
        if self.interval is not None:
            others = jnp.where(is_fixed & (status == int(Status.CONVERGED)), x, jnp.nan)
            ends = (layout.flatten("interval", end) for end in self.interval)
            made["interval"] = tuple(jnp.where(is_shared, end, others) for end in ends)
        return jax.tree.map(layout.unflatten, made) | {"details": self.details, "level": self.level}
