"""Evaluations of a sum of losses of residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.records import record, when
from jaxbound._core.request import Request
from jaxbound._core.varying import vary, varying_axes
from jaxbound._evaluate.function import Function
from jaxbound._evaluate.likelihoods import Likelihood
from jaxbound._evaluate.losses import LOSSES, Terms
from jaxbound._evaluate.outputs import Extras
from jaxbound._linalg.products import dot, gram_of
from jaxbound._linalg.triangular import (
    cholesky,
    diagonal,
    factor_columns,
    is_accurate,
)


@record
class Observations:
    """The data of one fit, flat. Where `used` is false they may hold anything.

    Attributes:
        count: The number of points used.
        magnitude: The largest value used, in units of its standard deviation.
        whitening: For correlated noise, the matrix that makes the residuals independent.
        least_cost: What is taken off the cost, so that a perfect fit has none.
    """

    values: Array
    sigma: Array | None
    used: Array | None
    count: Array
    magnitude: Array
    whitening: Array | None = None
    least_cost: Array | None = None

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

    def are_valid(self, may_be_negative: bool) -> Array:
        """NaN passes here, to be reported as what it is."""
        valid, faults = self.count > 0, [] if may_be_negative else [self.values < 0]
        for wrong in faults if self.sigma is None else [*faults, self.sigma <= 0]:
            valid &= ~jnp.any(wrong if self.used is None else wrong & self.used)
        return valid

    def standardise(self, array: Array) -> Array:
        """In units of the noise along the last axis, and zero at the points that are not used."""
        leading = array.shape[:-1]
        if self.used is not None:
            array = jnp.where(lax.broadcast(self.used, leading), array, 0)
        if self.whitening is not None:
            return dot(array, self.whitening.T)
        if self.sigma is None:
            return array
        sigma = self.sigma if self.used is None else jnp.where(self.used, self.sigma, 1)
        return array * lax.broadcast(1 / sigma, leading)


def forms_jacobian(function: Function, needs: Needs, is_differenced: bool) -> bool:
    if needs is Needs.GRADIENT:
        return is_differenced or not function.can_pull_back
    return needs is Needs.GAUSS_NEWTON


@dataclass(frozen=True)
class ResidualObjective:
    """The cost of a function's output, or with `data`, of its misfit to them.

    Attributes:
        likelihood: For `data`, it takes the place of `loss`.
    """

    function: Function
    loss: str | Callable[[Array, Array], Terms]
    loss_scale: Any
    data: Observations | None = None
    likelihood: Likelihood | None = None

    def __call__(self, request: Request, needs: Needs) -> Evaluation:
        if needs is Needs.VALUE:
            return self._without_derivatives(request)
        if not forms_jacobian(self.function, needs, request.stencil is not None):
            return self._without_jacobian(request)
        return self.with_curvature(request, needs)[0]

    def with_curvature(self, request: Request, needs: Needs) -> tuple[Evaluation, Array | None]:
        """Also JᵀJ with the loss's own second derivatives, if it has them, definite or not."""
        output, columns, aux, spacing = self.function.with_jacobian(request)
        assert columns is not None
        terms, extras = self._compare(output, aux)
        columns = self._standardise(columns)
        (value, noise), grad, factor = self._total(terms, output), dot(columns, terms.slope), None
        signed = None
        if needs is Needs.GAUSS_NEWTON:
            gram, factor, signed = _gauss_newton(columns, terms)
            extras = extras if self.data is None else extras._replace(gram=gram)
        return Evaluation(request.x, value, grad, factor, noise, extras, spacing), signed

    def _without_derivatives(self, request: Request) -> Evaluation:
        found = self.function.value(request)
        terms, extras = self._compare(found.output, found.aux)
        value, noise = self._total(terms, found.output)
        return Evaluation(request.x, value, jnp.zeros_like(request.x), None, noise, extras)

    def _without_jacobian(self, request: Request) -> Evaluation:
        found, pull_back = self.function.with_pull_back(request.x)
        terms, extras = self._compare(found.output, found.aux)
        (weights,) = jax.vjp(self._standardise, found.output)[1](terms.slope)
        (value, noise), grad = self._total(terms, found.output), pull_back(weights)
        return Evaluation(request.x, value, grad, None, noise, extras)

    def _compare(self, output: Array, aux: Any) -> tuple[Terms, Extras]:
        data = self.data
        if data is None:
            return self._loss(output, self.loss_scale), Extras(aux)
        values = data.values
        if data.used is not None:
            output, values = jnp.where(data.used, output, 0), jnp.where(data.used, values, 0)
        residual = self._standardise(output - values)
        extras = Extras(aux, residual.reshape(self.function.shape), data.count)
        if self.likelihood is not None:
            prediction, observed = data.standardise(output), data.standardise(values)
            return self.likelihood(prediction, observed, data.used), extras
        return self._loss(residual, self.loss_scale), extras

    def _loss(self, residual: Array, scale: Array) -> Terms:
        return (LOSSES[self.loss] if isinstance(self.loss, str) else self.loss)(residual, scale)

    def _standardise(self, array: Array) -> Array:
        return array if self.data is None else self.data.standardise(array)

    def _total(self, terms: Terms, output: Array) -> tuple[Array, Array]:
        """The value, and its rounding error."""
        value, data = jnp.sum(terms.cost), self.data
        eps = jnp.finfo(value.dtype).eps
        if data is None:
            return value, eps * value
        # A misfit is a difference of much larger numbers, and carries their rounding errors.
        if terms.curvature is None:
            return value, eps * value + jnp.sqrt(2 * value) * (eps * data.magnitude)
        effects = terms.slope * data.standardise(output)
        noise = eps * (jnp.sum(jnp.abs(terms.cost)) + jnp.sqrt(jnp.sum(effects**2)))
        return value if data.least_cost is None else value - data.least_cost, noise


def _gauss_newton(columns: Array, terms: Terms) -> tuple[Array, Array, Array | None]:
    """The cost's Hessian without the function's curvature: safeguarded, factored, and signed."""
    weighted = columns if terms.weight is None else columns * terms.weight[None]
    gram = gram_of(weighted)
    if terms.curvature is None:
        return gram, factor_columns(*lax.stop_gradient((weighted, gram))), None
    signed = dot(columns * terms.curvature[None], columns.T)
    factor, is_definite = _factor_if_definite(*lax.stop_gradient((columns, terms.weight, signed)))
    return jnp.where(is_definite, signed, gram), factor, signed


@jax.jit
def _factor_if_definite(columns: Array, weight: Array, signed: Array) -> tuple[Array, Array]:
    factor = cholesky(vary(signed, varying_axes(weight)))
    is_definite = is_accurate(factor, signed) & jnp.all(diagonal(signed) > 0)

    def safeguarded(_: Array) -> Array:
        weighted = columns * weight[None]
        return factor_columns(weighted, gram_of(weighted))

    return when(~is_definite, safeguarded, factor), is_definite
