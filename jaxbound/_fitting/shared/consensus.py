"""One start and one set of limits for the shared variables, from those of each curve."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._api.variables import Variables
from jaxbound._core.problem import Rows
from jaxbound._core.records import loop
from jaxbound._core.varying import untyped
from jaxbound._fitting.per_curve import is_marked, marked_in, unmarked


def consensus(variables: Variables, counts: Any) -> Variables:
    """The median of the starts and the tightest limits, among the curves that it `counts`."""
    if not marked_in(variables):
        return variables
    given = variables.x0, variables.lower, variables.upper, variables.x_scale, variables.rows
    agreed = Variables(variables.layout, *_consensus(unmarked(counts), *given))
    # What was concrete stays so, since the checks of a solve read it.
    return jax.tree.map(
        lambda old, new: new if is_marked(old) else old, variables, agreed, is_leaf=is_marked
    )


@jax.jit
def _consensus(counts: Array, x0: Any, lower: Any, upper: Any, x_scale: Any, rows: Any) -> Any:
    axes = tuple(range(counts.ndim))
    counts |= ~jnp.any(counts)  # Then any start will do, for each curve to get its own status.

    def agreed(reduce: Callable[[Array, Array], Array], given: Any) -> Any:
        if not is_marked(given):
            return given
        return reduce(given.value, counts[..., None] & ~jnp.isnan(given.value))

    def greatest(values: Array, used: Array) -> Array:
        return jnp.max(values, axes, where=used, initial=-jnp.inf)

    def least(values: Array, used: Array) -> Array:
        return jnp.min(values, axes, where=used, initial=jnp.inf)

    def median(values: Array, used: Array) -> Array:
        return untyped(_median, lax.stop_gradient(values), used)

    rows = rows and Rows(rows.matrix, agreed(greatest, rows.lower), agreed(least, rows.upper))
    box = agreed(greatest, lower), agreed(least, upper)
    return agreed(median, x0), *box, agreed(median, x_scale), rows


def _median(values: Array, used: Array) -> Array:
    """The lower one over the leading axes. It is found bit by bit, since a sort would gather."""
    axes, bits = tuple(range(values.ndim - 1)), 8 * values.dtype.itemsize
    unsigned = np.dtype(f"uint{bits}")
    top = unsigned.type(1 << (bits - 1))
    raw = lax.bitcast_convert_type(values, unsigned)
    keys = jnp.where(raw >= top, ~raw, raw | top)  # These are in the order of the values.
    count = jnp.sum(used, axes)

    def refine(bit: Array, key: Array) -> Array:
        trial = key | (top >> bit.astype(unsigned))
        below = jnp.sum(used & (keys < jnp.expand_dims(trial, axes)), axes)
        return jnp.where(2 * below < count, trial, key)

    key = loop(bits, refine, jnp.zeros(count.shape, unsigned))
    return lax.bitcast_convert_type(jnp.where(key >= top, key ^ top, ~key), values.dtype)
