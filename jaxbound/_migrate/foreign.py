"""Functions that were written for another library, and may or may not be traceable."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakSet

import jax
import numpy as np

from jaxbound._black_box.black_box import BlackBox, black_box
from jaxbound._black_box.untraced import Floats, can_differentiate, on_host

_ADVICE = (
    "JAX cannot trace this function, so its derivatives come from finite differences. Written "
    "with jax.numpy it would get exact ones at the cost of about one more evaluation, and the "
    "whole solve would be compiled."
)
_ADVISED: WeakSet[Any] = WeakSet()


def as_vector(name: str, value: Any) -> Floats:
    vector = np.atleast_1d(np.array(value))
    if vector.dtype.kind == "c":
        raise ValueError(f"{name} must be real")
    if vector.ndim != 1:
        raise ValueError(f"{name} must have one dimension, but has shape {vector.shape}")
    return vector.astype(np.float64)


def as_scalar(value: Any) -> Any:
    """An array of one entry counts as a scalar, as it does for SciPy and Fortran."""
    if isinstance(value, list) and len(value) == 1:
        (value,) = value
    return value.reshape(()) if getattr(value, "size", None) == 1 else value


def with_autodiff(
    function: Callable[[Any], Any], start: Floats | None, size: int, user: Any
) -> Any:
    """`function` itself if JAX can differentiate it, and otherwise as a black box.

    JAX lets some errors pass, such as an index out of range, so the function is first called
    plainly at the `start`, if one is known to be feasible. `user` is the function as the user
    wrote it, of which advice is given once.
    """
    host = on_host(function)
    early = {} if start is None else {start.tobytes(): host(start.copy())}
    if can_differentiate(function, jax.ShapeDtypeStruct((size,), np.float64)):
        return function
    advise = [partial(_advise, user)]

    def call(x: Floats) -> Any:
        key = x.tobytes()
        output = early.pop(key) if key in early else host(x)
        if advise:  # Only now is it certain that tracing did not fail through a real error.
            advise.pop()()
        return output

    return black_box(call)


def scalar_objective(
    fun: Callable[..., Any],
    grad: Callable[..., Any] | None,
    args: tuple[Any, ...],
    start: Floats | None,
    size: int,
) -> dict[str, Any]:
    """The `fun` and `grad` of `minimize`.

    With its own gradient, a function has no need of tracing, and runs on the host as it used to.
    """

    def value(x: Any) -> Any:
        return as_scalar(fun(x, *args))

    if grad is None:
        return {"fun": with_autodiff(value, start, size, fun)}
    return {"fun": black_box(on_host(value)), "grad": on_host(lambda x: np.ravel(grad(x, *args)))}


def call_plainly(objective: dict[str, Any], x: Any) -> None:
    """Show the errors that JAX lets pass, where no feasible point was known before the solve."""
    if not isinstance(objective["fun"], BlackBox) and np.isfinite(x).all():
        on_host(objective["fun"])(np.array(x))


def _advise(function: Any) -> None:
    key = getattr(function, "__code__", type(function))
    if key not in _ADVISED:
        _ADVISED.add(key)
        # From this one place, so that Python's default filter shows it once in a program.
        warnings.warn(_ADVICE, stacklevel=1)
