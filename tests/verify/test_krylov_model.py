"""The check of large problems, given a method that claims to have arrived wherever it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxbound as jb
from jaxbound._core.records import record
from jaxbound._methods.descent import Descent, Reply
from jaxbound._methods.stopping import Prediction

SIZE = 400
ANSWER = 2 + np.random.default_rng(0).random(SIZE)
ONES = np.ones(SIZE)
ALONE = np.arange(SIZE) == 7


@record
class Boaster(Descent):
    name = "boaster"

    def blank_memory(self, problem, blank, warm):
        return ()

    def begin(self, problem, start, memory, first):
        return memory

    def choose_direction(self, problem, start, memory, best):
        return memory, Prediction.of(best, jnp.zeros_like(best.x), jnp.ones_like(best.x))

    def query(self, problem, memory, best):
        return best.x

    def search(self, problem, memory, best, trial, noise):
        return Reply(memory, jnp.bool_(False), jnp.bool_(False), jnp.bool_(True))

    def details(self, problem, state):
        return {}


def bowl(x, units, weights, coupling, offset):
    error = x / units - ANSWER
    value = jnp.sum(weights * jnp.log1p(error**2)) + coupling * jnp.sum(jnp.diff(error) ** 2)
    return jnp.where(jnp.all(x >= 0), value + offset, jnp.nan)


def solve(start, units=ONES, weights=ONES, coupling=1.0, offset=0.0):
    args = units, weights, coupling, offset
    result = jb.minimize(bowl, start * units, args, lower=0.0, method=Boaster())
    return result, np.abs(result.x / units - ANSWER).max()


@pytest.mark.parametrize(
    "case",
    [
        {"start": 0 * ONES},
        {"start": ANSWER + 0.1, "weights": 1e-12 * ONES, "coupling": 1e-12},
        {"start": ANSWER + 0.1, "offset": 1e7},
        {
            "start": ANSWER + 0.1,
            "units": np.random.default_rng(1).permutation(np.logspace(-5, 4, SIZE)),
        },
        {"start": ANSWER + 0.1 * ALONE, "weights": np.where(ALONE, 1e-16, 1), "coupling": 0.0},
        {"start": ANSWER + 0.01, "coupling": 1e4, "offset": 1e7},
    ],
    ids=["concave start on the bounds", "tiny", "offset", "mixed units", "weak variable", "valley"],
)
def test_success_comes_only_at_the_minimum(case):
    result, error = solve(**case)
    assert result.success
    assert error < 1e-6


def test_a_minimum_is_confirmed_in_few_evaluations():
    result, _ = solve(ANSWER + 1e-10 * np.random.default_rng(2).normal(size=SIZE), offset=1.0)
    assert result.success
    assert result.nit == 0
    assert result.nfev <= 12


def test_a_point_without_slope_needs_no_probe():
    result, _ = solve(ANSWER)
    assert result.success
    assert result.nfev == 1


def test_a_tiny_start_hides_no_variable():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(160, 130)) + random.normal(size=(160, 1))
    data = matrix @ random.normal(size=130) + 20 * random.normal(size=160)
    starts = random.random((64, 130)) * np.logspace(-30, -8, 64)[:, None]

    def cost(x):
        return jnp.sum((matrix.astype(x.dtype) @ x - data.astype(x.dtype)) ** 2)

    solve = jax.vmap(lambda start: jb.minimize(cost, start, lower=0, method="l-bfgs-b"))
    found = jax.jit(solve)(starts.astype(np.float32))
    assert found.success.all()
    np.testing.assert_allclose(found.fun, scipy.optimize.nnls(matrix, data)[1] ** 2, rtol=1e-4)
