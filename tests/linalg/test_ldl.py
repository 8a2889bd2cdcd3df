import jax
import numpy as np
import pytest

from jaxbound._linalg import ldl


def random_factor(size, rng):
    """A Hessian B, and the upper triangular Z with Z Zᵀ its inverse."""
    root = rng.normal(size=(size, 2 * size))
    hessian = root @ root.T
    return hessian, np.triu(np.linalg.inv(np.linalg.cholesky(hessian)).T)


def assert_factors(factor, hessian):
    np.testing.assert_array_equal(factor, np.triu(factor))
    np.testing.assert_allclose(np.linalg.inv(factor @ factor.T), hessian, atol=1e-10)


@pytest.mark.parametrize("size", [4, 12])
def test_update_is_the_bfgs_formula(size):
    rng = np.random.default_rng(0)
    hessian, factor = random_factor(size, rng)
    grad = rng.normal(size=size)
    step = -0.7 * np.linalg.solve(hessian, grad)
    change = random_factor(size, rng)[0] @ step
    learned = jax.jit(ldl.learn_curvature)(factor, grad, change, 0.7)
    gained, lost = np.outer(change, change) / (change @ step), np.outer(grad, grad) / (grad @ step)
    assert_factors(learned, hessian + gained + 0.7 * lost)


def test_update_stays_positive_definite_when_the_curvature_all_but_vanishes():
    factor = random_factor(4, np.random.default_rng(1))[1].astype(np.float32)
    grad = np.float32([1, -2, 3, 4])
    learned = jax.jit(ldl.learn_curvature)(factor, grad, -1e-12 * grad, np.float32(1))
    assert np.all(np.isfinite(learned))
    assert np.all(np.diag(learned) > 0)


@pytest.mark.parametrize("size", [4, 12])
def test_holding_variables_leaves_the_factors_of_the_others(size):
    hessian, factor = random_factor(size, np.random.default_rng(2))
    free = np.ones(size, bool)
    for index in (2, 0, size - 1):
        factor = np.asarray(jax.jit(ldl.hold_variable)(factor, np.arange(size) == index))
        free[index] = False
        assert_factors(factor[free][:, free], hessian[free][:, free])
        assert not factor[~free].any()
    pivots = np.diag(np.linalg.cholesky(hessian[free][:, free])) ** 2
    assert ldl.condition(factor) == pytest.approx(pivots.max() / pivots.min())
