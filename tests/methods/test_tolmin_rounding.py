"""TOLMIN allows a row the rounding of the present point, wherever the solve began."""

import jax
import numpy as np
import pytest

import jaxbound as jb

COUNT, SIZE, ROWS = 2000, 4, 6
precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@jax.jit
@jax.vmap
def solve_all(start, hessian, center, slope, matrix, low, high, lower):
    def quadratic(x):
        return (x - center) @ (slope + hessian @ (x - center) / 2)

    rows = jb.LinearConstraint(matrix, low, high)
    result = jb.minimize(quadratic, start, lower=lower, constraints=rows)
    return result.x, result.status, result.nfev


def solve(dtype, *arrays):
    return map(np.asarray, solve_all(*(array.astype(dtype) for array in arrays)))


def times(matrix, x):
    return np.einsum("bij,bj->bi", matrix, x)


def random_hessians(rng):
    root = rng.normal(size=(COUNT, SIZE, SIZE))
    return root @ root.mT / SIZE + np.eye(SIZE)


def random_rows(rng):
    """Dense in some problems, and in others so sparse that a row may meet only zeros."""
    kept = rng.random((COUNT, ROWS, SIZE)) < rng.choice([0.4, 1], (COUNT, 1, 1))
    return rng.normal(size=kept.shape) * (kept | np.eye(SIZE, dtype=bool)[np.arange(ROWS) % SIZE])


def offsets(rng, decades):
    """Of one size in half of the problems, and of a size for each variable in the others."""
    powers = rng.uniform(*decades, (COUNT, SIZE))
    powers[::2] = powers[::2, :1]
    return rng.normal(size=powers.shape) * 10**powers


def programs(rng, decades, size):
    """Quadratic programs built round their solution, some of whose variables are zero."""
    solution = size * rng.normal(size=(COUNT, SIZE))
    solution *= rng.random(solution.shape) < rng.choice([0.5, 1], (COUNT, 1))
    matrix = random_rows(rng)
    active = np.arange(ROWS) < rng.integers(0, SIZE + 1, (COUNT, 1))
    values = times(matrix, solution)
    high = values + np.where(active, 0, rng.uniform(0.1, 2, active.shape))
    low = np.where(active & (rng.random(active.shape) < 0.2), values, -np.inf)
    lower = np.where(rng.random(solution.shape) < 0.15, solution - 1, -np.inf)
    slope = -times(matrix.mT, active * rng.uniform(0.1, 2, active.shape))
    start = offsets(rng, decades)
    return start, random_hessians(rng), solution, slope, matrix, low, high, lower


def pinched(rng, decades, gap):
    """Near x = 200, the last row is minus a sum of up to three others, and `gap` beyond them."""
    point = 200 + rng.normal(size=(COUNT, SIZE))
    matrix = random_rows(rng)
    matrix /= np.abs(matrix).sum(axis=2, keepdims=True)
    tight = np.arange(ROWS) < rng.integers(1, 4, (COUNT, 1))
    shares = tight * rng.uniform(0.2, 1, tight.shape)
    matrix[:, -1] = -times(matrix.mT, shares / shares.sum(axis=1, keepdims=True))
    tight[:, -1] = True
    high = times(matrix, point) + np.where(tight, 0, 5)
    high[:, -1] -= gap
    low = np.where(tight & (rng.random((COUNT, 1)) < 0.3), high, -np.inf)
    start = point + offsets(rng, decades)
    slope, lower = rng.normal(size=point.shape), np.full_like(point, -np.inf)
    return start, random_hessians(rng), point, slope, matrix, low, high, lower


def violation(x, matrix, low, high):
    """The worst of any row, in roundings of its terms, which are not quite zero where x is."""
    precision, x = np.finfo(x.dtype), x.astype(float)
    least = precision.eps * np.abs(x).max(axis=1, keepdims=True) + precision.tiny / precision.eps**2
    values, terms = times(matrix, x), times(np.abs(matrix), np.abs(x) + least)
    return np.max(np.maximum(low - values, values - high) / (precision.eps * terms), axis=1)


@precisions
@pytest.mark.parametrize("decades", [(-12, -4), (4, 12), (-12, 12)], ids=["tiny", "far", "mixed"])
@pytest.mark.parametrize("size", [1, 1e-6, 0])
def test_the_minimum_is_feasible_to_its_own_rounding(dtype, decades, size):
    problems = programs(np.random.default_rng(0), decades, size)
    x, status, _ = solve(dtype, *problems)
    is_right = np.abs(x - problems[2]).max(axis=1) < 30 * np.finfo(dtype).eps ** 0.5
    converged = status == jb.Status.CONVERGED
    assert np.all(is_right[converged])
    assert not np.any(violation(x, *problems[4:7]) > 32)
    assert not np.any(status == jb.Status.INFEASIBLE)
    assert np.mean(is_right) >= 0.999
    assert np.mean(converged) >= 0.995


@precisions
@pytest.mark.parametrize("decades", [(-1, 2), (-4, 12)], ids=["near", "far"])
def test_dependent_rows_that_pinch_are_accepted(dtype, decades):
    problems = pinched(np.random.default_rng(1), decades, gap=0)
    x, status, _ = solve(dtype, *problems)
    assert np.all(status == jb.Status.CONVERGED)
    assert violation(x, *problems[4:7]).max() < 32


@precisions
@pytest.mark.parametrize("decades", [(-1, 2), (-4, 12)], ids=["near", "far"])
@pytest.mark.parametrize("roundings", [20, 170])
def test_rows_that_miss_by_more_than_rounding_are_infeasible(dtype, decades, roundings):
    """In float32 the gaps are 0.0005 and 0.004."""
    gap = roundings * 200 * float(np.finfo(dtype).eps)
    _, status, _ = solve(dtype, *pinched(np.random.default_rng(2), decades, gap))
    assert np.mean(status == jb.Status.INFEASIBLE) >= 0.999
    assert not np.any(status == jb.Status.CONVERGED)
