"""Reading `xdata`, and measuring where its points lie."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._core.options import is_traced
from jaxbound._core.warning import warn

# An array for each axis, all of one shape.
Coordinates = tuple[Array, ...]


def read_coordinates(xdata: Any, axes: int, dtype: Any) -> Coordinates:
    if axes == 1:
        return (jnp.asarray(xdata, dtype),)
    if not isinstance(xdata, tuple | list):
        xdata = jnp.asarray(xdata, dtype)
        if xdata.shape[:1] != (2,) and xdata.shape[-1:] == (2,):
            xdata = jnp.moveaxis(xdata, -1, 0)
        if xdata.shape[:1] != (2,):
            raise ValueError(f"xdata must be a pair (x, y) for a spot, but has shape {xdata.shape}")
    if len(xdata) != 2:
        raise ValueError(f"xdata must be a pair (x, y) for a spot, but has {len(xdata)} items")
    x, y = (jnp.asarray(axis, dtype) for axis in xdata)
    try:
        shape = np.broadcast_shapes(x.shape, y.shape)
    except ValueError:
        raise ValueError(
            f"xdata must give x and y at every point, but they have shapes {x.shape} and "
            f"{y.shape}; for the axes of an image, pass np.meshgrid(x, y)"
        ) from None
    return jnp.broadcast_to(x, shape), jnp.broadcast_to(y, shape)


def question_axes(xdata: Any) -> None:
    """The two axes of a square image would pass for points along its diagonal."""
    if is_traced(xdata) or len(xdata) != 2 or any(np.ndim(axis) != 1 for axis in xdata):
        return
    steps = [np.diff(np.asarray(axis, float)) for axis in xdata]
    if all(step.size > 1 and (np.all(step > 0) or np.all(step < 0)) for step in steps):
        warn(
            f"xdata is read as the x and y of {len(xdata[0])} points, which lie along one line; "
            "if it holds the axes of an image, pass np.meshgrid(x, y)"
        )


class Extent(NamedTuple):
    """The range of some points on one axis. Where they have none, it is made up."""

    low: Array
    span: Array

    @property
    def high(self) -> Array:
        return self.low + self.span


def extent_of(x: Array, used: Array) -> Extent:
    low, high = jnp.min(jnp.where(used, x, jnp.inf)), jnp.max(jnp.where(used, x, -jnp.inf))
    low = jnp.where(low <= high, low, 1)
    return Extent(low, jnp.where(low < high, high - low, jnp.where(low == 0, 1, jnp.abs(low))))


def least_positive(values: Array, otherwise: Array) -> Array:
    """The smallest of the positive `values` and `otherwise`. NaN is passed over."""
    least = jnp.min(jnp.where(values > 0, values, jnp.inf), initial=jnp.inf)
    return jnp.minimum(least, otherwise)


def ladder(first: Array | float, last: Array | float, count: int, dtype: Any) -> Array:
    """`count` positive values in geometric progression."""
    return first * jnp.exp(jnp.log(last / first) * np.linspace(0, 1, count, dtype=dtype))
