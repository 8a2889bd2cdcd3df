"""`curve_fit`."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxbound._api.least_squares import check_loss, require_room_for_jacobian
from jaxbound._api.opaque import Opaque
from jaxbound._api.setup import Callback, Setup, present_result
from jaxbound._core.evaluation import Needs
from jaxbound._core.layout import Layout
from jaxbound._core.method import Method
from jaxbound._core.options import as_array, in_parts
from jaxbound._core.result import Fit, Result
from jaxbound._core.status import Status, status_of
from jaxbound._engines.eager import each_problem
from jaxbound._engines.machine import Outcome
from jaxbound._evaluate.losses import LOSSES
from jaxbound._evaluate.outputs import CENTRAL_DIFFERENCE
from jaxbound._evaluate.residuals import Observations, ResidualObjective
from jaxbound._fitting.data import check_curves, convert_xdata
from jaxbound._linalg.triangular import diagonal

_ONE_JACOBIAN: dict[str, Any] = {
    "method": "lm",
    "derivative": CENTRAL_DIFFERENCE,
    "max_iter": 0,
    "max_evals": None,
    "callback": None,
    "history": 0,
    "warm_start": None,
}


def curve_fit(
    model: Callable[[Any, Any], Any],
    xdata: Any,
    ydata: Any,
    p0: Any,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    mask: Any = None,
    where: Any = None,
    lower: Any = None,
    upper: Any = None,
    constraints: Any = None,
    loss: str = "linear",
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
    """Fit `model(xdata, params)` to `ydata` with `lower <= params <= upper`.

    Arguments that are not listed here are those of `least_squares` and `minimize`.

    Args:
        model: Returns the prediction for one curve.
        xdata: Any pytree, handed to `model`. Integers stay integers.
        ydata: The observations. Axes in front of the model's output shape are batch axes, so
            one call fits a whole image. They are complex if the model is.
        p0: The start, shared by a batch. For a start or bounds for each curve, use `jax.vmap`.
        sigma: The standard deviation of each observation; it broadcasts against `ydata`.
        absolute_sigma: Whether `sigma` is in the data's units. If not, only its ratios matter,
            and the covariance is scaled by the misfit.
        mask: `True` for the points to use; the others may hold NaN. It broadcasts like `sigma`.
        where: `True` for the curves of a batch to fit. The others are never evaluated, and get NaN
            and the status `SKIPPED`.
        loss: As for `least_squares`, or `"poisson"` for the maximum-likelihood fit of counts.
        jac: As for `least_squares`; a function `jac(xdata, params)` differentiates the model.

    Returns:
        The `Fit`, with the batch axes in front of every array.
    """
    check = partial(
        Setup.check,
        "p0",
        p0,
        is_black_box=isinstance(model, Opaque),
        has_residuals=True,
        derivative=jac,
        lower=lower,
        upper=upper,
        constraints=constraints,
        method=method,
        tol=tol,
        max_iter=max_iter,
        max_evals=max_evals,
        x_scale=x_scale,
        f_scale=f_scale,
        callback=callback,
        history=history,
    )
    setup = check(warm_start=None)
    layout, dtype = setup.layout, setup.layout.dtype
    scale = check_loss(loss, [*LOSSES, "poisson"], loss_scale, dtype)
    setup, function = setup.adopt(
        "model",
        model,
        (convert_xdata(xdata, dtype),),
        has_aux=has_aux,
        arrange=lambda params, xdata: (xdata, params),
        likely_shape=lambda: in_parts(as_array("ydata", ydata)).shape,
    )
    require_room_for_jacobian(setup, function)
    counts = loss == "poisson"
    batch, *arrays, is_complex = check_curves(
        function.shape, dtype, counts, xdata, ydata, sigma, mask, where
    )
    if batch:  # Each program that reads a NumPy array would copy it again.
        arrays = jax.tree.map(jnp.asarray, arrays)
    absolute = bool(absolute_sigma) or counts

    def fit_one(ydata: Any, sigma: Any, mask: Any, where: Any, warm_start: Result | None) -> Fit:
        observe = partial(_observe, function.shape, counts)
        data, valid = each_problem(observe, ydata, sigma, mask, where, scale)
        objective = ResidualObjective(function, loss, scale, data)

        def fit(setup: Setup) -> Fit:
            shown = partial(_present_fit, layout, setup.task.method.name, absolute, is_complex)
            present = partial(each_problem, shown, where)
            return setup.solve(objective, valid_data=valid, present=present, with_information=True)

        ready = setup if warm_start is None else check(warm_start=warm_start)
        ready = replace(ready, box=setup.box)
        if ready.task.method.needs is not Needs.VALUE:
            return fit(ready)
        # The covariance needs a Jacobian, so the budget keeps room for one by differences.
        budget = jnp.maximum(ready.task.max_evals - (2 * layout.size + 1), 1)
        result = ready.with_task(max_evals=budget).solve(objective, valid_data=valid)
        measuring = check(**_ONE_JACOBIAN).with_task(x0=layout.flatten("x", result.x))
        measured = fit(replace(measuring, box=setup.box))
        result = replace(
            result, nfev=result.nfev + measured.nfev, status=_status(where, result.status)
        )
        return replace(measured, **_fields(result))

    return _map_batch(fit_one, batch, len(function.shape), arrays, warm_start)


def _map_batch(
    fit_one: Callable[..., Fit], batch: tuple[int, ...], rank: int, data: list[Any], warm: Any
) -> Fit:
    """`vmap` over each batch axis, without copying data that the axis shares."""
    if not batch:
        return fit_one(*data, warm)
    warm_shape = np.shape(warm.status) if isinstance(warm, Result) else ()
    if warm_shape not in ((), batch):
        raise ValueError(f"warm_start has batch shape {warm_shape}, but the data have {batch}")
    has_axis = [array is not None and array.ndim == len(batch) + rank for array in data]
    mapped = [has and len(array) == batch[0] for has, array in zip(has_axis, data, strict=True)]
    data = [
        array[0] if has and not is_mapped else array
        for array, has, is_mapped in zip(data, has_axis, mapped, strict=True)
    ]
    axes = [0 if is_mapped else None for is_mapped in mapped], 0 if warm_shape else None
    return jax.vmap(partial(_map_batch, fit_one, batch[1:], rank), axes)(data, warm)


@partial(jax.jit, static_argnums=(0, 1))
def _observe(
    shape: tuple[int, ...], counts: bool, ydata: Any, sigma: Any, mask: Any, where: Any, scale: Any
) -> tuple[Observations, Any]:
    """One curve's data, and whether they can be fitted."""
    data = Observations.flatten(shape, counts, ydata, sigma, mask)
    valid = data.are_valid(counts) & (scale > 0)
    return data, valid if where is None else valid & jnp.all(where)


