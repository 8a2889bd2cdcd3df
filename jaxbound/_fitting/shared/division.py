"""Which variables and constraints are common to all curves, and which are each curve's own."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._api.methods import as_method
from jaxbound._api.variables import Variables
from jaxbound._core.evaluation import Needs
from jaxbound._core.layout import Layout, join
from jaxbound._core.options import is_traced
from jaxbound._core.problem import Rows
from jaxbound._evaluate.outputs import is_difference
from jaxbound._fitting.estimator import Options
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.per_curve import marked_in


def refuse_with_shared(shared: Any, options: Options, warm_start: Any, l1: Any) -> None:
    """Name an argument that a global fit cannot honour."""
    if marked_in(shared):
        raise TypeError("shared is the same for all curves, so it cannot be marked per_curve")
    method = None if options.method is None else as_method(options.method)
    derivatives = "a global fit needs derivatives from JAX, or a jac written in it"
    faults = {
        "a black box": options.is_black_box and derivatives,
        f"jac={options.derivative!r}": is_difference(options.derivative) and derivatives,
        "a method without derivatives": method and method.needs is Needs.VALUE and derivatives,
        "callback": options.callback is not None and "the curves advance together on the device",
        "history": options.history and "it would hold every curve at every step",
        "warm_start": warm_start is not None and "start from jb.per_curve(earlier.x) instead",
        "l1": l1 is not None and "a global fit needs a cost without kinks",
    }
    for name, reason in faults.items():
        if reason:
            raise ValueError(f"shared cannot be used with {name}: {reason}")


@dataclass(frozen=True)
class Division:
    """Which of a curve's variables, and of its rows, are the shared ones."""

    variables: tuple[bool, ...]
    rows: tuple[bool, ...]

    @staticmethod
    def check(parameters: Parameters, variables: Variables) -> "Division":
        is_shared = parameters.chosen(parameters.shared)
        if variables.rows is None:
            return Division(tuple(is_shared.tolist()), ())
        if variables.nonlinear is not None:
            raise ValueError(
                "shared cannot be used with a NonlinearConstraint; write an equality with tied=, "
                "or choose parameters in which the constraint is a bound or is linear"
            )
        if is_traced(variables.rows.matrix):
            raise TypeError(
                "with shared, the matrix of constraints tells which rows are each curve's own, so "
                "it cannot be traced; write it in NumPy"
            )
        reads = np.asarray(variables.rows.matrix) != 0
        reads_shared = reads[:, is_shared].any(axis=1)
        for row in np.flatnonzero(reads_shared & reads[:, ~is_shared].any(axis=1))[:1]:
            raise ValueError(
                f"row {row} of constraints involves both shared parameters and each curve's own, "
                "but must keep to one kind; write an equality with tied="
            )
        return Division(tuple(is_shared.tolist()), tuple(reads_shared.tolist()))

    @property
    def mask(self) -> Any:
        return np.array(self.variables)

    def chosen(self, flat: Any) -> Any:
        """The shared entries."""
        return join([flat[place : place + 1] for place in np.flatnonzero(self.mask)])

    def placed(self, shared: Array, flat: Any) -> Array:
        """`flat`, with these shared entries."""
        return jnp.where(self.mask, _spread(self.variables, shared), flat)

    def in_order(self, shared: Array, own: Array) -> Array:
        """An entry for each row, from those of the two kinds."""
        if all(self.rows) or not any(self.rows):
            return shared if any(self.rows) else own
        is_shared = np.array(self.rows)
        return jnp.where(is_shared, _spread(is_shared, shared), _spread(~is_shared, own))

    def own_part(self, variables: Variables) -> Variables:
        """All the variables, since a curve's solve holds the shared ones between equal bounds."""
        return variables._replace(rows=self._rows(variables.rows, False))

    def shared_part(self, variables: Variables) -> Variables:
        layout = Layout(jax.tree.structure(0), ((sum(self.variables),),), variables.layout.dtype)
        rows = self._rows(variables.rows, True)
        rows = rows and Rows(rows.matrix[:, self.mask], rows.lower, rows.upper)
        given = variables.x0, variables.lower, variables.upper, variables.x_scale
        x0, lower, upper, x_scale = jax.tree.map(self.chosen, given)
        return Variables(layout, x0, lower, upper, x_scale, rows)

    def _rows(self, rows: Rows | None, are_shared: bool) -> Rows | None:
        places = np.flatnonzero(np.equal(self.rows, are_shared))
        return jax.tree.map(lambda one: one[places], rows) if places.size else None


def _spread(flags: Any, entries: Array) -> Array:
    """With the `entries` at the flagged places, and any of them at the others."""
    return join([entries[k : k + 1] for k in np.maximum(np.cumsum(flags) - 1, 0)])
