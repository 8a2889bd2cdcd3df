"""`propagate`."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._api.setup import require_callable
from jaxbound._api.variables import flatten_start
from jaxbound._core.layout import is_vector
from jaxbound._core.options import as_real
from jaxbound._core.result import Fit
from jaxbound._engines.eager import each_problem
from jaxbound._fitting.uncertainty import Uncertainty


def propagate(function: Callable[[Any], Any], fit: Fit) -> tuple[Any, Any]:
    """A function of the fitted parameters, and its standard error to first order.

        area, error = propagate(lambda p: p["height"] * p["width"], fit)
        curve, band = propagate(lambda p: model(x, p), fit)

    Like the parameters' own errors, it is conditional on the active bounds. It is NaN for a value
    that depends only on parameters that are on a bound, and infinite for one that depends on an
    undetermined parameter.

    Args:
        function: Takes the parameters of one fit, in the structure of `fit.x`, and returns an array
            or a pytree of them.
        fit: One fit, or a batch.

    Returns:
        The value and its standard error, with the batch axes in front of each array.
    """
    require_callable("function", function)
    if not isinstance(fit, Fit):
        raise TypeError(
            f"fit must come from curve_fit or likelihood_fit, but is a {type(fit).__name__}"
        )
    # The fit keeps the leaves of `x` that are no arrays out of the way of `vmap`.
    nothing: dict[str, Any] = {one.name: None for one in fields(fit) if not one.metadata}
    needed = replace(replace(fit, **nothing), x=fit.x, cov=fit.cov)
    propagated: Any = partial(each_problem, lambda one: _propagate(function, one.x, one.cov))
    for _ in range(np.ndim(fit.status)):
        propagated = jax.vmap(propagated)
    return propagated(jax.tree.map(jnp.asarray, needed))


def _propagate(function: Callable[[Any], Any], params: Any, cov: Array) -> tuple[Any, Any]:
    layout, x = flatten_start("fit.x", params)
    # A failed fit must not put NaN in the gradient of what the function closes over.
    found = ~jnp.any(jnp.isnan(x))

    def outputs(x: Array) -> tuple[Any, Any]:
        convert = partial(as_real, "the output of function", dtype=layout.dtype)
        value = jax.tree.map(convert, function(layout.point(x)), is_leaf=is_vector)
        return value, value

    jacobian, value = jax.jacfwd(outputs, has_aux=True)(jnp.where(found, x, 1))
    uncertainty = Uncertainty.of(cov)

    def stderr(slopes: Array) -> Array:
        return uncertainty.stderr_through(slopes.reshape(-1, x.size)).reshape(slopes.shape[:-1])

    both = value, jax.tree.map(stderr, jacobian)
    return jax.tree.map(lambda one: jnp.where(found, one, jnp.nan), both)
