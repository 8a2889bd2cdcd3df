"""A start from the curve itself."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.layout import is_vector
from jaxbound._core.options import as_real
from jaxbound._core.records import when
from jaxbound._engines.eager import each_problem
from jaxbound._fitting.ready_model import ReadyModel

# From `xdata`, one curve and its points in use.
Guess = Callable[[Any, Array, Array], Any]


def by_model(model: ReadyModel, given: dict[str, Any]) -> Guess:
    def guess(xdata: Any, ydata: Array, used: Array) -> Any:
        known = {name: jnp.asarray(_real(name, one, ydata)) for name, one in given.items()}
        return model._guess(xdata, ydata, used, known)

    return guess


def by_user(function: Callable[[Any, Any], Any]) -> Guess:
    def guess(xdata: Any, ydata: Array, used: Array) -> Any:
        try:
            start = function(xdata, _filled(ydata, used))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            error.add_note("Write the function p0 with jax.numpy, or give starts with per_curve.")
            raise
        if start is None:
            raise TypeError("the function p0 must return the start, but returned None")
        return jax.tree.map(
            lambda one: jnp.asarray(_real("", one, ydata)), start, is_leaf=is_vector
        )

    return guess


def guessed(guess: Guess, xdata: Any, ydata: Array, used: Any, where: Any) -> Any:
    """The start for one curve. One that `where` leaves out costs nothing."""

    def start(ydata: Array, used: Any, where: Any) -> Any:
        used = jnp.isfinite(ydata) & jnp.broadcast_to(True if used is None else used, ydata.shape)
        run = partial(guess, xdata, jnp.where(used, ydata, 0), used)
        if where is None:
            return run()
        blank = jax.tree.map(lambda one: jnp.ones(one.shape, one.dtype), jax.eval_shape(run))
        return when(jnp.all(where), lambda _: run(), blank)

    return each_problem(start, ydata, used, where, is_costly=True)


def _real(name: str, value: Any, like: Array) -> Any:
    return as_real(f"p0[{name!r}]" if name else "p0", value, like.real.dtype)


def _filled(values: Array, used: Array) -> Array:
    """Each point that is not used takes the value of the last one that is, or else of the first."""

    def keep(last: Array, point: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = jnp.where(*point, last)
        return kept, kept

    flat, flags = values.ravel(), used.ravel()
    return lax.scan(keep, flat[jnp.argmax(flags)], (flags, flat))[1].reshape(values.shape)
