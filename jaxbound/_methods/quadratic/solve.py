"""A quadratic programme from a warm start: factorise, try the dual method, end with the primal."""

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.records import record
from jaxbound._linalg.products import dot, largest
from jaxbound._methods.quadratic.basis import FREE, Basis, argmax, entry, is_at
from jaxbound._methods.quadratic.dual import ascend
from jaxbound._methods.quadratic.primal import Descent
from jaxbound._methods.quadratic.programme import Programme


@record
class Solution:
    """A local minimum, or if the limits conflict, the step that violates them least.

    Attributes:
        multipliers: For every limit. That of a violated one is its side.
        resists: The active limits whose multipliers are more than rounding.
        decrease: That of the quadratic.
        violation: The sum that is left.
    """

    basis: Basis
    step: Array
    multipliers: Array
    resists: Array
    decrease: Array
    violation: Array
    is_feasible: Array

    @staticmethod
    def blank(basis: Basis) -> "Solution":
        none, zero = jnp.zeros_like(basis.sides), jnp.zeros((), basis.sides.dtype)
        step = jnp.zeros(basis.owners.size, zero.dtype)
        return Solution(basis, step, none, none != 0, zero, zero, jnp.bool_(False))


def factorise(programme: Programme, basis: Basis, guess: Array) -> Basis:
    """Complete a `basis` of held axes, with the limits active on the sides in `guess`.

    That of an earlier solution serves too, if the normals and the Hessian are the same.
    """
    return _with_free_directions(programme, _with_limits(programme, basis, guess))


def solve(programme: Programme, basis: Basis, soft: Array, is_elastic: Array) -> Solution:
    """An elastic programme adds the violations of its `soft` limits to the objective."""
    gaps, zeros = programme.gaps, jnp.zeros_like(programme.grad)

    # The minimum on the working set. A multiplier of the wrong sign is left to the primal method.
    sides = basis.by_direction(basis.sides)
    targets = basis.by_direction(basis.sides * gaps.towards(basis.sides))
    weights = jnp.where(basis.free, -dot(basis.directions, programme.grad), targets)
    step = dot(weights, basis.directions)
    loads = -sides * dot(basis.directions, programme.grad + programme.bend(step)[0])
    is_fit = ~is_elastic & ~jnp.any(basis.held) & jnp.all(jnp.isfinite(step))
    ascent = ascend(programme, basis, step, jnp.maximum(loads, 0), is_fit)

    # With negative curvature, a poor working set can lead to a minimum above the start.
    is_worse = (_decrease(programme, ascent.step) < 0) & ~jnp.any(gaps.is_violated)
    is_kept = ascent.is_feasible & ~is_worse
    basis = ascent.basis
    basis = basis.keeping(is_kept | ~gaps.is_off(basis.sides))
    step = jnp.where(is_kept, ascent.step, zeros)
    descent = Descent(programme, soft, is_elastic)
    walk = descent.run(basis, basis.onto_active(programme, step), programme.length(step))

    basis = walk.basis
    step = basis.onto_active(programme, walk.step)
    left = programme.gaps_after(step).towards(walk.outside)
    resists = -basis.by_direction(basis.sides) * walk.slopes > walk.errors
    return Solution(
        basis=basis,
        step=step,
        multipliers=walk.outside - basis.by_limit(walk.slopes),
        resists=basis.by_limit(resists.astype(step.dtype)) > 0,
        decrease=_decrease(programme, step),
        violation=jnp.sum(jnp.where(walk.outside == 0, 0, jnp.maximum(-left, 0))),
        is_feasible=jnp.all(walk.outside == 0),
    )


def _decrease(programme: Programme, step: Array) -> Array:
    return -dot(step, programme.grad + programme.bend(step)[0] / 2)


def _with_limits(programme: Programme, basis: Basis, guess: Array) -> Basis:
    """Gaussian elimination: each independent limit takes the held direction that moves it most."""

    def add_next(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, waiting = carry
        # Equalities go first, so that it is an inequality that proves dependent.
        limit = argmax(waiting.astype(jnp.int32) + (waiting & programme.gaps.is_equality))
        rates, lengths = basis.rates_of_limit(programme, limit)
        merits = jnp.where(basis.held, jnp.abs(rates) / lengths, 0)
        index = jnp.where(jnp.any(merits > 0), argmax(merits), -1)
        basis = basis.pivoted(index, rates, limit, entry(guess, limit))
        return basis, waiting & ~is_at(limit, waiting)

    waiting = (guess != 0) & (basis.sides == 0) & ~jnp.any(basis.free)
    return lax.while_loop(lambda carry: jnp.any(carry[1]), add_next, (basis, waiting))[0]


def _with_free_directions(programme: Programme, basis: Basis) -> Basis:
    """Free each held direction that has positive curvature, as Cholesky's method would."""
    # An indefinite Hessian can have a small pivot beside large couplings, which would lose digits.
    most_growth = float(jnp.finfo(programme.grad.dtype).eps) ** (-1 / 3)

    def free_next(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, waiting = carry
        index = argmax(waiting.astype(jnp.int32))
        direction = basis.direction(index)
        bent, error = programme.bend(direction)
        rates, lengths = basis.rates(bent, programme.sizes)
        is_convex = entry(rates, index) > dot(jnp.abs(direction), error)
        is_convex &= most_growth * entry(rates / lengths, index) >= largest(rates / lengths)
        basis = basis.pivoted(jnp.where(is_convex, index, -1), rates, jnp.int32(FREE), rates[0])
        return basis, waiting & ~is_at(index, waiting)

    return lax.while_loop(lambda carry: jnp.any(carry[1]), free_next, (basis, basis.held))[0]
