import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import QUARTIC_BOX, QUARTIC_MINIMUM, QUARTIC_SOLUTION, QUARTIC_START, powell_quartic

import jaxbound as jb

MANUAL = jb.GillMurray(x_tol=1.05e-6)


@pytest.mark.parametrize(
    ("method", "grad"),
    [
        ("gill-murray", None),
        ("gill-murray", "forward-difference"),
        ("gill-murray", "central-difference"),
        (MANUAL, jax.grad(powell_quartic)),
    ],
)
def test_manual_example(method, grad):
    result = jb.minimize(powell_quartic, QUARTIC_START, method=method, grad=grad, **QUARTIC_BOX)
    assert result.success
    np.testing.assert_allclose(result.x, QUARTIC_SOLUTION, atol=1e-7)
    assert result.fun == pytest.approx(QUARTIC_MINIMUM, abs=1e-12)
    assert result.active_bounds.tolist() == [-1, 0, 0, -1]
    assert result.ngev <= 30
    assert result.details["doubt"] == 0
    assert result.details["condition"] == pytest.approx(209.803 / 47.380, rel=1e-3)
    np.testing.assert_allclose(result.details["projected_gradient"], 0, atol=1e-5)


def test_warm_start_and_doubt():
    def solve(x0, **options):
        return jb.minimize(powell_quartic, x0, method="gill-murray", **QUARTIC_BOX, **options)

    assert solve(QUARTIC_START, max_iter=1).details["doubt"] >= 3
    solved = solve(QUARTIC_START)
    assert solve(QUARTIC_START, max_iter=int(solved.nit) - 1).details["doubt"] == 1
    nearby = QUARTIC_SOLUTION + np.array([0, 0.01, -0.01, 0])
    warm = solve(nearby, warm_start=solved)
    assert warm.success
    assert warm.nfev < solve(nearby).nfev


@jax.jit
def solve_well(hessian, slope, lower, x0):
    """A quadratic, closed off far from the origin. It is 1 there."""

    def well(x):
        return 1 + slope @ x + x @ hessian @ x / 2 + (x @ x) ** 2

    return jb.minimize(well, x0, lower=lower, method="gill-murray")


FREE, ORIGIN = -np.inf, np.zeros(3)
INDEFINITE = [[1, -2, 0], [-2, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    ("hessian", "slope", "lower", "x0"),
    [
        pytest.param(INDEFINITE, ORIGIN, [FREE] * 3, ORIGIN, id="start on a hidden saddle"),
        pytest.param(INDEFINITE, ORIGIN, [FREE] * 3, [0, 0, 1], id="path into a hidden saddle"),
        pytest.param(np.diag([-1, 1, 1]), [1e-12, 1, 1], ORIGIN, ORIGIN, id="corner"),
        pytest.param(INDEFINITE, [1e-12, 0, 0], [0, FREE, FREE], ORIGIN, id="a free one follows"),
        pytest.param(INDEFINITE, [1e-12, 1e-12, 1], ORIGIN, ORIGIN, id="two leave together"),
    ],
)
def test_leaves_saddles_and_bounds_that_barely_hold(hessian, slope, lower, x0):
    result = solve_well(*(np.array(part, float) for part in (hessian, slope, lower, x0)))
    assert result.success
    # The least curvature is -1, and -r²/2 + r⁴ is least at r = 1/2.
    assert result.fun == pytest.approx(1 - 1 / 16, abs=1e-10)


def test_stays_where_negative_curvature_leads_only_out_of_the_box():
    result = solve_well(np.abs(np.array(INDEFINITE, float)), np.full(3, 1e-12), ORIGIN, ORIGIN)
    assert result.success
    assert not result.x.any()
    assert result.nfev > 3


AWKWARD = [
    lambda x: jnp.sum(jnp.cosh(x - 1)) + x[0] * x[1] / 2,
    lambda x: jnp.sum(x * x) + 1e6,
    lambda x: (jnp.sum(jnp.sin(x)) + 1e3) - 1e3 + x[0] / 3,
    lambda x: jnp.sum(jnp.exp(x) - 1 - 2 * x),
    lambda x: jnp.sum(x + jnp.sin(1e4 * x) / 1e4),
    lambda x: jnp.sqrt(1 + jnp.sum((1e6 * x - 1) ** 2)),
    lambda x: jnp.sum(jnp.abs(x)),
]
STARTS = [[0.3, -0.7, 1.9], [0, 0, 0], [1e-10, 2e-10, -1e-10], [-2, 3, 3]]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gradient_check_convicts_wrong_gradients_only(dtype):
    def solve(kind, start, height, unit, factors):
        def fun(x):
            value = height * jax.lax.switch(kind, AWKWARD, x / unit)
            return jnp.where(jnp.all((x >= -2 * unit) & (x <= 3 * unit)), value, -jnp.inf)

        def grad(x):
            return factors * jax.grad(fun)(x)

        limits = {"lower": -2 * unit, "upper": 3 * unit, "max_evals": 120}
        return jb.minimize(fun, start * unit, grad=grad, method="gill-murray", **limits)

    scales = [1e-12, 1, 1e12], [2.0**-20, 1, 2.0**20]
    right = list(itertools.product(range(len(AWKWARD)), STARTS, *scales, [[1, 1, 1]]))
    mistakes = [[-1, -1, -1], [1, 1, 2], [1, -1, 1], [0, 0, 0], [1.05, 1.05, 1.05]]
    wrong = list(itertools.product([0, 3], STARTS[::3], *scales, mistakes))
    kinds, *rest = zip(*right, *wrong, strict=True)
    with jax.numpy_dtype_promotion("strict"):
        results = jax.vmap(solve)(np.int32(kinds), *(np.array(part, dtype) for part in rest))
    convicted = np.asarray(results.status) == jb.Status.BAD_GRADIENT
    assert list(itertools.compress(right, convicted)) == []
    assert list(itertools.compress(wrong, ~convicted[len(right) :])) == []
    assert np.all(np.isfinite(results.fun))
    assert np.all(results.success[: len(STARTS) * 9])


def test_gradient_check_waits_for_a_usable_start():
    def cone(x):
        return jnp.sqrt(x @ x) + jnp.sum((x - 1) ** 2)

    result = jb.minimize(cone, np.zeros(2), grad=jax.grad(cone), method="gill-murray")
    assert result.success
    np.testing.assert_allclose(result.x, 1 - 8**-0.5, atol=1e-7)


def test_refuses_a_negative_tolerance():
    with pytest.raises(ValueError, match="x_tol must be positive"):
        jb.minimize(powell_quartic, QUARTIC_START, method=jb.GillMurray(x_tol=-1))
