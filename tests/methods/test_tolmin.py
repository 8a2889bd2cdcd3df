"""TOLMIN on the published examples, and at the edges of its domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbound as jb

# The manual's rows, with the second given three times.
ROWS = np.array([[-1.0, -2, -2], [1, 2, 2], [1, 2, 2], [1, 2, 2]])
UPPER = np.array([20.0, 11, 42])


def manual(row, limit, upper, copies):
    """The example of IMSL's LCONG, in which only `copies` of the second row have a limit."""
    matrix = jnp.concatenate([ROWS[:1], jnp.tile(row[None], (3, 1))])
    limits = jnp.append(0.0, jnp.where(jnp.arange(3) < copies, limit, jnp.inf))
    constraints = jb.LinearConstraint(matrix, upper=limits)
    start = np.full(3, 10.0)
    result = jb.minimize(lambda x: -x.prod(), start, lower=0, upper=upper, constraints=constraints)
    return jnp.append(result.x, result.fun), result


differentiate_manual = jax.jit(jax.jacrev(manual, (0, 1, 2), has_aux=True))


def test_manual_example():
    _, result = differentiate_manual(ROWS[1], 72.0, UPPER, 1)
    assert result.success
    assert result.nfev <= 7
    assert_allclose(result.x, [20, 11, 15], rtol=1e-14)
    assert_allclose(result.constraint_multipliers, [0, 110, 0, 0], rtol=1e-13)
    assert_allclose(result.bound_multipliers, [55, 80, 0], rtol=1e-13)
    assert_array_equal(result.active_constraints, [0, 1, 0, 0])
    assert_array_equal(result.active_bounds, [1, 1, 0])
    assert result.details["exit_code"] == 1
    bounds, rows = result.details["bound_order"], result.details["constraint_order"]
    assert 0 < bounds[1] < rows[1] < bounds[0]


@pytest.mark.parametrize("copies", [1, 3])
def test_derivatives_of_the_manual_example(copies):
    (by_row, by_limit, by_upper), _ = differentiate_manual(ROWS[1], 72.0, UPPER, copies)
    assert_allclose(by_limit, [0, 0, 0.5, -110], atol=1e-10)
    assert_allclose(by_upper, [[1, 0, 0], [0, 1, 0], [-0.5, -1, 0], [-55, -80, 0]], atol=1e-10)
    assert_allclose(by_row, -np.outer([0, 0, 0.5, -110], [20, 11, 15]), atol=1e-9)


def test_pentagon_by_the_manuals_test():
    angles = 2 * np.pi * np.arange(5) / 5
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=1)

    def crowding(points):
        return jnp.sum(jnp.sum((points - jnp.roll(points, 1, axis=0)) ** 2, axis=1) ** -8)

    @jax.jit
    def solve(max_evals):
        return jb.minimize(
            crowding,
            np.array([[-1.0, 0], [0, -1], [1, 1]]),
            lower=-1e6,
            upper=1e6,
            constraints=jb.LinearConstraint(lambda points: points @ normals.T, upper=1),
            method=jb.Tolmin(gradient_tol=1e-9),
            max_evals=max_evals,
        )

    result = solve(400)
    assert result.success
    assert result.optimality <= 1e-9
    assert np.isclose(result.fun / 1.3652167e-4, [1, 1.07099], rtol=1e-5).any()
    assert solve(3).details["exit_code"] == 8


def test_singular_start_in_float32_is_moved_inward_and_all_trials_are_feasible():
    energy, seen = np.float32([1, 4, 7, -0.5]), []

    def free_energy(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(x * jnp.log(x) + energy * x)

    with jax.numpy_dtype_promotion("strict"):
        total = jb.LinearConstraint(np.ones(4), 1, 1)
        result = jb.minimize(
            free_energy, np.float32([1, 0, 0, 0]), lower=0, upper=1, constraints=total
        )
    assert result.success
    assert result.x.dtype == np.float32
    assert_allclose(result.x, np.exp(-energy) / np.exp(-energy).sum(), rtol=2e-3)
    assert_allclose(np.sum(seen, axis=1), 1, atol=1e-5)
    assert np.min(seen) >= 0


def test_without_rows_by_differences_from_a_saddle():
    def saddle(x):
        return (x[0] ** 2 - 1) ** 2 + (x[1] - 2) ** 2

    result = jb.minimize(
        saddle, np.zeros(2), upper=[5, 1], method="tolmin", grad="forward-difference"
    )
    assert result.success
    assert_allclose(np.abs(result.x), [1, 1], rtol=1e-6)
    assert result.constraint_multipliers.shape == (0,)


def test_a_warm_start_carries_the_curvature_over():
    curvatures = np.logspace(0, 3, 6)

    def solve(target, start, warm_start):
        total = jb.LinearConstraint(np.ones(6), 1, 1)
        return jb.minimize(
            lambda x: curvatures @ (x - target) ** 2,
            start,
            lower=0,
            constraints=total,
            warm_start=warm_start,
        )

    first = solve(np.full(6, 0.2), np.full(6, 1 / 6), None)
    target = np.full(6, 0.19)
    cold, warm = (solve(target, first.x, earlier) for earlier in (None, first))
    assert cold.success
    assert warm.success
    assert warm.nfev < cold.nfev
    assert_allclose(warm.x, target - 0.14 / curvatures / np.sum(1 / curvatures), rtol=1e-7)
