"""Checking what a user's function returns, and taking it apart."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxbound._core.layout import Layout, is_vector, join
from jaxbound._core.options import as_array, as_real, in_parts


class Extras(NamedTuple):
    """What rides along with the best point, for the result.

    Attributes:
        points: How many observations a fit uses.
        gram: JᵀJ, or a likelihood's Hessian: the inverse of the covariance. No solve carries it.
    """

    aux: Any
    residual: Array | None = None
    points: Array | None = None
    gram: Array | None = None


FORWARD_DIFFERENCE, CENTRAL_DIFFERENCE = "forward-difference", "central-difference"


def is_difference(option: Any) -> bool:
    return isinstance(option, str) and option in (FORWARD_DIFFERENCE, CENTRAL_DIFFERENCE)


def is_supplied(option: Any) -> bool:
    return option is True or callable(option)


def check_derivative_option(name: str, option: Any, autodiff_modes: tuple[str, ...]) -> None:
    modes = (*autodiff_modes, FORWARD_DIFFERENCE, CENTRAL_DIFFERENCE)
    if option is None or is_supplied(option):
        return
    if not (isinstance(option, str) and option in modes):
        kind = ValueError if isinstance(option, str) else TypeError
        choices = ", ".join(map(repr, modes))
        raise kind(f"{name} must be None, {choices}, a function or True, but is {option!r}")


@dataclass(frozen=True)
class Convention:
    """How a user's function returns its output, in JAX or in NumPy.

    Attributes:
        name: The function's name in messages.
        derivative: The `grad` or `jac` option.
        is_scalar: Whether it is an objective, rather than a residual or a model.
    """

    name: str
    layout: Layout
    derivative: Any
    has_aux: bool
    is_scalar: bool

    @property
    def passengers(self) -> tuple[Any, ...]:
        """What the function gets beside the variables."""
        return self.layout.passengers

    def call(self, function: Any, apply: Callable[[Any, Any], Any], x: Any) -> tuple[Any, Any]:
        """`(output, (aux, supplied columns))` at the flat `x`, by `apply(function, variables)`."""
        returned = apply(function, self.layout.point(x))
        aux = supplied = None
        if self.derivative is True:
            setting = "grad=True" if self.is_scalar else "jac=True"
            returned, supplied = _pair(self.name, returned, setting, "derivative")
        if self.has_aux:
            returned, aux = _pair(self.name, returned, "has_aux=True", "aux")
        output = self.output(returned)
        if callable(self.derivative):
            supplied = apply(self.derivative, self.layout.point(x))
        elif self.derivative is not True:
            return output, (aux, None)
        return output, (aux, self.columns(supplied, output.shape))

    def output(self, returned: Any) -> Any:
        """An array keeps its shape, or `in_parts` gains an axis. Any other pytree is ravelled."""
        if self.is_scalar:
            return self._scalar(returned)
        leaves = jax.tree.leaves(returned, is_leaf=is_vector)
        name = f"the output of {self.name}"
        arrays = [
            as_real(name, in_parts(as_array(name, leaf)), self.layout.dtype) for leaf in leaves
        ]
        if not any(array.size for array in arrays):
            raise ValueError(f"{self.name} returned no values, so there is nothing to fit")
        return arrays[0] if len(arrays) == 1 else join(arrays)

    def columns(self, supplied: Any, shape: tuple[int, ...]) -> Any:
        """The transposed Jacobian, from a plain matrix or what `jax.jacobian` would return."""
        layout, rows = self.layout, math.prod(shape)
        name = "the supplied gradient" if self.is_scalar else "the supplied Jacobian"
        if not self.is_scalar and shape[-1:] == (2,):
            supplied = _with_complex_rows_in_parts(supplied, shape, layout.size)
        if not self.is_scalar and getattr(supplied, "shape", None) == (rows, layout.size):
            return as_real(name, supplied, layout.dtype).T
        return layout.flatten(name, supplied, shape).reshape(rows, layout.size).T

    def _scalar(self, value: Any) -> Any:
        if value is None or isinstance(value, tuple | list | dict):
            hint = "" if value is None else "; to return more, pass has_aux=True or grad=True"
            raise TypeError(
                f"{self.name} must return a scalar, but returned {type(value).__name__}{hint}"
            )
        value = as_real(f"the value of {self.name}", value, self.layout.dtype)
        if value.shape != ():
            raise ValueError(
                f"{self.name} must return a scalar, but returned shape {value.shape}; sum it, or "
                "use least_squares if it is a vector of residuals"
            )
        return value


def _with_complex_rows_in_parts(jacobian: Any, shape: tuple[int, ...], size: int) -> Any:
    if getattr(jacobian, "shape", None) == (math.prod(shape) // 2, size) and np.iscomplexobj(
        jacobian
    ):
        return in_parts(jacobian, axis=1).reshape(-1, size)
    return jax.tree.map(partial(in_parts, axis=len(shape) - 1), jacobian)


def _pair(name: str, returned: Any, setting: str, second: str) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(f"with {setting}, {name} must return a pair (value, {second})")
    return returned[0], returned[1]
