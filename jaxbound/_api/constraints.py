"""The two kinds of constraint, and their translation into rows over the flat variables."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbound._api.arguments import as_tuple, convert_args
from jaxbound._api.boxed_rows import BoxedRows, RowBox, RowConvention, row_outputs
from jaxbound._api.opaque import Opaque
from jaxbound._core.layout import Layout
from jaxbound._core.options import as_limit, as_real, is_traced, library_for
from jaxbound._core.problem import Rows
from jaxbound._evaluate.function import explaining_untraceable
from jaxbound._evaluate.lagrangian import RowFunction
from jaxbound._evaluate.outputs import FORWARD_DIFFERENCE

# A point in the box at which to learn a black box's shape, or `None` while it is traced.
FirstPoint = Callable[[], Any]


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
        return _flatten(self.A, self.lower, self.upper)

    @classmethod
    def tree_unflatten(cls, function: Any, children: tuple[Any, Any, Any]) -> Self:
        return cls(*_unflatten(function, *children))


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class NonlinearConstraint:
    """The rows `lower <= fun(x, *args) <= upper`. Equal limits make an equality.

    It is a pytree: the limits may be traced, mapped over and differentiated, as may all that `fun`
    closes over.

    Attributes:
        fun: A function of the variables and of the solve's `args`, with a row for each number that
            it returns, in the order of `jax.flatten_util.ravel_pytree`. In `minimize` and
            `least_squares` it may be a `black_box`.
        lower: A scalar, or one limit for each row. `None` and infinity mean no limit.
        upper: Likewise.
    """

    fun: Any
    lower: Any = -math.inf
    upper: Any = math.inf

    def tree_flatten(self) -> tuple[tuple[Any, Any, Any], Any]:
        return _flatten(self.fun, self.lower, self.upper)

    @classmethod
    def tree_unflatten(cls, function: Any, children: tuple[Any, Any, Any]) -> Self:
        return cls(*_unflatten(function, *children))


class _Block(NamedTuple):
    """One of the user's constraints. A nonlinear one has a `function` of the flat x, or a `box`."""

    rows: Rows
    function: RowFunction | None = None
    box: RowBox | None = None


def flatten_constraints(
    constraints: Any, layout: Layout, args: Any = (), first_point: FirstPoint | None = None
) -> tuple[Rows | None, RowFunction | None]:
    """The rows stacked in order, if there are any, and their c(x), if any is nonlinear.

    What is concrete is checked now. Black boxes need a `first_point`.
    """
    if constraints is None:
        return None, None
    named = [("constraints", constraints)]
    if isinstance(constraints, list | tuple):
        named = [(f"constraints[{i}]", one) for i, one in enumerate(constraints)]
    blocks = [_block(name, one, layout, args, first_point) for name, one in named]
    blocks = [block for block in blocks if len(block.rows.matrix)]
    if not blocks:
        return None, None
    rows = jax.tree.map(_stack, *(block.rows for block in blocks))
    counts = [len(block.rows.matrix) for block in blocks]
    kinds = [block.function is not None or block.box is not None for block in blocks]
    nonlinear = tuple(np.repeat(kinds, counts).tolist())
    if not any(nonlinear):
        return rows, None

    def values(x: Array) -> Array:
        parts = [
            jnp.zeros(len(block.rows.lower), x.dtype)
            if block.function is None
            else block.function(x)
            for block in blocks
        ]
        return _stack(*parts)

    rows = replace(rows, nonlinear=nonlinear)
    boxed = [
        (block.box, slice(end - count, end))
        for block, count, end in zip(blocks, counts, np.cumsum(counts).tolist(), strict=True)
        if block.box is not None
    ]
    return rows, BoxedRows(values, *zip(*boxed, strict=True)) if boxed else values


def is_nonlinear(constraint: Any) -> bool:
    """Whether it is a `NonlinearConstraint`, ours or SciPy's."""
    return isinstance(constraint, NonlinearConstraint) or all(
        hasattr(constraint, field) for field in ("fun", "lb", "ub")
    )


def _flatten(body: Any, lower: Any, upper: Any) -> tuple[tuple[Any, Any, Any], Any]:
    """A plain function and an absent limit are no leaves, so `vmap` passes over them."""
    is_static = callable(body) and jax.tree_util.all_leaves([body])
    lower = None if _is_number(lower, -math.inf) else lower
    upper = None if _is_number(upper, math.inf) else upper
    return (None if is_static else body, lower, upper), body if is_static else None


def _unflatten(function: Any, body: Any, lower: Any, upper: Any) -> tuple[Any, Any, Any]:
    return (
        body if function is None else function,
        -math.inf if lower is None else lower,
        math.inf if upper is None else upper,
    )


def _is_number(value: Any, number: float) -> bool:
    return isinstance(value, float) and value == number


def _stack(*parts: Any) -> Any:
    return parts[0] if len(parts) == 1 else library_for(parts).concatenate(parts)


