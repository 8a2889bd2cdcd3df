"""A function's first derivatives, with the rules of `one_sided` for their own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._evaluate.autodiff import Call, Outputs, by_autodiff
from jaxbound._evaluate.extrapolation import Reach
from jaxbound._evaluate.one_sided import Arrays, FirstOrder, SecondOrder, is_real, with_rule
from jaxbound._linalg.products import dot


class Ruled:
    """`call` with these `constants`, at points of the type of `x`."""

    def __init__(self, call: Call, constants: Arrays, x: Any, mode: str, reach: Reach) -> None:
        self._call, self._constants, self._reach = call, constants, reach
        self._like = [*constants, x]
        self._jacobian = jax.jit(
            lambda inputs: by_autodiff(partial(call, inputs[:-1]), mode, inputs[-1])
        )
        self._of_output = FirstOrder(self._output, self._like)
        self._of_aux = FirstOrder(self._aux, self._like)
        self._of_columns = SecondOrder(self._columns, self._output, self._like)

    def with_jacobian(self, x: Array) -> Outputs:
        inputs = [*self._constants, x]
        output, columns, aux, _ = self._jacobian(lax.stop_gradient(inputs))
        (columns,) = with_rule(self._of_columns.tangents, [columns], inputs, self._reach)
        (output,) = with_rule(self._output_tangent, [output], inputs, columns)
        return Outputs(output, columns, self._with_ruled_aux(aux, inputs))

    def with_pull_back(self, x: Array) -> tuple[Outputs, Callable[[Array], Array]]:
        inputs = [*self._constants, x]
        *constants, point = lax.stop_gradient(inputs)
        output, pull_back, (aux, _) = jax.vjp(partial(self._call, constants), point, has_aux=True)

        def gradient(weights: Array) -> Array:
            (found,) = pull_back(lax.stop_gradient(weights).reshape(output.shape))
            rule = SecondOrder(self._gradient, self._weighted_sum, [weights, *inputs]).tangents
            return with_rule(rule, [found[:, None]], [weights, *inputs], self._reach)[0][:, 0]

        (flat,) = with_rule(self._of_output.tangents, [output.ravel()], inputs)
        return Outputs(flat, None, self._with_ruled_aux(aux, inputs)), gradient

    def _output_tangent(
        self, outputs: Arrays, inputs: Arrays, changes: dict[int, Array], columns: Array
    ) -> Arrays:
        """The part that is due to x needs no further pass through the function."""
        others, change = dict(changes), jnp.zeros_like(outputs[0])
        if (along := others.pop(len(inputs) - 1, None)) is not None:
            change = dot(along, columns)
        return [change + self._of_output.tangents(outputs, inputs, others)[0] if others else change]

    def _with_ruled_aux(self, aux: Any, inputs: Arrays) -> Any:
        leaves, structure = jax.tree.flatten(aux)
        if not (real := list(filter(is_real, leaves))):
            return aux
        ruled = iter(with_rule(self._of_aux.tangents, real, inputs))
        return jax.tree.unflatten(structure, [next(ruled) if is_real(v) else v for v in leaves])

    def _output(self, inputs: Arrays) -> Arrays:
        return [self._call(inputs[:-1], inputs[-1])[0].ravel()]

    def _aux(self, inputs: Arrays) -> Arrays:
        return list(filter(is_real, jax.tree.leaves(self._call(inputs[:-1], inputs[-1])[1][0])))

    def _columns(self, inputs: Arrays) -> Arrays:
        return [self._jacobian(inputs).columns]

    def _weighted_sum(self, inputs: Arrays) -> Arrays:
        """The weights lead the inputs."""
        return [dot(inputs[0], self._output(inputs[1:])[0])[None]]

    def _gradient(self, inputs: Arrays) -> Arrays:
        return [
            jax.grad(lambda x: self._weighted_sum([*inputs[:-1], x])[0][0])(inputs[-1])[:, None]
        ]
