"""The small dense kernels against NumPy, unrolled, in loops and through LAPACK."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxbound._linalg import inverse_factor, triangular


@pytest.fixture(params=[1, 4, triangular.UNROLLED_SIZE + 1, triangular.LOOPED_SIZE + 1])
def columns(request):
    return np.random.default_rng(0).normal(size=(request.param, request.param + 14))


def upper_factor(columns):
    factor = np.linalg.qr(columns.T, mode="r")
    return factor * np.sign(np.diag(factor))[:, None]


@jax.jit
def factor_of(columns):
    return triangular.factor_columns(columns, columns @ columns.T)


def test_factor(columns):
    assert_allclose(factor_of(columns), upper_factor(columns), atol=1e-13)


def test_factor_of_nearly_parallel_columns_keeps_its_small_pivot(columns):
    columns[-1] = columns[0] + 1e-9 * columns[-1]
    assert_allclose(np.diag(factor_of(columns)), np.diag(upper_factor(columns)), rtol=1e-5)


def test_a_zero_column_gets_a_zero_row(columns):
    columns[0] = 0
    factor = np.array(factor_of(columns))
    assert_array_equal(factor[0], 0)
    assert_allclose(factor.T @ factor, columns @ columns.T, atol=1e-13)


def test_damped_solve_on_the_free_variables(columns):
    size = len(columns)
    damping, free, right = np.linspace(0.5, 2, size), np.arange(size) != 1, columns[:, 0]
    matrix = columns @ columns.T + np.diag(damping**2)
    matrix = np.where(np.outer(free, free), matrix, np.eye(size))
    solve = jax.jit(lambda *inputs: triangular.solve_normal(triangular.damp(*inputs), right))
    assert_allclose(solve(upper_factor(columns), damping, free), np.linalg.solve(matrix, right))


def test_inverse(columns):
    factor = upper_factor(columns)
    assert_allclose(jax.jit(triangular.invert)(factor), np.linalg.inv(factor), atol=1e-14)


FACTOR = np.random.default_rng(1).normal(size=(4, 4))
HESSIAN = np.linalg.inv(FACTOR @ FACTOR.T)


def test_learning_curvature_is_the_bfgs_update():
    weights = np.array([0.5, -0.5, 0.5, 0.5])
    step = 0.3 * FACTOR @ weights
    change = np.array([1.0, 2, 3, 4]) * step
    learn = jax.jit(inverse_factor.learn_curvature)
    factor = np.array(learn(FACTOR, weights, step, change @ FACTOR, step @ change))
    pushed = HESSIAN @ step
    expected = HESSIAN + np.outer(change, change) / (step @ change)
    expected -= np.outer(pushed, pushed) / (step @ pushed)
    assert_allclose(np.linalg.inv(factor @ factor.T), expected)


@pytest.mark.parametrize("held", range(4))
def test_holding_a_variable_inverts_the_rest_of_the_hessian(held):
    free = np.arange(4) != held
    factor = np.array(jax.jit(inverse_factor.hold_variable)(FACTOR, ~free))
    expected = np.zeros((4, 4))
    expected[np.ix_(free, free)] = np.linalg.inv(HESSIAN[np.ix_(free, free)])
    assert_allclose(factor @ factor.T, expected, atol=1e-12)
