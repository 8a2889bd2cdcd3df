"""A start from the curve itself."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._core.layout import is_vector
from jaxbound._core.options import as_real, is_traced
from jaxbound._core.varying import untyped
from jaxbound._engines.eager import each_wanted_problem
from jaxbound._fitting.inputs import Inputs
from jaxbound._fitting.ready_model import ReadyModel


class Curve(NamedTuple):
    """One curve, its points in use, and whether `where` has chosen it."""

    ydata: Any
    used: Any
    is_chosen: Any

    @staticmethod
    def of(inputs: Inputs, is_complex: bool) -> "Curve":
        ydata = jnp.asarray(inputs.ydata)
        used: Any = np.True_ if inputs.mask is None else inputs.mask
        used = used if inputs.sigma is None else jnp.where(inputs.sigma == np.inf, False, used)
        if is_complex:
            ydata = lax.complex(ydata[..., 0], ydata[..., 1])
            used = used[..., 0] if used.ndim else used
        return Curve(ydata, used, inputs.where)


def guess_by_model(model: ReadyModel, given: dict[str, Any], xdata: Any, curve: Curve) -> Any:
    """The `given` starts, and the model's for the rest. Its search has no derivative."""
    dtype = curve.ydata.dtype
    given = {name: as_real(f"p0[{name!r}]", value, dtype) for name, value in given.items()}
    for name, value in given.items():
        if value.ndim:
            raise ValueError(f"p0[{name!r}] must be one number, but has shape {value.shape}")

    def guess(ydata: Array, used: Array, xdata: Any, given: dict[str, Array]) -> Any:
        return untyped(model._guess, xdata, ydata, used, given)

    return _guessed(guess, *_constant((curve, xdata, given))) | given


def guess_by_user(
    function: Callable[[Any, Any], Any], xdata: Any, curve: Curve, is_constant: bool
) -> Any:
    def guess(ydata: Array, used: Array) -> Any:
        try:
            start = function(xdata, _filled(ydata, used))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            error.add_note("Write the function p0 with jax.numpy, or give starts with per_curve.")
            raise
        if start is None:
            raise TypeError("the function p0 must return the start, but returned None")
        convert = partial(as_real, "what the function p0 returns", dtype=ydata.real.dtype)
        return jax.tree.map(lambda one: jnp.asarray(convert(one)), start, is_leaf=is_vector)

    return _constant(_guessed(guess, _constant(curve))) if is_constant else _guessed(guess, curve)


def _guessed(guess: Callable[..., Any], curve: Curve, *others: Any) -> Any:
    def start(ydata: Array, used: Array, *others: Any) -> Any:
        used = jnp.isfinite(ydata) & jnp.broadcast_to(used, ydata.shape)
        return guess(jnp.where(used, ydata, 0), used, *others)

    return each_wanted_problem(curve.is_chosen, start, curve.ydata, curve.used, *others)


def _constant(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


@jax.jit
def _filled(values: Array, used: Array) -> Array:
    """Each point that is not used takes the value of the last one that is, or else of the first."""

    def keep(last: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = jnp.where(*point, last)
        return kept, kept

    flat, flags = values.ravel(), used.ravel()
    return lax.scan(keep, flat[jnp.argmax(flags)], (flags, flat))[1].reshape(values.shape)
