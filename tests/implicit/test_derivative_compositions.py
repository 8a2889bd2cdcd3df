"""The derivative of a solve under each of JAX's transformations, against a closed form."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from short_steps import minimize


def objective(x, p):
    return jnp.exp(x[0]) - p[0] * x[0] + (x[1] - x[0] * p[1]) ** 2 / 2


def solved(p):
    """The first variable is held if log p₀ > p₂²."""
    result = minimize(objective, jnp.zeros(2), (p,), upper=[p[2] ** 2, None])
    return jnp.sum(jnp.sin(result.x)) + result.fun + jnp.sum(result.bound_multipliers**2)


def closed_form(p):
    first = jnp.minimum(jnp.log(p[0]), p[2] ** 2)
    x = jnp.stack([first, first * p[1]])
    return jnp.sum(jnp.sin(x)) + objective(x, p) + (p[0] - jnp.exp(first)) ** 2


# The bound is inactive in the even rows and active in the odd ones.
POINTS = np.array([[2.0, 0.7, 1.5], [2.0, 0.7, 0.5], [1.5, -0.3, 1.0], [3.0, 0.2, 0.8]])
SHARDS = PartitionSpec("devices")


def on_devices(function, inputs=SHARDS, outputs=SHARDS):
    mesh = Mesh(np.array(jax.devices()[:2]), ("devices",))
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs)


def total(function):
    return lambda points: jnp.sum(function(points))


def scanned(f):
    def step(carry, p):
        return 0.1 * f(p.at[1].add(carry)), None

    return lambda points: lax.scan(step, jnp.zeros(()), points)[0]


COMPOSITIONS = {
    "forward over forward": lambda f: jax.vmap(jax.jacfwd(jax.jacfwd(f))),
    "reverse over forward": lambda f: jax.vmap(jax.jacrev(jax.jacfwd(f))),
    "reverse over reverse": lambda f: jax.jacrev(jax.grad(total(jax.vmap(jax.jit(f))))),
    "hessian of scan": lambda f: jax.hessian(scanned(f)),
    "hessian of checkpoint": lambda f: jax.hessian(total(jax.checkpoint(jax.vmap(f)))),
    "shard_map of grad": lambda f: on_devices(jax.vmap(jax.grad(f))),
    "grad of a grid": lambda f: jax.grad(
        lambda p: jnp.sum(
            jax.vmap(lambda row: jax.vmap(lambda top: f(row.at[2].set(top)))(p[:, 2]))(p)
        )
    ),
}


def assert_same(transform, found, expected, argument=POINTS):
    both = jax.jit(lambda value: (transform(found)(value), transform(expected)(value)))
    chex.assert_trees_all_close(*both(argument), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_composition(name):
    assert_same(COMPOSITIONS[name], solved, closed_form)


def test_outside_jit_a_second_derivative_compiles_nothing_and_is_not_stale(caplog):
    def slope(power):
        def solution(p):
            return minimize(lambda x: (x - p**power) ** 2, 0.0).x

        return jax.grad(solution)(2.0)

    assert slope(2.0) == pytest.approx(4)
    with jax.log_compiles():
        assert slope(2.0) == pytest.approx(4)
    assert "Compiling" not in caplog.text
    assert slope(3.0) == pytest.approx(12)


def test_a_solve_inside_a_solve():
    def outer(p):
        def misfit(y):
            inner = minimize(lambda x: jnp.sum((x - y * p[0]) ** 2), jnp.zeros(2), upper=[0.1, 9])
            return (jnp.sum(inner.x) - p[1]) ** 2 / 4

        return minimize(misfit, 1.0).x

    assert_same(jax.hessian, outer, lambda p: (p[1] - 0.1) / p[0], POINTS[0])


def test_closed_over_integers_and_keys():
    def target(p, index):
        return p[index] ** 2 * jax.random.normal(jax.random.fold_in(jax.random.key(0), index))

    def solution(p, index):
        key = jax.random.fold_in(jax.random.key(0), index)
        return minimize(lambda x: (x - p[index] ** 2 * jax.random.normal(key)) ** 2, 0.0).x

    def transform(f):
        return jax.grad(lambda p: jnp.sum(jax.vmap(f, (None, 0))(p, jnp.arange(3))))

    assert_same(transform, solution, target, POINTS[0])


@pytest.mark.parametrize("size", [1, 300])
def test_one_problem_whose_data_are_spread_over_devices(size):
    def mean(y):
        def misfit(x):
            return lax.psum(jnp.sum((x[None] - y[:, None] ** 2) ** 2), "devices") / 4

        return jnp.mean(minimize(misfit, jnp.zeros(size)).x) ** 2

    found = on_devices(mean, outputs=PartitionSpec())
    assert_same(jax.hessian, found, lambda y: jnp.mean(y**2) ** 2, POINTS[:, 0])


def test_a_parameter_is_shared_by_devices_of_which_one_solves_nothing():
    def own_share(shared, data):
        def one(y):
            return minimize(lambda x: jnp.exp(x) - shared * y * x, 0.0).x

        return lax.psum(jnp.nansum(jax.vmap(one)(data)), "devices")

    summed = on_devices(own_share, (PartitionSpec(), SHARDS), PartitionSpec())
    data = np.array([np.nan, np.nan, 1.5, 2.0])
    assert_same(jax.hessian, lambda shared: summed(shared, data), lambda s: 2 * jnp.log(s), 1.3)


@pytest.mark.parametrize("failures", [[1], [0, 1, 2, 3]], ids=["one", "all"])
def test_a_failed_problem_adds_nothing_to_a_shared_derivative(failures):
    data = POINTS[:, 0].copy()
    data[failures] = np.nan

    def loss(shared):
        def one(y):
            return minimize(lambda x: (x - y * shared[0] ** 2) ** 2, 0.0, upper=shared[1]).x

        return jnp.sum(jax.vmap(one)(data) ** 2)

    def expected(shared):
        return jnp.sum(jnp.minimum(np.delete(data, failures) * shared[0] ** 2, shared[1]) ** 2)

    def transform(f):
        return lambda shared: (jax.grad(f)(shared), jax.hessian(f)(shared))

    assert_same(transform, loss, expected, np.array([1.1, 3.0]))


def test_a_large_problem_to_second_order_in_a_batch():
    grid = np.linspace(-1, 1, 300)

    def solution(p):
        def fun(x):
            return jnp.sum(jnp.exp(x) - (p[0] + p[1] * grid) * x)

        result = minimize(fun, jnp.zeros(300), upper=p[2] ** 2)
        return jnp.mean(result.x**2) + result.fun

    def expected(p):
        x = jnp.minimum(jnp.log(p[0] + p[1] * grid), p[2] ** 2)
        return jnp.mean(x**2) + jnp.sum(jnp.exp(x) - (p[0] + p[1] * grid) * x)

    assert_same(lambda f: jax.hessian(total(jax.vmap(f))), solution, expected)


def test_a_forward_solve_holds_no_derivative():
    assert "where_needed" not in str(jax.make_jaxpr(solved)(POINTS[0]))
    assert "where_needed" in str(jax.make_jaxpr(jax.grad(solved))(POINTS[0]))
