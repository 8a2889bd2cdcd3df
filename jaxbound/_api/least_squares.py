"""`least_squares`."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxbound._api.opaque import Opaque
from jaxbound._api.setup import Callback, Setup, prepare_args
from jaxbound._api.variables import Variables
from jaxbound._api.weights import flatten_l1
from jaxbound._core.method import Method
from jaxbound._core.options import is_traced, positive
from jaxbound._core.result import Result
from jaxbound._evaluate.function import Function
from jaxbound._evaluate.losses import LOSSES, from_rho
from jaxbound._evaluate.outputs import is_difference
from jaxbound._evaluate.residuals import ResidualObjective, forms_jacobian

_LARGEST_JACOBIAN = 2**28


def least_squares(
    residual: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    lower: Any = None,
    upper: Any = None,
    constraints: Any = None,
    l1: Any = None,
    jac: str | bool | Callable[..., Any] | None = None,
    loss: str | Callable[[Any], Any] = "linear",
    loss_scale: ArrayLike = 1.0,
    method: str | Method[Any] | None = None,
    has_aux: bool = False,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    max_evals: ArrayLike | None = None,
    x_scale: Any = None,
    f_scale: ArrayLike | None = None,
    callback: Callback | None = None,
    history: int = 0,
    warm_start: Result | None = None,
) -> Result:
    """Minimise ½ Σ r², or a robust loss, of `r = residual(x, *args)` with `lower <= x <= upper`.

    Arguments that are not listed here are those of `minimize`. The default method is `"lm"`, or
    `"l-bfgs-b"`, which forms no Jacobian, where one would be too large.

    Args:
        residual: Returns an array, or a pytree of arrays.
        jac: `None` for the cheaper mode of autodiff, `"jvp"` or `"vjp"` to choose it,
            `"forward-difference"`, `"central-difference"`, a function `jac(x, *args)`, or `True`
            if `residual` returns `(r, jacobian)`. A Jacobian is a matrix with a row for each
            residual, or what `jax.jacobian` would return.
        loss: `"linear"`, or to resist outliers `"huber"`, `"soft_l1"`, `"cauchy"` or `"arctan"`.
            Or a function as in SciPy, written with `jax.numpy`: from the m values of
            z = (r / loss_scale)², it gives ρ(z), ρ′(z) and ρ″(z) in shape (3, m).
        loss_scale: The size of residual beyond which a robust loss grows more slowly.

    Returns:
        The `Result`, whose `fun` is the cost with any `l1` term, and whose `grad` is its gradient.
    """
    variables = Variables.check(
        "x0", x0, lower, upper, x_scale, constraints, args, takes_boxes=True
    )
    check = partial(
        Setup.check,
        variables,
        is_black_box=isinstance(residual, Opaque),
        has_residuals=True,
        derivative=jac,
        tol=tol,
        max_iter=max_iter,
        max_evals=max_evals,
        f_scale=f_scale,
        callback=callback,
        history=history,
        warm_start=warm_start,
        l1=flatten_l1(variables.layout, l1),
    )
    setup = check(method=method)
    dtype = setup.layout.dtype
    terms: Any = loss
    if callable(loss):
        terms, scale = partial(from_rho, loss), _check_scale(loss_scale, dtype)
    else:
        scale = check_loss(loss, LOSSES, loss_scale, dtype)
    args = prepare_args(residual, args)
    setup, function = setup.adopt("residual", residual, args, has_aux=has_aux)
    is_free_to_choose = method is None and warm_start is None and setup.task.problem.rows is None
    if is_free_to_choose and not has_room_for_jacobian(setup, function):
        setup = replace(check(method="l-bfgs-b"), box=setup.box)
    needs, is_differenced = setup.task.method.needs, is_difference(setup.derivative)
    if forms_jacobian(function, needs, is_differenced):
        require_room_for_jacobian(setup, function)
    return setup.solve(ResidualObjective(function, terms, scale), valid_data=scale > 0)


def has_room_for_jacobian(setup: Setup, function: Function) -> bool:
    return math.prod(function.shape) * setup.layout.size <= _LARGEST_JACOBIAN


def require_room_for_jacobian(setup: Setup, function: Function) -> None:
    if not has_room_for_jacobian(setup, function):
        raise ValueError(
            f"a Jacobian of {math.prod(function.shape)} × {setup.layout.size} has more than the "
            f"{_LARGEST_JACOBIAN} entries allowed; least_squares with 'l-bfgs-b' and reverse-mode "
            "autodiff forms none"
        )


def check_loss(loss: Any, known: Collection[str], loss_scale: Any, dtype: np.dtype[Any]) -> Any:
    """Returns `loss_scale` as an array, for a `loss` that is known or has no use for it."""
    if not (callable(loss) or (isinstance(loss, str) and loss in known)):
        needs_data = isinstance(loss, str) and loss in ("poisson", "rician")
        hint = f"; {loss!r} needs the data, so use curve_fit" * needs_data
        raise ValueError(
            f"loss must be one of {', '.join(known)} or a function, but is {loss!r}{hint}"
        )
    scale = _check_scale(loss_scale, dtype)
    is_robust = not callable(loss) and loss in LOSSES and loss != "linear"
    if not is_robust and not is_traced(scale) and scale != 1:
        raise ValueError(f"loss_scale has no effect on loss={loss!r}; choose a robust loss")
    return scale


def _check_scale(loss_scale: Any, dtype: np.dtype[Any]) -> Any:
    return positive("loss_scale", 1.0 if loss_scale is None else loss_scale, dtype)
