"""The interpreter that keeps the lanes last computes what `jax.vmap` does."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxbound._core.records import loop, when
from jaxbound._engines.lane_rules import Lanes
from jaxbound._engines.lanes import across_lanes

WIDTH = 5
RNG = np.random.default_rng(0)
MATRICES, LONG = RNG.normal(size=(WIDTH, 3, 4)), RNG.normal(size=(WIDTH, 37))
SHARED = RNG.normal(size=(4, 37))


def halve_until_small(a):
    return lax.while_loop(
        lambda c: jnp.abs(c[0]).max() > 0.4, lambda c: (c[0] / 2, c[1] + 1), (a, 0)
    )


def shared_carry_becomes_different(a):
    return loop(3, lambda k, c: (c[1], c[1] + a[k, 0]), (jnp.zeros(()), jnp.ones(())))


def much_reused_work(a):
    for _ in range(12):
        a = a * 0.9 + 0.1
    positive = a > 0.7
    return a + a.T[:3, :1], positive, ~positive


# Each takes one lane's 3 × 4 matrix and long vector.
FUNCTIONS = {
    "elementwise": lambda a, v: (
        jnp.exp(a) * v[0] + SHARED[:3, :4],
        jnp.clip(a, v[1], 1.0) ** 2,
        jnp.where(a > 0, a, 2).astype(jnp.int32) % 2,
        lax.clamp(v[0], a, v[0] + 1),
        a[:, :1] / a[:1],
    ),
    "rearranging": lambda a, v: (
        a.T.reshape(2, 6),
        lax.reshape(a, (12,), dimensions=(1, 0)),
        jnp.concatenate([a, SHARED[:1, :4]]),
        jnp.stack([a[0], SHARED[:, 0]], axis=-1),
        jnp.pad(a, ((1, 0), (0, 2))),
        lax.pad(a, v[0], ((1, 1, 1), (0, -1, 0))),
        a[::-1, 1::2],
        jnp.split(v, [4]),
    ),
    "reductions": lambda a, v: (
        [a.sum(axis) for axis in (0, 1, None)],
        [v[:length].sum() for length in (0, 1, 8, 9, 16, 17, 37)],
        (a.max(0), a.min(), v.max(), (a > 0).any(1), (a > -1).all(), (v > 0).sum()),
    ),
    "products": lambda a, v: (
        a @ a.T,
        v @ v,
        a @ SHARED,
        SHARED @ v,
        SHARED.T @ a.T,
        jnp.einsum("ij,ij->i", a, a),
        jnp.tensordot(a, v[:24].reshape(4, 2, 3), ((0, 1), (2, 0))),
        lax.dot_general(a, v, (((), ()), ((), ()))),
    ),
    "indexing": lambda a, v: (
        v[jnp.argmax(a)],
        lax.dynamic_update_slice(v, a[0], (jnp.argmin(a),)),
        a.at[1].add(v[:4]),
        jnp.sort(v),
    ),
    "not finite": lambda a, v: (
        jnp.log(a).max(1),
        jnp.where(v > 1.5, jnp.inf, v).sum(),
        jnp.minimum(jnp.sqrt(a), 1),
    ),
    "branches": lambda a, v: (
        when(v[0] > 0, jnp.sin, a),
        when(v[0] > 99, jnp.sin, a),
        lax.switch(jnp.argmax(a[0]), [jnp.sum, jnp.max, lambda _: SHARED[0, 0]], v),
    ),
    "loops": lambda a, v: (
        halve_until_small(a),
        shared_carry_becomes_different(a),
        loop(3, lambda k, b: lax.dynamic_update_index_in_dim(b, b[k] * v[k], 2 - k, 0), a),
        lax.scan(lambda total, row: (total + row, total), a[0], a),
    ),
    "calls": lambda a, v: (
        jax.nn.relu(a),
        jax.grad(lambda b: jax.checkpoint(jax.nn.logsumexp)(b))(a),
        jnp.linalg.solve(a[:, :3], v[:3]),
        jnp.abs(jnp.sum(jnp.exp(1j * v))),
    ),
    "stored": lambda a, v: much_reused_work(a),
    "shared results": lambda a, v: (jnp.sin(SHARED[0]), 1.5),
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_agrees_with_vmap(function):
    @jax.jit
    def both(*arrays):
        lanes = [Lanes(jnp.moveaxis(array, 0, -1)) for array in arrays]
        return across_lanes(function, WIDTH, *lanes), jax.vmap(function, out_axes=-1)(*arrays)

    found, expected = both(MATRICES, LONG)
    chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
    chex.assert_trees_all_close(found, expected, rtol=1e-12, atol=1e-13)


def test_a_branch_stays_a_branch():
    """`jax.vmap` would turn it into a select, which runs both sides."""

    def mapped(values):
        return across_lanes(lambda x: when(x > 0, jnp.sin, x), WIDTH, Lanes(values))

    equations = jax.make_jaxpr(mapped)(LONG[:, 0]).eqns
    names = {equation.primitive.name for equation in equations}
    assert "cond" in names
    assert "sin" not in names
