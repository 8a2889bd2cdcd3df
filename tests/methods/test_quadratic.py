"""The QP solver on random programmes, many degenerate, against the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from jaxbound._methods.limits import Limits
from jaxbound._methods.quadratic.basis import HELD, Basis
from jaxbound._methods.quadratic.dual import project
from jaxbound._methods.quadratic.programme import Programme
from jaxbound._methods.quadratic.solve import factorise, solve

SIZE, ROWS = 6, 8


def draw(seed):
    """Small whole numbers make ties. Two rows depend on others, and a guess may be nonsense."""
    rng = np.random.default_rng(seed)

    def numbers(*shape):
        return rng.integers(-2, 3, shape).astype(float) if seed // 4 % 2 else rng.normal(size=shape)

    root = numbers(SIZE, SIZE)
    half = root[:, : SIZE // 2]
    hessian = [root @ root.T + 0.1 * np.eye(SIZE), half @ half.T, 0 * root, root + root.T][seed % 4]
    matrix = numbers(ROWS, SIZE)
    matrix[-1], matrix[-2] = matrix[0] + matrix[1], 2 * matrix[2]
    values = matrix @ numbers(SIZE) * rng.integers(2) + numbers(ROWS) * (rng.random() < 0.25)
    lower = values - rng.choice([0, 0, 1, np.inf, np.inf], ROWS)
    upper = values + rng.choice([0, 1, 1, np.inf, np.inf], ROWS)
    lower = np.append(lower, -rng.choice([0, 3, 5, 5], SIZE))
    upper = np.append(upper, rng.choice([0, 3, 5, 5, 5, 5], SIZE))
    guess = rng.choice([0.0, 0, 0, 1, -1], ROWS + SIZE) * rng.integers(2)
    guess = np.where(np.isfinite(np.where(guess > 0, upper, lower)), guess, 0)
    return hessian, numbers(SIZE), matrix, lower, upper, np.where(lower == upper, 1, guess)


@jax.jit
def solved(hessian, grad, matrix, lower, upper, guess, is_elastic):
    limits, sizes = Limits(matrix, lower, upper, jnp.ones_like(matrix[:, 0])), jnp.ones_like(grad)
    programme = Programme.of(limits, limits.gaps(0 * grad), grad, hessian, sizes)
    basis = factorise(programme, Basis.of_axes(sizes, ROWS + SIZE, HELD), guess)
    return solve(programme, basis, ~limits.is_bound, is_elastic)


def least_violation(matrix, lower, upper):
    slack = -np.eye(ROWS)
    rows = np.block([[matrix, slack], [-matrix, slack]])
    limits = np.append(upper[:ROWS], -lower[:ROWS])
    box = [*zip(lower[ROWS:], upper[ROWS:], strict=True), *[(0, None)] * ROWS]
    cost, kept = np.append(np.zeros(SIZE), np.ones(ROWS)), np.isfinite(limits)
    return scipy.optimize.linprog(cost, rows[kept], limits[kept], bounds=box).fun


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-3)])
def test_it_is_stationary_or_violates_least(dtype, tolerance):
    conflicts = 0
    for seed in range(400):
        hessian, grad, matrix, lower, upper, _ = programme = draw(seed)
        is_elastic = seed // 8 % 5 == 0
        solution = solved(*(one.astype(dtype) for one in programme), is_elastic)
        step, multipliers = np.float64(solution.step), np.float64(solution.multipliers)
        normals, least = np.vstack([matrix, np.eye(SIZE)]), least_violation(matrix, lower, upper)
        below, above = normals @ step - lower, upper - normals @ step
        conflicts += least > 1e-7
        if not is_elastic:
            assert solution.is_feasible == (least < 1e-7), seed
            violation = np.maximum(-np.minimum(below, above), 0).sum()
            assert_allclose([violation, solution.violation], least, atol=tolerance, err_msg=seed)
        slope = (hessian @ step + grad) * (is_elastic or least < 1e-7) + multipliers @ normals
        error = tolerance * (1 + np.abs(multipliers).max())
        assert np.abs(slope).max() < error, seed
        assert np.all(above[multipliers > error] < tolerance), seed
        assert np.all(below[multipliers < -error] < tolerance), seed
        if np.all((lower <= 0) & (upper >= 0)):
            assert grad @ step + step @ hessian @ step / 2 < tolerance, seed
    assert 40 < conflicts < 200


def test_it_leaves_a_saddle_along_an_edge_without_a_multiplier():
    hessian = np.eye(SIZE)
    hessian[:3, :3] = [[4, 2, -2], [2, 2, 3], [-2, 3, -1]]
    lower, upper = np.append(np.full(ROWS, -np.inf), np.zeros(SIZE)), np.ones(ROWS + SIZE)
    for guess in (0, -1):
        sides = np.append(np.zeros(ROWS), np.full(SIZE, guess))
        rows = np.zeros((ROWS, SIZE))
        solution = solved(hessian, np.zeros(SIZE), rows, lower, upper, sides, False)
        assert_allclose(solution.step, [0.5, 0, 1, 0, 0, 0], atol=1e-14)


def test_a_projection_is_the_nearest_point_or_names_a_conflict():
    rows = np.array([[1.0, 1, 0], [1, -1, 0], [1, 0, 0]])

    def nearest(x, most):
        lower, upper = np.array([2, 0, -np.inf, 0, 0, 0]), np.array([np.inf, 0, most, 9, 9, 9])
        return project(Limits(rows, lower, upper, np.ones(3)), np.array(x), np.ones(3))

    assert_allclose(nearest([0.0, 0, -1], 5).x, [1, 1, 0])
    assert_allclose(nearest([-1e15, 3e14, 2], 5).x, [1, 1, 2], rtol=1e-14)
    assert_array_equal(nearest([0.0, 0, 0], 0.5).conflict, [1, 1, 1, 0, 0, 0])
