"""The matrix-free solve either agrees with a dense one or returns NaN."""

import jax
import numpy as np
import pytest

from jaxbound._linalg.krylov import solve_symmetric

SIZE = 120
RNG = np.random.default_rng(0)
ROTATION = np.linalg.qr(RNG.normal(size=(SIZE, SIZE)))[0]
RIGHT = RNG.normal(size=SIZE)


@jax.jit
def solve(matrix, right):
    return solve_symmetric(lambda vector: matrix @ vector, right)


def with_spectrum(values):
    return ROTATION * np.concatenate([values, np.zeros(SIZE - len(values))]) @ ROTATION.T


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


SPECTRA = {
    "definite": np.geomspace(0.01, 1, SIZE),
    "tiny": np.geomspace(1e-22, 1e-20, SIZE),
    "indefinite": np.geomspace(0.1, 1, SIZE) * (-1) ** np.arange(SIZE),
    "one null vector": np.geomspace(0.01, 1, SIZE - 1),
    "half rank": np.geomspace(0.01, 1, SIZE // 2),
    "low rank": np.geomspace(0.1, 1, 5),
}


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-7), (np.float32, 3e-3)])
@pytest.mark.parametrize("name", SPECTRA)
def test_agrees_with_the_pseudo_inverse(name, dtype, accuracy):
    matrix = with_spectrum(SPECTRA[name])
    found = solve(matrix.astype(dtype), RIGHT.astype(dtype))
    assert error(np.float64(found), np.linalg.pinv(matrix, 1e-12) @ RIGHT) < accuracy


def test_an_ill_conditioned_matrix_is_not_taken_for_singular():
    matrix = with_spectrum(np.append(np.linspace(0.5, 1, SIZE - 1), 1e-12))
    assert error(solve(matrix, RIGHT), np.linalg.solve(matrix, RIGHT)) < 1e-2


def test_every_variable_is_right_whatever_its_units():
    units = np.geomspace(1e-8, 1e8, SIZE)
    matrix = with_spectrum(SPECTRA["definite"])
    found = solve(units[:, None] * matrix * units, units * RIGHT)
    assert error(np.asarray(found) * units, np.linalg.solve(matrix, RIGHT)) < 1e-7


def test_zeros_give_zeros():
    assert np.all(solve(np.zeros((SIZE, SIZE)), RIGHT) == 0)
    assert np.all(solve(np.eye(SIZE), 0 * RIGHT) == 0)


@pytest.mark.parametrize(
    "matrix",
    [with_spectrum(np.geomspace(1e-15, 1, SIZE)), ROTATION, np.full((SIZE, SIZE), np.nan)],
    ids=["too hard", "not symmetric", "not finite"],
)
def test_failure_gives_nan(matrix):
    assert np.all(np.isnan(solve(matrix, RIGHT)))
