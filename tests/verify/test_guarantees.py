"""What one solve guarantees: true success, a closed box, and survival of NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import ROSENBROCK_BOX, ROSENBROCK_START

import jaxbound as jb

DEFAULTS = {
    "x0": ROSENBROCK_START,
    **ROSENBROCK_BOX,
    "units": [1, 1],
    "scale": 1,
    "offset": 0,
    "floor": -np.inf,
    "filler": np.nan,
    "max_evals": 2000,
    "max_iter": 2000,
}
SOLUTION = [0.5, 0.25]


class Valley:
    """Rosenbrock's function in any units, undefined below a floor. It logs each evaluation."""

    def __init__(self, method, dtype):
        self.method, self.dtype = method, dtype
        self.compiled = jax.jit(self.trace)

    def trace(self, x0, units, scale, offset, floor, filler, **options):
        def residual(x):
            u, v = x / units
            misfit = jnp.sqrt(scale) * jnp.stack([10 * (v - u**2), 1 - u])
            values = jnp.append(misfit, jnp.sqrt(offset)) + jnp.where(v < floor, filler, 0)
            jax.debug.callback(self.log, x, jnp.sum(values**2) / 2)
            return values

        if self.method == "lm":
            return jb.least_squares(residual, x0, **options)
        return jb.minimize(lambda x: jnp.sum(residual(x) ** 2) / 2, x0, method="bfgs", **options)

    def log(self, x, value):
        self.points.append(np.array(x))
        self.values.append(float(value))

    def solve(self, **changes):
        self.points, self.values = [], []
        case = {name: np.asarray(value, float) for name, value in (DEFAULTS | changes).items()}
        case |= {name: case[name] * case["units"] for name in ("x0", "lower", "upper")}
        self.case = {name: value.astype(self.dtype) for name, value in case.items()}
        result = jax.device_get(self.compiled(**self.case))
        jax.effects_barrier()
        return result

    def assert_solved(self, result, solution=SOLUTION):
        assert result.success, result
        assert_allclose(result.x / self.case["units"], solution, atol=self.accuracy)

    @property
    def accuracy(self):
        return 30 * np.finfo(self.dtype).eps ** 0.5


@pytest.fixture(scope="module", params=["bfgs-float64", "bfgs-float32", "lm-float64", "lm-float32"])
def valley(request):
    return Valley(*request.param.split("-"))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("units", [[1, 1], [1e-5, 1e4], [1e4, 1e-5]], ids=str)
def test_units_do_not_matter(valley, scale, units):
    valley.assert_solved(valley.solve(scale=scale, units=units))
    free = valley.solve(scale=scale, units=units, lower=[-np.inf] * 2, upper=[np.inf] * 2)
    valley.assert_solved(free, [1, 1])


def test_a_large_constant_does_not_end_the_solve_early(valley):
    offset = 1e7 if valley.dtype == "float64" else 1e3
    valley.assert_solved(valley.solve(offset=offset))


def test_a_start_at_the_solution_is_a_success(valley):
    valley.assert_solved(valley.solve(x0=SOLUTION))
    valley.assert_solved(valley.solve(x0=[1, 1], upper=[2, 2]), [1, 1])


def pairs(low, high):
    return st.tuples(*[st.integers(100 * low, 100 * high).map(lambda n: n / 100)] * 2)


@given(x0=pairs(-3, 3), lower=pairs(-2, 2), width=pairs(0, 3))
def test_any_box(valley, x0, lower, width):
    result = valley.solve(x0=x0, lower=lower, upper=np.add(lower, width))
    lower, upper = valley.case["lower"], valley.case["upper"]
    assert result.success
    assert np.all((lower <= valley.points) & (valley.points <= upper))
    assert result.nfev == len(valley.points)

    u, v = result.x.astype(float)
    grad = np.array([-200 * u * (v - u**2) - (1 - u), 100 * (v - u**2)])
    curvature = np.array([400 * u**2 + 1, 100])
    newton_step = np.clip(result.x - grad / curvature, lower, upper) - result.x
    assert_allclose(newton_step, 0, atol=valley.accuracy)
    assert_array_equal(result.active_bounds != 0, (result.x == lower) | (result.x == upper))
    assert np.all(result.active_bounds * result.bound_multipliers >= 0)
    assert_allclose((grad + result.bound_multipliers) / curvature, 0, atol=valley.accuracy)


@pytest.mark.parametrize("filler", [np.nan, np.inf])
def test_an_undefined_trial_point_shortens_the_step(valley, filler):
    result = valley.solve(x0=[-0.3, 2], floor=-0.02, filler=filler)
    assert not np.all(np.isfinite(valley.values)), "the solve never met the undefined region"
    valley.assert_solved(result)


def test_the_edge_of_an_undefined_region_is_no_solution(valley):
    result = valley.solve(x0=[0.4, 1.5], floor=0.6)
    assert not result.success
    assert result.x[1] >= 0.6
    assert result.fun < valley.values[0]


def test_no_finite_evaluation(valley):
    result = valley.solve(floor=np.inf)
    assert result.status == jb.Status.NON_FINITE
    assert np.isnan(result.x).all()
    assert "mask=" in result.message


@pytest.mark.parametrize("budget", [1, 2, 5, 9])
def test_an_unfinished_solve_returns_its_best_point(valley, budget):
    result = valley.solve(max_evals=budget)
    assert result.status == jb.Status.MAX_EVALS
    assert result.nfev == len(valley.points) == budget
    assert_array_equal(result.x, valley.points[np.argmin(valley.values)])
    assert_allclose(result.fun, min(valley.values), rtol=1e-6)


@pytest.mark.parametrize("budget", [0, 1, 4])
def test_limit_on_iterations(valley, budget):
    result = valley.solve(max_iter=budget)
    assert (result.status, result.nit) == (jb.Status.MAX_ITER, budget)


@pytest.mark.parametrize(
    "wrong",
    [
        {"lower": [1, -1]},
        {"upper": [np.nan, 2]},
        {"x0": [np.nan, 1]},
        {"max_evals": 0},
        {"max_iter": -1},
    ],
    ids=str,
)
def test_bad_input_that_shows_only_at_run_time(valley, wrong):
    result = valley.solve(**wrong)
    assert result.status == jb.Status.INVALID_INPUT
    assert np.isnan(result.x).all()
    assert not valley.points
