"""Solves of functions that JAX can differentiate in one mode, or only once.

Each is softplus in disguise, so the truth is the derivative of the same solve with plain softplus.
"""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from numpy.testing import assert_allclose

import jaxbound as jb
from jaxbound._evaluate.extrapolation import Reach, slope_by_differences


def plain(x):
    return jnp.logaddexp(x, 0)


@jax.custom_vjp
def reverse_only(x):
    return plain(x)


reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, g: (g * jax.nn.sigmoid(x),))


def forward_only(x):
    def halley(carry):
        count, y = carry
        return count + 1, y + 2 * jnp.tanh((plain(x) - y) / 2)

    return lax.while_loop(lambda carry: carry[0] < 20, halley, (0, jnp.ones_like(x)))[1]


def on_host(vmap_method=None, watch=lambda x: None):
    def call(function, x):
        def watched(x):
            watch(x)
            return function(np.asarray(x)).astype(x.dtype)

        return jax.pure_callback(watched, x, x, vmap_method=vmap_method)

    softplus = jax.custom_vjp(partial(call, partial(np.logaddexp, 0)))
    softplus.defvjp(lambda x: (softplus(x), x), lambda x, g: (g * call(scipy.special.expit, x),))
    return softplus


FUNCTIONS = {
    "reverse": reverse_only,
    "forward": forward_only,
    "host": on_host("expand_dims"),
    "host, one at a time": on_host(),
}
INPUTS = np.array([1.0, 0.9, 0.8, 1.1])


def residuals(softplus, a, x):
    t = jnp.linspace(0, 2, 6, dtype=x.dtype)
    return softplus(a[0] * x[0] * t + x[1] + a[1] * x[2] * t**2) - 1 - a[2] * t - jnp.sin(5 * t) / 9


def problem(a):
    """The last variable ends on its upper bound, which moves."""
    start = jnp.array([0.5, 0.5, -1], a.dtype)
    return start, {"lower": -5, "upper": jnp.full_like(start, 9).at[2].set(-a[3] / 2)}


def minimum(softplus, a):
    def cost(x):
        return jnp.sum(residuals(softplus, a, x) ** 2), {"heights": softplus(a[0] * x), "count": 1}

    start, box = problem(a)
    found = jb.minimize(cost, start, has_aux=True, **box)
    return jnp.hstack([found.x, found.fun, found.bound_multipliers, found.aux["heights"]])


def fit(softplus, a):
    start, box = problem(a)
    found = jb.curve_fit(lambda _, x: residuals(softplus, a, x), None, np.zeros(6), start, **box)
    return jnp.hstack([found.x, found.fun, found.stderr[:2], found.residual])


def without_jacobian(softplus, a):
    start, box = problem(a)
    return jb.least_squares(partial(residuals, softplus, a), start, method="bfgs", **box).x


def likelihood(softplus, a):
    start, box = problem(a)
    found = jb.likelihood_fit(lambda x: jnp.sum(residuals(softplus, a, x) ** 2), start, **box)
    return found.stderr[:2]


def constrained(softplus, a):
    row = jb.NonlinearConstraint(lambda x: softplus(a[1] * x[0] + x[1]), upper=1)
    return jb.minimize(lambda x: jnp.sum((x - a[2:]) ** 2), jnp.zeros(2), constraints=row).x


@cache
def truth(solve):
    """By central differences of whole solves."""
    steps = 1e-4 * np.eye(INPUTS.size)
    points = INPUTS[None, None] + np.stack([steps, -steps])
    ahead, behind = jax.jit(jax.vmap(jax.vmap(partial(solve, plain))))(points)
    return (ahead - behind).T / 2e-4


