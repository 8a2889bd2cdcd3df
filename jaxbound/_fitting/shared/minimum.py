"""How a minimum in the shared variables moves with the inputs."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.records import select
from jaxbound._core.varying import untyped
from jaxbound._engines.machine import Outcome
from jaxbound._fitting.shared.elimination import change_in
from jaxbound._fitting.shared.projection import on_kernel
from jaxbound._implicit.root import as_root_of
from jaxbound._linalg.covariance import Axes, conjugate_axes
from jaxbound._linalg.products import dot, norm


def free_axes(problem: Problem, found: Outcome, factor: Array) -> Axes:
    """Those of the Schur complement with this `factor`. A solve without a value has none."""
    given = lax.stop_gradient(problem), factor, found.multipliers
    axes = on_kernel(partial(untyped, conjugate_axes), *given)
    return select(jnp.isfinite(found.value), axes, jax.tree.map(jnp.zeros_like, axes))


def as_minimum(
    gradient: Callable[[Array], Array], problem: Problem, found: Outcome, axes: Axes
) -> Array:
    """The solution, which keeps to its active limits and stays stationary along the `axes`."""
    held = found.multipliers
    bound = jnp.where(held.active_bounds < 0, problem.lower, problem.upper)
    shift = jnp.where(held.active_bounds == 0, 0, change_in(bound))
    if (rows := problem.rows) is not None:
        limit = jnp.where(held.active_rows < 0, rows.lower, rows.upper)
        gaps = change_in(limit) - dot(rows.matrix, shift)
        shift += dot(right_inverse(problem, held), jnp.where(held.active_rows == 0, 0, gaps))
    is_idle = jnp.all(axes.resolved == 0, axis=0)

    def point(steps: Array) -> Array:
        return found.x + shift + dot(axes.resolved, steps)

    def slopes(steps: Array) -> Array:
        grad = jnp.where(held.active_bounds == 0, gradient(point(steps)), 0)
        return jnp.where(is_idle, steps, dot(grad, axes.resolved))

    return point(as_root_of(slopes, jnp.zeros_like(found.x)))


def right_inverse(problem: Problem, held: Multipliers) -> Array:
    """That of the active rows, in the free variables."""
    assert problem.rows is not None
    normals = lax.stop_gradient(jnp.where(held.active_entries, problem.rows.matrix, 0))
    lengths = jnp.where(norm(normals) > 0, norm(normals), 1)
    return untyped(jnp.linalg.pinv, normals / lengths[:, None]) / lengths[None]
