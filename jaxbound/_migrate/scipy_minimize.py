"""`scipy.optimize.minimize`."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaxbound._api.arguments import as_tuple
from jaxbound._api.methods import METHODS, as_method
from jaxbound._api.minimize import minimize as native_minimize
from jaxbound._black_box.black_box import BlackBox, black_box
from jaxbound._black_box.untraced import Floats, in_float64, on_host
from jaxbound._core.evaluation import Needs
from jaxbound._core.method import Method
from jaxbound._core.result import Result
from jaxbound._evaluate.outputs import FORWARD_DIFFERENCE
from jaxbound._methods.lbfgsb import LBFGSB
from jaxbound._migrate.foreign import as_scalar, as_vector, call_plainly, scalar_objective
from jaxbound._migrate.recent import Recent
from jaxbound._migrate.scipy_constraints import Block, to_blocks, warn_of_unhonoured
from jaxbound._migrate.scipy_limits import pairs_to_box
from jaxbound._migrate.scipy_options import DIFFERENCES, observer, tightest, warn_of_unused, whole
from jaxbound._migrate.scipy_report import TAKE_HESSIAN, describe, describe_progress

# `None` is our default for the problem.
_COUNTERPARTS = {
    **dict.fromkeys(("nelder-mead", "powell", "cobyla", "cobyqa"), "bobyqa"),
    **dict.fromkeys(("slsqp", *TAKE_HESSIAN), None),
    "tnc": "l-bfgs-b",
    **{name: name for name in METHODS},
}
_STEP_TOLERANCES = "tol", "gtol", "xtol", "xatol", "xrtol", "final_tr_radius", "barrier_tol"
_VALUE_TOLERANCES = "ftol", "fatol", "catol", "feasibility_tol"


@in_float64
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """`scipy.optimize.minimize`, with bounds and constraints of any kind.

    `method` is one of SciPy's names, which picks our nearest method, one of our own, or a
    function that is handed the problem as SciPy would hand it. Without `jac`, gradients come from
    autodiff if JAX can trace `fun`, and so do those of each constraint.
    """
    x0, options = as_vector("x0", x0), dict(options or {})
    args = as_tuple(args)
    if callable(method) and not isinstance(method, type):
        passed = {"hess": hess, "hessp": hessp, "bounds": bounds, "constraints": constraints}
        options = options if tol is None else {"tol": tol, **options}
        fun, jac = _apart(fun, args) if jac is True else (fun, jac if callable(jac) else None)
        return method(fun, x0, args=args, jac=jac, **passed, callback=callback, **options)
    lower, upper = pairs_to_box(bounds, x0.size)
    start = np.clip(x0, lower, upper)
    blocks = to_blocks(constraints, start, lower, upper)
    name = method.lower() if isinstance(method, str) else None
    ours = _choose(method, options, blocks, bool(np.isfinite([lower, upper]).any()))
    if callable(hess) or hessp is not None:
        message = "jaxbound does not use Hessian information (hess, hessp)."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    objective = _objective(fun, jac, args, ours, None if blocks else start, x0.size)

    points = [x0] if options.pop("return_all", False) else None
    progress = partial(describe_progress, name=name)
    watch = callback and observer(callback, progress, takes_state=name == "trust-constr")

    def observe(result: Result) -> bool:
        if points is not None:
            points.append(np.array(result.x))
        return watch is not None and watch(result)

    is_verbose = max(options.pop(key, None) or 0 for key in ("disp", "verbose", "iprint")) > 0
    limits = _limits(options, tol)
    warn_of_unused(options)
    solve = partial(_solve, objective, x0, (lower, upper), observe if watch or points else None)
    while True:
        result = solve(blocks, ours, **limits)
        checked = [block.checked_at(np.array(result.x)) for block in blocks]
        if all(new is old for new, old in zip(checked, blocks, strict=True)):
            break
        # A function that was linear at every sample is not so here, and the answer is void.
        blocks, ours = checked, _choose(method, options, checked, has_bounds=True)
    warn_of_unhonoured(blocks)
    if blocks:
        call_plainly(objective, result.x)
    report = describe(result, name, blocks, (lower, upper), has_bounds=bounds is not None)
    if not isinstance(objective.get("grad"), str) and any(one.is_differenced for one in blocks):
        report.nfev = report.njev  # SciPy counts the objective's calls alone.
    if isinstance(objective.get("grad"), str) and isinstance(report.jac, np.ndarray):
        report.jac[lower == upper] = np.nan  # No difference fits between equal bounds.
    if points is not None:
        report.allvecs = points
    if is_verbose:
        print(result)
    return report


def solver(fun: Callable[..., Any], x0: Any, args: Any = (), **keywords: Any) -> OptimizeResult:
    """For `scipy.optimize.minimize(..., method=solver)`. `options={"method": ...}` picks ours."""
    names = "method", "jac", "hess", "hessp", "bounds", "constraints", "tol", "callback"
    arguments = {name: keywords.pop(name) for name in names if name in keywords}
    return minimize(fun, x0, args, **arguments, options=keywords)


def _solve(
    objective: dict[str, Any],
    x0: Floats,
    box: tuple[Floats, Floats],
    callback: Any,
    blocks: list[Block],
    method: Any,
    max_evals: float | None,
    **limits: Any,
) -> Result:
    is_differenced = isinstance(objective.get("grad"), str) or any(b.is_differenced for b in blocks)
    if max_evals is not None and is_differenced:
        max_evals = max(max_evals, 1 + 2 * x0.size)  # SciPy, too, finishes its first gradient.
    return native_minimize(
        **objective,
        x0=x0,
        lower=box[0],
        upper=box[1],
        constraints=[block.native for block in blocks],
        method=method,
        callback=callback,
        max_evals=max_evals,
        **limits,
    )


def _apart(both: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, Any]:
    """The value and the gradient as two functions, which share one call."""
    joined = Recent(lambda x: np.append(*both(x, *args)))
    return (
        lambda x, *_: joined(as_vector("x", x))[0],
        lambda x, *_: joined(as_vector("x", x))[1:].copy(),
    )


def _choose(method: Any, options: dict[str, Any], blocks: list[Block], has_bounds: bool) -> Any:
    """Where SciPy's method would ignore the bounds or the rows, ours honours them."""
    # TOLMIN gives a `hess_inv`, which the default for a large quadratic would not.
    are_linear = any(block.count for block in blocks) and all(b.affine is not None for b in blocks)
    default = as_method("tolmin") if are_linear else None
    if method is None or isinstance(method, Method):
        return default if method is None else method
    if not isinstance(method, str):
        raise ValueError(f"method must be a name, a method of ours or a function, not {method!r}")
    if method.lower() not in _COUNTERPARTS:
        raise ValueError(f"Unknown solver {method}; choose from {', '.join(_COUNTERPARTS)}")
    name = _COUNTERPARTS[method.lower()]
    if name is not None and METHODS[name].takes_nonlinear_rows:
        return as_method(name)
    if blocks or name is None or (has_bounds and not METHODS[name].takes_bounds):
        return default
    if name == "l-bfgs-b" and "maxcor" in options:
        return LBFGSB(options.pop("maxcor"))
    return as_method(name)


