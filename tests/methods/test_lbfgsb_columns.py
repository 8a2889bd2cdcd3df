"""The gathers that spare a large ring some passes give what the passes would."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbound._methods.lbfgsb.cauchy import Path
from jaxbound._methods.lbfgsb.columns import Columns
from jaxbound._methods.lbfgsb.pairs import Pairs

SIZE = 70_001
RNG = np.random.default_rng(0)
VECTORS, GRAD, DRAWS = RNG.normal(size=(4, SIZE)), RNG.normal(size=SIZE), RNG.random(SIZE)


def ring():
    return replace(
        Pairs.empty(2, GRAD, True), vectors=jnp.asarray(VECTORS), ranks=jnp.int32([1, 2])
    )


@pytest.mark.parametrize("size", [320, 333])
def test_each_chosen_column_is_taken_once(size):
    def counts(chosen):
        identity = jnp.eye(size)
        return Columns.where(chosen).sum(lambda take: take(identity).sum(1), jnp.zeros(size))

    index, count = np.arange(size), jax.jit(counts)
    for chosen in (index < 0, index >= 0, index % (size - 1) == 0, DRAWS[:size] < 0.3):
        assert_allclose(count(chosen), chosen)


@jax.jit
def projections(pairs, grad, time):
    path = Path.of(pairs, grad, jnp.asarray(DRAWS))
    assert path.whole is not None
    return path.step(path.breakpoints > time, time), *path.direction(path.breakpoints > time)


@pytest.mark.parametrize(("time", "steepness"), [(0.0, 1), (0.01, 1), (0.5, 1), (0.01, 1e15)])
def test_a_path_with_none_few_many_or_steep_variables_stopped(time, steepness):
    grad, moving = np.where(time < DRAWS, 1, steepness) * GRAD, np.where(time < DRAWS, GRAD, 0)
    step, direction, squared = projections(ring(), grad, time)
    assert_allclose(step, VECTORS @ (-np.minimum(time, DRAWS) * grad), rtol=1e-10)
    assert_allclose(direction, -VECTORS @ moving, rtol=1e-10)
    assert_allclose(squared, moving @ moving, rtol=1e-10)


@pytest.mark.parametrize("held", [0.01, 0.5])
def test_a_step_that_brings_few_or_many_variables_to_their_bounds(held):
    free, step = held < DRAWS, VECTORS[2]
    pairs = replace(ring(), ranks=jnp.int32([0, 2]), is_open=jnp.bool_(True), free=free)
    closed = jax.jit(Pairs.closed)(pairs)
    assert_allclose(closed.on_free[2], VECTORS @ (step * free), rtol=1e-10)
    assert_allclose(closed.on_held[2], VECTORS @ (step * ~free), rtol=1e-10)
