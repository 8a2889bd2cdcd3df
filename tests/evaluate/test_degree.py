"""Which objectives tracing shows to be quadratic."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbound._core.problem import Quadratic
from jaxbound._core.program import trace
from jaxbound._evaluate.degree import quadratic_of

MATRIX = np.arange(9.0).reshape(3, 3)


class Point(NamedTuple):
    value: jax.Array


def watched(x):
    jax.debug.callback(lambda _: None, x)
    return x @ x


QUADRATIC = {
    "form": lambda x: x @ jnp.exp(MATRIX) @ x / 2 + x[0],
    "squares": lambda x: jnp.mean((MATRIX @ x - 1) ** 2) + jnp.square(jnp.diff(x)).sum(),
    "weighted squares": lambda x: (MATRIX @ x - 1) @ MATRIX @ (MATRIX @ x - 1) + 2 * x @ x,
    "form by einsum": lambda x: jnp.einsum("i,ij,j", x - 1, MATRIX, x - 1),
    "real power": lambda x: jnp.sum(x**2.0),
    "linear": lambda x: jnp.where(MATRIX[0] > 0, x, 0).sum() - x[np.array([2, 0])].sum(),
}
OTHER = {
    "cubic": lambda x: x @ x * x[0],
    "exponential of a form": lambda x: jnp.exp(x @ MATRIX @ x),
    "quotient": lambda x: x[0] / x[1],
    "kink": lambda x: jnp.abs(x).sum(),
    "wall": lambda x: x @ x + jnp.where(x[0] < 0, jnp.nan, 0),
    "staircase": lambda x: x.astype(jnp.int32).astype(x.dtype) @ x,
    "index": lambda x: x[jnp.argmax(x)],
    "reciprocal": lambda x: jnp.sum(x**-2),
    "watched": watched,
}


@pytest.mark.parametrize("name", QUADRATIC | OTHER)
def test_only_a_polynomial_without_effects_counts(name):
    program, _ = trace(lambda x: Point((QUADRATIC | OTHER)[name](x)), np.ones(3))
    kind = Quadratic.FORM if name.startswith("form") else Quadratic.SQUARES
    assert quadratic_of(program) is (kind if name in QUADRATIC else None)
