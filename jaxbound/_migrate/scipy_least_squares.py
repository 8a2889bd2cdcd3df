"""`scipy.optimize.least_squares`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jaxbound._api.least_squares import least_squares as native_least_squares
from jaxbound._black_box.untraced import Floats, in_float64
from jaxbound._core.options import positive
from jaxbound._core.result import Result
from jaxbound._core.status import Status
from jaxbound._migrate.foreign import as_vector
from jaxbound._migrate.scipy_limits import sides_to_box
from jaxbound._migrate.scipy_losses import row_weights, traceable
from jaxbound._migrate.scipy_options import observer, tightest, warn_of_unused, whole
from jaxbound._migrate.scipy_residuals import Residuals

_STATUSES = {Status.CONVERGED: 1, Status.MAX_EVALS: 0, Status.STOPPED: -2}


@in_float64
def least_squares(
    fun: Callable[..., Any],
    x0: Any,
    jac: Any = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: dict[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
) -> OptimizeResult:
    """`scipy.optimize.least_squares`. Each `method` is our bounded Levenberg–Marquardt.

    Unless `jac` is a function, derivatives come from autodiff if JAX can trace `fun`.
    """
    if method not in ("trf", "dogbox", "lm"):
        raise ValueError(f"method must be 'trf', 'dogbox' or 'lm', but is {method!r}")
    if not (callable(jac) or jac in ("2-point", "3-point", "cs")):
        raise ValueError(f"jac must be '2-point', '3-point', 'cs' or a function, but is {jac!r}")
    if tr_solver not in (None, "exact", "lsmr"):
        raise ValueError(f"tr_solver must be None, 'exact' or 'lsmr', but is {tr_solver!r}")
    if max_nfev is not None and not max_nfev > 0:
        raise ValueError(f"max_nfev must be positive, but is {max_nfev}")
    x0 = as_vector("x0", x0)
    unused = {"diff_step": diff_step, "tr_solver": tr_solver, "tr_options": tr_options or None}
    unused |= {"jac_sparsity": jac_sparsity, "workers": workers}
    # SciPy's x_scale only shapes its trust region, as the Jacobian always shapes ours. Our own
    # x_scale would loosen the stopping test and lengthen the steps of differences.
    unused["x_scale"] = _fixed_scale(x_scale, x0.size)
    warn_of_unused(name for name, value in unused.items() if value is not None)
    lower, upper = sides_to_box(bounds, x0.size)
    if np.all(lower <= upper) and np.any((x0 < lower) | (x0 > upper)):
        raise ValueError("Initial guess is outside of provided bounds")
    scale = 1.0 if loss == "linear" else float(positive("f_scale", f_scale, np.float64))
    residuals = Residuals(fun, jac, args, kwargs or {}, x0, jac_sparsity)
    first = residuals.values(x0)
    if method == "lm" and first.size < x0.size:
        raise ValueError(
            f"method 'lm' needs at least as many residuals as variables, but there are "
            f"{first.size} and {x0.size}; use 'trf'"
        )

    def progress(result: Result) -> OptimizeResult:
        x = np.array(result.x)
        report = OptimizeResult(x=x, cost=float(result.fun), fun=residuals.values(x).copy())
        report.update(residuals.counts(result), nit=int(result.nit))
        return report

    with traceable(loss, first, scale) as native_loss:
        result = native_least_squares(
            residuals.function,
            x0,
            lower=lower,
            upper=upper,
            jac=residuals.derivative,
            loss=native_loss,
            loss_scale=scale,
            tol=tightest([xtol, gtol], [ftol]),
            max_evals=None if max_nfev is None else whole(max_nfev) * residuals.cost,
            callback=callback and observer(callback, progress, takes_state=False),
        )
        status = Status(int(result.status))
    if status is Status.NON_FINITE:
        culprit = "The Jacobian or the loss is" if np.isfinite(first).all() else "Residuals are"
        raise ValueError(f"{culprit} not finite in the initial point.")
    report = progress(result)
    weights = np.ones(first.size) if loss == "linear" else row_weights(loss, report.fun, scale)
    report.jac = residuals.jacobian(result, lower, upper, weights)
    report.update(
        residuals.counts(result),
        grad=np.array(result.grad),
        optimality=float(np.max(np.abs(result.grad + result.bound_multipliers))),
        active_mask=np.array(result.active_bounds, int),
        status=_STATUSES.get(status, -1),
        message=result.message,
        success=status is Status.CONVERGED,
    )
    if verbose:
        print(result)
    return report


def _fixed_scale(x_scale: Any, size: int) -> Floats | None:
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return None
    try:
        return positive("x_scale", x_scale, np.float64, (size,))
    except TypeError:
        raise ValueError(f"x_scale must be 'jac' or positive numbers, not {x_scale!r}") from None
