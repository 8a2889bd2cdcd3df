"""What the derivative of a solve is: the manuals' figures, fits, and the hard points."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import (
    QUARTIC_BOX,
    QUARTIC_SOLUTION,
    ROSENBROCK_BOX,
    ROSENBROCK_START,
    powell_quartic,
    rosenbrock,
)
from short_steps import minimize

import jaxbound as jb


def test_the_manual_example_moves_with_its_bound_and_not_with_its_start():
    def solution(upper, start):
        result = jb.minimize(rosenbrock, start, lower=ROSENBROCK_BOX["lower"], upper=upper)
        return result.x, result.fun

    slopes = jax.jit(jax.jacrev(solution, (0, 1)))(ROSENBROCK_BOX["upper"], ROSENBROCK_START)
    (x_by_upper, x_by_start), (fun_by_upper, fun_by_start) = slopes
    np.testing.assert_allclose(x_by_upper, [[1, 0], [1, 0]], atol=1e-7)
    np.testing.assert_allclose(fun_by_upper, [-1, 0], atol=1e-7)
    assert not np.any(x_by_start)
    assert not np.any(fun_by_start)


def test_the_quartic_moves_with_its_two_active_bounds():
    def solution(lower):
        box = QUARTIC_BOX | {"lower": lower}
        return minimize(lambda x: powell_quartic(x) / 100, QUARTIC_SOLUTION, **box).x

    slopes = jax.jit(jax.jacfwd(solution))(QUARTIC_BOX["lower"])
    np.testing.assert_allclose(slopes[:, 0], [1, -0.0990138230, -0.0394470796, 0], atol=1e-9)
    np.testing.assert_allclose(slopes[:, 3], [0, 0.0197235398, 0.2110584078, 1], atol=1e-9)


def test_every_field_of_a_robust_fit_with_large_residuals_agrees_with_differences():
    rng = np.random.default_rng(1)
    times = np.linspace(0, 3, 12)
    mask = np.arange(12) != 4
    signal = np.where(mask, 2 * np.exp(-times) + 0.5 + rng.normal(0, 0.3, 12), np.nan)
    # The offset's upper bound is inactive in the first row and active in the second.
    inputs = {
        "y": np.stack([signal, signal]),
        "sigma": rng.uniform(0.5, 1, (2, 12)),
        "times": np.stack([times, times]),
        "power": np.array([1.1, 1.1]),
        "top": np.array([5.0, 0.2]),
        "scale": np.array([0.5, 0.5]),
    }
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), inputs)

    def fields(given):
        def model(t, p):
            return p[0] * jnp.exp(-(p[1] ** given["power"]) * t) + p[2], p[0] * given["power"]

        fit = jb.curve_fit(
            model,
            given["times"],
            given["y"],
            [1.0, 1.0, 0.0],
            sigma=given["sigma"],
            mask=mask,
            lower=[0, 0.01, None],
            upper=[None, None, given["top"]],
            loss="soft_l1",
            loss_scale=given["scale"],
            has_aux=True,
            tol=1e-13,
        )
        names = "x", "fun", "grad", "aux", "bound_multipliers", "residual", "cov", "stderr"
        return {name: getattr(fit, name) for name in names}

    run = jax.jit(lambda given: jax.jvp(jax.vmap(fields), (given,), (direction,)))
    values, tangents = run(inputs)
    assert values["bound_multipliers"][0, 2] == 0 < values["bound_multipliers"][1, 2]
    ahead, behind = (
        run(jax.tree.map(lambda leaf, way, h=h: leaf + h * way, inputs, direction))[0]
        for h in (1e-5, -1e-5)
    )
    differences = jax.tree.map(lambda a, b: jnp.nan_to_num((a - b) / 2e-5), ahead, behind)
    chex.assert_trees_all_close(tangents, differences, rtol=1e-6, atol=1e-6)


def test_a_batch_of_fits_in_float32_with_a_bad_row_and_an_idle_parameter():
    times = np.linspace(0, 2, 8, dtype=np.float32)
    data = np.float32(np.linspace(1, 2, 200))[:, None] * np.exp(-times)
    data[3], data[150] = np.nan, -1  # The second ends with no amplitude, so its rate is idle.

    def loss(data, gain):
        def model(t, p):
            return gain * p[0] * jnp.exp(-p[1] * t)

        fit = jb.curve_fit(model, times, data, np.float32([1, 0.5]), lower=0.0)
        return jnp.sum(fit.x[:, 0]), fit.x

    (by_data, by_gain), x = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(data, np.float32(1))
    assert x[150, 0] == 0
    assert by_data.dtype == np.float32
    assert not np.any(by_data[np.array([3, 150])])
    # Amplitudes are proportional to the data, and inversely so to the gain.
    np.testing.assert_allclose(np.sum(by_data * data, axis=1)[4:150], x[4:150, 0], rtol=1e-3)
    np.testing.assert_allclose(by_gain, -np.nansum(x[:, 0]), rtol=1e-3)


def test_singular_hessians_give_the_least_norm_and_a_touched_bound_holds():
    root = np.array([[1.0, 0.5, 0.0], [0.2, 1.0, 0.3], [0.0, 0.4, 1.2]])
    roots = np.stack([root, root * [1, 1, 0], np.outer([1, 0, 0], [1, 2, 0.5]), 0 * root, root])
    lower = np.full((5, 3), -np.inf)
    lower[4, 0] = 0  # The unbounded solution lies exactly on it.

    def solution(target, root, lower):
        return minimize(lambda x: jnp.sum((root @ x - target) ** 2) / 2, np.zeros(3), lower=lower).x

    slopes = jax.jit(jax.vmap(jax.jacrev(solution), (None, 0, 0)))(np.zeros(3), roots, lower)
    roots[4, :, 0] = 0
    np.testing.assert_allclose(slopes, np.linalg.pinv(roots), atol=1e-12)


def test_a_curved_valley_gives_the_least_norm():
    def solution(product):
        return minimize(lambda x: (x[0] * x[1] - product) ** 2 / 10, np.array([1.0, 3.0])).x

    x, slope = jax.jit(lambda p: jax.jvp(solution, (p,), (1.0,)))(2.0)
    np.testing.assert_allclose(slope, x[::-1] / np.sum(x**2), rtol=1e-6)


def test_an_infinite_slope_against_a_bound_harms_nothing():
    def outputs(weight):
        def fun(x):
            return weight * jnp.sqrt(x[0]) + (x[1] - weight + x[0]) ** 2 + weight**2

        result = minimize(fun, np.array([0.0, 1.0]), lower=[0, None])
        return jnp.append(result.x, result.fun)

    both = jax.jit(lambda weight: (jax.jacfwd(outputs)(weight), jax.jacrev(outputs)(weight)))
    np.testing.assert_allclose(both(3.0), [[0, 1, 6]] * 2, atol=1e-9)


def test_a_supplied_gradient_is_what_gets_differentiated():
    def solution(p):
        def opaque(x):
            return jax.lax.stop_gradient((x - p**2) ** 2)

        return minimize(opaque, 0.0, grad=lambda x: 2 * (x - p**2)).x

    assert jax.jit(jax.grad(solution))(3.0) == pytest.approx(6)


def test_a_success_with_no_finite_hessian_has_no_derivative():
    def solution(p):
        return minimize(lambda x: jnp.abs(x - p) ** 1.5, 1.0).x

    assert np.isnan(jax.jit(jax.grad(solution))(1.0))


def test_an_endless_fall_has_no_derivative():
    def least(slope):
        result = jb.minimize(lambda x: slope * x, 1.0)
        return result.fun, result.status

    derivative, status = jax.jit(jax.grad(least, has_aux=True))(2.0)
    assert (derivative, status) == (0, jb.Status.UNBOUNDED)


def test_a_large_solution_in_any_units_forms_no_matrix():
    size = 2000
    units = np.geomspace(1e-4, 1e4, size)
    heights = np.sin(np.arange(size) / 30)

    def energy(u, heights):
        return jnp.sum((u - heights) ** 2) + 5 * jnp.sum(jnp.diff(u) ** 2)

    def solution(heights):
        options = {"lower": 0.0, "method": "l-bfgs-b", "x_scale": 1 / units}
        return jb.minimize(lambda x: energy(x * units, heights), 1 / units, **options).x * units

    def slope(heights):
        return jax.jvp(solution, (heights,), (jnp.cos(heights),))

    compiled = jax.jit(slope).lower(heights).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200 * 8 * size
    u, change = compiled(heights)
    # The energy is quadratic, so the tangent is its stationary point for the tangent heights.
    assert 0 < np.sum(u == 0) < size
    assert not np.any(change[u == 0])
    np.testing.assert_allclose(jax.grad(energy)(change, np.cos(heights))[u > 0], 0, atol=1e-8)
