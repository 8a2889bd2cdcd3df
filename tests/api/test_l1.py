"""An L1 term, against soft thresholding, coordinate descent and the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jaxbound as jb

INF = np.inf
# Free, ending at zero, excluding it, around it, and fixed.
BOXES = np.array(
    [[-INF, INF]] * 6 + [[0, INF], [-INF, 0], [0.2, 2], [-1, -0.1], [-0.3, 0.4], [0, 0]]
)
TARGET = np.array([3.0, -2.0, 0.5, -0.25])


def soft(z, threshold):
    return np.sign(z) * np.maximum(np.abs(z) - threshold, 0)


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def cost(matrix, data, l1, x):
    return np.sum((np.einsum("...mn,...n", matrix, x) - data) ** 2, -1) / 2 + np.sum(
        l1 * abs(x), -1
    )


def lassos(points, size, count=64):
    """Problems that float32 holds exactly, and their solutions by coordinate descent."""
    random = np.random.default_rng(points)
    matrix, data = random.normal(size=(count, points, size)), random.normal(size=(count, points))
    l1 = random.uniform(0.2, 2, (count, size))
    l1[::2, 0] = 0
    lower, upper = np.moveaxis(BOXES[random.integers(len(BOXES), size=(count, size))], -1, 0)
    start = random.normal(size=(count, size)) * random.choice([0, 1e-6, 1, 10], (count, 1))
    given = [
        one.astype(np.float32).astype(float) for one in (matrix, data, l1, lower, upper, start)
    ]
    matrix, data, l1, lower, upper, _ = given
    x, squares = np.zeros((count, size)), np.sum(matrix**2, axis=1)
    for k in np.tile(np.arange(size), 1000):
        slope = np.sum(matrix[..., k] * (np.einsum("bmn,bn->bm", matrix, x) - data), axis=1)
        free = soft(x[:, k] - slope / squares[:, k], l1[:, k] / squares[:, k])
        x[:, k] = np.clip(free, lower[:, k], upper[:, k])
    return given, x


@pytest.mark.parametrize(
    ("method", "dtype", "points"),
    [("lm", np.float32, 4), ("bfgs", np.float64, 4), ("l-bfgs-b", np.float64, 10)],
)
def test_lassos_in_boxes(method, dtype, points):
    def solve(matrix, data, l1, lower, upper, start):
        options = {"lower": lower, "upper": upper, "l1": l1, "method": method}
        return jb.least_squares(lambda x: matrix @ x - data, start, **options)

    given, expected = lassos(points, 6)
    matrix, data, l1, lower, upper, _ = given
    result = jax.jit(jax.vmap(solve))(*(one.astype(dtype) for one in given))
    x, eps = np.asarray(result.x, float), np.finfo(dtype).eps
    assert result.success.all()
    assert_array_equal(x == 0, expected == 0)
    assert_allclose(cost(matrix, data, l1, x), cost(matrix, data, l1, expected), rtol=20 * eps)
    assert_allclose(result.fun, cost(matrix, data, l1, x), rtol=20 * eps)
    assert_array_equal(result.active_bounds != 0, (x == lower) | (x == upper))
    assert not np.any(np.where(result.active_bounds == 0, result.bound_multipliers, 0))
    assert_allclose(result.grad + result.bound_multipliers, 0, atol=30 * eps**0.5)


def test_a_large_lasso_takes_few_evaluations_from_a_tiny_start():
    random, dtype = np.random.default_rng(0), np.float32
    matrix = random.normal(size=(200, 2000)).astype(dtype)
    data = matrix[:, :10] @ random.normal(size=10).astype(dtype)
    start = 1e-9 * random.normal(size=2000).astype(dtype)
    result = jb.minimize(lambda x: distance(matrix @ x, data), start, l1=20.0)
    x = np.asarray(result.x, float)
    slopes = matrix.T @ (matrix @ x - data)
    assert result.success
    assert result.nfev < 200
    assert_allclose(slopes[x != 0], -20 * np.sign(x[x != 0]), rtol=10 * np.finfo(dtype).eps ** 0.5)
    assert np.all(abs(slopes[x == 0]) < 20)


@jax.jit
def shrink(l1, target, start, lower=-INF):
    return jb.minimize(distance, start, (target,), l1=l1, lower=lower, history=20)


def test_the_result_includes_the_term():
    result = shrink(1.0, TARGET, -TARGET)
    assert_allclose(result.x, [2, -1, 0, 0], rtol=1e-7)
    assert_allclose(result.fun, distance(result.x, TARGET) + 3, rtol=1e-7)
    assert result.history.fun[-1] == result.fun
    assert np.all(np.diff(result.history.fun) <= 1e-14)


def test_a_box_that_ends_at_zero_takes_the_slope_within_it():
    result = shrink(1.0, TARGET, -TARGET, 0.0)
    assert_array_equal(result.active_bounds, [0, -1, -1, -1])
    assert_allclose(result.bound_multipliers[1:], TARGET[1:] - 1)


@pytest.mark.parametrize("weight", [-1.0, np.nan, INF])
def test_bad_weights_are_named(weight):
    with pytest.raises(ValueError, match=r"l1\[1\] must be finite"):
        jb.minimize(distance, TARGET[:2], (0.0,), l1=[1, weight])
    assert shrink(weight, TARGET, -TARGET).status == jb.Status.INVALID_INPUT


def test_a_level_side_that_curves_down_is_left():
    result = jb.minimize(lambda x: x - x**2 + x**4 / 2, 0.0, lower=-2, l1=1.0)
    assert result.success
    assert_allclose(result.x, -1, rtol=1e-6)


@pytest.mark.parametrize(("size", "dtype"), [(4, np.float32), (300, np.float64)])
def test_derivatives(size, dtype):
    random = np.random.default_rng(1)
    matrix = np.eye(size) + 0.3 * random.normal(size=(size, size)) / size**0.5
    data, l1 = np.resize(TARGET, size), np.ones(size)
    upper = np.where(np.arange(size) == 0, 0.5, INF)
    given = tuple(one.astype(dtype) for one in (l1, data, upper))
    changes = tuple(random.normal(size=(3, size)).astype(dtype))

    def solve(l1, data, upper):
        model = jnp.asarray(matrix, dtype)
        start = np.zeros(size, dtype)
        result = jb.minimize(lambda x: distance(model @ x, data), start, upper=upper, l1=l1)
        return result.x, result.fun, result.grad + result.bound_multipliers

    @jax.jit
    def both_modes(given, changes):
        found, forward = jax.linearize(solve, *given)
        backward = jax.linear_transpose(lambda *v: forward(*v)[0].sum(), *given)(dtype(1))
        return found[0], forward(*changes), backward

    x, (moved, gained, imbalance), backward = both_modes(given, changes)
    x = np.asarray(x, float)
    free, expected = (x != 0) & (x < upper), np.where(x == upper, changes[2], 0).astype(float)
    assert x[0] == 0.5
    assert 0 < free.sum() < size - 1
    columns, tolerance = matrix[:, free], 1e-3 if dtype is np.float32 else 1e-6
    forcing = columns.T @ (changes[1] - matrix @ expected) - (changes[0] * np.sign(x))[free]
    expected[free] = np.linalg.solve(columns.T @ columns, forcing)
    assert_allclose(moved, expected, rtol=tolerance, atol=tolerance)
    assert not np.any(moved[x == 0])
    assert_allclose(np.sum(np.multiply(backward, changes)), expected.sum(), rtol=tolerance)
    assert_allclose(imbalance, 0, atol=tolerance)
    ends = [
        cost(matrix, data + h * changes[1], l1 + h * changes[0], x + h * expected)
        for h in (-1e-7, 1e-7)
    ]
    assert_allclose(gained, (ends[1] - ends[0]) / 2e-7, rtol=10 * tolerance)


def test_a_black_box_with_named_weights_a_callback_and_a_warm_start():
    box = jb.black_box(lambda p: np.sum((p["w"] - TARGET) ** 2) / 2 + (p["b"] - 0.5) ** 2)
    start, seen = {"w": -TARGET, "b": -1.0}, []

    def stop(now):
        seen.append(now.fun - box(now.x) - np.sum(abs(now.x["w"])))
        return len(seen) == 2

    early = jb.minimize(box, start, l1={"w": 1.0}, callback=stop)
    result = jb.minimize(box, early.x, l1={"w": 1.0}, warm_start=early)
    assert early.status == jb.Status.STOPPED
    assert_allclose(seen, 0, atol=1e-12)
    assert result.success
    assert_allclose(result.x["w"], soft(TARGET, 1), rtol=1e-6)
    assert_allclose(result.x["b"], 0.5, rtol=1e-6)


def test_a_row_that_the_orthant_of_the_start_does_not_meet():
    def solve(l1):
        row = jb.LinearConstraint(np.ones((1, 4)), -1, -1)
        return jb.minimize(distance, np.ones(4), (TARGET,), constraints=row, l1=l1, method="sqp")

    def truth(l1):
        force = optimize.brentq(lambda force: soft(TARGET - force, l1).sum() + 1, -5, 5)
        return soft(TARGET - force, l1), force

    result, change = jax.jit(lambda l1: jax.jvp(solve, (l1,), (1.0,)))(0.7)
    x, force = truth(0.7)
    assert result.success
    assert_allclose(result.x, x, rtol=1e-7)
    assert_allclose(result.constraint_multipliers, force, rtol=1e-7)
    assert_allclose(result.grad, -force, rtol=1e-7)
    assert_allclose(change.x, (truth(0.701)[0] - x) / 0.001, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bobyqa"}, "takes no l1"),
        ({"method": "cg"}, "takes no l1"),
        ({"constraints": jb.NonlinearConstraint(lambda x: x @ x, upper=1)}, "NonlinearConstraint"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        jb.minimize(jnp.sum, TARGET, l1=1.0, **options)


def test_a_stall_at_a_kink_suggests_l1():
    result = jb.minimize(lambda x: distance(x, TARGET) + jnp.sum(jnp.abs(x)), TARGET)
    assert result.status == jb.Status.STALLED
    assert "l1=" in result.message
