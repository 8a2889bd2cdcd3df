"""Training a network through a constrained layer."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import jaxbound as jb

SIMPLEX = jb.LinearConstraint(np.ones(3), 1, 1)


def project(scores):
    """The nearest point of the simplex."""
    start = jnp.full_like(scores, 1 / 3)
    return jb.minimize(lambda x: jnp.sum((x - scores) ** 2), start, lower=0, constraints=SIMPLEX).x


def project_by_sorting(scores):
    """Its closed form, for each row."""
    sums = np.cumsum(-np.sort(-scores), axis=1) - 1
    return np.maximum(scores - np.max(sums / np.arange(1, 4)[None], axis=1, keepdims=True), 0)


def test_a_network_learns_through_a_projection_on_the_simplex():
    dtype, random = np.float32, np.random.default_rng(0)
    inputs = 2 * random.normal(size=(24, 2))
    wanted = project_by_sorting(inputs @ random.normal(size=(2, 3)) / 2)
    network = eqx.nn.MLP(2, 3, 6, 1, activation=jnp.tanh, dtype=dtype, key=jax.random.key(1))
    weights, unravel = ravel_pytree(jax.tree.map(np.float64, eqx.filter(network, eqx.is_array)))

    def mixtures(weights):
        first, last = jax.tree.map(np.asarray, unravel(weights)).layers
        hidden = np.tanh(inputs @ first.weight.T + first.bias[None])
        return project_by_sorting(hidden @ last.weight.T + last.bias[None])

    def loss(network):
        found = jax.vmap(project)(jax.vmap(network)(inputs.astype(dtype)))
        return jnp.mean((found - wanted.astype(dtype)) ** 2)

    optimizer = optax.adam(0.03)

    @eqx.filter_jit
    def step(network, state):
        value, grads = eqx.filter_value_and_grad(loss)(network)
        updates, state = optimizer.update(grads, state)
        return eqx.apply_updates(network, updates), state, value, grads

    state = optimizer.init(eqx.filter(network, eqx.is_array))
    network, state, first_value, grads = step(network, state)
    for _ in range(150):
        network, state, value, _ = step(network, state)
    assert value < first_value / 20

    # Central differences of the closed form, in float64, where some bounds are active.
    assert 0 < np.mean(mixtures(weights) == 0) < 0.5
    slopes = [
        np.mean(
            (mixtures(weights + nudge) - wanted) ** 2 - (mixtures(weights - nudge) - wanted) ** 2
        )
        / 2e-6
        for nudge in 1e-6 * np.eye(weights.size)
    ]
    np.testing.assert_allclose(ravel_pytree(grads)[0], slopes, atol=1e-6)
