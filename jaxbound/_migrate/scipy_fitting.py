"""`scipy.optimize.least_squares` and `curve_fit`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.optimize import OptimizeResult, OptimizeWarning
from scipy.sparse.linalg import LinearOperator

from jaxbound._api.least_squares import least_squares as native_least_squares
from jaxbound._black_box.black_box import BlackBox, black_box
from jaxbound._black_box.untraced import Floats, in_float64, on_host
from jaxbound._core.options import is_traced
from jaxbound._core.request import Request
from jaxbound._core.result import Result
from jaxbound._core.status import Status
from jaxbound._diagnose.slopes import Slopes
from jaxbound._evaluate.function import Function
from jaxbound._evaluate.losses import LOSSES
from jaxbound._migrate.foreign import as_vector, with_autodiff
from jaxbound._migrate.scipy_limits import sides_to_box
from jaxbound._migrate.scipy_minimize import DIFFERENCES
from jaxbound._migrate.scipy_options import observer, tightest, warn_of_unused

_EPS = float(np.finfo(np.float64).eps)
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
    if callable(loss):
        raise ValueError(f"a function as loss is not supported; choose from {', '.join(LOSSES)}")
    unused = {"diff_step": diff_step, "tr_solver": tr_solver, "tr_options": tr_options or None}
    unused |= {"jac_sparsity": jac_sparsity, "workers": workers}
    # SciPy's x_scale only shapes its trust region, as the Jacobian always shapes ours. Our own
    # x_scale would loosen the stopping test and lengthen the steps of differences.
    unused["x_scale"] = None if isinstance(x_scale, str) and x_scale == "jac" else x_scale
    warn_of_unused(name for name, value in unused.items() if value is not None)
    x0 = as_vector("x0", x0)
    lower, upper = sides_to_box(bounds, x0.size)
    if np.all(lower <= upper) and np.any((x0 < lower) | (x0 > upper)):
        raise ValueError("Initial guess is outside of provided bounds")

    def residual(x: Any) -> Any:
        returned = fun(x, *args, **(kwargs or {}))
        array = (jnp if is_traced(returned) else np).atleast_1d(_stacked(returned))
        if array.ndim > 1:
            raise ValueError(f"fun must return at most one dimension, not shape {array.shape}")
        return array

    def jacobian(x: Floats) -> Floats:
        return _dense(jac(x, *args, **(kwargs or {})))

    cost = 1
    if callable(jac):
        function, derivative = black_box(on_host(residual)), on_host(jacobian)
    else:
        function, derivative = with_autodiff(residual, x0, x0.size, inspect.unwrap(fun)), None
    option: Any = derivative
    if isinstance(function, BlackBox) and derivative is None:
        # SciPy does not count the evaluations for differences.
        option, cost = DIFFERENCES.get(jac, DIFFERENCES["3-point"]), 1 + 2 * x0.size

    def progress(result: Result) -> OptimizeResult:
        x, count = np.array(result.x), int(result.ngev)
        values = np.array(on_host(residual)(x.copy()), float)
        report = OptimizeResult(x=x, cost=float(result.fun), fun=values, nfev=count, njev=count)
        report.nit = int(result.nit)
        return report

    result = native_least_squares(
        function,
        x0,
        lower=lower,
        upper=upper,
        jac=option,
        loss=loss,
        loss_scale=1.0 if loss == "linear" else f_scale,
        tol=tightest([xtol, gtol], [ftol]),
        max_evals=None if max_nfev is None else max_nfev * cost,
        callback=callback and observer(callback, progress, takes_state=False),
    )
    status = Status(int(result.status))
    if status is Status.NON_FINITE:
        raise ValueError("Residuals are not finite in the initial point.")
    report = progress(result)
    if derivative is not None:
        report.jac = derivative(report.x.copy())
    elif isinstance(function, BlackBox):
        report.jac = Slopes(function, report.x, lower, upper).jacobian
    else:
        report.jac = _by_autodiff(residual, report.x, is_large=result.method != "lm")
    if loss != "linear" and isinstance(report.jac, np.ndarray):
        report.jac = report.jac * _robust_weights(loss, report.fun, f_scale)[:, None]
    report.update(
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


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """`scipy.optimize.curve_fit`. The covariance is SciPy's, which takes no account of bounds."""
    if "args" in kwargs:
        raise ValueError("'args' is not a supported keyword argument.")
    p0 = _default_start(f, bounds) if p0 is None else as_vector("p0", p0)
    xdata, ydata, sigma = _clean(xdata, ydata, sigma, check_finite, nan_policy)
    whiten = _whitener(sigma, ydata.size)

    def residual(params: Any) -> Any:
        return whiten(_stacked(f(xdata, *params)) - ydata)

    residual.__wrapped__ = f  # type: ignore[attr-defined]
    if maxfev := kwargs.pop("maxfev", None):
        kwargs.setdefault("max_nfev", maxfev)
    transposed = kwargs.pop("col_deriv", False)
    warn_of_unused(
        [key for key in ("epsfcn", "factor", "diag") if kwargs.pop(key, None) is not None]
    )

    def jacobian(params: Floats) -> Floats:
        matrix = _dense(jac(xdata, *params))
        return whiten(matrix.T if transposed else matrix)

    derivative = jacobian if callable(jac) else jac or "2-point"
    fit = least_squares(residual, p0, derivative, bounds, method or "trf", **kwargs)
    if not fit.success:
        raise RuntimeError(f"Optimal parameters not found: {fit.message}")
    is_bounded = bool(np.isfinite(sides_to_box(bounds, p0.size)).any())
    cov = _covariance(fit.jac, may_be_singular=is_bounded or method not in (None, "lm"))
    if cov is None or not (absolute_sigma or ydata.size > p0.size):
        message = "Covariance of the parameters could not be estimated"
        warnings.warn(message, OptimizeWarning, stacklevel=2)
        cov = np.full((p0.size, p0.size), np.inf)
    elif not absolute_sigma:
        cov *= 2 * fit.cost / (ydata.size - p0.size)
    if full_output:
        return fit.x, cov, {"nfev": fit.nfev, "fvec": fit.fun}, fit.message, fit.status
    return fit.x, cov


