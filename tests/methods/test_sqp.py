"""SQP on problems with known answers. They share one shape, and so one compilation."""

from functools import partial
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from test_tolmin_rounding import programs

import jaxbound as jb

INF = np.inf
DTYPES = ["float64", "float32"]
CENTRE = np.array([1.0, 2, 2, 4])


def hock_schittkowski_71(x):
    return x[0] * x[3] * x[:3].sum() + x[2], jnp.prod(x), x @ x


def nearest(x):
    return jnp.sum((x - CENTRE.astype(x.dtype)) ** 2), x @ x, 3 * x @ x


def norm(x):
    return jnp.sum((x - CENTRE.astype(x.dtype)) ** 2), jnp.sqrt(x @ x), x[0]


def product(x):
    return x @ x, x[0] * x[1] * x[2], x[3]


def two_balls(x):
    return x[1], x @ x, (x[0] - 3) ** 2 + x[1:] @ x[1:]


def rayleigh(x):
    return x @ (jnp.array([1, 1, 2, 3], x.dtype) * x), x @ x, x[0]


def logarithm(x):
    return jnp.sum(x), jnp.sum(jnp.log(x)), x[0]


def parabola(x):
    return x[0] * x[1] + x[2:] @ x[2:], x[1] - x[0] ** 2, x[0]


def maratos(x):
    return 2 * (x @ x - 1) - x[0], x @ x, x[0]


def disc(x):
    return x[0] + x[2:] @ x[2:], x[0] ** 2 + (x[1] - 1) ** 2, x[0]


def crossing(x):
    return (x[0] - 2) ** 2 + x[1:] @ x[1:], x[0] ** 2 - x[1] ** 2, x @ x


def slope(x):
    return 3 * x[0] - 2 * x[1], (x - 1e4) @ (x - 1e4), x[0]


def complementary(x):
    u = x - 100
    return jnp.sum((u - 1) ** 2), u[0] * u[1], u[0]


FUNCTIONS = [hock_schittkowski_71, nearest, norm, product, two_balls, rayleigh, logarithm]
FUNCTIONS += [parabola, maratos, disc, crossing, slope, complementary]


class Case(NamedTuple):
    """An objective, two nonlinear rows, and between them a linear one: the sum of the variables."""

    function: object
    start: object
    row_lower: object = -INF
    row_upper: object = INF
    lower: object = -INF
    upper: object = INF
    row_units: object = 1.0
    units: object = 1.0

    def operands(self, dtype):
        shapes = (), 4, 3, 3, 4, 4, 3, 4
        fields = self._replace(function=FUNCTIONS.index(self.function))
        return Case(*(np.full(*pair, dtype) for pair in zip(shapes, fields, strict=True)))


HS71 = Case(hock_schittkowski_71, [1, 5, 5, 1], [25, -INF, 40], [INF, INF, 40], 1, 5)
HS71_SOLUTION = [1, 4.742999637, 3.821149984, 1.379408293]


def solve_traced(case, watch=lambda x: None, **options):
    def parts(x):
        return jax.lax.switch(case.function.astype(jnp.int32), FUNCTIONS, x / case.units)

    def objective(x):
        watch(x)
        return parts(x)[0]

    units = case.row_units
    lower, upper = units * case.row_lower, units * case.row_upper
    constraints = [
        jb.NonlinearConstraint(lambda x: units[0] * parts(x)[1], lower[0], upper[0]),
        jb.LinearConstraint(units[1] / case.units, lower[1], upper[1]),
        jb.NonlinearConstraint(lambda x: units[2] * parts(x)[2], lower[2], upper[2]),
    ]
    box = {"lower": case.units * case.lower, "upper": case.units * case.upper}
    return jb.minimize(
        objective, case.units * case.start, constraints=constraints, **box, **options
    )


compiled = jax.jit(solve_traced)


def solve(case, dtype="float64"):
    return compiled(case.operands(dtype))


def assert_solves(case, dtype, x=None, fun=None):
    result, tolerance = solve(case, dtype), 4 * np.finfo(dtype).eps ** 0.5
    assert result.success, result.message
    if x is not None:
        assert_allclose(result.x / np.asarray(case.units), x, tolerance, tolerance)
    if fun is not None:
        assert_allclose(result.fun, fun, tolerance, tolerance)
    return result


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_solution_and_multipliers_of_a_published_problem(dtype):
    result = assert_solves(HS71, dtype, HS71_SOLUTION, 17.01401729)
    assert result.method == "sqp"
    assert result.nfev <= 9
    assert result.x[0] == 1
    assert_array_equal(result.active_constraints, [-1, 0, 1])
    assert_array_equal(result.active_bounds, [-1, 0, 0, 0])
    x = np.float64(result.x)
    normals = np.array([x.prod() / x, np.ones(4), 2 * x])
    slope = result.grad + result.bound_multipliers + result.constraint_multipliers @ normals
    assert_allclose(slope, 0, atol=100 * np.finfo(dtype).eps ** 0.5)
    assert_allclose(result.constraint_multipliers, [-0.5522937, 0, 0.1614686], rtol=1e-3)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("row_units", [[1e-12, 1, 1e12], [1e9, 1e-9, 1e-6]])
