"""Symmetric linear systems that are known only by their products with vectors."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.preconditioner import Response
from jaxbound._core.records import loop
from jaxbound._core.varying import vary, varying_axes
from jaxbound._linalg.products import dot, largest, norm, ratio

Multiply = Callable[[Array], Array]
Precondition = Callable[[Array, Array], Response]

_BALANCING_SWEEPS = 6
_PROBES_PER_SWEEP = 4
# Scales that differ by less than this may be the probes' noise, and are not applied.
_LEAST_IMBALANCE = 30
# A residual is small at this power of eps.
_ACCURACY_POWER = 0.75


def solve_symmetric(
    multiply: Multiply, right: Array, precondition: Precondition | None = None
) -> Array:
    """The least-squares solution of least norm of A x = `right`, or NaN if it was not found.

    If the rows of A differ greatly in size, both norms are those of the balanced system.
    `precondition(vector, free)` is tried first, and the true residual decides whether it served.
    Of a singular system's exact solutions, it may find another than the least.
    """
    scale = _balance(multiply, right)
    right = jnp.where(scale == 0, 0, scale * right)
    size = largest(right)
    right = ratio(right, size)

    def balanced(vector: Array) -> Array:
        return scale * multiply(scale * vector)

    if precondition is None:
        return _solve_balanced(balanced, right) * size * scale
    # Only the shape of the scales matters to a preconditioner, and their size could overflow.
    shape = jnp.where(scale == 0, 1, scale / largest(scale))

    def descend(residual: Array) -> Response:
        response = precondition(residual / shape, scale != 0)
        return response._replace(vector=response.vector / shape)

    goal = float(jnp.finfo(right.dtype).eps) ** _ACCURACY_POWER * norm(right)
    found, solved = _preconditioned_gradients(balanced, descend, right, goal)
    # A right side of zero takes no iterations, where a branch would be run under `vmap`.
    plain = _solve_balanced(balanced, jnp.where(solved, 0, right))
    return jnp.where(solved, found, plain) * size * scale


def _balance(multiply: Multiply, like: Array) -> Array:
    """Scales S that give S A S rows of like size and a norm near 1; zero for a row of zeros.

    Without them, a small residual says nothing about the variables whose rows are small. These
    are Ruiz's sweeps, with the rows' sizes taken from random products (Bradley and Murray 2011).
    """

    def sweep(number: Array, scale: Array) -> Array:
        def add_probe(probe: Array, total: Array) -> Array:
            noise = _noise(number * _PROBES_PER_SWEEP + probe, like)
            return total + jnp.abs(scale * multiply(scale * noise))

        rows = loop(_PROBES_PER_SWEEP, add_probe, jnp.zeros_like(like))
        return jnp.where(rows == 0, 0, scale * lax.rsqrt(rows))

    scale = loop(_BALANCING_SWEEPS, sweep, jnp.ones_like(like))
    least = jnp.min(jnp.where(scale == 0, jnp.inf, scale))
    is_even = jnp.max(scale) <= _LEAST_IMBALANCE * least
    scale = jnp.where(is_even & (scale != 0), least, scale)

    def power_step(_: Array, vector: Array) -> Array:
        return scale * multiply(scale * ratio(vector, norm(vector)))

    return ratio(scale, jnp.sqrt(norm(loop(4, power_step, _noise(jnp.int32(0), like)))))


def _noise(seed: Array, like: Array) -> Array:
    """Numbers spread over [−1, 1], by a hash that is far cheaper than `jax.random`."""
    bits = jnp.arange(like.size, dtype=jnp.uint32) + (seed.astype(jnp.uint32) + 1) * 0x3C6EF372
    for _ in range(3):
        bits = (bits ^ (bits >> 16)) * 0x45D9F3B
    return vary(bits.astype(like.dtype) / 2.0**31 - 1, varying_axes(like))


def _solve_balanced(multiply: Multiply, right: Array) -> Array:
    """Conjugate gradients, which fail if `right` has a part that A cannot produce.

    Then a second run solves A y = A `right`, which drops that part, and a third A x = y.
    """
    eps, length = float(jnp.finfo(right.dtype).eps), norm(right)
    tolerances = jnp.array([eps**_ACCURACY_POWER, 4 * eps, eps**0.6], right.dtype)

    def run(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        stage, previous, _ = carry
        target = jnp.where(stage == 0, right, jnp.where(stage == 1, multiply(right), previous))
        goal = tolerances[stage] * jnp.where(stage == 2, norm(target), length)
        solution, met_null_vector = _conjugate_gradients(multiply, target, goal)
        solved = _solves(multiply, solution, target, goal) & ~met_null_vector
        goes_on = jnp.where(stage == 0, met_null_vector, (stage == 1) & solved)
        return stage + 1, jnp.where(solved, solution, jnp.nan), goes_on

    first = jnp.int32(0), right, vary(jnp.bool_(True), varying_axes(right))
    return lax.while_loop(lambda carry: carry[2], run, first)[1]


def _solves(multiply: Multiply, solution: Array, right: Array, goal: Array) -> Array:
    """A recurrence can drift from the true residual, so only the true one is believed."""
    slack = float(jnp.finfo(right.dtype).eps) ** _ACCURACY_POWER * norm(solution)
    return norm(right - multiply(solution)) <= 2 * goal + slack


def _most_steps(right: Array) -> int:
    return min(100 * right.size, 100_000)


class _Iterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    square: Array  # residual · residual
    met_null_vector: Array
    steps: Array


def _conjugate_gradients(multiply: Multiply, right: Array, goal: Array) -> tuple[Array, Array]:
    """The last iterate, and whether a direction had no curvature beyond rounding. ‖A‖ is near 1."""
    eps = float(jnp.finfo(right.dtype).eps)

    def continues(it: _Iterate) -> Array:
        return (it.square > goal**2) & ~it.met_null_vector & (it.steps < _most_steps(right))

    def iterate(it: _Iterate) -> _Iterate:
        image = multiply(it.direction)
        curvature = dot(it.direction, image)
        length = it.square / curvature
        residual = it.residual - length * image
        square = dot(residual, residual)
        return _Iterate(
            solution=it.solution + length * it.direction,
            residual=residual,
            direction=residual + square / it.square * it.direction,
            square=square,
            met_null_vector=jnp.abs(curvature) <= eps * dot(it.direction, it.direction),
            steps=it.steps + 1,
        )

    no = vary(jnp.bool_(False), varying_axes(right))
    first = _Iterate(jnp.zeros_like(right), right, right, dot(right, right), no, jnp.int32(0))
    last = lax.while_loop(continues, iterate, first)
    return last.solution, last.met_null_vector


class _AidedIterate(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    is_sound: Array
    steps: Array


def _preconditioned_gradients(
    multiply: Multiply, descend: Callable[[Array], Response], right: Array, goal: Array
) -> tuple[Array, Array]:
    """The last iterate, and whether it is a solution. ‖A‖ is near 1.

    Each direction is made conjugate to the last explicitly (Notay 2000), so that the scale of the
    preconditioner's results does not matter.
    """
    eps, first = float(jnp.finfo(right.dtype).eps), descend(right)

    def continues(it: _AidedIterate) -> Array:
        return (norm(it.residual) > goal) & it.is_sound & (it.steps < _most_steps(right))

    def iterate(it: _AidedIterate) -> _AidedIterate:
        direction = it.direction / largest(it.direction)
        image = multiply(direction)
        curvature = dot(direction, image)
        length = dot(direction, it.residual) / curvature
        residual = it.residual - length * image
        response = descend(residual)
        # Either matrix may be singular: A along the direction, or the other along the residual.
        is_sound = jnp.abs(curvature) > eps * dot(direction, direction)
        is_sound &= (response.gain > eps * first.gain) | (norm(residual) <= goal)
        return _AidedIterate(
            solution=it.solution + length * direction,
            residual=residual,
            direction=response.vector - dot(response.vector, image) / curvature * direction,
            is_sound=is_sound,
            steps=it.steps + 1,
        )

    start = _AidedIterate(jnp.zeros_like(right), right, first.vector, first.is_usable, jnp.int32(0))
    last = lax.while_loop(continues, iterate, start)
    has_ended = last.is_sound & (norm(last.residual) <= goal)
    return last.solution, has_ended & _solves(multiply, last.solution, right, goal)
