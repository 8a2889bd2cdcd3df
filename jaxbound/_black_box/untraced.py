"""Telling whether JAX can trace a function, and calling it plainly if not."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxbound._core.passengers import map_floats

P = ParamSpec("P")
T = TypeVar("T")
Floats = NDArray[np.float64]


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run with 64-bit floats on this thread, whatever JAX's setting is."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def on_host(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """Call with NumPy arrays, or with JAX's if the function turns out to need their `.at`."""

    def call(x: Any) -> T:
        try:
            return function(x)
        except AttributeError as error:
            if error.name != "at":
                raise
        return function(map_floats(jnp.asarray, x))

    return call


def can_differentiate(function: Callable[[Any], Any], x: Any) -> bool:
    """Any failure counts as no. If it was a real error, it recurs on the host as it should."""
    for mode in (jax.jacrev, jax.jacfwd):
        try:
            jax.eval_shape(mode(lambda x: jnp.sum(jnp.asarray(function(x)) * 1.0)), x)
        except Exception:
            continue
        return True
    return False
