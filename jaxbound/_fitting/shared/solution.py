"""From the search to each curve's outcome, with the errors and derivatives of one dense fit."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.problem import Multipliers, Problem
from jaxbound._core.records import select
from jaxbound._core.status import NO_EFFECT, STALL_CAUSE, Status, is_running, status_of
from jaxbound._engines.machine import Outcome, Task
from jaxbound._fitting.present import Misfit
from jaxbound._fitting.shared.division import Division
from jaxbound._fitting.shared.elimination import (
    Curvature,
    Elimination,
    change_in,
    inverse_along,
)
from jaxbound._fitting.shared.minimum import as_minimum, free_axes, right_inverse
from jaxbound._fitting.shared.projection import Projection, Solved, Starts, on_kernel
from jaxbound._fitting.shared.search import search
from jaxbound._linalg.covariance import Axes, Information
from jaxbound._linalg.products import dot, norm
from jaxbound._linalg.triangular import upper


class Solution(NamedTuple):
    """The outcomes of the shared variables and of each curve, and the misfit of them all.

    Attributes:
        starts: From which the curves are solved near the solution.
        costs: Each curve's share of the value there.
    """

    shared: Outcome
    curves: Outcome
    misfit: Misfit
    starts: Starts
    costs: Array


def solve_globally(projection: Projection, task: Task, has_data: Array) -> Solution:
    """The `task` is that of the shared variables. A curve of NaN is not one that `has_data`."""
    found, starts, excuses = search(projection, task, has_data)
    has_value = jnp.isfinite(found.value)
    starts = starts._replace(is_included=starts.is_included & has_value)
    problem, held = task.problem, found.multipliers
    factor, is_signed, *_ = found.extras.aux
    axes = free_axes(problem, found, factor)
    x = as_minimum(
        lambda x: projection.total(projection.solve(x, starts).share.grad), problem, found, axes
    )
    solved = projection.solve(x, starts)

    def follow(_: Task, eliminated: Elimination, outcome: Outcome) -> Any:
        curvature = outcome.extras.aux._replace(aux=None)
        return on_kernel(_follow, eliminated, curvature, is_signed)

    own_inverse, paths, complement = projection.each(follow, solved.eliminated, solved.outcome)
    inverse = inverse_along(axes.resolved, change_in(projection.total(complement)))
    shared = _shared_outcome(projection, problem, replace(found, x=x), solved)
    shared = replace(shared, information=Information(inverse, axes.determined, axes.rank))

    null = jnp.where((held.active_bounds == 0)[:, None], axes.null, 0)

    def complete(_: Task, outcome: Outcome, status: Array, own: Axes, *others: Array) -> Outcome:
        given = own, *others, outcome.extras.aux.factor, shared.information, null
        information = on_kernel(partial(_information, projection.division), *given)
        outcome = replace(outcome, information=information)
        return _curve_outcome(projection.division, shared, outcome, status)

    given = solved.outcome, excuses, solved.eliminated.axes, own_inverse, paths
    curves = projection.each(complete, *given)
    rank = projection.total(solved.eliminated.axes.rank) + axes.rank
    misfit = Misfit(shared.value, shared.extras.points, rank)
    return Solution(shared, curves, misfit, starts, lax.stop_gradient(solved.share.value))


def _follow(eliminated: Elimination, found: Curvature, is_signed: Array) -> tuple[Array, ...]:
    found = jax.tree.map(lambda one: jnp.where(jnp.isfinite(one), one, 0), found)
    inverse, paths = eliminated.following(found)
    return inverse, paths, eliminated.complement(found, paths, is_signed)


def _shared_outcome(
    projection: Projection, problem: Problem, found: Outcome, solved: Solved
) -> Outcome:
    """With the sums of the last evaluation, which have derivatives."""
    held, own = found.multipliers, solved.outcome
    has_value = jnp.isfinite(own.value)
    grad = slope = projection.total(solved.share.grad)
    if problem.rows is not None:
        held = replace(held, rows=held.rows - dot(change_in(grad), right_inverse(problem, held)))
        slope = grad + dot(held.rows, problem.rows.matrix)
    bounds = held.bounds - jnp.where(held.bounds == 0, 0, change_in(slope))
    value = projection.total(jnp.where(has_value, own.value, 0))
    points = projection.total(jnp.where(has_value, own.extras.points, 0))
    return replace(
        found,
        value=jnp.where(jnp.isfinite(found.value), value, jnp.nan),
        grad=grad,
        multipliers=replace(held, bounds=bounds),
        extras=found.extras._replace(aux=None, points=points),
    )


def _information(
    division: Division,
    own: Axes,
    own_inverse: Array,
    paths: Array,
    factor: Array,
    shared: Information,
    null: Array,
) -> Information:
    """A curve's block of the whole inverse. Its rank is that of the curve's own variables."""
    effects = jnp.abs(dot(paths, null)) * norm(upper(factor).T)[:, None]
    least = jnp.finfo(effects.dtype).eps ** 0.5 * jnp.max(effects, axis=0, keepdims=True)
    determined = own.determined & ~jnp.any(effects > least, axis=1)
    inverse = own_inverse + dot(paths, dot(shared.inverse, paths.T))
    return Information(inverse, division.placed(shared.determined, determined), own.rank)


def _curve_outcome(division: Division, shared: Outcome, own: Outcome, excuse: Array) -> Outcome:
    """The `excuse` is the status for which it was left out, if it was."""
    has_value, has_failed = jnp.isfinite(own.value), shared.status != int(Status.CONVERGED)
    status = status_of(
        (~is_running(excuse), excuse),
        (has_failed, shared.status),
        otherwise=own.status,
    )
    common, held = shared.multipliers, own.multipliers
    merged = replace(
        own,
        grad=division.placed(shared.grad, own.grad),
        optimality=jnp.maximum(shared.optimality, own.optimality),
        multipliers=Multipliers(
            division.placed(common.active_bounds, held.active_bounds),
            division.placed(common.bounds, held.bounds),
            division.in_order(common.active_rows, held.active_rows),
            division.in_order(common.rows, held.rows),
        ),
    )
    blank = replace(own, multipliers=jax.tree.map(jnp.zeros_like, merged.multipliers))
    causes = shared.details[STALL_CAUSE], own.details[STALL_CAUSE]
    details = {
        STALL_CAUSE: jnp.where(is_running(excuse) & has_failed, *causes),
        NO_EFFECT: division.placed(shared.details[NO_EFFECT], own.details[NO_EFFECT]),
    }
    extras = own.extras._replace(aux=own.extras.aux.aux)
    return replace(
        select(has_value, merged, blank),
        status=status,
        extras=extras,
        details=details,
        iterations=shared.iterations,
        nfev=shared.nfev,
        ngev=shared.ngev,
    )