@pytest.mark.parametrize(
    ("solve", "function", "derive", "dtype"),
    [
        (minimum, "reverse", jax.jacrev, "float32"),
        (minimum, "reverse", jax.jacfwd, "float64"),
        (minimum, "forward", jax.jacrev, "float64"),
        (minimum, "host, one at a time", jax.jacrev, "float64"),
        (minimum, "host", jax.jacfwd, "float32"),
        (fit, "host", jax.jacrev, "float64"),
        (without_jacobian, "reverse", jax.jacrev, "float64"),
        (likelihood, "reverse", jax.jacrev, "float64"),
        (constrained, "reverse", jax.jacrev, "float64"),
    ],
)
def test_the_derivative_of_a_solve(solve, function, derive, dtype):
    with jax.enable_x64(dtype == "float64"):
        found = jax.jit(derive(partial(solve, FUNCTIONS[function])))(INPUTS.astype(dtype))
    assert_allclose(found, truth(solve), atol=2e-4 if dtype == "float64" else 2e-2)


def test_a_value_that_the_devices_of_a_shard_map_share():
    mesh = jax.make_mesh((2,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    targets = np.array([1.0, 2.0])

    def total(softplus, share, weight):
        @partial(jax.shard_map, mesh=mesh, in_specs=(jax.P(), jax.P("i")), out_specs=jax.P("i"))
        def roots(weight, target):
            weight = share(weight)
            return jb.minimize(lambda x: jnp.sum((softplus(weight * x) - target) ** 2), target).x

        return roots(weight, targets).sum()

    expected = -np.log(np.expm1(targets)).sum() / 1.1**2
    shared, copied = jnp.asarray, partial(lax.pcast, axis_name="i", to="varying")
    for derive, *case in (jax.grad, forward_only, shared), (jax.jacfwd, reverse_only, copied):
        assert_allclose(jax.jit(derive(partial(total, *case)))(1.1), expected, rtol=1e-6)
    with pytest.raises(NotImplementedError, match="own copy of what is differentiated"):
        jax.jit(jax.jacfwd(partial(total, reverse_only, shared)))(1.1)


def test_the_second_derivative_of_a_solve():
    def root(target):
        return jb.minimize(lambda x: (reverse_only(x) - target) ** 2, 0.0, tol=1e-12).x

    assert_allclose(jax.jit(jax.hessian(root))(2.0), -np.exp(2) / np.expm1(2) ** 2, rtol=1e-7)


def test_a_large_problem_needs_no_matrix():
    def total(targets):
        found = jb.minimize(lambda x: jnp.sum((reverse_only(x) - targets) ** 2), jnp.ones(300))
        return found.x.sum()

    targets = np.linspace(1, 2, 300)
    assert_allclose(jax.jit(jax.grad(total))(targets), 1 / -np.expm1(-targets), rtol=1e-5)


def test_differences_of_the_gradient_stay_inside_the_box():
    seen, lower, upper = [], np.array([0, -1, -1e-3]), np.array([1, 0.5, 1e-3])
    softplus = on_host(watch=lambda x: seen.append(np.array(x)))

    def total(targets):
        def cost(x):
            return jnp.sum((softplus(x) - targets) ** 2)

        found = jb.minimize(cost, np.zeros(3), lower=lower, upper=upper)
        return found.x.sum() + found.bound_multipliers.sum()

    targets = np.array([0.1, 5, np.log(2)])
    expected = [1, 2 * scipy.special.expit(0.5), 2]
    assert_allclose(jax.jit(jax.grad(total))(targets), expected, rtol=1e-6)
    assert np.all((lower <= np.array(seen)) & (np.array(seen) <= upper))


@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 5e-3), ("float64", 1e-8)])
def test_the_step_of_a_difference_suits_any_scale_and_origin(dtype, rtol):
    def slope(centre, width, start):
        def function(x):
            return [jnp.exp(-(((x - centre) / width) ** 2)), jnp.ones_like(x)]

        x = (centre + width / 2)[None]
        found = slope_by_differences(
            function, x, jnp.ones_like(x), Reach.of(-np.inf, np.inf, start)
        )
        return found[0][0] * width, found[1][0]

    rows = np.array([[0, 1, 1], [64, 0.25, 64], [0, 2**-12, 1], [-0.5, 1, 0], [0, 2**30, 1]], dtype)
    found, level = jax.vmap(slope)(rows[:, 0], rows[:, 1], rows[:, 2:])
    assert_allclose(found, -np.exp(-0.25), rtol=rtol)
    assert not np.any(level)
