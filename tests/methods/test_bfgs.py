import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import ROSENBROCK_BOX, ROSENBROCK_START, rosenbrock

import jaxbound as jb

HESSIAN = np.array([[4.0, 1.0, 0.0], [1.0, 3.0, -1.0], [0.0, -1.0, 2.0]])
LOAD = np.array([1.0, 2.0, 3.0])
MINIMUM = np.linalg.solve(HESSIAN, LOAD)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_manual_example(dtype):
    start = ROSENBROCK_START.astype(dtype)
    result = jb.minimize(rosenbrock, start, method="bfgs", **ROSENBROCK_BOX)
    assert result.success
    assert result.x[0] == 0.5
    assert abs(result.x[1] - 0.25) <= np.finfo(dtype).eps ** 0.5
    assert result.nfev <= 40


def quadratic(x, hessian):
    return x @ hessian @ x / 2 - LOAD @ x


def solve(hessian=HESSIAN, **options):
    """Every option is given, so that all calls share a compilation."""
    defaults = {
        "gradient_tol": 1e-7,
        "step_tol": 0.0,
        "max_step": 1e3,
        "x_scale": np.ones(3),
        "f_scale": 1.0,
        "initial_hessian": np.eye(3),
    }
    method = jb.ActiveSetBFGS(**(defaults | options))
    return jb.minimize(quadratic, np.ones(3), args=(hessian,), method=method, history=40)


def iterates(result):
    return np.vstack([np.ones(3), result.history.x[: result.nit]])


@pytest.mark.parametrize(("x_scale", "f_scale"), [(1, 1), (100, 1), (1, 100)])
def test_gradient_tol_stops_at_the_first_point_that_passes(x_scale, f_scale):
    result = solve(gradient_tol=0.01, x_scale=np.full(3, x_scale), f_scale=f_scale)
    scaled = [
        np.max(abs(HESSIAN @ x - LOAD) * np.maximum(abs(x), x_scale))
        / max(abs(quadratic(x, HESSIAN)), f_scale)
        for x in iterates(result)
    ]
    assert result.success
    assert scaled[-1] <= 0.01 < min(scaled[:-1])


def test_step_tol_claims_no_success():
    result = solve(step_tol=0.05)
    points = iterates(result)
    steps = np.max(abs(np.diff(points, axis=0)) / np.maximum(abs(points[1:]), 1), axis=1)
    assert result.status == jb.Status.STALLED
    assert steps[-1] <= 0.05 < min(steps[:-1])


def test_max_step_limits_the_scaled_length():
    x_scale = np.array([1, 2, 0.5])
    result = solve(max_step=1.0, x_scale=x_scale)
    lengths = np.linalg.norm(np.diff(iterates(result), axis=0) / x_scale, axis=1)
    assert_allclose(lengths.max(), 1)
    assert_allclose(result.x, MINIMUM, atol=1e-6)


def test_five_longest_steps_mean_unbounded():
    result = solve(hessian=np.zeros((3, 3)), max_step=2.0)
    assert (result.status, result.nit) == (jb.Status.UNBOUNDED, 5)


def test_the_true_initial_hessian_needs_one_step():
    result = solve(initial_hessian=HESSIAN)
    factor = result.details["inverse_hessian_factor"]
    assert (result.status, result.nit) == (jb.Status.CONVERGED, 1)
    assert_allclose(result.x, MINIMUM)
    assert_allclose(factor @ factor.T, np.linalg.inv(HESSIAN), atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradient_tol": -1}, "gradient_tol must not be negative"),
        ({"max_step": 0}, "max_step must be positive"),
        ({"x_scale": [1, 1]}, r"x_scale must be a scalar or have shape \(3,\)"),
        ({"initial_hessian": -HESSIAN}, "initial_hessian must be positive definite"),
        ({"initial_hessian": [1, 0, 1]}, "initial_hessian must be positive"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        solve(**options)


def with_gradient(x, hessian):
    return (quadratic(x, hessian), x.sum()), hessian @ x - LOAD


@pytest.mark.parametrize(
    ("fun", "grad"),
    [
        (lambda *inputs: with_gradient(*inputs)[0], "jvp"),
        (lambda *inputs: with_gradient(*inputs)[0], lambda *inputs: with_gradient(*inputs)[1]),
        (with_gradient, True),
    ],
    ids=["jvp", "function", "returned"],
)
def test_sources_of_the_gradient(fun, grad):
    result = jb.minimize(fun, jnp.ones(3), (HESSIAN,), grad=grad, has_aux=True, method="bfgs")
    assert result.success
    assert_allclose(result.x, MINIMUM, atol=1e-6)
    assert_allclose(result.aux, result.x.sum())


def test_each_exit_of_the_manual_can_be_told():
    def solve(gradient_tol, step_tol, max_step, sign):
        method = jb.ActiveSetBFGS(gradient_tol, step_tol, max_step, initial_hessian=1.0)

        def grad(x):
            return sign * jax.grad(rosenbrock)(x)

        return jb.minimize(rosenbrock, ROSENBROCK_START, grad=grad, method=method)

    cases = {
        (1e-6, 1e-11, 1e3, 1): (jb.Status.CONVERGED, False),
        (1e-6, 1e-11, 1e-3, 1): (jb.Status.UNBOUNDED, False),  # Code 6.
        (0, 1e-3, 1e3, 1): (jb.Status.STALLED, True),  # Code 7.
        (1e-6, 1e-11, 1e3, -1): (jb.Status.STALLED, False),  # Code 8.
    }
    results = jax.vmap(solve)(*np.array(list(cases)).T)
    exits = zip(results.status.tolist(), results.details["step_tol_met"].tolist(), strict=True)
    assert list(exits) == list(cases.values())
    factor = results.details["inverse_hessian_factor"][0]
    hessian = jax.hessian(rosenbrock)(np.ones(2))
    np.testing.assert_allclose(np.linalg.inv(factor @ factor.T), hessian, rtol=0.05)
