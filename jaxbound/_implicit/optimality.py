"""The optimality conditions of one problem, and how its solution moves with its inputs.

With the active limits held active, the unknowns z (the free variables, and the multipliers of
the active rows) solve F(z, inputs) = 0, so K dz = −∂F/∂inputs · d(inputs), where K = ∂F/∂z is
symmetric and holds the true Hessian. The kink of an L1 term counts as a bound at zero.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.l1_term import sides_of, with_l1_term
from jaxbound._core.problem import Multipliers
from jaxbound._core.program import Program, trace
from jaxbound._core.request import Request
from jaxbound._core.status import Status
from jaxbound._core.varying import is_inside_shard_map, unvary, vary, varying_axes
from jaxbound._engines.curved_rows import curvature_of_rows, jacobian_of_rows
from jaxbound._engines.eager import each_linear_problem
from jaxbound._engines.machine import Outcome, Task
from jaxbound._implicit.solver import Inverse, solve_by_products
from jaxbound._linalg.krylov import Multiply
from jaxbound._linalg.products import dot


def has_solution(outcome: Outcome) -> Array:
    """Whether there is a point to differentiate at. That of an unfinished solve counts."""
    has_none = (outcome.status == int(Status.UNBOUNDED)) | (
        outcome.status == int(Status.INFEASIBLE)
    )
    return jnp.isfinite(outcome.value) & ~has_none


def push_forward(
    exact: Program,
    assemble: Callable[[list[Array]], Task],
    inputs: list[Array],
    tangents: list[Array],
    outcome: Outcome,
    inverse: Inverse | None,
    on_kernel: bool,
) -> Outcome:
    """The tangent of `outcome`, with `None` for the fields that have none.

    `assemble(inputs)` is the task, of which only `inputs` have `tangents`.
    """
    task = assemble(inputs)
    held, solution = outcome.multipliers.with_kinks_as_bounds(), unknowns_of(outcome)

    def conditions(task: Task, unknowns: Array) -> Array:
        return residual_of(exact, task, held, unknowns)

    def multiply(change: Array) -> Array:
        return jax.jvp(partial(conditions, task), (solution,), (change,))[1]

    def solve(right: Array) -> Array:
        if inverse is None:
            return solve_by_products(task, multiply, right)
        return inverse.solve(multiply, right)

    def force(tangents: list[Array]) -> Array:
        return -jax.jvp(lambda v: conditions(assemble(v), solution), (inputs,), (tangents,))[1]

    forcing = each_linear_problem(force, tangents) if on_kernel else force(tangents)
    change = _solve_implicitly(multiply, solve, forcing)

    def report(inputs: list[Array], unknowns: Array) -> Any:
        task = assemble(inputs)
        x, rows = _split(task, held, unknowns)
        point = _evaluate(exact, task, x)
        bounds = jnp.where(held.active_bounds == 0, 0, -_lagrangian_slope(task, held, point, rows))
        grad, smooth_value = point.grad, None if point.smooth is None else point.smooth.value
        if held.switched_off is not None:  # What a kink holds back is part of the gradient.
            grad += jnp.where(held.switched_off, bounds, 0)
            bounds = jnp.where(held.switched_off, 0, bounds)
        normals = None if task.problem.rows is None else point.row_normals(task.problem.rows)
        extras = point.extras
        if outcome.information is not None:
            extras = extras._replace(gram=_gram(exact, task, replace(held, rows=rows), point))
        return x, point.value, grad, extras, bounds, rows, smooth_value, normals

    primal, tangent = jax.jvp(report, (inputs, solution), (tangents, change))
    x, value, grad, extras, bounds, rows, smooth_value, normals = tangent
    if inverse is None:
        # The value is stationary in the free variables, so it can do without the costly solve.
        value = jax.jvp(lambda v: report(v, solution)[1], (inputs,), (tangents,))[1]
    nothing = jax.tree.map(lambda _: None, outcome)
    information = nothing.information
    if outcome.information is not None:
        covariance = outcome.information.inverse
        turning = -dot(covariance, dot(extras.gram, covariance))
        if normals is not None:
            turning -= _turn_with_rows(covariance, primal[3].gram, held, primal[-1], normals)
        information = replace(information, inverse=turning)
    return replace(
        nothing,
        x=x,
        value=value,
        grad=grad,
        extras=jax.tree.map(_if_inexact, extras._replace(gram=None)),
        multipliers=replace(nothing.multipliers, bounds=bounds, rows=rows),
        information=information,
        smooth_value=smooth_value,
    )


def _evaluate(exact: Program, task: Task, x: Array) -> Evaluation:
    point, problem = exact(task.constants, Request(x)), task.problem
    return point if problem.l1 is None else with_l1_term(problem, point, sides_of(problem, x))


def _gram(exact: Program, task: Task, held: Multipliers, point: Evaluation) -> Array | None:
    """What `Machine.invert` inverts."""
    if point.nonlinear is None or point.gauss_newton is not None:
        return point.extras.gram
    jacobian = partial(jacobian_of_rows(exact), task.constants)
    return point.extras.gram + curvature_of_rows(jacobian, point.x, held)


def _solve_implicitly(multiply: Multiply, solve: Multiply, right: Array) -> Array:
    """`solve(right)`, with the derivatives and the transpose of the inverse of `multiply`."""
    if not is_inside_shard_map():
        return lax.custom_linear_solve(multiply, right, lambda _, v: solve(v), symmetric=True)
    # JAX retypes all that the two close over as varying alike, after it has traced them. So they
    # are handed such values, and put the true types back.
    traced = [trace(function, right) for function in (multiply, solve)]
    axes = varying_axes([right, *(constants for _, constants in traced)])

    def restore(value: Any, like: Any) -> Any:
        return unvary(value, axes - varying_axes(like))

    def uniform(program: Program, constants: list[Any]) -> Multiply:
        alike = [vary(constant, axes) for constant in constants]
        return lambda v: vary(
            program(list(map(restore, alike, constants)), restore(v, right)), axes
        )

    forward, backward = (uniform(*pair) for pair in traced)
    solution = lax.custom_linear_solve(
        forward, vary(right, axes), lambda _, v: backward(v), symmetric=True
    )
    return restore(solution, right)


def _if_inexact(tangent: Array) -> Array | None:
    return None if tangent.dtype == jax.dtypes.float0 else tangent


def _turn_with_rows(
    covariance: Array, gram: Array, held: Multipliers, normals: Array, tangent: Array
) -> Array:
    """How a covariance that is confined to the active rows' null space changes as they turn."""
    active = held.active_entries
    normals, tangent = jnp.where(active, normals, 0), jnp.where(active, tangent, 0)
    lengths = lax.stop_gradient(jnp.max(jnp.abs(normals), axis=1, keepdims=True))
    lengths = jnp.where(lengths > 0, lengths, 1)
    right_inverse = jnp.linalg.pinv(normals / lengths)
    response = right_inverse - dot(covariance, dot(gram, right_inverse))
    half = dot(response, dot(tangent / lengths, covariance))
    return half + half.T


