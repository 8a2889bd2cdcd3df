"""Linear constraints: random programmes, awkward and bad input, and constrained fits."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxbound as jb
from jaxbound._api.constraints import flatten_constraints
from jaxbound._api.variables import flatten_start

SIZE, ROWS = 5, 7
INF = np.inf
seeds = st.integers(0, 2**32 - 1)


@jax.jit
def _solve(start, matrix, lower, upper, hessian, slope, centre, units, gain, offset):
    def objective(x):
        d = x / units - centre
        return gain * (d @ hessian @ d / 2 + slope @ d) + offset

    return jb.minimize(
        objective,
        start * units,
        lower=lower[ROWS:] * units,
        upper=upper[ROWS:] * units,
        constraints=jb.LinearConstraint(matrix / units[None], lower[:ROWS], upper[:ROWS]),
    )


def solve(programme, units=(1.0,) * SIZE, gain=1.0, offset=0.0):
    result = _solve(**programme, units=np.array(units), gain=gain, offset=offset)
    return jax.tree.map(np.asarray, result)


def normals(programme):
    return np.vstack([programme["matrix"], np.eye(SIZE)])


def random_programme(seed, rank=SIZE):
    """Convex, with dependent and repeated rows, and many limits through one point."""
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-2, 3, (ROWS, SIZE)) * rng.choice([1, np.pi, 0.1], (ROWS, 1))
    matrix[-1], matrix[-2] = matrix[0] - matrix[1], matrix[2]
    centre = rng.integers(-1, 3, SIZE).astype(float)
    values = np.append(matrix @ centre, centre)
    below = rng.choice([INF, 1.5, 0], values.size, p=[0.35, 0.55, 0.1])
    above = rng.choice([INF, 0.7, 0], values.size)
    below[ROWS:], above[ROWS:] = np.minimum(below[ROWS:], 9), np.minimum(above[ROWS:], 9)
    root = rng.normal(size=(rank, SIZE))
    return {
        "start": 3 * rng.normal(size=SIZE),
        "matrix": matrix,
        "lower": values - below,
        "upper": values + above,
        "hessian": root.T @ root,
        "slope": rng.normal(size=SIZE) * rng.choice([0, 1, 5]),
        "centre": centre,
    }


def programme_of(*rows, box=(-INF, INF), slope=0.0, curvature=1.0):
    """From `(normal, lower, upper)` for the leading variables; the other rows are empty."""
    matrix = np.zeros((ROWS, SIZE))
    lower, upper = np.full(ROWS + SIZE, -INF), np.full(ROWS + SIZE, INF)
    lower[ROWS:], upper[ROWS:] = box
    for i, (normal, lower[i], upper[i]) in enumerate(rows):
        matrix[i, : len(normal)] = normal
    return {
        "start": np.zeros(SIZE),
        "matrix": matrix,
        "lower": lower,
        "upper": upper,
        "hessian": curvature * np.eye(SIZE),
        "slope": slope + np.zeros(SIZE),
        "centre": np.zeros(SIZE),
    }


def assert_optimal(programme, x):
    """The conditions of Karush, Kuhn and Tucker, with multipliers fitted by SciPy."""
    matrix = normals(programme)
    below, above = matrix @ x - programme["lower"], programme["upper"] - matrix @ x
    assert min(below.min(), above.min()) >= -1e-11
    inward = np.vstack([matrix[below < 1e-6], -matrix[above < 1e-6], np.zeros(SIZE)])
    gradient = programme["hessian"] @ (x - programme["centre"]) + programme["slope"]
    assert scipy.optimize.nnls(inward.T, gradient, maxiter=1000)[1] <= 1e-5


def is_feasible(programme, kept=True):
    matrix = np.vstack([normals(programme), -normals(programme)])
    limits = np.append(programme["upper"], -programme["lower"])
    used = np.isfinite(limits) & np.tile(np.broadcast_to(kept, ROWS + SIZE), 2)
    answer = scipy.optimize.linprog(np.zeros(SIZE), matrix[used], limits[used], bounds=(None, None))
    return answer.status == 0


@pytest.mark.parametrize("rank", [SIZE, 2, 0])
@given(seeds)
def test_random_programmes_are_solved(rank, seed):
    programme = random_programme(seed, rank)
    result = solve(programme)
    assert result.success
    assert_optimal(programme, result.x)
    multipliers = np.append(result.constraint_multipliers, result.bound_multipliers)
    flags = np.append(result.active_constraints, result.active_bounds)
    assert_allclose(result.grad + multipliers @ normals(programme), 0, atol=1e-5)
    assert_array_equal(multipliers * flags, np.abs(multipliers))


@pytest.mark.parametrize(
    "change",
    [{"gain": 1e-12}, {"gain": 1e12}, {"offset": 1e7}, {"units": (1e-5, 1e4, 1, 1e-3, 1e2)}],
    ids=str,
)
@given(seeds)
def test_success_does_not_depend_on_units(change, seed):
    programme = random_programme(seed)
    result = solve(programme, **change)
    assert result.success
    assert_optimal(programme, result.x / change.get("units", 1))


@given(seeds)
def test_rows_of_any_scale_and_a_distant_start(seed):
    programme = random_programme(seed)
    scales = np.append(np.logspace(-6, 6, ROWS), np.ones(SIZE))
    scaled = {name: programme[name] * scales for name in ("lower", "upper")}
    scaled |= {
        "matrix": programme["matrix"] * scales[:ROWS, None],
        "start": 1e6 * programme["start"],
    }
    result = solve(programme | scaled)
    assert result.success
    assert_optimal(programme, result.x)


@given(seeds)
def test_feasibility_agrees_with_linprog_and_the_named_limits_do_conflict(seed):
    programme, rng = random_programme(seed), np.random.default_rng(seed + 1)
    shift = 2 * rng.normal(size=ROWS + SIZE) * (rng.random(ROWS + SIZE) < 0.3)
    programme |= {name: programme[name] + shift for name in ("lower", "upper")}
    result = solve(programme)
    if is_feasible(programme):
        assert result.success
        assert_optimal(programme, result.x)
    else:
        assert result.status == jb.Status.INFEASIBLE
        assert result.nfev == 0
        named = [result.details[f"conflicting_{kind}"] for kind in ("constraints", "bounds")]
        assert not is_feasible(programme, np.concatenate(named))


@pytest.mark.parametrize(
    ("programme", "code", "words"),
    [
        (programme_of(([1, 1], 1, 1), ([0, 0, 1], 1, 1), ([2, 2], 3, 3)), 5, "other.*rows 0, 2 "),
        (programme_of(([1, 1], 3, 3), box=(0, 1)), 6, "bounds.*row 0 .*variables 0, 1 "),
        (programme_of(([0, 1], 0, 9), ([1], 2, INF), ([1], -INF, 1)), 7, "other.*rows 1, 2 "),
        (programme_of(([0], 1, 2)), 7, "alone.*row 0 "),
    ],
)
def test_contradictions_are_named(programme, code, words):
    result = solve(programme)
    assert result.status == jb.Status.INFEASIBLE
    assert result.details["exit_code"] == code
    assert re.search(words, result.message)
    assert np.isnan(result.x).all()


def test_a_single_feasible_point():
    result = solve(programme_of(*((row, i, i) for i, row in enumerate(np.tri(SIZE)))))
    assert (result.success, result.nfev, result.details["exit_code"]) == (True, 1, 9)
    assert_allclose(result.x, [0, 1, 1, 1, 1], atol=1e-13)
    squeezed = solve(programme_of((np.ones(SIZE), SIZE, INF), box=(-INF, 1)))
    assert squeezed.success
    assert_array_equal(squeezed.x, 1)


def test_a_falling_ray_is_unbounded():
    ray = programme_of(([1, -3], 1, 1), ([0, 1, 1], -INF, 4), slope=[-1, 0, 0, 0, 0], curvature=0.0)
    assert solve(ray).status == jb.Status.UNBOUNDED


def test_a_maximum_along_the_rows_is_left():
    result = solve(programme_of((np.ones(SIZE), 0, 0), box=(-1, 1), curvature=-1.0))
    assert result.success
    assert_allclose(result.fun, -2)


@given(seeds)
def test_no_way_down_is_left_along_the_limits_at_a_degenerate_saddle(seed):
    programme, root = random_programme(seed), np.random.default_rng(seed).normal(size=(SIZE, SIZE))
    loose = np.arange(ROWS + SIZE) % 2 == 0
    programme["upper"] = programme["upper"] + loose
    programme["lower"] = programme["lower"] - loose
    programme |= {"start": programme["centre"], "hessian": root + root.T, "slope": np.zeros(SIZE)}
    result = solve(programme)
    assert result.success
    assert_optimal(programme, result.x)
    values = normals(programme) @ result.x
    touched = np.minimum(values - programme["lower"], programme["upper"] - values) < 1e-6
    along = scipy.linalg.null_space(np.vstack([normals(programme)[touched], np.zeros(SIZE)]))
    assert np.all(np.linalg.eigvalsh(along.T @ programme["hessian"] @ along) > -1e-6)


@pytest.mark.parametrize("row", [([np.nan], 0, 1), ([1], np.nan, 1), ([1], 2, 1), ([1], INF, INF)])
def test_bad_values_at_run_time_are_invalid(row):
    result = solve(programme_of(row))
    assert (result.status, result.nfev) == (jb.Status.INVALID_INPUT, 0)


@pytest.mark.parametrize(
    ("constraints", "error", "words"),
    [
        (jb.LinearConstraint(np.ones((2, 4))), ValueError, r"constraints.A has shape \(2, 4\)"),
        (
            jb.LinearConstraint(np.ones((2, 3)), [0, 0, 0]),
            ValueError,
            "constraints.lower has shape",
        ),
        ([jb.LinearConstraint(np.ones(3), 2, 1)], ValueError, r"constraints\[0\].lower\[0\] = 2"),
        (jb.LinearConstraint([1, np.nan, 0]), ValueError, r"A\[0, 1\] must be finite"),
        (jb.LinearConstraint(lambda x: x @ x), ValueError, "must be a linear function"),
        ({"type": "eq"}, TypeError, "must be a LinearConstraint"),
    ],
)
def test_bad_constraints_are_refused(constraints, error, words):
    with pytest.raises(error, match=words):
        jb.minimize(jnp.sum, np.zeros(3), constraints=constraints)


def test_every_form_gives_the_same_rows():
    layout, _ = flatten_start("x0", {"a": np.zeros(2), "b": 0.0})
    rows, _ = flatten_constraints(
        [
            jb.LinearConstraint([1, 1, -2], None, 3),
            jb.LinearConstraint(lambda x: x["a"].sum() - 2 * x["b"] + 1, upper=4),
            jb.LinearConstraint(scipy.sparse.csr_array([[1, 1, -2]]), upper=3),
            scipy.optimize.LinearConstraint([[1, 1, -2]], ub=3),
        ],
        layout,
    )
    assert_array_equal(rows.matrix, np.tile([1, 1, -2], (4, 1)))
    assert_array_equal([rows.lower, rows.upper], [[-INF] * 4, [3] * 4])


def test_a_batch_of_fits_has_conditional_covariances_and_derivatives():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(20, 4))
    data = design @ [0.5, 0.3, 0.4, -0.4] + 0.01 * rng.normal(size=20)

    def fit(row, total):
        twice = jb.LinearConstraint(
            jnp.stack([row, 3 * row]), total * np.array([1, 3]), total * np.array([1, 3])
        )
        result = jb.curve_fit(jnp.matmul, design, data, np.zeros(4), lower=0, constraints=twice)
        return result.x, result

    def closed_form(row, total):
        """With the last parameter on its bound."""
        inverse = jnp.linalg.inv(design[:, :3].T @ design[:, :3])
        free, pull = inverse @ design[:, :3].T @ data, inverse @ row[:3]
        return jnp.append(free + pull * (total - row[:3] @ free) / (row[:3] @ pull), 0)

    rows, totals = (
        np.array([[1, 1, 1, 1], [1, 0.8, 1.1, 1], [1.0, 1, 1, 1]]),
        np.array([1, 1.6, -1]),
    )
    jacobians, fits = jax.jit(jax.vmap(jax.jacfwd(fit, (0, 1), has_aux=True)))(rows, totals)
    assert_array_equal(fits.status, [jb.Status.CONVERGED] * 2 + [jb.Status.INFEASIBLE])
    assert_array_equal(np.sign(fits.constraint_multipliers[:2] @ np.array([1, 3])), [1, -1])
    assert "The first is problem [2]" in fits.message
    expected = jax.jit(jax.vmap(jax.jacfwd(closed_form, (0, 1))))(rows, totals)
    for ours, theirs in zip(jacobians, expected, strict=True):
        assert_allclose(ours[:2], theirs[:2], atol=1e-6)
        assert_array_equal(ours[2], 0)
    for i in range(2):
        basis = scipy.linalg.null_space(rows[i : i + 1, :3])
        reduced = design[:, :3] @ basis
        cov = basis @ np.linalg.inv(reduced.T @ reduced) @ basis.T * 2 * fits.fun[i] / 18
        assert fits.dof[i] == 18
        assert_allclose(fits.cov[i, :3, :3], cov, rtol=1e-9)
        assert np.isnan(fits.stderr[i, 3])
