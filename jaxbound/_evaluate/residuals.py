"""Evaluations of a sum of losses of residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.records import record
from jaxbound._core.request import Request
from jaxbound._evaluate.function import Function
from jaxbound._evaluate.losses import LOSSES, Terms, poisson
from jaxbound._evaluate.outputs import Extras
from jaxbound._linalg.products import dot
from jaxbound._linalg.triangular import factor_columns


@record
class Observations:
    """The data of one fit, flat. Where `used` is false they may hold anything.

    Attributes:
        count: The number of points used.
        magnitude: The largest value used, in units of its standard deviation.
    """

    values: Array
    sigma: Array | None
    used: Array | None
    count: Array
    magnitude: Array

    @staticmethod
    def flatten(
        shape: tuple[int, ...], are_counts: bool, values: Any, sigma: Any, used: Any
    ) -> "Observations":
        values, sigma, used = jax.tree.map(
            lambda array: jnp.broadcast_to(array, shape).ravel(), (values, sigma, used)
        )
        counted = jnp.ones_like(values, bool) if used is None else used
        if sigma is not None:  # An infinite one leaves its point out.
            counted &= sigma != jnp.inf
            values = jnp.where(sigma == jnp.inf, 0, values)
        count = jnp.sum(counted, dtype=jnp.int32)
        standardised = (
            jnp.sqrt(values) if are_counts else values if sigma is None else values / sigma
        )
        if used is not None:
            standardised = jnp.where(used, standardised, 0)
        magnitude = lax.stop_gradient(jnp.max(jnp.abs(standardised)))
        return Observations(values, sigma, used, count, magnitude)

    def are_valid(self, are_counts: bool) -> Array:
        """NaN passes here, to be reported as what it is."""
        valid = self.count > 0
        positive = [] if self.sigma is None else [self.sigma <= 0]
        for wrong in [self.values < 0] if are_counts else positive:
            valid &= ~jnp.any(wrong if self.used is None else wrong & self.used)
        return valid


def forms_jacobian(function: Function, needs: Needs, is_differenced: bool) -> bool:
    if needs is Needs.GRADIENT:
        return is_differenced or not function.can_pull_back
    return needs is Needs.GAUSS_NEWTON


@dataclass(frozen=True)
class ResidualObjective:
    """The cost of a function's output, or with `data`, of its misfit to them."""

    function: Function
    loss: str | Callable[[Array, Array], Terms]
    loss_scale: Any
    data: Observations | None = None

    def __call__(self, request: Request, needs: Needs) -> Evaluation:
        if needs is Needs.VALUE:
            return self._without_derivatives(request)
        if not forms_jacobian(self.function, needs, request.stencil is not None):
            return self._without_jacobian(request)
        output, columns, aux, spacing = self.function.with_jacobian(request)
        assert columns is not None
        terms, extras = self._compare(output, aux)
        columns = self._standardise(columns)
        value, grad, factor = jnp.sum(terms.cost), dot(columns, terms.slope), None
        if needs is Needs.GAUSS_NEWTON:
            weighted = columns if terms.weight is None else columns * terms.weight[None]
            gram = dot(weighted, weighted.T)
            factor = factor_columns(*lax.stop_gradient((weighted, gram)))
            extras = extras if self.data is None else extras._replace(gram=gram)
        return Evaluation(request.x, value, grad, factor, self._noise(value), extras, spacing)

    def _without_derivatives(self, request: Request) -> Evaluation:
        found = self.function.value(request)
        terms, extras = self._compare(found.output, found.aux)
        value, grad = jnp.sum(terms.cost), jnp.zeros_like(request.x)
        return Evaluation(request.x, value, grad, None, self._noise(value), extras)

    def _without_jacobian(self, request: Request) -> Evaluation:
        def outputs(x: Array) -> tuple[Array, Any]:
            found = self.function.value(Request(x))
            return self._standardise(found.output), found

        _, pull_back, found = jax.vjp(outputs, request.x, has_aux=True)
        terms, extras = self._compare(found.output, found.aux)
        value, (grad,) = jnp.sum(terms.cost), pull_back(terms.slope)
        return Evaluation(request.x, value, grad, None, self._noise(value), extras)

    def _compare(self, output: Array, aux: Any) -> tuple[Terms, Extras]:
        data = self.data
        if data is None:
            return self._loss(output, self.loss_scale), Extras(aux)
        values = data.values
        if data.used is not None:
            output, values = jnp.where(data.used, output, 0), jnp.where(data.used, values, 0)
        residual = self._standardise(output - values)
        extras = Extras(aux, residual.reshape(self.function.shape), data.count)
        if self.loss == "poisson":
            return poisson(output, values), extras
        return self._loss(residual, self.loss_scale), extras

    def _loss(self, residual: Array, scale: Array) -> Terms:
        return (LOSSES[self.loss] if isinstance(self.loss, str) else self.loss)(residual, scale)

    def _standardise(self, array: Array) -> Array:
        """In units of sigma along the last axis, and zero at the points that are not used."""
        data = self.data
        if data is None:
            return array
        leading = array.shape[:-1]
        if data.used is not None:
            array = jnp.where(lax.broadcast(data.used, leading), array, 0)
        if data.sigma is None:
            return array
        sigma = data.sigma if data.used is None else jnp.where(data.used, data.sigma, 1)
        return array * lax.broadcast(1 / sigma, leading)

    def _noise(self, value: Array) -> Array:
        eps = jnp.finfo(value.dtype).eps
        if self.data is None:
            return eps * value
        # A misfit is a difference of much larger numbers, and carries their rounding errors.
        return eps * value + jnp.sqrt(2 * value) * (eps * self.data.magnitude)
