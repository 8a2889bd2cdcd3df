"""Calling a user's function of all the parameters, with the variables of the solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxbound._core.options import library_for
from jaxbound._evaluate.outputs import Convention
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.signature import Spread
from jaxbound._linalg.products import dot


@dataclass(frozen=True)
class _Reduced(Convention):
    """Its `layout` is that of the variables, and that of `whole` is the parameters'."""

    whole: Convention
    parameters: Parameters

    @property
    def passengers(self) -> tuple[Any, ...]:
        return self.whole.passengers

    def call(self, function: Any, apply: Callable[[Any, Any], Any], x: Any) -> tuple[Any, Any]:
        values, is_inside = self.parameters.within_bounds(self.parameters.values(x))
        output, (aux, columns) = self.whole.call(function, apply, values)
        if columns is not None:
            columns = dot(jax.jacfwd(self.parameters.values)(x).T, columns)
        if is_inside is not None:  # The solve knows no bound of a tie, but NaN shortens its step.
            output = library_for(is_inside, output).where(is_inside, output, np.nan)
        return output, (aux, columns)


@dataclass(frozen=True)
class _InSignatureOrder(Convention):
    """The columns of a matrix follow the model's arguments, where JAX would sort a dict's keys."""

    names: list[str]

    def columns(self, supplied: Any, shape: tuple[int, ...]) -> Any:
        if getattr(supplied, "ndim", None) == 2 and supplied.shape[1] == self.layout.size:
            numbered = self.layout.unflatten(np.arange(self.layout.size))
            rest = [name for name in numbered if name not in self.names]
            order = [numbered[name].ravel() for name in self.names + rest if name in numbered]
            supplied = supplied[:, np.argsort(np.concatenate(order))]
        return super().columns(supplied, shape)


def adapt(parameters: Parameters, spread: Spread | None, convention: Convention) -> Convention:
    layout = parameters.whole.layout
    whole = replace(convention, layout=layout)
    if spread is not None and isinstance(layout.unflatten(np.zeros(layout.size)), dict):
        whole = _InSignatureOrder(**vars(whole), names=spread.names)
    if parameters.are_all_variables:
        return whole
    return _Reduced(**vars(convention), whole=whole, parameters=parameters)
