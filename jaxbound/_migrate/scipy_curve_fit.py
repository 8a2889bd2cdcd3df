"""`scipy.optimize.curve_fit`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg
from scipy.optimize import OptimizeWarning

from jaxbound._black_box.untraced import Floats, in_float64
from jaxbound._migrate.foreign import as_vector
from jaxbound._migrate.scipy_least_squares import least_squares
from jaxbound._migrate.scipy_limits import sides_to_box
from jaxbound._migrate.scipy_options import warn_of_unused
from jaxbound._migrate.scipy_residuals import dense, stacked

_EPS = float(np.finfo(np.float64).eps)


@in_float64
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
    p0 = _default_start(f, bounds) if p0 is None else as_vector("p0", np.ravel(p0))
    if method is None:
        method = "trf" if np.isfinite(sides_to_box(bounds, p0.size)).any() else "lm"
    xdata, ydata, sigma = _clean(xdata, ydata, sigma, check_finite, nan_policy)
    whiten = _whitener(sigma, ydata.size)

    def residual(params: Any) -> Any:
        # Only the prediction tells how many points there are, since `ydata` may be a scalar.
        misfit = whiten(stacked(f(xdata, *params)) - ydata)
        count = misfit.size * (2 if misfit.dtype.kind == "c" else 1)
        if method == "lm" and count < p0.size:
            raise TypeError(
                f"there are {p0.size} parameters, but only {count} data points to determine them"
            )
        return misfit

    residual.__wrapped__ = f  # type: ignore[attr-defined]
    if maxfev := kwargs.pop("maxfev", None):
        kwargs.setdefault("max_nfev", maxfev)
    transposed = kwargs.pop("col_deriv", False)
    warn_of_unused(
        [key for key in ("epsfcn", "factor", "diag") if kwargs.pop(key, None) is not None]
    )

    def jacobian(params: Floats) -> Floats:
        matrix = dense(jac(xdata, *params))
        return whiten(matrix.T if transposed else matrix)

    derivative = jacobian if callable(jac) else jac or "2-point"
    fit = least_squares(residual, p0, derivative, bounds, method, **kwargs)
    if not fit.success:
        raise RuntimeError(f"Optimal parameters not found: {fit.message}")
    matrix, dof = dense(fit.jac), fit.fun.size - p0.size
    is_bounded = bool(np.isfinite(sides_to_box(bounds, p0.size)).any())
    cov = _covariance(matrix, may_be_singular=is_bounded or method != "lm")
    if cov is None or not (absolute_sigma or dof > 0):
        message = "Covariance of the parameters could not be estimated"
        warnings.warn(message, OptimizeWarning, stacklevel=3)
        cov = np.full((p0.size, p0.size), np.inf)
    elif not absolute_sigma:
        cov *= 2 * fit.cost / dof
    if not full_output:
        return fit.x, cov
    factors = _minpack_factors(matrix, fit.fun) if method == "lm" else {}
    return fit.x, cov, {"nfev": fit.nfev, "fvec": fit.fun, **factors}, fit.message, fit.status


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

    def convert(data: Any) -> Any:
        kind = complex if np.iscomplexobj(data) else float
        return np.asarray_chkfinite(data, kind) if is_checked else np.asarray(data, kind)

    ydata, sigma = convert(ydata), None if sigma is None else np.asarray(sigma, float)
    is_array = isinstance(xdata, list | tuple | np.ndarray | jax.Array)
    if is_array or nan_policy:
        xdata = convert(xdata)
    if ydata.size == 0:
        raise ValueError("`ydata` must not be empty!")
    if nan_policy is None or not (np.isnan(xdata).any() or np.isnan(ydata).any()):
        return xdata, ydata, sigma
    if nan_policy == "raise":
        raise ValueError("The input contains nan values")
    used = ~(np.isnan(ydata) | np.isnan(xdata).any(axis=tuple(range(xdata.ndim - 1))))
    if sigma is not None and sigma.size > 1:
        sigma = sigma[np.ix_(*[used] * sigma.ndim)]
    return xdata[..., used], np.broadcast_to(ydata, used.shape)[used], sigma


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
    if not np.isfinite(lengths).all():
        return None
    for scale in (np.where(lengths > 0, lengths, 1), np.ones_like(lengths)):
        _, values, vectors = np.linalg.svd(jacobian / scale, full_matrices=False)
        kept = values > _EPS * max(jacobian.shape) * values[0]
        half = vectors[kept] / values[kept, None] / scale
        if kept.sum() == lengths.size:
            return half.T @ half
    return half.T @ half if may_be_singular else None


def _minpack_factors(jacobian: Floats, residual: Floats) -> dict[str, Any]:
    """J[:, ipvt] = QR, with R in the upper triangle of the transpose of `fjac`."""
    q, r, pivots = scipy.linalg.qr(jacobian, mode="economic", pivoting=True, check_finite=False)
    fjac = np.zeros(jacobian.shape[::-1])
    fjac[:, : len(r)] = r.T
    return {"fjac": fjac, "ipvt": pivots, "qtf": q.T @ residual}