def _status(where: Any, status: Any) -> Any:
    """A curve that is left out ends before its first evaluation, as invalid input does."""
    return (
        status if where is None else status_of((jnp.all(where), status), otherwise=Status.SKIPPED)
    )


def _fields(result: Result) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in fields(result)}


@partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _present_fit(
    layout: Layout, method: str, absolute: bool, is_complex: bool, where: Any, outcome: Outcome
) -> Fit:
    outcome = replace(outcome, status=_status(where, outcome.status))
    information, residual = outcome.information, outcome.extras.residual
    assert information is not None
    dof = outcome.extras.points - information.rank
    misfit = 2 * outcome.value / jnp.maximum(dof, 1).astype(layout.dtype)
    known = information.determined & (absolute | (dof > 0))
    meaningful = (outcome.multipliers.active_bounds == 0) & jnp.isfinite(outcome.value)
    cov = information.inverse if absolute else information.inverse * misfit
    # Active rows can leave no variance, where the square root has no finite slope.
    varies = known & (diagonal(cov) > 0)
    stderr = jnp.where(varies, jnp.sqrt(jnp.where(varies, diagonal(cov), 1)), 0)
    cov = jnp.where(known[:, None] & known[None], cov, jnp.inf)
    return Fit(
        **_fields(present_result(layout, method, outcome)),
        residual=jax.lax.complex(residual[..., 0], residual[..., 1]) if is_complex else residual,
        dof=dof,
        cov=jnp.where(meaningful[:, None] & meaningful[None], cov, jnp.nan),
        stderr=layout.unflatten(jnp.where(meaningful, jnp.where(known, stderr, jnp.inf), jnp.nan)),
    )
