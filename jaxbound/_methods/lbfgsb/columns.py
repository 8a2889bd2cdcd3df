"""Sums over a few of the ring's columns, at a cost in proportion to their number."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._linalg.products import dot

T = TypeVar("T")
Take = Callable[[Array], Array]

# Columns are gathered in chunks of this fraction of them all.
_CHUNKS = 512
# A running count of the variables would cost as much as a pass over the ring, so blocks have one.
_BLOCK = 32
# A pass over the whole ring costs as much as gathering one column in this many.
_WORTH_GATHERING = 16


class Columns(NamedTuple):
    """The `chosen` variables, and how many of them there are up to the end of each block."""

    chosen: Array
    counts: Array

    @staticmethod
    def where(chosen: Array) -> "Columns":
        whole = chosen.size - chosen.size % _BLOCK
        blocks = chosen[:whole].reshape(-1, _BLOCK), chosen[None, whole:]
        counts = jnp.concatenate([jnp.sum(part, 1, jnp.int32) for part in blocks])
        return Columns(chosen, jnp.cumsum(counts, dtype=jnp.int32))

    @property
    def are_few(self) -> Array:
        return self.counts[-1] <= self.chosen.size // _WORTH_GATHERING

    def sum(self, term: Callable[[Take], T], zero: T, is_wanted: Any = True) -> T:
        """The sum over chunks of `term(take)`, where `take` picks from an array's last axis.

        It fills up the last chunk with zeros. Unless it `is_wanted`, the sum is `zero`.
        """
        count = jnp.where(is_wanted, self.counts[-1], 0)
        chunk = max(self.chosen.size // _CHUNKS, 64)

        def add_chunk(carry: tuple[Array, T]) -> tuple[Array, T]:
            done, total = carry
            numbers = done + jnp.arange(1, chunk + 1, dtype=jnp.int32)
            index = self._places(jnp.minimum(numbers, count))

            def take(array: Array) -> Array:
                is_real = lax.broadcast(numbers <= count, array.shape[:-1])
                taken = array.at[..., index].get(mode="clip", wrap_negative_indices=False)
                return jnp.where(is_real, taken, jnp.zeros_like(taken))

            return done + chunk, jax.tree.map(jnp.add, total, term(take))

        return lax.while_loop(lambda carry: carry[0] < count, add_chunk, (jnp.int32(0), zero))[1]

    def _places(self, numbers: Array) -> Array:
        """Those of the first, second and so on."""
        blocks = jnp.searchsorted(self.counts, numbers).astype(jnp.int32)
        starts = jnp.minimum(_BLOCK * blocks, self.chosen.size - _BLOCK)
        flags = jax.vmap(lambda start: lax.dynamic_slice(self.chosen, [start], [_BLOCK]))(starts)
        from_here = dot(flags.astype(jnp.float32), jnp.tri(_BLOCK, dtype=jnp.float32))
        later = (self.counts[blocks] - numbers).astype(jnp.float32)
        return starts + jnp.sum(from_here > later[:, None], 1, jnp.int32) - 1
