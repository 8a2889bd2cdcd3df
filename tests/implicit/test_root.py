"""The derivative of a root that was found by other means."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.testing import assert_allclose

from jaxbound._implicit.root import as_root_of


def roots(a):
    """(a^⅓, a^⅔), with no derivative but that of the equations."""
    found = lax.stop_gradient(a ** jnp.array([1 / 3, 2 / 3]))
    return as_root_of(lambda x: jnp.stack([x[0] * x[1] - a, x[1] - x[0] ** 2]), found)


def test_second_derivatives_survive_a_scan_inside_a_vmap():
    def total(a):
        return lax.scan(lambda sum, k: (sum + roots(k * a)[1], None), 0.0, jnp.ones(2))[0]

    values = np.array([2.0, 5.0])
    assert_allclose(jax.vmap(jax.hessian(total))(values), -4 / 9 * values ** (-4 / 3))


def test_the_derivative_of_a_batch_whose_roots_are_the_same():
    def mapped(a):
        return jax.vmap(lambda k: as_root_of(lambda x: x - 1 - k * a, jnp.ones(())))(
            jnp.arange(3.0)
        )

    assert_allclose(jax.jacrev(mapped)(0.0), [0, 1, 2])


def test_a_singular_root_stays_where_it_is():
    assert jax.grad(lambda a: as_root_of(lambda x: x**2 - a, jnp.zeros(())))(0.0) == 0