def unknowns_of(outcome: Outcome) -> Array:
    rows = outcome.multipliers.rows
    return jnp.concatenate([outcome.x, rows]) if rows.size else outcome.x


def _split(task: Task, held: Multipliers, unknowns: Array) -> tuple[Array, Array]:
    """The variables, the held ones at their bounds, and the multipliers of the rows."""
    problem = task.problem
    bound = jnp.where(held.active_bounds < 0, problem.lower, problem.upper)
    if held.switched_off is not None:
        bound = jnp.where(held.switched_off, 0, bound)
    # An infinite slope, as of √x at 0, would turn the zeros that multiply it into NaN.
    hair = problem.eps * jnp.maximum(jnp.abs(lax.stop_gradient(bound)), problem.eps)
    bound -= jnp.where(jnp.isinf(held.bounds), held.active_bounds.astype(hair.dtype) * hair, 0)
    x = jnp.where(held.active_bounds == 0, unknowns[: problem.size], bound)
    return x, jnp.where(held.active_rows == 0, 0, unknowns[problem.size :])


def _lagrangian_slope(
    task: Task, held: Multipliers, point: Evaluation, multipliers: Array
) -> Array:
    rows = task.problem.rows
    if rows is None:
        return point.grad
    normals = point.row_normals(rows)
    if rows.nonlinear:  # An inactive row may have no finite curvature.
        normals = jnp.where(held.active_rows[:, None] == 0, 0, normals)
    return point.grad + dot(multipliers, normals)


def residual_of(exact: Program, task: Task, held: Multipliers, unknowns: Array) -> Array:
    x, multipliers = _split(task, held, unknowns)
    point = _evaluate(exact, task, x)
    slope = _lagrangian_slope(task, held, point, multipliers)
    stationarity = jnp.where(held.active_bounds == 0, slope, 0)
    rows = task.problem.rows
    if rows is None:
        return stationarity
    limit = jnp.where(held.active_rows < 0, rows.lower, rows.upper)
    gaps = jnp.where(held.active_rows == 0, 0, point.row_values(rows) - limit)
    return jnp.concatenate([stationarity, gaps])
