import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import ROSENBROCK_START, rosenbrock

import jaxbound as jb


@pytest.mark.parametrize("grad", [None, "forward-difference", "central-difference"])
def test_manual_example(grad):
    method = jb.PowellCG(expected_decrease=0.2, squared_gradient_tol=1e-6)
    result = jb.minimize(rosenbrock, ROSENBROCK_START, method=method, grad=grad)
    assert result.success
    assert result.details["exit_code"] == 0
    assert result.grad @ result.grad <= 1e-6
    np.testing.assert_allclose(result.x, 1, atol=3e-3)
    assert result.ngev <= 100


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_needs_no_option_at_any_scale(dtype):
    def solve(height, unit):
        def fun(x):
            return height * rosenbrock(x / unit)

        return jb.minimize(fun, ROSENBROCK_START.astype(dtype) * unit, method="cg")

    cases = itertools.product([1e-12, 1, 1e12], [[1, 1], [1e-6, 1e-6], [1e-4, 1e4]])
    heights, units = (np.array(part, dtype) for part in zip(*cases, strict=True))
    with jax.numpy_dtype_promotion("strict"):
        results = jax.vmap(solve)(heights, units)
    assert np.all(results.success)
    np.testing.assert_allclose(results.x / units, 1, atol=10 * np.finfo(dtype).eps ** 0.5)


def test_takes_an_iteration_for_each_distinct_eigenvalue_in_few_vectors():
    size = 100_000

    @jax.jit
    def solve(curvatures):
        def bowl(x):
            return jnp.sum(curvatures * (x - 1) ** 2)

        return jb.minimize(bowl, jnp.zeros(size), method="cg", f_scale=1)

    curvatures = np.resize([1.0, 7, 30, 200], size)
    compiled = solve.lower(curvatures).compile()
    result, memory = compiled(curvatures), compiled.memory_analysis()
    assert result.success
    assert result.nit == 4
    np.testing.assert_allclose(result.x, 1, atol=1e-9)
    assert memory.temp_size_in_bytes < 40 * curvatures.nbytes


def test_exit_codes():
    def solve(sign, offset, max_evals):
        return jb.minimize(
            lambda x: rosenbrock(x) + offset,
            ROSENBROCK_START,
            grad=lambda x: sign * jax.grad(rosenbrock)(x),
            method=jb.PowellCG(squared_gradient_tol=0),
            max_evals=max_evals,
        )

    signs, offsets = np.array([-1.0, 1, 1]), np.array([0, 0, 1e10])
    results = jax.vmap(solve)(signs, offsets, np.array([999, 10, 999]))
    assert results.details["exit_code"].tolist() == [1, 3, 4]


def test_refuses_bounds():
    with pytest.raises(ValueError, match="takes no bounds; use 'l-bfgs-b'"):
        jb.minimize(rosenbrock, ROSENBROCK_START, lower=0, method="cg")
