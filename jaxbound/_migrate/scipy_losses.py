"""SciPy's `loss`: a name, or a function that may be written in NumPy."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._black_box.untraced import Floats, can_differentiate, on_host
from jaxbound._engines.host import on_host as call_back
from jaxbound._evaluate.losses import LOSSES, require_three_rows

_EPS = float(np.finfo(np.float64).eps)
# Compiled code finds a function by its number, so that a new one compiles nothing.
_IN_USE: dict[int, Callable[[Floats], Floats]] = {}
_NUMBERS = itertools.count()


@contextmanager
def traceable(loss: Any, first_residual: Floats, scale: float) -> Iterator[Any]:
    """`loss` as a solve can take it. The solve must have ended when the block does."""
    if not callable(loss):
        yield loss
        return
    _plainly(loss, (first_residual / scale) ** 2)  # Here its errors arrive as they are.
    if can_differentiate(loss, first_residual):
        yield loss
        return
    number = next(_NUMBERS)
    _IN_USE[number] = partial(_plainly, loss)
    try:
        yield partial(_by_number, np.int64(number))
    finally:
        del _IN_USE[number]


def row_weights(loss: Any, residual: Floats, scale: float) -> Floats:
    """SciPy reports the Jacobian with which JᵀJ has the loss's own curvature, where positive."""
    if callable(loss):
        z = (residual / scale) ** 2
        _, first, second = _plainly(loss, z)
        curvature = first + 2 * z * np.where(z > 0, second, 0)
    else:
        scales, ones = jnp.float64(scale), np.ones_like(residual)
        curvature = jax.jvp(lambda r: LOSSES[loss](r, scales).slope, (residual,), (ones,))[1]
    return np.sqrt(np.maximum(np.asarray(curvature), _EPS))


def _plainly(loss: Callable[[Any], Any], z: Floats) -> Floats:
    return require_three_rows(np.array(on_host(loss)(z.copy()), float), z.size)


@jax.jit
def _by_number(number: Any, z: Any) -> Any:
    rows = jax.ShapeDtypeStruct((3, z.size), z.dtype)
    return call_back(lambda number, z: _IN_USE[int(number)](z), rows, number, z)
