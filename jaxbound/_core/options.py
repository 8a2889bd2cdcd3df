"""Numeric options: checked at once if concrete, and at run time if traced."""

from datetime import date, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

TIMES = date, timedelta
_PLAIN = np.ndarray, np.generic, float, int


def is_traced(value: Any) -> bool:
    if isinstance(value, _PLAIN):
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def library_for(*values: Any) -> Any:
    """NumPy, in which results can be checked at once, unless a value is traced."""
    return jnp if is_traced(values) else np


def as_array(name: str, value: Any) -> Any:
    """`value` as an array of numbers: NumPy's, unless it is JAX's or holds a tracer."""
    if isinstance(value, jax.Array):
        return value
    if np.ma.is_masked(value):
        raise ValueError(f"{name} must not have masked entries")
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if array.dtype == object:
        array = _unbox(value, array)
    if array.dtype.kind not in "biufc" and not jnp.issubdtype(array.dtype, jnp.number):
        is_time = array.dtype.kind in "mM" or any(isinstance(one, TIMES) for one in np.ravel(array))
        hint = "; subtract an origin and divide by a unit of time" * is_time
        raise TypeError(_not_real(name, value, array) + hint)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def as_real(name: str, value: Any, dtype: Any) -> Any:
    """`value` as an array of `dtype`. It stays in NumPy, where it can be checked, unless traced."""
    array = as_array(name, value)
    if array.dtype.kind == "c":
        raise TypeError(_not_real(name, value, array) + "; stack its real and imaginary parts")
    with np.errstate(over="ignore"):  # A bound of 1e300 in float32 is no bound.
        return (array if is_traced(array) else np.asarray(array)).astype(dtype, copy=False)


def as_limit(name: str, given: Any, dtype: Any, absent: float) -> Any:
    """`as_real`, where `None` stands for `absent`."""
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = given.tolist()
    filled = jax.tree.map(lambda v: absent if v is None else v, given, is_leaf=lambda v: v is None)
    return as_real(name, filled, dtype)


def in_parts(array: Any, axis: int = -1) -> Any:
    """A complex array with its real and imaginary parts along a new axis. Others pass."""
    if not np.iscomplexobj(array):
        return array
    return library_for(array).stack([array.real, array.imag], axis)


def _unbox(value: Any, objects: Any) -> Any:
    """Floats from decimals, huge integers or a table's nullable columns; other objects stay."""
    if hasattr(value, "isna"):
        objects = np.where(np.asarray(value.isna()), np.nan, objects)
    if all(isinstance(entry, Real | Decimal) for entry in objects.flat):
        return objects.astype(float)
    return objects


def _not_real(name: str, value: Any, array: Any) -> str:
    found = repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
    return f"{name} must be real numbers, but got {found}"


def positive(
    name: str, value: Any, dtype: Any, shape: tuple[int, ...] = (), *, or_zero: bool = False
) -> Any:
    """An option that is a positive scalar, or an array of `shape`. `None` passes through."""
    if value is None:
        return None
    array = as_real(name, value, dtype)
    if array.shape not in ((), shape):
        wanted = f"a scalar or have shape {shape}" if shape else "a scalar"
        raise ValueError(f"{name} must be {wanted}, but has shape {array.shape}")
    if not is_traced(array) and not np.all(array >= 0 if or_zero else array > 0):
        rule = "must not be negative or NaN" if or_zero else "must be positive"
        raise ValueError(f"{name} {rule}, but is {value}")
    return array


def all_positive(*options: Any) -> Array:
    """The check of `positive`, at run time."""
    valid = jnp.bool_(True)
    for option in jax.tree.leaves(options):
        valid &= jnp.all(option > 0)
    return valid
