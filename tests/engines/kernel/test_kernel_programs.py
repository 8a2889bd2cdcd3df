"""Seeded random programs compute on a kernel what they do in XLA."""

import os
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels import by_xla, on_kernel, on_kernel_alone, on_threads

SEEDS = range(300 if "JAXBOUND_THOROUGH" in os.environ else 16)
EXTENTS = 1, 2, 3, 5, 9, 12, 20


def resized(array, shape):
    """Some entries of `array` in any shape, so that any operation can follow any other."""
    return array if array.shape == shape else jnp.resize(array, shape)


def position(array, extent):
    """An index that depends on the data, and is often out of range."""
    return jnp.floor(jnp.sin(array.ravel()[0] * 7) * 2 * extent).astype(int)


def elementwise(choose, a, b, _):
    b = resized(b, choose([a.shape, (), (*a.shape[:-1], 1)[: a.ndim]]))
    return choose([jnp.add, jnp.multiply, jnp.maximum, jnp.hypot, lambda a, b: jnp.sin(a) - b])(
        a, b
    )


def rearranged(choose, a, b, _):
    a = jnp.atleast_1d(a)
    return choose(
        [
            lambda: a.T[::-1],
            lambda: a.reshape(a.shape[::-1]),
            lambda: a[..., len(a.T) // 3 :: 2],
            lambda: jnp.pad(a, (choose(EXTENTS[:4]), 1)),
            lambda: jnp.concatenate([a, resized(b, (2, *a.shape[1:]))]),
            lambda: lax.broadcast(a, [choose(EXTENTS)]) if a.ndim < 3 else a[0],
        ]
    )()


def reduced(choose, a, b, _):
    a = jnp.atleast_1d(a)
    if choose([True, False]):
        return a @ resized(b, choose([a.shape[-1:], (a.shape[-1], choose(EXTENTS))]))
    return choose([jnp.sum, jnp.max, jnp.cumsum, jnp.var])(a, choose(range(a.ndim)))


def indexed(choose, a, b, _):
    a = jnp.atleast_1d(a)
    k, row = position(b, len(a)), resized(b, a.shape[1:])
    return choose(
        [
            lambda: a[k],
            lambda: a.at[k].set(row),
            lambda: a.at[jnp.array([k, 0, k])].add(row[None]),
            lambda: lax.dynamic_update_index_in_dim(a, row, k, 0),
            lambda: jnp.take(a, jnp.array([k, -k]), -1, fill_value=2),
        ]
    )()


def controlled(choose, a, b, depth):
    if depth > 1:
        return a
    seed = choose(range(1000))

    def body(pair):
        results = program(seed, 4, depth + 1, *pair)
        return resized(results[-1], a.shape), resized(results[-2], b.shape)

    def trip(carry):
        return carry[0] + 1, body(carry[1])

    k = position(b, 2)
    first, second = choose(
        [
            lambda: lax.cond(k > 0, body, lambda pair: pair, (a, b)),
            lambda: lax.switch(k, [body, lambda pair: (-pair[0], b), lambda _: (a, b)], (a, b)),
            lambda: lax.while_loop(lambda carry: carry[0] < k, trip, (0, (a, b)))[1],
            lambda: lax.scan(lambda pair, _: (body(pair), pair[0]), (a, b), length=3)[::-1],
        ]
    )()
    return first + jnp.mean(jax.tree.leaves(second)[-1])


def program(seed, length, depth, *inputs):
    choose, values = random.Random(seed).choice, list(inputs)
    for _ in range(length):
        operation = choose([elementwise, elementwise, rearranged, reduced, indexed, controlled])
        made = operation(choose, choose(values[-3:]), choose(values), depth)
        # Bounded sizes and values keep rounding from growing.
        values.append(jnp.tanh(made.ravel()[:400]) if made.size > 2000 else jnp.clip(made, -3, 3))
    return values


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_program(seed):
    numbers = np.random.default_rng(seed)
    shapes = [numbers.choice(EXTENTS, rank) for rank in (1, 2, 2)]
    inputs = [numbers.normal(size=(11, *shape)) for shape in shapes]

    def function(*inputs):
        return program(seed, 14, 0, *inputs)[3::2]

    reference = by_xla(function)
    expected = [reference(*row) for row in zip(*inputs, strict=True)]
    for run in (on_kernel, on_threads):
        for found, *rows in zip(run(function, *inputs), *expected, strict=True):
            np.testing.assert_allclose(found, rows, atol=1e-9)
    alone = on_kernel_alone(function, *(one[0] for one in inputs))
    for found, row in zip(alone, expected[0], strict=True):
        np.testing.assert_allclose(found, row, atol=1e-9)
