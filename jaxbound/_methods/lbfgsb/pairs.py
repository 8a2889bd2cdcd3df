"""The limited memory: a ring of steps s and changes y of the gradient, and their products.

The Hessian's model is B = θI − W M Wᵀ with W = [Y, θS] (Byrd, Nocedal and Schnabel 1994). Small
vectors and matrices keep the order of the ring, Y's entries first; only L depends on the ages.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.records import first_true, loop, record
from jaxbound._linalg.products import dot
from jaxbound._linalg.triangular import diagonal
from jaxbound._methods.lbfgsb.columns import Columns, Take

# Up to this many variables, whole passes over the ring cost less than indexing into it.
_SMALL = 256
# Beyond this many, a pass takes so long that saving some repays compiling the gathers that do so.
_LARGE = 2**16


@record
class Pairs:
    """The ring and its tables.

    Attributes:
        vectors: The rows of Yᵀ, then those of Sᵀ. Always finite.
        ranks: For each slot, higher if newer, and zero if it is empty.
        is_open: Whether the slot of lowest rank holds a step that is still being taken.
        free: The variables over which `on_free` sums, or `None` if it is never `divided`.
        on_free: The products of the rows. If undivided, only each y's with the older rows.
        on_held: Likewise over the other variables, but only each s's with the older rows.
    """

    vectors: Array
    ranks: Array
    is_open: Array
    theta: Array
    free: Array | None
    on_free: Array
    on_held: Array

    @staticmethod
    def empty(capacity: int, like: Array, is_divided: bool) -> "Pairs":
        table = jnp.zeros((2 * capacity, 2 * capacity), like.dtype)
        return Pairs(
            vectors=jnp.zeros((2 * capacity, like.size), like.dtype),
            ranks=jnp.zeros(capacity, jnp.int32),
            is_open=jnp.bool_(False),
            theta=jnp.ones((), like.dtype),
            free=jnp.ones(like.size, bool) if is_divided else None,
            on_free=table,
            on_held=table,
        )

    @property
    def capacity(self) -> int:
        return self.ranks.size

    @property
    def is_large(self) -> bool:
        return self.vectors.shape[1] > _LARGE

    def filled(self, vectors: Array, ranks: Array) -> "Pairs":
        """An empty ring with the contents of an earlier one, or with its newest if it is larger."""
        if ranks.size != self.capacity:
            newest = jnp.argsort(-ranks)[: self.capacity]
            spare = self.capacity - newest.size
            ranks = jnp.pad(ranks[newest], (0, spare))
            vectors = jnp.pad(vectors[:, newest], ((0, 0), (0, spare), (0, 0)))
        vectors = jnp.where(jnp.isfinite(vectors), vectors, 0).reshape(self.vectors.shape)
        table, m = dot(vectors, vectors.T), self.capacity
        curvatures = diagonal(table[m:, :m])
        ranks = jnp.where(curvatures > 0, ranks, 0)
        newest = (ranks > 0) & (ranks == jnp.max(ranks))
        theta = jnp.sum(jnp.where(newest, diagonal(table[:m, :m]) / curvatures, 0))
        theta = jnp.where(theta > 0, theta, 1)
        return replace(self, vectors=vectors, ranks=ranks, theta=theta, on_free=table)

    def forgotten(self, condition: Array) -> "Pairs":
        return replace(self, ranks=jnp.where(condition, 0, self.ranks))

    def extended(self, moved: Array, step: Array, change: Array) -> "Pairs":
        """Add a move to the open pair, which takes the place of the oldest. Both are zero if none.

        A line search may improve several times. Summing its moves here saves keeping its origin.
        """
        slot, vectors = self._slot(), self.vectors
        begins = moved & ~self.is_open
        for row, increment in ((slot, change), (slot + self.capacity, step)):
            total = jnp.where(begins, 0, _read(vectors, row)) + increment
            vectors = _write(vectors, row, jnp.where(jnp.isfinite(total), total, 0))
        ranks = jnp.where(begins & self._is_slot(), 0, self.ranks)
        return replace(self, vectors=vectors, ranks=ranks, is_open=self.is_open | moved)

    def closed(self) -> "Pairs":
        """Admit the open pair if it shows positive curvature. If not, lengthen the next step."""
        slot, is_slot = self._slot(), self._is_slot() & self.is_open
        m = self.capacity

        def is_row(row: Array) -> Array:
            return (jnp.arange(2 * m, dtype=jnp.int32) == row) & self.is_open

        def tabulate(k: Array, tables: tuple[Array, Array]) -> tuple[Array, Array]:
            """The products of y on the free variables, of s on them, and of s on the others."""
            row, is_held = slot + jnp.where(k > 0, m, 0), k == 2
            vector = _read(self.vectors, row)
            if self.free is not None:
                vector = jnp.where(self.free != is_held, vector, 0)
            products = dot(self.vectors, vector)
            chosen = is_row(row)
            return (
                _cross(tables[0], chosen & ~is_held, products),
                _cross(tables[1], chosen & is_held, products),
            )

        if self.free is None or not self.is_large:
            passes = 1 if self.free is None else 3
            on_free, on_held = loop(passes, tabulate, (self.on_free, self.on_held))
        else:
            # A held variable has only moved if it has just come to its bound.
            arrived = Columns.where(~self.free & (_read(self.vectors, slot + m) != 0))

            def with_step(take: Take) -> Array:
                columns = take(self.vectors)
                return dot(columns, lax.dynamic_index_in_dim(columns, slot + m, keepdims=False))

            products = arrived.sum(with_step, jnp.zeros_like(self.on_held[0]), arrived.are_few)
            tables = self.on_free, _cross(self.on_held, is_row(slot + m), products)
            on_free, on_held = lax.fori_loop(
                jnp.int32(0), 3 - arrived.are_few.astype(jnp.int32), tabulate, tables
            )
        curvature = jnp.sum(jnp.where(is_slot, diagonal((on_free + on_held)[m:, :m]), 0))
        y, s = _read(self.vectors, slot), _read(self.vectors, slot + m)
        squared = dot(y, y)
        least = jnp.finfo(s.dtype).eps * jnp.sqrt(squared) * jnp.sqrt(dot(s, s))
        convex = (curvature > least) & (squared > 0)
        theta = jnp.where(convex, squared / curvature, self.theta / 4)
        return replace(
            self,
            ranks=jnp.where(is_slot & convex, jnp.max(self.ranks) + 1, self.ranks),
            is_open=jnp.bool_(False),
            theta=jnp.where(self.is_open, theta, self.theta),
            on_free=on_free,
            on_held=on_held,
        )

    def divided(self, free: Array) -> "Pairs":
        """With the tables for a new set of free variables."""
        assert self.free is not None
        if free.size <= _SMALL:
            on_free = dot(jnp.where(free[None], self.vectors, 0), self.vectors.T)
            on_held = dot(jnp.where(free[None], 0, self.vectors), self.vectors.T)
            return replace(self, free=free, on_free=on_free, on_held=on_held)
        # An empty ring's tables are never read.
        crossing = (free != self.free) & jnp.any(self.ranks > 0)

        def signed_products(take: Take) -> Array:
            columns = take(self.vectors)
            return dot(jnp.where(take(free)[None], columns, -columns), columns.T)

        shift = Columns.where(crossing).sum(signed_products, jnp.zeros_like(self.on_free))
        return replace(self, free=free, on_free=self.on_free + shift, on_held=self.on_held - shift)

    def project(self, vector: Array) -> Array:
        """Wᵀ `vector`."""
        return self.weighted(dot(self.vectors, vector))

    def weighted(self, products: Array) -> Array:
        """Wᵀ v, from the products of the rows with v."""
        return jnp.where(self._in_use(), self._weights() * products, 0)

    def combine(self, coefficients: Array) -> Array:
        """W `coefficients`."""
        return dot(self._weights() * coefficients, self.vectors)

    def newest(self) -> tuple[Array, Array]:
        """Its y, and s·y, which is zero if the ring is empty."""
        is_newest = (self.ranks == jnp.max(self.ranks)) & (self.ranks > 0)
        slot = jnp.max(jnp.where(is_newest, jnp.arange(self.capacity, dtype=jnp.int32), 0))
        curvature = jnp.sum(jnp.where(is_newest, diagonal(self._curvatures()), 0))
        return _read(self.vectors, slot), curvature

    def deflated(self, vector: Array) -> tuple[Array, Array]:
        """The first loop of the two-loop recursion: v − Yα and α, where R α = Sᵀv.

        R holds the products of each s with its own y and the newer ones.
        """
        m = self.capacity
        weights = self._substitute(self._with_newer(), dot(self.vectors, vector)[m:])
        return vector - dot(jnp.pad(weights, (0, m)), self.vectors), weights

    def corrected(self, vector: Array, weights: Array) -> Array:
        """The second loop. From H₀ (v − Yα) and α, it gives the model's inverse Hessian times v."""
        m = self.capacity
        right = dot(self._curvatures(), weights) - dot(self.vectors, vector)[:m]
        weights = self._substitute(self._with_newer().T, right)
        return vector + dot(jnp.pad(weights, (m, 0)), self.vectors)

    def middle(self) -> Array:
        """M, from its inverse [[−D, Lᵀ], [L, θSᵀS]]."""
        m, products = self.capacity, self.on_free + self.on_held
        lower = jnp.where(self._is_newer(), products[m:, :m], 0)
        identity = jnp.eye(2 * m, dtype=products.dtype)
        return self._solve(self._curvatures(), lower, self.theta * products[m:, m:], identity)

    def solve_on_free(self, right: Array) -> Array:
        """(M⁻¹ − WᵀW / θ)⁻¹ `right`, with only the free variables in WᵀW.

        The blocks are those in which the differences have cancelled (Zhu et al. 1997).
        """
        m, free, held = self.capacity, self.on_free, self.on_held
        first = self._curvatures() + free[:m, :m] / self.theta
        cross = jnp.where(self._is_newer(), held[m:, :m], -free[m:, :m])
        return self._solve(first, cross, self.theta * held[m:, m:], right[:, None])[:, 0]

    def _solve(self, first: Array, cross: Array, last: Array, right: Array) -> Array:
        """Solve with [[−`first`, `cross`ᵀ], [`cross`, `last`]]. NaN if rounding has spoilt it.

        The first block and its Schur complement are definite, so no pivoting is needed.
        """
        size, used = 2 * self.capacity, self._in_use()
        index = jnp.arange(size, dtype=jnp.int32)
        signs = jnp.where(index < self.capacity, -1, 1).astype(right.dtype)
        matrix = jnp.block([[-first, cross.T], [cross, last]])
        idle = jnp.where(jnp.eye(size, dtype=bool), signs[None], 0)
        matrix = jnp.where(used[:, None] & used[None], matrix, idle)

        def eliminate(k: Array, rows: Array) -> Array:
            row, column = (lax.dynamic_index_in_dim(rows, k, axis, False) for axis in (0, 1))
            row /= jnp.where(column[k] * signs[k] > 0, column[k], jnp.nan)
            return jnp.where((index == k)[:, None], row[None], rows - jnp.outer(column, row))

        return loop(size, eliminate, jnp.concatenate([matrix, right], axis=1))[:, size:]

    def _substitute(self, strict: Array, right: Array) -> Array:
        """Solve with D + `strict`, a triangle in the order of age. Each pass settles a pair."""
        used, pivots = self.ranks > 0, diagonal(self._curvatures())

        def sweep(_: Array, found: Array) -> Array:
            return jnp.where(used, (right - dot(strict, found)) / pivots, 0)

        return loop(self.capacity, sweep, jnp.zeros_like(right))

    def _with_newer(self) -> Array:
        """The products of each s in use with the newer y's."""
        m, is_older = self.capacity, self._is_newer().T & (self.ranks > 0)[:, None]
        return jnp.where(is_older, (self.on_free + self.on_held)[m:, :m], 0)

    def _curvatures(self) -> Array:
        """D, the diagonal part of SᵀY."""
        m = self.capacity
        return jnp.where(jnp.eye(m, dtype=bool), (self.on_free + self.on_held)[m:, :m], 0)

    def _is_newer(self) -> Array:
        return self.ranks[:, None] > self.ranks[None]

    def _in_use(self) -> Array:
        return jnp.tile(self.ranks > 0, 2)

    def _weights(self) -> Array:
        return jnp.where(jnp.arange(2 * self.capacity) < self.capacity, 1, self.theta)

    def _is_slot(self) -> Array:
        return first_true(self.ranks == jnp.min(self.ranks))

    def _slot(self) -> Array:
        index = jnp.arange(self.capacity, dtype=jnp.int32)
        return jnp.max(jnp.where(self._is_slot(), index, 0))


def _read(vectors: Array, row: Array) -> Array:
    if vectors.shape[1] > _SMALL:
        return lax.dynamic_index_in_dim(vectors, row, keepdims=False)
    return dot((jnp.arange(len(vectors), dtype=jnp.int32) == row).astype(vectors.dtype), vectors)


def _write(vectors: Array, row: Array, vector: Array) -> Array:
    if vectors.shape[1] > _SMALL:
        return lax.dynamic_update_index_in_dim(vectors, vector, row, 0)
    chosen = jnp.arange(len(vectors), dtype=jnp.int32) == row
    return jnp.where(chosen[:, None], vector[None], vectors)


def _cross(table: Array, chosen: Array, products: Array) -> Array:
    """`table` with `products` as its `chosen` row and column."""
    table = jnp.where(chosen[:, None], products[None], table)
    return jnp.where(chosen[None], products[:, None], table)
