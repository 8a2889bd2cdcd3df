"""A linear function on a kernel has the derivatives of the function, whatever a batch shares."""

import operator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbound._engines.eager import each_linear_problem

ROWS = np.random.default_rng(0).normal(size=(5, 3))


@pytest.mark.parametrize("axis", [0, None], ids=["own", "shared"])
def test_its_transpose_and_the_derivative_of_that(axis):
    def size_of_transpose(apply, rates):
        def one(rates, change):
            return apply(lambda v: jnp.exp(rates) * jnp.sum(v) + 2 * v, change)

        mapped = partial(jax.vmap(one, (0, axis)), rates)
        (pulled,) = jax.linear_transpose(mapped, ROWS if axis == 0 else ROWS[0])(ROWS[::-1])
        return jnp.sum(pulled**2)

    for transform in (lambda function: function), jax.grad:
        found, expected = (
            jax.jit(transform(partial(size_of_transpose, apply)))(ROWS)
            for apply in (each_linear_problem, operator.call)
        )
        assert_allclose(found, expected, rtol=1e-12)
