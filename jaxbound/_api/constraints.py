"""`LinearConstraint`, and its translation into rows over the flat variables."""

import math
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._core.layout import Layout, is_vector
from jaxbound._core.options import as_real, is_traced, library_for
from jaxbound._core.problem import Rows


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """The rows `lower <= A @ x <= upper`. Equal limits make an equality.

    It is a pytree: `A` and the limits may be traced, mapped over and differentiated.

    Attributes:
        A: A dense or sparse matrix with a column for each variable, in the order of
            `jax.flatten_util.ravel_pytree`; a vector, for one row; or a linear function of `x`.
        lower: A scalar, or one limit for each row. `None` and infinity mean no limit.
        upper: Likewise.
    """

    A: Any
    lower: Any = -math.inf
    upper: Any = math.inf

    def __post_init__(self) -> None:
        if hasattr(self.A, "toarray"):  # SciPy's sparse matrices are not JAX types.
            object.__setattr__(self, "A", self.A.toarray())

    def tree_flatten(self) -> tuple[tuple[Any, Any, Any], Any]:
        """A plain function and an absent limit are no leaves, so `vmap` passes over them."""
        is_static = callable(self.A) and jax.tree_util.all_leaves([self.A])
        lower = None if _is_number(self.lower, -math.inf) else self.lower
        upper = None if _is_number(self.upper, math.inf) else self.upper
        return (None if is_static else self.A, lower, upper), self.A if is_static else None

    @classmethod
    def tree_unflatten(cls, function: Any, children: tuple[Any, Any, Any]) -> Self:
        matrix, lower, upper = children
        return cls(
            matrix if function is None else function,
            -math.inf if lower is None else lower,
            math.inf if upper is None else upper,
        )


def flatten_constraints(constraints: Any, layout: Layout) -> Rows | None:
    """The rows stacked in order, or `None` if there is none. What is concrete is checked now."""
    if constraints is None:
        return None
    if isinstance(constraints, list | tuple):
        blocks = [_rows(f"constraints[{i}]", one, layout) for i, one in enumerate(constraints)]
    else:
        blocks = [_rows("constraints", constraints, layout)]
    if not any(len(block.matrix) for block in blocks):
        return None
    return jax.tree.map(_stack, *blocks)


def _is_number(value: Any, number: float) -> bool:
    return isinstance(value, float) and value == number


def _stack(*parts: Any) -> Any:
    return parts[0] if len(parts) == 1 else library_for(parts).concatenate(parts)


def _rows(name: str, constraint: Any, layout: Layout) -> Rows:
    if all(hasattr(constraint, field) for field in ("A", "lb", "ub")):  # SciPy's.
        constraint = LinearConstraint(constraint.A, constraint.lb, constraint.ub)
    if not isinstance(constraint, LinearConstraint):
        raise TypeError(
            f"{name} must be a LinearConstraint, but is {type(constraint).__name__}; "
            "only linear constraints are supported"
        )
    if callable(constraint.A):
        matrix, offset = _expand(f"{name}.A", constraint.A, layout)
    else:
        matrix, offset = _matrix(f"{name}.A", constraint.A, layout), np.zeros((), layout.dtype)
    if not is_traced(matrix):
        for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
            raise ValueError(
                f"{name}.A[{row}, {column}] must be finite, but is {matrix[row, column]}"
            )
    lower = _limit(f"{name}.lower", constraint.lower, offset, matrix, absent=-np.inf)
    upper = _limit(f"{name}.upper", constraint.upper, offset, matrix, absent=np.inf)
    if not is_traced((lower, upper)):
        for row in np.flatnonzero(lower > upper)[:1]:
            raise ValueError(
                f"{name}.lower[{row}] = {lower[row]} is above {name}.upper[{row}] = {upper[row]}"
            )
    if not callable(constraint.A):
        return Rows(matrix, lower, upper)
    return Rows(matrix, lower - offset.ravel(), upper - offset.ravel())


def _matrix(name: str, given: Any, layout: Layout) -> Any:
    matrix = as_real(name, given.todense() if hasattr(given, "todense") else given, layout.dtype)
    if matrix.ndim not in (1, 2) or matrix.shape[-1] != layout.size:
        hint = "; for a batch of problems, use jax.vmap" if matrix.ndim > 2 else ""
        raise ValueError(
            f"{name} has shape {matrix.shape}, but must have shape (rows, {layout.size}), "
            f"with a column for each variable{hint}"
        )
    return matrix.reshape(-1, layout.size)


def _expand(name: str, function: Any, layout: Layout) -> tuple[Any, Any]:
    """The matrix of an affine function, and its value at zero."""

    def outputs(x: Array) -> Array:
        leaves = jax.tree.leaves(function(layout.unflatten(x)), is_leaf=is_vector)
        if not leaves:
            raise ValueError(f"{name} returned no values")
        arrays = [jnp.asarray(as_real(f"the output of {name}", v, layout.dtype)) for v in leaves]
        return arrays[0] if len(arrays) == 1 else jnp.concatenate([a.ravel() for a in arrays])

    # A linear function has the very same Jacobian everywhere. Three points stand for everywhere.
    origin = np.zeros(layout.size, layout.dtype)
    irregular = 100 * np.cos(np.arange(1, layout.size + 1), dtype=layout.dtype)
    with jax.ensure_compile_time_eval():
        offset = outputs(jnp.asarray(origin))
        matrix, ahead, behind = (
            jax.jacfwd(outputs)(x).reshape(-1, layout.size) for x in (origin, irregular, -irregular)
        )
        is_linear = jnp.all((matrix == ahead) & (matrix == behind))
    if is_traced(is_linear):
        return jnp.where(is_linear, matrix, jnp.nan), offset
    if not is_linear:
        raise ValueError(f"{name} must be a linear function of x, with finite coefficients")
    return matrix, offset


def _limit(name: str, given: Any, output: Any, matrix: Any, absent: float) -> Any:
    """One limit for each row. Those of a function may have the shape of its `output`."""
    if isinstance(given, np.ndarray) and given.dtype == object:
        given = given.tolist()
    filled = jax.tree.map(lambda v: absent if v is None else v, given, is_leaf=lambda v: v is None)
    limit, count = as_real(name, filled, matrix.dtype), len(matrix)
    if limit.shape not in ((), (1,), (count,), output.shape):
        raise ValueError(
            f"{name} has shape {limit.shape}, but must be a scalar or have shape ({count},), "
            "with a limit for each row"
        )
    if is_traced(limit):
        return jnp.broadcast_to(limit.ravel(), (count,))
    limit = np.broadcast_to(limit.ravel(), (count,))
    for row in np.flatnonzero(np.isnan(limit) | (limit == -absent))[:1]:
        raise ValueError(f"{name}[{row}] must be a number or {absent}, but is {limit[row]}")
    return limit
