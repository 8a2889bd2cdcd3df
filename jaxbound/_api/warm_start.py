"""What a solve takes over from an earlier result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._core.layout import Layout
from jaxbound._core.method import Details, Method
from jaxbound._core.options import is_traced
from jaxbound._core.result import Fit, Result
from jaxbound._core.status import Status


def method_to_continue(earlier: Any, method: Any) -> Any:
    """The user's `method`, or else that of the earlier result, if there is one."""
    if earlier is None:
        return method
    if not isinstance(earlier, Result):
        raise TypeError(f"warm_start must be a Result, but is {type(earlier).__name__}")
    return earlier.method if method is None else method


def unknown_like(like: Any) -> jax.Array:
    """NaN, or zero in a type that has none. Every method takes such details as no warm start."""
    if jnp.issubdtype(like.dtype, jnp.inexact):
        return jnp.full(like.shape, jnp.nan, like.dtype)
    return jnp.zeros(like.shape, like.dtype)


def warm_details(earlier: Result, method: Method[Any], layout: Layout) -> Details | None:
    """`None` if the earlier solve is known not to have run."""
    if isinstance(earlier, Fit) and earlier.shared is not None:
        raise ValueError(
            "warm_start comes from a global fit, which keeps nothing of each curve's solve; start "
            "from jb.per_curve(earlier.x) instead"
        )
    if earlier.method != method.name:
        raise ValueError(
            f"warm_start comes from method {earlier.method!r}, and cannot start {method.name!r}"
        )
    if np.ndim(earlier.status) != 0:
        raise ValueError("warm_start is a batch of results; map over it with jax.vmap")
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(earlier._without_passengers().x))
    if size != layout.size:
        raise ValueError(f"warm_start has {size} variables, but this problem has {layout.size}")
    if not is_traced(earlier.status) and int(earlier.status) == int(Status.SKIPPED):
        return None
    return {
        name: jnp.asarray(value, layout.dtype if value.dtype.kind == "f" else None)
        for name, value in earlier.details.items()
    }