def test_units_change_only_the_multipliers(dtype, row_units):
    plain = solve(HS71, dtype)
    case = HS71._replace(row_units=row_units, units=[1e-4, 1, 1e5, 3])
    result = assert_solves(case, dtype, HS71_SOLUTION)
    assert abs(result.nfev - plain.nfev) <= 2
    scaled = result.constraint_multipliers * np.array(row_units)
    assert_allclose(scaled, plain.constraint_multipliers, rtol=1e-3)


SOLVABLE = {
    "dependent rows": (Case(nearest, 1, row_upper=[1, INF, 3]), CENTRE / 5, None),
    "dependent equalities": (Case(nearest, 1, [1, -INF, 3], [1, INF, 3]), CENTRE / 5, None),
    "a row without a slope at the start": (
        Case(norm, 0, row_upper=[1, INF, INF]),
        CENTRE / 5,
        None,
    ),
    "an active row without a multiplier": (
        Case(nearest, 0, row_upper=[25, INF, INF]),
        CENTRE,
        None,
    ),
    "a start far away": (Case(nearest, 1e4, row_upper=[1, INF, INF]), CENTRE / 5, None),
    "a solution far away": (Case(nearest, 0.1, [25e6, -INF, -INF]), None, (5e3 - 5) ** 2),
    "a start at the maximum": (Case(nearest, -CENTRE / 5, [1, -INF, 3], [1, INF, 3]), None, 16),
    "a start at a saddle": (Case(rayleigh, [0, 0, 1, 0], [1, -INF, -INF], [1, INF, INF]), None, 1),
    "a level violation at the start": (Case(product, 0, [1, -INF, -INF], [1, INF, INF]), None, 3),
    "NaN beyond the row": (Case(logarithm, [9, 0.01, 30, 2], [0, -INF, -INF]), np.ones(4), 4),
    "an inflection along the row": (Case(parabola, 0, [0, -INF, -1], [0, INF, 1]), None, -1),
    "a start on a row, at a value of zero": (Case(disc, 0, row_upper=[1, INF, INF]), None, -1),
    "a row's gradient that vanishes on the way": (
        Case(crossing, [1, 0, 0, 0], [0, -INF, -INF], [0, INF, INF]),
        None,
        2,
    ),
    "a row's gradient that vanishes at the start": (
        Case(crossing, 0, [0, -INF, -INF], [0, INF, INF]),
        None,
        2,
    ),
    "a large sphere from its centre": (
        Case(rayleigh, 0, [1e8, -INF, -INF], [1e8, INF, INF]),
        None,
        1e8,
    ),
    "a small sphere from its centre": (
        Case(rayleigh, 0, [1e-6, -INF, -INF], [1e-6, INF, INF]),
        None,
        1e-6,
    ),
    "a linear row too": (Case(rayleigh, [3, 1, 2, 0], [1, 0, -INF], [1, 0, INF]), None, 1),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", SOLVABLE)
def test_it_solves(name, dtype):
    assert_solves(SOLVABLE[name][0], dtype, *SOLVABLE[name][1:])


def test_a_small_ball_far_away_is_no_endless_fall():
    for start in np.random.default_rng(0).normal(size=(40, 4)):
        case = Case(slope, start, row_upper=[1, INF, INF])
        assert_solves(case, "float32", fun=1e4 - 13**0.5)


def test_rows_that_only_rounding_parts_make_no_vertex():
    lower = [-INF, 100, -INF, -INF]
    for start in 100 + np.random.default_rng(0).normal(size=(60, 4)):
        case = Case(complementary, start, [-INF, -INF, 0], [0, INF, INF], lower)
        result = solve(case, "float32")
        assert not result.success or result.fun < 1.01


def test_the_curvature_of_a_row_does_not_slow_the_last_steps():
    case = Case(maratos, [np.cos(0.3), np.sin(0.3), 0, 0], [1, -INF, -INF], [1, INF, INF])
    assert assert_solves(case, "float64", [1, 0, 0, 0]).nit <= 7


@pytest.mark.parametrize("dtype", DTYPES)
def test_disjoint_balls_are_named_and_overlapping_ones_are_not(dtype):
    def balls(radius):
        return Case(two_balls, [0.5, 2, 1, 1], row_upper=[1, INF, radius**2])

    result = solve(balls(1.99), dtype)
    assert result.status == jb.Status.INFEASIBLE
    assert_array_equal(result.details["conflicting_constraints"], [1, 0, 1])
    assert "local minimum" in result.message
    assert "rows 0, 2" in result.message
    assert not result.details["is_feasible"]
    assert 0.99 <= result.x[0] <= 1.02
    assert_allclose(result.x[1:], 0, atol=0.01)
    meeting = (9 + 1 - 2.01**2) / 6
    assert_solves(balls(2.01), dtype, fun=-np.sqrt(1 - meeting**2))


def test_linear_rows_that_conflict_end_the_solve_at_once():
    result = solve(HS71._replace(row_lower=[25, 21, 40]))
    assert result.status == jb.Status.INFEASIBLE
    assert result.nfev == 0
    assert_array_equal(result.details["conflicting_constraints"], [0, 1, 0])
    assert result.details["conflicting_bounds"].all()


def test_an_endless_fall_along_a_row():
    assert solve(Case(parabola, [-1, 1, 1, 1], [0, -INF, -INF], [0, INF, INF])).status == (
        jb.Status.UNBOUNDED
    )


@pytest.mark.parametrize("limits", [{"row_lower": np.nan}, {"row_upper": [0, INF, 40]}])
def test_traced_limits_that_are_nan_or_crossed(limits):
    assert solve(HS71._replace(**limits)).status == jb.Status.INVALID_INPUT


def test_without_second_derivatives_it_keeps_to_the_box_and_the_linear_row():
    points = []
    watch = partial(jax.debug.callback, lambda x: points.append(np.array(x)))
    run = jax.jit(partial(solve_traced, watch=watch, method=jb.SQP(quasi_newton=True)))
    result = run(HS71._replace(row_upper=[INF, 11, 40], start=[0, 9, 9, 1]).operands("float64"))
    assert result.success
    assert_allclose(result.x, HS71_SOLUTION, rtol=1e-7)
    assert len(points) == result.nfev <= 30
    assert np.all((np.array(points) >= 1) & (np.array(points) <= 5))
    assert np.sum(points, axis=1).max() <= 11 + 1e-13
    assert np.linalg.eigvalsh(result.details["hessian_estimate"]).min() > 0


def on_ellipse(target, radius, stretch):
    rows = jb.NonlinearConstraint(lambda p, *_: jnp.sum((stretch * p["x"]) ** 2), upper=radius**2)
    start = {"x": jnp.zeros(3)}
    return jb.minimize(lambda p, target: -target @ p["x"], start, target, constraints=rows)


def support(target, radius, stretch):
    """The point of the ellipse that is furthest along `target`, and its multiplier."""
    length = jnp.linalg.norm(target / stretch)
    return jnp.append(radius * target / stretch**2 / length, length / radius / 2)


def test_derivatives_come_from_the_rows_curvature_alone():
    def found(*inputs):
        result = on_ellipse(*inputs)
        return jnp.append(result.x["x"], result.constraint_multipliers)

    def derivatives(function, *inputs):
        second = jax.hessian(lambda target: function(target, *inputs[1:])[0])(inputs[0])
        return jax.jacrev(function, range(3))(*inputs), second

    inputs = jnp.array([1.0, -2, 0.5]), 2.0, jnp.array([1.0, 3, 0.5])
    ours, truth = (jax.jit(partial(derivatives, one))(*inputs) for one in (found, support))
    chex.assert_trees_all_close(ours, truth, rtol=1e-7, atol=1e-9)


def quadratic_layer(hessian, slope, rows, limits):
    constraints = jb.LinearConstraint(rows, upper=limits)
    start = jnp.zeros_like(slope)
    result = jb.minimize(lambda x: x @ hessian @ x / 2 + slope @ x, start, constraints=constraints)
    return result.x @ result.x / 2, result


differentiate_layer = jax.jit(jax.grad(quadratic_layer, (1, 3), has_aux=True))


def random_layer(rank, size=70, count=90):
    rng = np.random.default_rng(rank)
    root, rows = rng.normal(size=(size, rank)), rng.normal(size=(count, size))
    limits = rows @ rng.normal(size=size) + rng.uniform(size=count)
    # A slope that the rows can balance leaves a minimum, whatever the rank.
    return root @ root.T / size, -rng.uniform(size=count) @ rows, rows, limits


@pytest.mark.parametrize("rank", [140, 30, 0])
def test_a_quadratic_programme_takes_one_step_and_has_the_gradient_of_its_conditions(rank):
    hessian, slope, rows, limits = layer = random_layer(rank)
    (by_slope, by_limits), result = differentiate_layer(*layer)
    assert result.method == "sqp"
    assert result.success
    assert result.nit == 1 or rank < len(slope)
    x, active = np.asarray(result.x), np.abs(rows @ result.x - limits) < 1e-9
    assert np.max(rows @ x - limits) < 1e-12
    multipliers, residual = scipy.optimize.nnls(rows[active].T, -(hessian @ x + slope))
    assert residual < 1e-10
    assert_allclose(result.constraint_multipliers[active], multipliers, atol=1e-9)
    corner = np.zeros((active.sum(), active.sum()))
    conditions = np.block([[hessian, rows[active].T], [rows[active], corner]])
    adjoint = np.linalg.solve(conditions, np.append(x, corner[0]))
    assert_allclose(by_slope, -adjoint[: x.size], atol=1e-7)
    assert_allclose(by_limits[active], adjoint[x.size :], atol=1e-7)
    assert not by_limits[~active].any()


@pytest.mark.parametrize("decades", [(-12, -4), (4, 12)], ids=["tiny", "far"])
def test_success_is_true_of_quadratics_from_any_start(decades):
    problems = programs(np.random.default_rng(0), decades, 1)
    x, success = solve_quadratics(*(one.astype(np.float32) for one in problems))
    assert np.abs(x - problems[2])[success].max() < 0.01
    assert success.mean() >= 0.995


@jax.jit
@jax.vmap
def solve_quadratics(start, hessian, centre, slope, matrix, low, high, lower):
    def quadratic(x):
        return (x - centre) @ (slope + hessian @ (x - centre) / 2)

    rows = jb.LinearConstraint(matrix, low, high)
    result = jb.minimize(quadratic, start, lower=lower, constraints=rows, method="sqp")
    return result.x, result.success


def test_a_ray_of_minima_is_no_endless_fall():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        root, rows = rng.integers(-2, 3, (69, 70)).astype(float), np.zeros((90, 70))
        hessian, target = root.T @ root, rng.integers(-9, 10, 70)
        _, result = differentiate_layer(hessian, -hessian @ target, rows, np.ones(90))
        assert result.success, (seed, result.message)
        assert_allclose(root @ (result.x - target), 0, atol=1e-6)


def test_an_inconsistent_quadratic_programme_names_its_rows_and_has_no_gradient():
    hessian, slope, rows, limits = random_layer(140)
    rows[5], limits[5] = -rows[2], -limits[2] - 1e-3
    gradients, result = differentiate_layer(hessian, slope, rows, limits)
    assert result.status == jb.Status.INFEASIBLE
    assert np.isnan(result.x).all()
    assert_array_equal(np.flatnonzero(result.details["conflicting_constraints"]), [2, 5])
    assert not np.concatenate(gradients).any()


@pytest.mark.parametrize(
    ("options", "method"),
    [({}, "sqp"), ({"max_evals": 9}, "tolmin"), ({"grad": "central-difference"}, "tolmin")],
)
def test_the_default_under_linear_rows(options, method):
    def chosen(objective, size=10):
        options["constraints"] = jb.LinearConstraint(np.ones(size), 1)
        return jax.eval_shape(lambda x: jb.minimize(objective, x, **options), np.ones(size)).method

    assert chosen(lambda x: x @ x) == method
    assert chosen(lambda x: jnp.exp(x).sum()) == "tolmin"
    assert chosen(lambda x: x @ x, size=9) == "tolmin"


def test_a_function_without_second_derivatives_gets_an_estimate():
    @jax.custom_vjp
    def length(x):
        return jax.pure_callback(np.linalg.norm, x[0], x)

    def pull_back(x, weight):
        return (weight * jax.pure_callback(lambda x: x / np.linalg.norm(x), x, x),)

    length.defvjp(lambda x: (length(x), x), pull_back)
    rows = jb.NonlinearConstraint(jnp.prod, 1)
    shapes = jax.eval_shape(lambda x: jb.minimize(length, x, constraints=rows), np.ones(2))
    assert "hessian_estimate" in shapes.details


@pytest.mark.parametrize(
    ("constraint", "options", "error", "message"),
    [
        (jb.NonlinearConstraint(jnp.sin, upper=1), {"method": "tolmin"}, ValueError, "use 'sqp'"),
        (jb.NonlinearConstraint(jnp.sin, [0, 1, 2]), {}, ValueError, r"lower has shape \(3,\)"),
        (jb.NonlinearConstraint(jnp.sin, 1, [2, 0]), {}, ValueError, r"lower\[1\] = 1.0 is above"),
        (jb.NonlinearConstraint([1, 2], 1), {}, TypeError, "constraints.fun must be a function"),
        (jb.NonlinearConstraint(lambda x: x[0] > 0, 1), {}, TypeError, "constraints.fun"),
        (jb.NonlinearConstraint(np.sin, 1), {}, TypeError, "cannot trace constraints.fun"),
        (jb.LinearConstraint(jnp.sin, 1), {}, ValueError, "use NonlinearConstraint"),
    ],
)
def test_bad_input_is_named(constraint, options, error, message):
    with pytest.raises(error, match=message):
        jb.minimize(jnp.sum, np.ones(2), constraints=constraint, **options)
