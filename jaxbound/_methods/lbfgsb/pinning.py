"""A preconditioner for the free variables, from one for them all.

If P is the inverse Hessian, that of the free variables gives P (v − λ), where the forces λ on the
held ones are such that those stay still. Merely dropping their moves would tear the step at the
edge of each region of contact, and a stiff problem punishes that most.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.preconditioner import Preconditioner, Response
from jaxbound._linalg.products import dot, largest, norm, ratio

# The held variables' moves are reduced this far, within so many products.
_REDUCTION, _MOST_PRODUCTS = 1e-4, 100


class _Iterate(NamedTuple):
    moves: Array
    direction: Array  # The moves that the last correction of the forces brings.
    energy: Array  # Of the tear, in the norm of P. Zero if P has failed.
    products: Array


def pinned(preconditioner: Preconditioner, vector: Array, held: Array) -> Response:
    """Find the forces by conjugate residuals, which make what is left of the tear least."""
    first, size = preconditioner(vector), largest(vector)
    start = ratio(first.vector, size)

    def tear(moves: Array) -> Array:
        return jnp.where(held, moves, 0)

    goal = _REDUCTION * norm(tear(start))

    def continues(it: _Iterate) -> Array:
        return (norm(tear(it.moves)) > goal) & (it.energy > 0) & (it.products < _MOST_PRODUCTS)

    def correct(it: _Iterate) -> _Iterate:
        response = preconditioner(tear(it.moves))
        image = response.gain / first.gain * response.vector
        energy = dot(tear(it.moves), image)
        direction = image + energy / it.energy * it.direction
        moves = it.moves - ratio(energy, dot(tear(direction), direction)) * direction
        return _Iterate(moves, direction, energy, it.products + 1)

    energy = first.is_usable.astype(vector.dtype)
    last = lax.while_loop(
        continues, correct, _Iterate(start, jnp.zeros_like(start), energy, jnp.int32(0))
    )
    moves = size * last.moves
    return first._replace(vector=jnp.where(dot(moves, vector) > 0, moves, first.vector))
