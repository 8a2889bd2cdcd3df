"""Nonlinear constraints whose functions are black boxes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxbound._api.opaque import Binding
from jaxbound._core.layout import is_vector, join
from jaxbound._core.options import as_real
from jaxbound._engines.host import Point
from jaxbound._evaluate.lagrangian import RowFunction
from jaxbound._evaluate.outputs import Convention


class RowConvention(Convention):
    """How a constraint's function returns its rows."""

    def output(self, returned: Any) -> Any:
        return row_outputs(self.name, returned, self.layout.dtype)

    def columns(self, supplied: Any, shape: tuple[int, ...]) -> Any:
        """Also from nested lists, or for a single row from a gradient."""
        size, rows = self.layout.size, math.prod(shape)
        if isinstance(supplied, list) and len(self.layout.shapes) == 1:
            supplied = as_real("the supplied Jacobian", supplied, self.layout.dtype)
        if rows == 1 and getattr(supplied, "shape", None) == (size,):
            supplied = supplied[None]
        return super().columns(supplied, shape)


class RowBox(NamedTuple):
    """One such constraint in one solve.

    Attributes:
        derivative: The function that supplies its Jacobian, or else a kind of differences.
        plainly: Its flat values, for use outside the solve.
    """

    binding: Binding
    derivative: Any
    plainly: Callable[[Point], Any]


@dataclass(frozen=True)
class BoxedRows:
    """A `RowFunction` that is zero in the `places` of the rows that the `boxes` give."""

    traced: RowFunction
    boxes: tuple[RowBox, ...]
    places: tuple[slice, ...]

    def __call__(self, x: Array) -> Array:
        return self.traced(x)


def boxes_of(function: RowFunction | None) -> tuple[RowBox, ...]:
    return function.boxes if isinstance(function, BoxedRows) else ()


def row_outputs(name: str, returned: Any, dtype: Any) -> Any:
    """One array keeps its shape, so that its limits may have that too."""
    leaves = jax.tree.leaves(returned, is_leaf=is_vector)
    if not leaves:
        raise ValueError(f"{name} returned no values")
    if any(getattr(leaf, "dtype", type(leaf)) in (bool, np.bool_) for leaf in leaves):
        raise TypeError(
            f"{name} returned booleans; return the quantity itself, and give its limits as lower "
            "and upper"
        )
    arrays = [as_real(f"the output of {name}", leaf, dtype) for leaf in leaves]
    return arrays[0] if len(arrays) == 1 else join(arrays)
