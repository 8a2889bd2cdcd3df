"""Mixtures that take the logarithm of a weight which belongs at zero."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxbound as jb

POINTS = np.random.default_rng(0).normal(np.repeat([-1, 1.5], 250))
MEANS = np.array([-1, 1.5, 6])


def log_densities(means):
    return norm.logpdf(POINTS.astype(means.dtype)[:, None], means[None])


def by_logsumexp(logs, weights):
    return -jax.nn.logsumexp(logs + jnp.log(weights)[None], axis=1).sum()


def by_logaddexp(logs, weights):
    terms = logs + jnp.log(weights / weights.sum())[None] + jnp.log(weights.sum())
    return -jnp.logaddexp(jnp.logaddexp(terms[:, 0], terms[:, 1]), terms[:, 2]).sum()


def true_weights(means):
    densities = np.exp(log_densities(means))
    gap = densities[:, 0] - densities[:, 1]
    share = scipy.optimize.brentq(lambda w: np.sum(gap / (densities[:, 1] + w * gap)), 0.1, 0.9)
    return np.array([share, 1 - share, 0])


@pytest.mark.parametrize(
    ("cost", "method", "dtype"),
    [(by_logsumexp, "tolmin", "float64"), (by_logaddexp, "sqp", "float32")],
)
def test_an_empty_component_ends_on_its_bound(cost, method, dtype):
    def solve(means):
        start, simplex = np.full(3, 1 / 3, dtype), jb.LinearConstraint(np.ones(3), 1, 1)
        objective = partial(cost, log_densities(means))
        found = jb.minimize(objective, start, lower=0, constraints=simplex, method=method)
        return found.x, found

    derivative, found = jax.jit(jax.jacrev(solve, has_aux=True))(MEANS.astype(dtype))
    weights, densities = true_weights(MEANS), np.exp(log_densities(MEANS))
    tolerance = 1e-6 if dtype == "float64" else 1e-3
    assert found.success
    assert found.x[2] == 0
    assert_allclose(found.x, weights, rtol=tolerance)
    assert_allclose(found.constraint_multipliers, POINTS.size, rtol=tolerance)
    slope = -np.sum(densities[:, 2] / (densities @ weights))
    assert_allclose(found.bound_multipliers[2], -slope - POINTS.size, rtol=tolerance)
    steps = 1e-5 * np.eye(3)
    expected = [(true_weights(MEANS + h) - true_weights(MEANS - h)) / 2e-5 for h in steps]
    assert_allclose(derivative.T, expected, atol=tolerance)
    assert not derivative[2].any()


def test_a_component_that_starts_empty_is_filled_and_values_are_as_written():
    def solve(logs, start):
        def cost(share):
            terms = jnp.stack([jnp.log(share), jnp.log1p(-share)])
            return -jax.nn.logsumexp(logs + terms[None], axis=1).sum(), terms

        return jb.minimize(cost, start, lower=0, upper=1, has_aux=True)

    logs = np.asarray(log_densities(MEANS))
    pairs = np.stack([logs[:, pair] for pair in ([0, 1], [0, 1], [0, 2], [2, 0])])
    pairs[2, :, 1] = pairs[3, :, 0] = logs[:, 0] - 1
    found = jax.vmap(solve)(pairs, np.array([0, 1, 0.5, 0.5]))
    assert found.success.all()
    assert_allclose(found.x, [*[true_weights(MEANS)[0]] * 2, 1, 0], rtol=1e-6)
    assert_allclose(found.aux[2:], [[0, -np.inf], [-np.inf, 0]])


def test_a_mixture_inside_shard_map():
    mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))

    @partial(jax.shard_map, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    def solve(price):
        def cost(weights):
            return by_logsumexp(log_densities(MEANS), weights) + price[0] * weights.sum()

        return jb.minimize(cost, np.ones(3), lower=0).x[None]

    found = jax.jit(solve)(POINTS.size * np.array([1.0, 2.0]))
    assert_allclose(found, np.outer([1, 0.5], true_weights(MEANS)), rtol=1e-6)


def test_a_barrier_on_the_same_logarithm_stays_infinite():
    def cost(weight):
        logarithm = jnp.log(weight)
        return 100 * jnp.exp(logarithm) - logarithm

    assert_allclose(jb.minimize(cost, 1.0, lower=0).x, 0.01, rtol=1e-6)


def test_a_test_of_the_weight_hides_no_slope():
    prices = np.array([0.0, 1, 2])

    def cost(weights):
        logs = jnp.log(weights)
        return jnp.sum(jnp.where(weights > 0, jnp.exp(logs) * logs, 0)) + prices @ weights

    assert_allclose(jb.minimize(cost, np.ones(3), lower=0).x, np.exp(-1 - prices), rtol=1e-6)


@pytest.mark.parametrize("dose_over", [jnp.divide, lambda dose, half: dose * (1 / half)])
def test_a_dose_of_zero_is_no_empty_weight(dose_over):
    def response(dose, top, half):
        logs = jnp.log(dose_over(dose, half))
        return top * (jax.nn.sigmoid(logs) + jax.nn.sigmoid(0.3 * logs))

    doses = np.float32([0, 0.1, 0.3, 1, 3, 10, 30])
    fit = jb.curve_fit(response, doses, response(doses, 1, 2), np.float32([0.8, 1]), lower=1e-3)
    assert_allclose(fit.x, [1, 2], rtol=1e-4)
