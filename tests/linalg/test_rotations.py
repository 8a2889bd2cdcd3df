"""Jacobi's method and the pseudo-inverse made of it, against LAPACK."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxbound._linalg.rotations import eigenpairs, small_pseudo_inverse


@pytest.mark.parametrize(("size", "dtype"), [(1, "f8"), (2, "f4"), (5, "f8"), (8, "f4")])
def test_eigenpairs_in_any_unit(size, dtype):
    half = np.random.default_rng(size).normal(size=(size, size))
    matrix, accuracy = half + half.T, 50 * np.finfo(dtype).eps
    decompose = jax.jit(eigenpairs)
    for unit in (1e-30, 1, 1e30):
        values, vectors = map(np.asarray, decompose((unit * matrix).astype(dtype)))
        assert_allclose(vectors @ vectors.T, np.eye(size), atol=accuracy)
        assert_allclose(vectors.T * (values / unit)[None] @ vectors, matrix, atol=accuracy)
    assert not np.any(decompose(np.zeros_like(matrix, dtype))[0])


@pytest.mark.parametrize("rank", [1, 3, 4])
def test_the_solution_of_least_norm_with_unlike_units_and_a_held_variable(rank):
    units = np.array([1e-2, 1, 0, 30, 1e2])
    factor = np.random.default_rng(rank).normal(size=(rank, 5)) * units
    scale = 1 / np.where(units > 0, np.linalg.norm(factor, axis=0), 1)
    found = small_pseudo_inverse(factor.T @ factor, scale, np.ones(5), 1e-14)
    expected = np.linalg.pinv(factor) @ np.linalg.pinv(factor).T
    assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())
