"""The Hessian of the Lagrangian: exact, or else learnt from its gradients."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of
from jaxbound._linalg.products import dot, largest, ratio
from jaxbound._methods.limits import finite
from jaxbound._methods.sqp.state import SqpState

# Powell's (1978): a step keeps at least this share of the curvature that the matrix gave it.
_DAMPING = 0.2


def with_hessian(problem: Problem, state: SqpState, trial: Evaluation) -> SqpState:
    """That of the Lagrangian at `trial`. A step of restoration brings no multipliers for it."""
    best, is_first = state.progress.best, ~state.progress.has_started
    if trial.hessian is not None:
        hessian = trial.hessian
        if trial.nonlinear is not None:
            assert trial.nonlinear.hessian is not None
            hessian += jnp.where(state.is_restoring, 0, trial.nonlinear.hessian)
        hessian = finite(hessian)
        is_same = jnp.all(hessian == state.hessian) & (trial.nonlinear is None)
        return replace(state, hessian=hessian, is_factored=state.is_factored & is_same)

    rows, sizes = problem.all_rows, state.sizes_at(problem, trial.x)
    change, step = finite(trial.grad - best.grad), trial.x - best.x
    if trial.nonlinear is not None:
        weights = ratio(state.multipliers[: len(rows.matrix)], state.row_scales.units)
        change += dot(finite(weights), trial.row_normals(rows) - best.row_normals(rows))
    # The slope of a variable that stays on its bound has no say in any step.
    change = jnp.where(problem.is_on_bound(best.x) & (step == 0), 0, change)
    learnt, is_guess = _damped_update(state.hessian, step, change, sizes, state.is_guess)
    slope = largest(finite(problem.projected_gradient(trial.x, trial.grad)) * sizes)
    guess = _multiple_of_identity(jnp.where(slope > 0, slope, 1), sizes)
    learns = ~is_first & ~state.is_restoring
    return replace(
        state,
        hessian=first_of((learns, learnt), (state.is_guess, guess), otherwise=state.hessian),
        is_guess=jnp.where(learns, is_guess, state.is_guess),
        is_factored=jnp.bool_(False),
    )


def _multiple_of_identity(level: Array, sizes: Array) -> Array:
    """In units of `sizes`."""
    return jnp.where(jnp.eye(sizes.size, dtype=bool), (level / sizes / sizes)[None], 0)


def _damped_update(
    hessian: Array, step: Array, change: Array, sizes: Array, is_guess: Array
) -> tuple[Array, Array]:
    """The BFGS update, kept positive definite. Also returns whether its scale is still a guess."""
    curvature = dot(step, change)
    sets_scale = is_guess & (curvature > 0)
    level = curvature / dot(step / sizes, step / sizes)
    hessian = jnp.where(sets_scale, _multiple_of_identity(level, sizes), hessian)

    bent = dot(hessian, step)
    expected = dot(step, bent)
    share = (1 - _DAMPING) * expected / (expected - curvature)
    change = jnp.where(curvature < _DAMPING * expected, bent + share * (change - bent), change)
    gained, lost = change / jnp.sqrt(dot(step, change)), bent / jnp.sqrt(expected)
    is_sound = jnp.all(jnp.isfinite(gained * gained + lost * lost))
    gained, lost = jnp.where(is_sound, gained, 0), jnp.where(is_sound, lost, 0)
    return hessian + jnp.outer(gained, gained) - jnp.outer(lost, lost), is_guess & ~sets_scale
