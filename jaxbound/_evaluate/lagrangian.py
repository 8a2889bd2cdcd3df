"""What a constrained method needs beside the objective: nonlinear rows, and second derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation, Needs, NonlinearRows
from jaxbound._core.program import Program, trace
from jaxbound._core.request import Request
from jaxbound._core.varying import unit_vectors
from jaxbound._evaluate.function import Function
from jaxbound._evaluate.linear_map import is_all_forward_mode
from jaxbound._linalg.products import dot
from jaxbound._linalg.triangular import cholesky, diagonal, invert, is_accurate

# From the flat variables to `NonlinearRows.values`.
RowFunction = Callable[[Array], Array]


@dataclass(frozen=True)
class ConstrainedObjective:
    """An objective whose evaluations bring the nonlinear rows too."""

    objective: Callable[[Request, Needs], Evaluation]
    rows: Function

    @staticmethod
    def of(
        objective: Callable[[Request, Needs], Evaluation],
        rows: RowFunction,
        x: Any,
        bounds: tuple[Any, Any],
    ) -> "ConstrainedObjective":
        function = Function.trace(lambda x: (rows(x), (None, None)), x, None, bounds)
        return ConstrainedObjective(objective, function)

    def __call__(self, request: Request, needs: Needs) -> Evaluation:
        values, columns, *_ = self.rows.with_jacobian(Request(request.x))
        assert columns is not None
        return replace(self.objective(request, needs), nonlinear=NonlinearRows(values, columns.T))


def with_hessians(first: Program, constants: list[Any], request: Request) -> Evaluation:
    """The evaluation of `first`, with the Hessians of the objective and of λᵀc.

    They stay apart because the restoration of feasibility leaves the objective out.
    """

    def gradients(x: Array) -> tuple[tuple[Array, Array | None], Evaluation]:
        point: Evaluation = first(constants, x)
        if point.nonlinear is None:
            return (point.grad, None), point
        weights = request.multipliers
        assert weights is not None
        # A row without weight may have no finite derivatives.
        normals = jnp.where(weights[:, None] == 0, 0, point.nonlinear.jacobian)
        return (point.grad, dot(weights, normals)), point

    _, multiply, point = jax.linearize(gradients, request.x, has_aux=True)
    if first.has_rules and not is_all_forward_mode(trace(multiply, request.x)[0]):
        raise NotImplementedError("a Hessian at every trial would cost more than it saves")
    hessian, curvature = jax.vmap(multiply)(unit_vectors(request.x))
    rows = None if point.nonlinear is None else replace(point.nonlinear, hessian=curvature)
    return replace(point, hessian=hessian, nonlinear=rows)


def factored_hessian(second: Program, constants: list[Any], x: Array) -> tuple[Array, Array]:
    """The Hessian, and its `Problem.conjugate_axes`."""
    hessian = second(constants, x).hessian
    factor = cholesky(hessian)
    is_definite = is_accurate(factor, hessian) & jnp.all(diagonal(factor) > 0)
    return hessian, jnp.where(is_definite, invert(factor).T, jnp.nan)