def _stacked(returned: Any) -> Any:
    return (jnp if is_traced(returned) else np).asarray(returned)


def _dense(matrix: Any) -> Floats:
    if isinstance(matrix, LinearOperator):
        return matrix @ np.eye(matrix.shape[1])
    return np.atleast_2d(
        matrix.toarray() if hasattr(matrix, "toarray") else np.array(matrix, float)
    )


def _by_autodiff(residual: Callable[[Any], Any], x: Floats, is_large: bool) -> Any:
    if not is_large:
        function = Function.trace(lambda x: (residual(x), (None, None)), x, None)
        return np.array(jax.jit(lambda x: function.with_jacobian(Request(x)).columns)(x)).T
    output, pull_back = jax.vjp(residual, x)
    return LinearOperator(
        (output.size, x.size),
        matvec=in_float64(lambda v: np.array(jax.jvp(residual, (x,), (v.ravel() * 1.0,))[1])),
        rmatvec=in_float64(lambda v: np.array(pull_back(v.ravel() * 1.0)[0])),
        dtype=np.float64,
    )


def _robust_weights(loss: str, residual: Floats, scale: float) -> Floats:
    """SciPy reports the Jacobian with which JᵀJ has the loss's own curvature, where positive."""
    scales, ones = jnp.float64(scale), np.ones_like(residual)
    curvature = jax.jvp(lambda r: LOSSES[loss](r, scales).slope, (residual,), (ones,))[1]
    return np.sqrt(np.maximum(np.asarray(curvature), _EPS))


def _default_start(model: Callable[..., Any], bounds: Any) -> Floats:
    positional = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    size = sum(one.kind in positional for one in inspect.signature(model).parameters.values()) - 1
    if size < 1:
        raise ValueError("Unable to determine number of fit parameters; give p0.")
    lower, upper = sides_to_box(bounds, size)
    low, high = np.isfinite(lower), np.isfinite(upper)
    lower, upper = np.where(low, lower, 0), np.where(high, upper, 0)
    return np.select([low & high, low, high], [(lower + upper) / 2, lower + 1, upper - 1], 1.0)


def _clean(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, Floats, Any]:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', but is {nan_policy!r}")
    is_checked = nan_policy is None if check_finite is None else check_finite
    convert = np.asarray_chkfinite if is_checked else np.asarray
    ydata, sigma = convert(ydata, float), None if sigma is None else np.asarray(sigma, float)
    is_array = isinstance(xdata, list | tuple | np.ndarray | jax.Array)
    if is_array or nan_policy:
        xdata = convert(xdata, float)
    if ydata.size == 0:
        raise ValueError("`ydata` must not be empty!")
    if nan_policy is None:
        return xdata, ydata, sigma
    used = ~(np.isnan(ydata) | np.isnan(xdata).any(axis=tuple(range(xdata.ndim - 1))))
    if nan_policy == "raise" and not used.all():
        raise ValueError("The input contains nan values")
    if sigma is not None and sigma.size > 1:
        sigma = sigma[np.ix_(*[used] * sigma.ndim)]
    return xdata[..., used], ydata[used], sigma


def _whitener(sigma: Any, count: int) -> Callable[[Any], Any]:
    """What makes the errors of a residual, or the rows of a Jacobian, independent and of size 1."""
    if sigma is None:
        return lambda rows: rows
    if sigma.size == 1 or sigma.shape == (count,):
        weights = np.broadcast_to(1 / sigma.ravel(), count)
        return lambda rows: rows * weights.reshape(count, *[1] * (rows.ndim - 1))
    if sigma.shape != (count, count):
        raise ValueError(f"`sigma` has incorrect shape {sigma.shape} for {count} points.")
    try:
        factor = np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError:
        raise ValueError("`sigma` must be positive definite.") from None
    inverse = scipy.linalg.solve_triangular(factor, np.eye(count), lower=True)
    return lambda rows: inverse @ rows


def _covariance(jacobian: Floats, may_be_singular: bool) -> Floats | None:
    """The inverse of JᵀJ; if that is singular, the pseudo-inverse or `None`."""
    lengths = np.linalg.norm(jacobian, axis=0)
    for scale in (np.where(lengths > 0, lengths, 1), np.ones_like(lengths)):
        _, values, vectors = np.linalg.svd(jacobian / scale, full_matrices=False)
        kept = values > _EPS * max(jacobian.shape) * values[0]
        half = vectors[kept] / values[kept, None] / scale
        if kept.sum() == lengths.size:
            return half.T @ half
    return half.T @ half if may_be_singular else None
