"""Evaluations of a scalar objective."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.request import Request
from jaxbound._core.varying import unit_vectors
from jaxbound._evaluate.function import Function
from jaxbound._evaluate.outputs import Extras


@dataclass(frozen=True)
class ScalarObjective:
    function: Function
    with_hessian: bool = False

    def __call__(self, request: Request, needs: Needs) -> Evaluation:
        x, function = request.x, self.function
        found = function.value(request) if needs is Needs.VALUE else function.with_jacobian(request)
        value = found.output.reshape(())
        grad = jnp.zeros_like(x) if found.columns is None else found.columns.reshape(x.shape)
        noise = jnp.finfo(x.dtype).eps * jnp.abs(value)
        extras = Extras(found.aux, gram=self._hessian(x) if self.with_hessian else None)
        return Evaluation(x, value, grad, None, noise, extras, found.spacing)

    def _hessian(self, x: Array) -> Array:
        multiply = jax.linearize(lambda x: self.function.with_jacobian(Request(x)).columns, x)[1]
        return jax.vmap(multiply)(unit_vectors(x)).reshape(x.size, x.size)
