from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import QUARTIC_BOX, QUARTIC_SOLUTION, QUARTIC_START, powell_quartic, rosenbrock

import jaxbound as jb
from jaxbound._core.problem import Problem
from jaxbound._core.stencil import Stencil

KINDS = ["forward-difference", "central-difference"]
FREE = np.full(2, np.inf)


@cache
def valley_solver(kind):
    """Rosenbrock's function of (x − origin) / unit, times `scale`, plus `offset`."""

    def solve(start, lower, upper, origin, unit, scale, offset, budget):
        def fun(x):
            return scale * rosenbrock((x - origin) / unit) + offset

        box = {"lower": lower, "upper": upper}
        return jb.minimize(fun, start, method="bfgs", grad=kind, max_evals=budget, **box)

    return jax.jit(solve)


def solve_valley(kind, start=(-1.2, 1), lower=-FREE, upper=FREE, budget=5000, **changes):
    form = {"origin": np.zeros(2), "unit": np.ones(2), "scale": 1.0, "offset": 0.0, **changes}
    points = [form["origin"] + form["unit"] * np.array(one, float) for one in (start, lower, upper)]
    result = valley_solver(kind)(*points, **form, budget=budget)
    return result, (result.x - form["origin"]) / form["unit"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("changes", "accuracy"),
    [
        ({}, 1e-7),
        ({"scale": 1e-12}, 1e-7),
        ({"scale": 1e12}, 1e-7),
        ({"offset": 1e7}, 3e-3),
        ({"unit": np.array([1e-9, 1e6])}, 1e-7),
        ({"origin": np.array([1e5, 0.0])}, 3e-3),
        ({"start": (1e-13, 1e-11), "offset": 1.0}, 1e-6),
        ({"start": (300.0, 9e4)}, 1e-7),
    ],
)
def test_steps_follow_the_problem(kind, changes, accuracy):
    result, x = solve_valley(kind, **changes, budget=20_000)
    assert result.success
    np.testing.assert_allclose(x, 1, atol=accuracy)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("lower", [-2, 0.5 - 1e-12, 0.5])
def test_bounds_however_close(kind, lower):
    result, x = solve_valley(kind, lower=(lower, -1), upper=(0.5, 2))
    assert result.success
    np.testing.assert_allclose(x, [0.5, 0.25], atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("budget", [5, 6, 17, 60, 121])
def test_budget_is_kept(kind, budget):
    result, _ = solve_valley(kind, budget=budget)
    assert result.status == jb.Status.MAX_EVALS
    assert budget - 5 < result.nfev <= budget


def test_budget_below_one_gradient_is_refused():
    with pytest.raises(ValueError, match=r"max_evals .* at least 5"):
        jb.minimize(rosenbrock, [0.0, 0.0], grad="central-difference", max_evals=4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_value_is_counted_and_in_the_box(dtype):
    seen = []

    def fun(x):
        jax.debug.callback(lambda point: seen.append(np.array(point)), x)
        return powell_quartic(x)

    start = QUARTIC_START.astype(dtype)
    result = jb.minimize(fun, start, grad="forward-difference", **QUARTIC_BOX)
    jax.effects_barrier()
    assert result.success
    np.testing.assert_allclose(result.x, QUARTIC_SOLUTION, atol=10 * np.finfo(dtype).eps ** 0.5)
    assert len(seen) == result.nfev
    assert 5 * result.ngev < result.nfev < 9 * result.ngev  # Forward at first, then central.
    assert np.all((seen >= QUARTIC_BOX["lower"]) & (seen <= QUARTIC_BOX["upper"]))


@pytest.mark.parametrize("x", [0.0, 1e-9, 0.4, 1 - 1e-7, 1.0])
def test_central_differences_keep_their_order_at_a_bound(x):
    x = jnp.array([x])
    problem = Problem(jnp.zeros(1), jnp.ones(1), 0.0, None, None)
    stencil = Stencil.around(problem, x, jnp.ones(1), jnp.ones(1), jnp.bool_(True))
    assert np.all((stencil.coordinates >= 0) & (stencil.coordinates <= 1))
    slope, _ = stencil.differentiate(x, jnp.exp(x), jnp.exp(stencil.coordinates)[..., None], 3)
    np.testing.assert_allclose(slope[0], np.exp(x), rtol=1e-9)


def test_batch_of_fits_and_its_derivative_agree_with_autodiff():
    times = np.linspace(0, 4, 12)
    noise = np.random.default_rng(0).normal(0, 0.02, (5, 12))
    curves = np.exp(-np.linspace(0.3, 2.5, 5)[:, None] * times[None]) + noise

    def fitted(jac, curves):
        def total(curves):
            model = lambda t, p: p[0] * jnp.exp(-p[1] * t)  # noqa: E731
            fit = jb.curve_fit(model, times, curves, [0.5, 1.0], lower=0, upper=2, jac=jac)
            return jnp.sum(fit.x), (fit.x, fit.stderr, fit.success)

        return jax.jit(jax.grad(total, has_aux=True))(curves)

    slope, (x, stderr, success) = fitted("forward-difference", curves)
    true_slope, (true_x, true_stderr, _) = fitted(None, curves)
    assert success.all()
    np.testing.assert_allclose(x, true_x, rtol=1e-7)
    np.testing.assert_allclose(stderr, true_stderr, rtol=1e-6)
    np.testing.assert_allclose(slope, true_slope, atol=1e-6)


def test_many_variables_are_sampled_in_chunks():
    target = np.linspace(-1, 1, 500)

    def solve(x0):
        fun = lambda x: jnp.sum(jnp.cosh(x - target))  # noqa: E731
        return jb.minimize(fun, x0, lower=0, grad="central-difference", max_iter=0).grad

    jaxpr = jax.make_jaxpr(solve)(np.ones(500))
    (plan,) = [equation.params["plan"] for equation in jaxpr.eqns if "plan" in equation.params]
    sizes = [v.aval.size for e in plan.machine.objective.equations() for v in e.outvars]
    assert max(sizes) <= 32 * 500
    np.testing.assert_allclose(solve(np.ones(500)), np.sinh(1 - target), atol=1e-7)
