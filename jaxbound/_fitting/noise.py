"""The noise of a curve: its loss, its correlations, and the objective that they make."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxbound._api.least_squares import check_loss
from jaxbound._core.options import as_real, is_traced, library_for
from jaxbound._engines.eager import each_problem_with, each_wanted_problem
from jaxbound._evaluate.function import Function
from jaxbound._evaluate.likelihoods import from_function, least_rician_cost, poisson, rician
from jaxbound._evaluate.losses import LOSSES
from jaxbound._evaluate.residuals import Observations, ResidualObjective
from jaxbound._fitting.inputs import Inputs

_NAMED = {"poisson": poisson, "rician": rician}


@dataclass(frozen=True)
class Noise:
    """`loss` and `loss_scale`, checked."""

    loss: str | Callable[[Any, Any], Any]
    scale: Any

    @staticmethod
    def check(
        loss: Any, loss_scale: Any, dtype: np.dtype[Any], sigma: Any, covariance: Any
    ) -> "Noise":
        if callable(loss):
            _require_two_arguments(loss)
        noise = Noise(loss, check_loss(loss, [*LOSSES, *_NAMED], loss_scale, dtype))
        if sigma is not None and covariance is not None:
            raise ValueError("covariance takes the place of sigma, so give only one of them")
        if covariance is not None and noise.likelihood:
            raise ValueError(
                f"covariance cannot be used with {noise.likelihood}, whose points are independent"
            )
        if loss == "rician" and sigma is None:
            raise ValueError(
                "loss='rician' needs sigma, the noise in each of the real and imaginary parts"
            )
        if sigma is not None and noise.likelihood and loss != "rician":
            source = "the function" if callable(loss) else "the model"
            raise ValueError(
                f"sigma cannot be used with {noise.likelihood}, where {source} sets the variance"
            )
        return noise

    @property
    def likelihood(self) -> str | None:
        """How a message calls the loss, if that is a negative log-likelihood."""
        if callable(self.loss):
            return "a loss that is a function"
        return f"loss={self.loss!r}" if self.loss in _NAMED else None

    @property
    def may_be_negative(self) -> bool:
        return callable(self.loss) or self.loss not in _NAMED

    def objective(
        self, function: Function, curve: Inputs, is_complex: bool
    ) -> tuple[ResidualObjective, Any]:
        """That of one curve, and whether the curve can be fitted."""
        loss, shape, mask = self.loss, function.shape, curve.mask
        name = "linear" if callable(loss) else loss
        given = curve.ydata, curve.sigma, mask, curve.where, self.scale
        data, valid = each_problem_with(_observe, (shape, name), *given)
        if loss == "rician":
            data = replace(data, least_cost=each_wanted_problem(valid, _least_cost, data))
        if curve.covariance is not None:
            used = library_for(mask).broadcast_to(mask is None or mask, shape)
            used = (used[..., 0] if is_complex else used).ravel()
            matrix = _check_covariance(curve.covariance, used).astype(curve.ydata.dtype)
            whitening, gain = _whiten(is_complex, matrix, used)
            data = replace(data, whitening=whitening, magnitude=data.magnitude * gain)
            valid &= jnp.isfinite(gain)
        likelihood = partial(from_function, loss, shape) if callable(loss) else _NAMED.get(loss)
        return ResidualObjective(function, name, self.scale, data, likelihood), valid


def _check_covariance(covariance: Any, used: Any) -> Any:
    """Its entries at the points that are not used may be anything."""
    matrix = as_real("covariance", covariance, float if is_traced(covariance) else np.float64)
    points = len(used)
    if matrix.shape != (points, points):
        raise ValueError(
            f"covariance has shape {matrix.shape}, but a curve has {points} points, so it must "
            f"have shape {(points, points)}; for one matrix for each curve, use per_curve"
        )
    if is_traced((matrix, used)):
        return matrix
    block = matrix[used][:, used]
    if not _is_symmetric(block):
        raise ValueError("covariance must be finite and symmetric")
    try:
        np.linalg.cholesky(block)
    except np.linalg.LinAlgError:
        raise ValueError("covariance must be positive definite") from None
    return matrix


def _observe(
    shape: tuple[int, ...], loss: str, ydata: Any, sigma: Any, mask: Any, where: Any, scale: Any
) -> tuple[Observations, Any]:
    data = Observations.flatten(shape, loss == "poisson", ydata, sigma, mask)
    valid = data.are_valid(loss not in _NAMED) & (scale > 0)
    return data, valid if where is None else valid & jnp.all(where)


@jax.jit
def _least_cost(data: Observations) -> Array:
    # A bad curve must not put NaN in the gradient of a sigma that the batch shares.
    magnitudes = data.standardise(jnp.where(jnp.isfinite(data.values), data.values, 0))
    return jnp.sum(least_rician_cost(jnp.abs(magnitudes)))


@partial(jax.jit, static_argnums=0)
def _whiten(is_complex: bool, covariance: Array, used: Array) -> tuple[Array, Array]:
    """The inverse of the Cholesky factor over the points in use, and the most that it magnifies."""
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    covariance = jnp.where(used[:, None] & used[None], covariance, identity)
    # A bad matrix must not put NaN in the gradient of what the batch shares.
    trial = jax.lax.stop_gradient(covariance)
    is_valid = _is_symmetric(trial) & jnp.all(jnp.diagonal(jnp.linalg.cholesky(trial)) > 0)
    factor = jnp.linalg.cholesky(jnp.where(is_valid, covariance, identity))
    whitening = solve_triangular(factor, identity, lower=True)
    gain = jnp.max(jnp.where(used, jnp.sum(jnp.abs(whitening), axis=1), 0))
    if is_complex:
        whitening = jnp.kron(whitening, jnp.eye(2, dtype=whitening.dtype))
    return whitening, jax.lax.stop_gradient(jnp.where(is_valid, gain, jnp.nan))


def _is_symmetric(matrix: Any) -> Any:
    """To the digits that a covariance is usually stored with."""
    sizes = abs(matrix.diagonal()) ** 0.5
    return (abs(matrix - matrix.T) <= 1e-4 * sizes[:, None] * sizes[None]).all()


def _require_two_arguments(loss: Callable[..., Any]) -> None:
    try:
        inspect.signature(loss).bind(0, 0)
    except TypeError:
        raise TypeError(
            "loss must take (prediction, observed) and give each point's negative log-likelihood; "
            "for a function of the squared residual, as in SciPy, use least_squares"
        ) from None
