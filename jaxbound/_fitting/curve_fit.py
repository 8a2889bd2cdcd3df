"""`curve_fit`."""

from collections.abc import Callable, Mapping
from typing import Any

from jax.typing import ArrayLike

from jaxbound._api.arguments import as_tuple
from jaxbound._api.opaque import Opaque
from jaxbound._api.setup import Callback, require_callable
from jaxbound._core.method import Method
from jaxbound._core.result import Fit, Result
from jaxbound._fitting.curve_model import CurveModel
from jaxbound._fitting.curves import CurveFitter
from jaxbound._fitting.estimator import Options
from jaxbound._fitting.inputs import Inputs
from jaxbound._fitting.labelled import fit_labelled, is_labelled
from jaxbound._fitting.level import Level
from jaxbound._fitting.shared.division import refuse_with_shared
from jaxbound._fitting.ties import check_ties


def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    *,
    args: Any = (),
    fixed: Any = None,
    tied: Mapping[Any, Callable[[Any], Any]] | None = None,
    shared: Any = None,
    intervals: float | None = None,
    sigma: Any = None,
    covariance: Any = None,
    absolute_sigma: bool = False,
    mask: Any = None,
    where: Any = None,
    batch_ndim: int | None = None,
    lower: Any = None,
    upper: Any = None,
    constraints: Any = None,
    l1: Any = None,
    loss: str | Callable[[Any, Any], Any] = "linear",
    loss_scale: ArrayLike = 1.0,
    jac: str | bool | Callable[..., Any] | None = None,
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
) -> Fit:
    """Fit `model` to `ydata`, with `lower <= params <= upper`.

    Arguments that are not listed here are those of `least_squares` and `minimize`.

    Args:
        model: Predicts one curve. It is `model(xdata, params)`, one of `jaxbound.models`, or
            `model(xdata, a, b, ...)`, which takes a dict `p0` by name and a sequence by position.
        xdata: Any pytree, handed to `model`. Integers stay integers.
        ydata: The observations. Axes in front of the model's output shape are batch axes, so
            one call fits a whole image. They are complex if the model is. If it and `xdata` are
            xarray's, the curve runs along the dimensions of `xdata`; with Dask, the fit is lazy.
        p0: The start: a pytree or module, a pandas `Series`, an `lmfit.Parameters`, or a function
            `guess(xdata, ydata)` of one curve. A batch shares what `per_curve` does not mark. A
            model of `jaxbound.models` guesses what is left out.
        args: Further arguments of `model`, which follow the parameters. Arrays and floats are
            traced; other leaves are static. A batch shares what `per_curve` does not mark.
        fixed: The parameters to hold at `p0`: names, or booleans in the forms of `lower`.
        tied: `{name: function}` for parameters that follow from others. Each function takes all
            the parameters as one argument.
        shared: The parameters that have one value for all curves, in the forms of `fixed`. The
            batch is then one global fit.
        intervals: A confidence level such as 0.95, for profile-likelihood intervals. In a global
            fit they cover the shared parameters.
        sigma: The standard deviation of each observation; it broadcasts against `ydata`.
        covariance: The covariance matrix of one curve's noise, in place of `sigma`.
        absolute_sigma: Whether `sigma` or `covariance` is in the data's units. If not, only its
            ratios matter, and the size of the noise is estimated from the misfit.
        mask: `True` for the points to use; the others may hold NaN. It broadcasts like `sigma`.
        where: `True` for the curves of a batch to fit. The others are never evaluated, and get NaN
            and the status `SKIPPED`.
        batch_ndim: How many axes of `ydata` are the batch's. With `per_curve` the default is all
            but the last.
        constraints: As for `minimize`, and the same for every curve. A nonlinear one is
            `fun(params, *args)`, with all the parameters in the structure of the result's `x`,
            however the model takes them. It cannot be a black box, or be used with `shared`.
        l1: As for `minimize`. `fun` includes the term, and the fit's statistics leave it out. A
            parameter that it switches off counts as one on a bound. It cannot weigh a tied
            parameter, or be used with `shared` or `intervals`.
        loss: One of those that `least_squares` names; `"poisson"` for counts; `"rician"`, with
            `sigma`, for magnitudes; or a function `loss(prediction, observed)` that gives each
            point's negative log-likelihood.
        jac: As for `least_squares`. A function takes the model's arguments, and differentiates it.

    Returns:
        The `Fit`, with the batch axes in front of every array.
    """
    require_callable("model", model)
    options = Options(
        is_black_box=isinstance(model, Opaque),
        has_residuals=True,
        derivative=jac,
        method=method,
        tol=tol,
        max_iter=max_iter,
        max_evals=max_evals,
        f_scale=f_scale,
        callback=callback,
        history=history,
    )
    are_counts = isinstance(loss, str) and loss == "poisson"
    if shared is not None:
        refuse_with_shared(shared, options, warm_start, l1)
    if l1 is not None and intervals is not None:
        raise ValueError(
            "intervals cannot be used with l1, whose profile has no known confidence level; fit "
            "again without l1, with the parameters that it switched off fixed at 0"
        )
    curve = CurveModel(model, check_ties(tied), constraints, has_aux, are_counts, options, shared)
    level = None if intervals is None else Level.check(intervals)
    fitter = CurveFitter(curve, loss, loss_scale, absolute_sigma, level, warm_start)
    inputs = Inputs(
        xdata,
        ydata,
        p0,
        lower,
        upper,
        x_scale,
        fixed,
        l1,
        sigma,
        covariance,
        mask,
        where,
        as_tuple(args),
    )
    if is_labelled(ydata):
        return fit_labelled(fitter, inputs, batch_ndim)
    return fitter(inputs, batch_ndim)