def _block(
    name: str, constraint: Any, layout: Layout, args: Any, first_point: FirstPoint | None
) -> _Block:
    args, jac = as_tuple(args), getattr(constraint, "jac", None)
    if all(hasattr(constraint, field) for field in ("A", "lb", "ub")):  # SciPy's.
        constraint = LinearConstraint(constraint.A, constraint.lb, constraint.ub)
    elif all(hasattr(constraint, field) for field in ("fun", "lb", "ub")):  # These take no `args`.
        constraint, args = NonlinearConstraint(constraint.fun, constraint.lb, constraint.ub), ()
    if isinstance(constraint, LinearConstraint):
        return _Block(_linear_rows(name, constraint, layout))
    if isinstance(constraint, NonlinearConstraint):
        if isinstance(constraint.fun, Opaque):
            return _boxed_block(name, constraint, jac, layout, args, first_point)
        return _nonlinear_block(name, constraint, layout, args)
    raise TypeError(
        f"{name} must be a LinearConstraint or a NonlinearConstraint, but is "
        f"{type(constraint).__name__}"
    )


def _nonlinear_block(
    name: str, constraint: NonlinearConstraint, layout: Layout, args: Any
) -> _Block:
    if not callable(constraint.fun):
        raise TypeError(f"{name}.fun must be a function, but is {type(constraint.fun).__name__}")
    args = convert_args(args)
    outputs = partial(_outputs, f"{name}.fun", lambda x: constraint.fun(x, *args), layout)
    with explaining_untraceable(f"{name}.fun"):
        output = jax.eval_shape(outputs, jax.ShapeDtypeStruct((layout.size,), layout.dtype))
    return _Block(_zero_rows(name, constraint, output, layout), lambda x: outputs(x).ravel())


def _boxed_block(
    name: str,
    constraint: NonlinearConstraint,
    jac: Any,
    layout: Layout,
    args: tuple[Any, ...],
    first_point: FirstPoint | None,
) -> _Block:
    if first_point is None:
        raise TypeError(
            f"{name}.fun is a black box, which only minimize and least_squares take as a "
            "constraint; call one of those, or write it with jax.numpy"
        )

    def shape_of_limits() -> tuple[int, ...]:
        limits = constraint.lower, constraint.upper
        shapes = [(len(one),) if isinstance(one, list | tuple) else np.shape(one) for one in limits]
        return max(shapes, key=lambda shape: (math.prod(shape), len(shape)))

    def plainly(x: Any) -> Any:
        return convention.output(constraint.fun(layout.point(x.copy()), *args)).ravel()

    derivative = jac if callable(jac) else FORWARD_DIFFERENCE
    convention = RowConvention(f"{name}.fun", layout, derivative, has_aux=False, is_scalar=False)
    binding = constraint.fun.bind(
        convention, lambda function, *given: function(*given), args, first_point, shape_of_limits
    )
    output = jax.ShapeDtypeStruct(binding.shape, layout.dtype)
    rows = _zero_rows(name, constraint, output, layout)
    return _Block(rows, box=RowBox(binding, derivative, plainly))


def _zero_rows(name: str, constraint: NonlinearConstraint, output: Any, layout: Layout) -> Rows:
    matrix: Any = np.zeros((output.size, layout.size), layout.dtype)
    return Rows(matrix, *_limits(name, constraint, output, matrix))


def _linear_rows(name: str, constraint: LinearConstraint, layout: Layout) -> Rows:
    if callable(constraint.A):
        matrix, offset = _expand(f"{name}.A", constraint.A, layout)
    else:
        matrix, offset = _matrix(f"{name}.A", constraint.A, layout), np.zeros((), layout.dtype)
    if not is_traced(matrix):
        for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
            raise ValueError(
                f"{name}.A[{row}, {column}] must be finite, but is {matrix[row, column]}"
            )
    lower, upper = _limits(name, constraint, offset, matrix)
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


def _outputs(name: str, function: Any, layout: Layout, x: Array) -> Array:
    return jnp.asarray(row_outputs(name, function(layout.point(x)), layout.dtype))


def _expand(name: str, function: Any, layout: Layout) -> tuple[Any, Any]:
    """The matrix of an affine function, and its value at zero."""
    outputs = partial(_outputs, name, function, layout)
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
        raise ValueError(
            f"{name} must be a linear function of x, with finite coefficients; for any other, use "
            "NonlinearConstraint"
        )
    return matrix, offset


def _limits(name: str, constraint: Any, output: Any, matrix: Any) -> tuple[Any, Any]:
    lower = _limit(f"{name}.lower", constraint.lower, output, matrix, absent=-np.inf)
    upper = _limit(f"{name}.upper", constraint.upper, output, matrix, absent=np.inf)
    if not is_traced((lower, upper)):
        for row in np.flatnonzero(lower > upper)[:1]:
            raise ValueError(
                f"{name}.lower[{row}] = {lower[row]} is above {name}.upper[{row}] = {upper[row]}"
            )
    return lower, upper


def _limit(name: str, given: Any, output: Any, matrix: Any, absent: float) -> Any:
    """One limit for each row. Those of a function may have the shape of its `output`."""
    limit, count = as_limit(name, given, matrix.dtype, absent), len(matrix)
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
