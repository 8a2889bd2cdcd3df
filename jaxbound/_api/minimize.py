"""`minimize`."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxbound._api.opaque import Opaque
from jaxbound._api.setup import Callback, Setup, prepare_args
from jaxbound._api.variables import Variables
from jaxbound._api.weights import flatten_l1
from jaxbound._core.method import Method
from jaxbound._core.result import Result
from jaxbound._evaluate.scalar import ScalarObjective


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    lower: Any = None,
    upper: Any = None,
    constraints: Any = None,
    l1: Any = None,
    method: str | Method[Any] | None = None,
    grad: str | bool | Callable[..., Any] | None = None,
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
    """Find a local minimum of `fun(x, *args)` with `lower <= x <= upper`.

    It works under `jax.jit`. For many problems, use `jax.vmap`.

    Args:
        fun: Returns a scalar; a JAX function or a `black_box`. It is never evaluated
            outside the box.
        x0: The start, a pytree of floats whose precision the solve uses. A plain list or tuple
            of scalars is a vector. A start outside the box is moved into it. Leaves that are not
            numbers, as in an Equinox module, pass through.
        args: Further arguments of `fun`. Arrays and floats are traced; other leaves are static.
        lower: A scalar, an array or a pytree prefix of `x0`. `None` and infinity mean no bound.
            A dict may name only some of the variables.
        upper: Likewise. `lower == upper` fixes a variable.
        constraints: A `LinearConstraint` or `NonlinearConstraint`, or a sequence of them whose rows
            are stacked in order.
        l1: Weights, in the forms of `lower`, that add `Σ l1·abs(x)` to the objective. A variable
            that this switches off is exactly 0. `None`, or a name left out, means a weight of 0.
        method: A name such as `"bfgs"`, or an instance such as `ActiveSetBFGS(...)`. The default
            is chosen from the problem, and the choice may improve between releases.
        grad: `None` for reverse-mode autodiff, `"jvp"` for forward mode,
            `"forward-difference"`, `"central-difference"`, a function `grad(x, *args)`, or `True`
            if `fun` returns `(value, gradient)`.
        has_aux: Whether `fun` returns `(value, aux)` in place of its value.
        tol: The relative accuracy asked for; by default the square root of the dtype's epsilon.
        max_iter: The most iterations; by default there is no limit.
        max_evals: The most evaluations. Unless `max_iter` is given, the method has a default.
        x_scale: The variables' typical magnitudes, in the forms of `lower`. Rarely needed.
        f_scale: The objective's typical magnitude. Rarely needed.
        callback: Called on the host after each iteration with the `Result` so far. It stops the
            solve by returning `True`. Not available under `vmap`.
        history: How many iterations to record in `Result.history`.
        warm_start: An earlier result whose curvature and active set to begin with, at `x0`.

    Returns:
        The `Result`. A solve that fails does not raise: check `success`.
    """
    variables = Variables.check(
        "x0", x0, lower, upper, x_scale, constraints, args, takes_boxes=True
    )
    setup = Setup.check(
        variables,
        is_black_box=isinstance(fun, Opaque),
        has_residuals=False,
        derivative=grad,
        method=method,
        tol=tol,
        max_iter=max_iter,
        max_evals=max_evals,
        f_scale=f_scale,
        callback=callback,
        history=history,
        warm_start=warm_start,
        l1=flatten_l1(variables.layout, l1),
    )
    args = prepare_args(fun, args)
    setup, function = setup.adopt("fun", fun, args, has_aux=has_aux, is_scalar=True)
    return setup.solve(ScalarObjective(function))
