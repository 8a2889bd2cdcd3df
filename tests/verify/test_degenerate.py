"""Stationary points whose Hessian is not definite: corners where no limit resists, and rays."""

from itertools import compress, product

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbound as jb

COUNT, SIZE = 120, 5


def least_curvature(hessian):
    """Over unit vectors with no negative entry: at an eigenvector of a principal submatrix."""
    least = np.inf
    for mask in list(product([False, True], repeat=SIZE))[1:]:
        kept = list(compress(range(SIZE), mask))
        values, vectors = np.linalg.eigh(hessian[np.ix_(kept, kept)])
        least = values.min(initial=least, where=np.abs(np.sign(vectors).sum(axis=0)) == len(kept))
    return least


def quartic(u, hessian):
    return 1 + u @ hessian @ u / 2 + (u @ u) ** 2 / 4


def from_the_corner(method, hessian, rows):
    """Returns u = rows @ x, which must not be negative."""
    start, sides = jnp.zeros_like(rows[0]), jnp.diag(rows)
    limits = {"lower": jnp.where(sides > 0, 0, -np.inf), "upper": jnp.where(sides < 0, 0, np.inf)}
    if method == "sqp":
        limits = {"constraints": jb.LinearConstraint(rows, lower=0)}
    if method == "lm":
        result = jb.least_squares(lambda x: quartic(rows @ x, hessian)[None] + 9, start, **limits)
    else:
        result = jb.minimize(lambda x: quartic(rows @ x, hessian), start, method=method, **limits)
    return rows @ result.x, result.success


@pytest.mark.parametrize(
    ("method", "dtype"),
    [("bfgs", "float32"), ("bfgs", "float64"), ("lm", "float32"), ("sqp", "float64")],
)
def test_a_corner_is_left_just_if_the_curvature_is_negative_between_its_limits(method, dtype):
    rng, identity = np.random.default_rng(0), np.eye(SIZE)
    hessians = rng.normal(size=(COUNT, SIZE, SIZE))
    hessians = (hessians + hessians.mT) / 2
    hessians[::2] += rng.uniform(0.5, 2.5, (COUNT // 2, 1, 1)) * identity
    hessians[1::2] = (hessians[1::2] + 1) * (1 - identity)  # As of x y: no edge is curved.
    rows = identity * rng.choice([-100, -1, 0.01, 1], (COUNT, 1, SIZE))
    if method == "sqp":
        rows = np.linalg.qr(rng.normal(size=rows.shape)).Q + identity / 3
    solve = jax.vmap(lambda *problem: from_the_corner(method, *problem))
    u, success = solve(hessians.astype(dtype), rows.astype(dtype))

    least = np.array([least_curvature(hessian) for hessian in hessians])
    is_saddle, is_minimum = least < -0.05, least >= 0
    assert min(is_saddle.sum(), is_minimum.sum()) > COUNT / 5
    assert np.all(np.abs(u[is_saddle]).max(axis=1) > 0.05)
    assert np.all(success[is_minimum])
    assert np.abs(u[is_minimum]).max() < 1e-6


@pytest.mark.parametrize(
    ("method", "dtype"), [("bfgs", "float32"), ("l-bfgs-b", "float64"), ("tolmin", "float64")]
)
def test_a_singular_quadratic_form_has_no_endless_fall(method, dtype):
    rng = np.random.default_rng(0)
    roots, targets = rng.normal(size=(COUNT, 3, SIZE)), rng.normal(size=(COUNT, 3, 1))
    constants = np.sum(targets**2, axis=(1, 2)) / 2 * rng.choice([0, 1, 2], COUNT)

    def solve(hessian, slope, constant):
        start = jnp.ones_like(slope)
        return jb.minimize(
            lambda x: x @ hessian @ x / 2 - slope @ x + constant, start, method=method
        )

    problems = roots.mT @ roots, (roots.mT @ targets)[..., 0], constants
    result = jax.vmap(solve)(*(part.astype(dtype) for part in problems))
    assert np.all(result.success)
    found = roots @ np.asarray(result.x)[..., None]
    np.testing.assert_allclose(found, targets, atol=30 * np.finfo(dtype).eps ** 0.5)


def test_a_sum_of_squares_with_too_few_terms_has_no_plateau():
    rng = np.random.default_rng(0)
    matrices = rng.normal(size=(4 * COUNT, 6, 10))
    sparse = rng.uniform(size=(4 * COUNT, 10, 1)) * (rng.uniform(size=(4 * COUNT, 10, 1)) < 0.2)

    def solve(matrix, target):
        return jb.minimize(lambda x: jnp.sum((matrix @ x - target) ** 2), np.zeros(10), lower=0)

    result = jax.vmap(solve)(matrices, (matrices @ sparse)[..., 0])
    assert np.all(result.success)
    assert result.fun.max() < 1e-20


@pytest.mark.parametrize(("dtype", "decades"), [("float32", 6), ("float64", 13)])
def test_powers_that_rounding_makes_dependent_do_not_pass_for_redundant(dtype, decades):
    rng, steps = np.random.default_rng(0), np.linspace(0, 4, 20)
    offsets = np.logspace(0, decades, 600)
    xdata = (offsets[:, None] + steps).astype(dtype)
    ydata = rng.normal(2 * np.exp(-0.7 * steps), 0.05, xdata.shape).astype(dtype)
    fit = jb.curve_fit(
        lambda x, p: jnp.polyval(p, x), jb.per_curve(xdata), ydata, np.zeros(4, dtype)
    )
    pairs = zip(xdata.astype(float), ydata.astype(float), strict=True)
    least = np.array([np.polyfit(x - x[0], y, 3, full=True)[1][0] / 2 for x, y in pairs])
    success = np.array(fit.success)
    assert success[offsets < 10].all()
    np.testing.assert_allclose(np.array(fit.fun)[success], least[success], rtol=0.01)
