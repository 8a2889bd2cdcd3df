"""From an outcome over flat vectors to the user's `Result`."""

from dataclasses import replace

from jaxbound._core.layout import Layout
from jaxbound._core.result import Result
from jaxbound._engines.machine import Outcome


def present_variables(layout: Layout, method: str, outcome: Outcome) -> Result:
    history = outcome.history
    return Result(
        x=layout.unflatten(outcome.x),
        fun=outcome.value,
        grad=layout.unflatten(outcome.grad),
        aux=outcome.extras.aux,
        status=outcome.status,
        nit=outcome.iterations,
        nfev=outcome.nfev,
        ngev=outcome.ngev,
        optimality=outcome.optimality,
        active_bounds=layout.unflatten(outcome.multipliers.active_bounds),
        bound_multipliers=layout.unflatten(outcome.multipliers.bounds),
        active_constraints=outcome.multipliers.active_rows,
        constraint_multipliers=outcome.multipliers.rows,
        history=None if history is None else replace(history, x=layout.unflatten(history.x)),
        details=outcome.details,
        method=method,
    )