def _objective(
    fun: Any, jac: Any, args: tuple[Any, ...], method: Any, start: Floats | None, size: int
) -> dict[str, Any]:
    def pair(x: Floats) -> tuple[Any, Floats]:
        value, gradient = fun(x, *args)
        return as_scalar(value), np.ravel(gradient)

    def value(x: Floats) -> Any:
        return pair(x)[0] if jac is True else as_scalar(fun(x, *args))

    if method is not None and method.needs is Needs.VALUE:
        if jac:
            warnings.warn("This method does not use gradients (jac).", RuntimeWarning, stacklevel=4)
        return {"fun": black_box(on_host(value))}
    if jac is True:
        return {"fun": black_box(on_host(pair)), "grad": True}
    if isinstance(jac, str) and jac in DIFFERENCES:
        return {"fun": black_box(on_host(value)), "grad": DIFFERENCES[jac]}
    if not (callable(jac) or jac in (None, False, "cs")):
        raise ValueError(f"jac must be a function, a bool, '2-point', '3-point' or 'cs': {jac!r}")
    objective = scalar_objective(fun, jac if callable(jac) else None, args, start, size)
    if isinstance(objective["fun"], BlackBox):
        objective.setdefault("grad", FORWARD_DIFFERENCE)
    return objective


def _limits(options: dict[str, Any], tol: float | None) -> dict[str, Any]:
    """Take the tolerances and budgets out of `options`."""
    on_steps = [tol, *(options.pop(key, None) for key in _STEP_TOLERANCES)]
    on_values = [options.pop(key, None) for key in _VALUE_TOLERANCES]
    max_iter, budgets = options.pop("maxiter", None), [options.pop("maxfun", None)]
    budgets.append(options.pop("maxfev", None))
    max_iter = None if max_iter is None else whole(max_iter)
    max_evals = min((max(whole(one), 1) for one in budgets if one is not None), default=None)
    return {"tol": tightest(on_steps, on_values), "max_iter": max_iter, "max_evals": max_evals}
