"""The user's guess at the inverse Hessian, P, of which nothing is taken on trust."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._core.layout import Layout
from jaxbound._core.records import record
from jaxbound._core.traced_function import TracedFunction

# The entry of `details` that counts the directions for which P was of no use.
REFUSALS = "preconditioner_refusals"


class Response(NamedTuple):
    """P v, as `gain` times `vector`, so that the overall scale of P stays out of all vectors.

    Attributes:
        vector: Its product with v is v·v.
        gain: v·P v / v·v. It is zero if P v is not finite or does not point along v, and `vector`
            is then v itself.
    """

    vector: Array
    gain: Array

    @property
    def is_usable(self) -> Array:
        return self.gain > 0


@record
class Preconditioner:
    """P over flat vectors."""

    function: TracedFunction

    @staticmethod
    def of(function: Any, layout: Layout) -> "Preconditioner":
        if not callable(function):
            raise TypeError(
                "preconditioner must be a function that multiplies a pytree like x by roughly the "
                f"inverse Hessian, but is {type(function).__name__}"
            )

        def flat(vector: Array) -> Array:
            return layout.flatten("the preconditioner's result", function(layout.unflatten(vector)))

        example = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        return Preconditioner(TracedFunction.of(flat, example))

    def __call__(self, vector: Array, free: Array | bool = True) -> Response:
        """With the rows and columns of the `free` variables alone, which keeps P definite."""
        vector = jnp.where(free, vector, 0)
        size = jnp.max(jnp.abs(vector))
        unit = vector / jnp.where(size > 0, size, 1)
        image = jnp.where(free, self.function(unit), 0)
        gain = jnp.sum(unit * image) / jnp.sum(unit * unit)
        image = image / gain * size
        is_usable = (gain > 0) & (gain < jnp.inf) & jnp.all(jnp.isfinite(image))
        return Response(jnp.where(is_usable, image, vector), jnp.where(is_usable, gain, 0))
