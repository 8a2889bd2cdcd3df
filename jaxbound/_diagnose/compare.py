"""`compare`."""

import time
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxbound._api.arguments import as_tuple
from jaxbound._api.constraints import NonlinearConstraint, is_nonlinear
from jaxbound._api.methods import METHODS, Refusal, as_method
from jaxbound._api.minimize import minimize
from jaxbound._api.setup import prepare_args, require_callable
from jaxbound._api.variables import flatten_start
from jaxbound._black_box.black_box import BlackBox, black_box
from jaxbound._black_box.untraced import can_differentiate, on_host
from jaxbound._core.evaluation import Needs
from jaxbound._core.method import Method
from jaxbound._core.result import Result
from jaxbound._core.status import Status
from jaxbound._diagnose.table import Tabular
from jaxbound._evaluate.outputs import CENTRAL_DIFFERENCE, FORWARD_DIFFERENCE, is_supplied


@dataclass(frozen=True, eq=False)
class ComparisonRow:
    """One solve of `compare`.

    Attributes:
        gradient: `"autodiff"`, `"supplied"`, `"forward-difference"`, `"central-difference"` or
            `"none"`.
        compile_time: In seconds.
        run_time: In seconds, once compiled.
        result: The whole `Result`, from which `status`, `fun`, `nfev` and `ngev` are taken.
    """

    method: str
    gradient: str
    status: Status
    fun: float
    nfev: int
    ngev: int
    compile_time: float
    run_time: float
    result: Result


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabular):
    """What `compare` found. It prints as a table.

    Attributes:
        name: That of the objective.
    """

    name: str
    rows: list[ComparisonRow]

    def _table(self) -> tuple[str, list[list[str]]]:
        heading = ["method", "gradient", "status", "fun", "nfev", "ngev", "compile s", "run ms"]
        return f"Solves of {self.name}", [heading] + [
            [
                *(row.method, row.gradient, row.status.name, f"{row.fun:.10g}"),
                *(str(row.nfev), str(row.ngev)),
                *(f"{row.compile_time:.2f}", f"{1000 * row.run_time:.3f}"),
            ]
            for row in self.rows
        ]


def compare(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method[Any] | Sequence[str | Method[Any]] | None = None,
    grad: str | bool | Callable[..., Any] | None = None,
    has_aux: bool = False,
    **options: Any,
) -> Comparison:
    """Solve one problem with each method and each source of gradients that applies.

    It takes the arguments of `minimize`. Functions that JAX cannot trace run on the host.

    Args:
        method: One method or several, in place of all that can take the problem.
        grad: A function or `True` adds solves with the supplied gradient. A kind of differences
            takes the place of the default, forward ones.
    """
    require_callable("fun", fun)
    chosen = [method] if isinstance(method, str | Method) else method or list(METHODS)
    sources = dict(_sources(fun, x0, args, grad, has_aux))
    constraints = _placed_constraints(options.pop("constraints", None), x0, args)
    options |= {"constraints": constraints, "args": args}
    has_boxes = any(isinstance(getattr(one, "fun", None), BlackBox) for one in constraints)
    rows = []
    for one in map(as_method, chosen):
        for source, (function, derivative) in sources.items():
            if (source == "none") != (one.needs is Needs.VALUE):
                continue
            solve = partial(minimize, method=one, grad=derivative, **options)
            try:
                result, *times = _timed(solve, function, x0, has_boxes)
            except Refusal:
                if method is not None:
                    raise
                continue
            figures = Status(int(result.status)), float(result.fun), int(result.nfev)
            rows.append(
                ComparisonRow(
                    one.name, source, *figures, int(result.ngev), times[0], times[1], result
                )
            )
    return Comparison(getattr(fun, "__name__", type(fun).__name__), rows)


def _placed_constraints(constraints: Any, x0: Any, args: Any) -> list[Any]:
    """With a black box in place of each function that JAX cannot trace."""
    layout, start = flatten_start("x0", x0)

    def placed(constraint: Any) -> Any:
        if not is_nonlinear(constraint) or not callable(fun := constraint.fun):
            return constraint
        is_ours = isinstance(constraint, NonlinearConstraint)  # SciPy's take no `args`.
        operands = prepare_args(fun, args) if is_ours else ()
        if isinstance(fun, BlackBox) or can_differentiate(
            lambda x: ravel_pytree(fun(layout.point(x), *operands))[0], start
        ):
            return constraint
        if is_ours:
            return replace(constraint, fun=black_box(fun))
        boxed = copy(constraint)
        boxed.fun = black_box(fun)
        return boxed

    if constraints is None:
        return []
    return list(
        map(placed, constraints if isinstance(constraints, list | tuple) else [constraints])
    )


def _sources(
    fun: Callable[..., Any], x0: Any, args: Any, grad: Any, has_aux: bool
) -> Iterator[tuple[str, tuple[Any, Any]]]:
    """For each source of gradients, the function and the `grad` option.

    The functions bring their own `args`, and ignore those that the solve passes to constraints.
    """
    layout, start = flatten_start("x0", x0)
    given = as_tuple(args)
    operands = prepare_args(fun, args)

    def value(args: tuple[Any, ...], x: Any) -> Any:
        returned = fun(x, *args)
        returned = returned[0] if grad is True else returned
        return returned[0] if has_aux else returned

    def both(args: tuple[Any, ...], x: Any) -> tuple[Any, Any]:
        if grad is not True:
            return value(args, x), grad(x, *args)
        returned, gradient = fun(x, *args)
        return returned[0] if has_aux else returned, gradient

    def placed(function: Callable[..., Any]) -> Any:
        try:
            jax.eval_shape(lambda x: function(operands, layout.point(x)), start)
        except Exception:  # A real error recurs on the host.
            return black_box(lambda x, *_: on_host(partial(function, given))(x))
        return lambda x, *_: function(operands, x)

    plain = placed(value)
    if can_differentiate(lambda x: value(operands, layout.point(x)), start):
        yield "autodiff", (plain, grad if grad in ("jvp", "vjp") else None)
    if is_supplied(grad):
        yield "supplied", (placed(both), True)
    differences = CENTRAL_DIFFERENCE if grad == CENTRAL_DIFFERENCE else FORWARD_DIFFERENCE
    yield differences, (plain, differences)
    yield "none", (plain, None)


def _timed(
    solve: "partial[Result]", function: Any, x0: Any, has_boxes: bool
) -> tuple[Result, float, float]:
    """The result, and the times to compile and to run."""
    layout, start = flatten_start("x0", x0)
    began = time.perf_counter()
    if isinstance(function, BlackBox):
        # The compiled steps do not depend on the function, so a free one can have them compiled.
        blank = (0.0, layout.unflatten(0 * start)) if solve.keywords["grad"] is True else 0.0
        solve(black_box(lambda *_: blank), x0, max_iter=0, callback=None)
        run = partial(solve, function, x0)
    elif has_boxes:
        solve(function, x0, max_iter=0, callback=None)
        run = partial(solve, function, x0)
    else:
        compiled = jax.jit(lambda x: solve(function, layout.point(x))).lower(start).compile()
        run = partial(compiled, np.asarray(start))
    ready = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, ready - began, time.perf_counter() - ready
