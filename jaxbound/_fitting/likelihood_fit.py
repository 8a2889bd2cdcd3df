"""`likelihood_fit`."""

from collections.abc import Callable, Mapping
from typing import Any

from jax.typing import ArrayLike

from jaxbound._api.opaque import Opaque
from jaxbound._api.setup import Callback, prepare_args
from jaxbound._core.method import Method
from jaxbound._core.result import Fit, Result
from jaxbound._evaluate.scalar import ScalarObjective
from jaxbound._fitting.estimator import Estimator, Options
from jaxbound._fitting.level import Level
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.per_curve import marked_in
from jaxbound._fitting.present import Statistics
from jaxbound._fitting.start import Start
from jaxbound._fitting.ties import check_ties


def likelihood_fit(
    cost: Callable[..., Any],
    p0: Any,
    args: Any = (),
    *,
    fixed: Any = None,
    tied: Mapping[Any, Callable[[Any], Any]] | None = None,
    intervals: float | None = None,
    lower: Any = None,
    upper: Any = None,
    constraints: Any = None,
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
    """Maximise a likelihood that is no sum over the points of a curve, and find the errors.

    Arguments that are not listed here are those of `minimize`. For many fits, use `jax.vmap`.

    Args:
        cost: `cost(params, *args)` is the negative log-likelihood: a scalar, which JAX must be able
            to differentiate twice.
        p0: The start: a pytree, a pandas `Series` or an `lmfit.Parameters`.
        fixed: As for `curve_fit`.
        tied: Likewise.
        intervals: Likewise.
        constraints: As for `minimize`. A nonlinear one is `fun(params, *args)`, which may read
            fixed and tied parameters. JAX must be able to differentiate it twice.

    Returns:
        The `Fit`. Its `cov` is the inverse of the Hessian, on what the active bounds and
        constraints leave free. With nonlinear ones that is the Hessian of the Lagrangian.
    """
    if isinstance(cost, Opaque):
        raise TypeError(
            "likelihood_fit takes the Hessian by autodiff, so cost cannot be a black box"
        )
    if marked_in((p0, args, lower, upper, x_scale, fixed)):
        raise TypeError("per_curve is for curve_fit; map likelihood_fit over a batch with jax.vmap")
    level, tied = None if intervals is None else Level.check(intervals), check_ties(tied)
    options = Options(
        is_black_box=False,
        has_residuals=False,
        derivative=None,
        method=method,
        tol=tol,
        max_iter=max_iter,
        max_evals=max_evals,
        f_scale=f_scale,
        callback=callback,
        history=history,
    )
    parameters = Parameters.check(
        Start.read(p0, tied),
        lower=lower,
        upper=upper,
        x_scale=x_scale,
        constraints=constraints,
        fixed=fixed,
        tied=tied,
        calls_host=options.calls_host,
        args=args,
    )
    estimator = Estimator.check(
        parameters,
        options,
        None,
        name="cost",
        function=cost,
        args=prepare_args(cost, args),
        has_aux=has_aux,
        is_scalar=True,
    )
    objective = ScalarObjective(estimator.function, with_hessian=True)
    return estimator.fit(
        objective, Statistics(is_absolute=True, is_deviance=False), level, warm_start
    )
