"""L-BFGS-B's parts against dense linear algebra, and whole solves against known answers."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import QUARTIC_BOX, QUARTIC_SOLUTION, QUARTIC_START, powell_quartic

import jaxbound as jb
from jaxbound._methods.lbfgsb.cauchy import Path, cauchy_time
from jaxbound._methods.lbfgsb.pairs import Pairs

SIZE = 600
TARGET = np.random.default_rng(0).normal(size=SIZE)
MIXED_UNITS = 10 ** np.random.default_rng(1).uniform(-5, 4, SIZE)


@jax.jit
def add_pair(pairs, step, change, free):
    for share in (0.25, 0.75):  # As from a search that improves twice.
        pairs = pairs.extended(jnp.bool_(True), share * step, share * change)
    return pairs.closed().divided(free)


def ring_and_matrix(size, rng):
    """A ring of three that has seen five pairs, and the BFGS matrix of the last three."""
    pairs, seen = Pairs.empty(3, jnp.zeros(size), is_divided=True), []
    for _ in range(5):
        step = rng.normal(size=size)
        seen.append((step, step * rng.uniform(0.1, 10, size)))
        pairs = add_pair(pairs, *seen[-1], rng.random(size) < 0.6)
    step, change = seen[-1]
    matrix = np.eye(size) * (change @ change) / (step @ change)
    for step, change in seen[-3:]:
        image = matrix @ step
        matrix += np.outer(change, change) / (step @ change) - np.outer(image, image) / (
            step @ image
        )
    return pairs, matrix


@pytest.mark.parametrize("size", [12, 300])
def test_compact_form_inverts_the_bfgs_matrix_on_the_free_variables(size):
    rng = np.random.default_rng(size)
    pairs, matrix = ring_and_matrix(size, rng)
    free = np.asarray(pairs.free)
    right = np.where(free, rng.normal(size=size), 0)
    correction = jax.jit(lambda p: p.combine(p.solve_on_free(p.project(right))))(pairs)
    found = (right + correction / pairs.theta) / pairs.theta
    expected = np.linalg.solve(matrix[np.ix_(free, free)], right[free])
    np.testing.assert_allclose(found[free], expected, rtol=1e-9)


def test_cauchy_point_is_a_minimum_along_the_path():
    rng = np.random.default_rng(0)
    pairs, matrix = ring_and_matrix(12, rng)
    grads = rng.normal(size=(200, 12))
    breakpoints = 10 ** rng.uniform(-3, 0.5, grads.shape)
    breakpoints[:100, :2] = 0, np.inf
    times = jax.jit(jax.vmap(lambda *line: cauchy_time(Path.of(pairs, *line))))(grads, breakpoints)

    def model(times):
        steps = -np.minimum(times[:, None], breakpoints) * grads
        return np.sum(steps * (grads + steps @ matrix / 2), axis=1)

    times = np.asarray(times)
    assert np.all(model(times) < 0)
    nearby = np.array([model(factor * times) for factor in np.linspace(0.98, 1.02, 41)])
    dips = (nearby[1:-1] <= nearby[:-2]) & (nearby[1:-1] <= nearby[2:])
    assert np.all(np.any(dips, axis=0))


def chain(x, units, factor, offset, target):
    z = x / units
    misfit = z - target
    return factor * (jnp.sum(misfit**2 + misfit**4) + 10 * jnp.sum(jnp.diff(z) ** 2)) + offset


@cache
def chain_solution(lower):
    reference = scipy.optimize.minimize(
        jax.jit(jax.value_and_grad(lambda x: chain(x, 1, 1, 0, TARGET))),
        np.zeros(SIZE),
        jac=True,
        bounds=scipy.optimize.Bounds(lower, np.inf),
        options={"ftol": 0, "gtol": 0},
    )
    return reference.x


def solve_chain(dtype, lower, units=1.0, factor=1.0, offset=0.0, target=TARGET, **options):
    args = tuple(np.asarray(a, dtype) for a in (units * np.ones(SIZE), factor, offset, target))
    options = {"x0": np.zeros(SIZE, dtype), "method": "l-bfgs-b", **options}
    with jax.numpy_dtype_promotion("strict"):
        return jb.minimize(chain, args=args, lower=lower, **options)


@pytest.mark.parametrize(
    ("dtype", "lower", "accuracy"), [(np.float64, 0.0, 1e-6), (np.float32, -np.inf, 2e-3)]
)
@pytest.mark.parametrize(
    "change",
    [{}, {"factor": 1e-12}, {"factor": 1e12}, {"offset": 1e7}, {"units": MIXED_UNITS}],
    ids=["plain", "tiny", "huge", "offset", "mixed units"],
)
def test_units_do_not_matter(dtype, lower, accuracy, change):
    result = solve_chain(dtype, lower, **change)
    assert result.success
    assert result.x.dtype == dtype
    assert result.nfev < 1500
    found = result.x / change.get("units", 1)
    np.testing.assert_allclose(found, chain_solution(lower), atol=accuracy)


def test_variables_end_exactly_on_their_bounds():
    result = solve_chain(np.float64, 0.0)
    np.testing.assert_array_equal(result.x == 0, chain_solution(0.0) == 0)


def test_zero_tolerance_succeeds_at_the_rounding_floor():
    result = solve_chain(np.float64, 0.0, tol=0.0)
    assert result.success
    assert np.abs(result.grad + result.bound_multipliers).max() < 1e-11


def test_nan_in_the_data_is_reported():
    assert solve_chain(np.float64, 0.0, offset=np.nan).status == jb.Status.NON_FINITE


def test_endless_slope_is_unbounded():
    assert solve_chain(np.float64, 0.0, factor=-1.0).status == jb.Status.UNBOUNDED


def test_warm_start_takes_the_step_that_the_first_solve_would_have_taken():
    first, longer = (solve_chain(np.float64, 0.0, max_iter=count) for count in (15, 16))
    resumed = solve_chain(np.float64, 0.0, x0=first.x, warm_start=first, max_iter=1)
    assert np.abs(longer.x - first.x).max() > 1e-5
    np.testing.assert_allclose(resumed.x, longer.x, atol=1e-10)


@pytest.mark.parametrize("capacity", [2, 5])
def test_another_memory_keeps_the_newest_pairs(capacity):
    old, _ = ring_and_matrix(12, np.random.default_rng(0))
    vectors = old.vectors.reshape(2, 3, 12)
    new = jax.jit(Pairs.empty(capacity, jnp.zeros(12), False).filled)(vectors, old.ranks)
    assert sorted(new.ranks[new.ranks > 0].tolist()) == [3, 4, 5][-capacity:]
    np.testing.assert_allclose(new.theta, old.theta)


def test_singular_bounds_and_variables_of_every_size():
    """The minimum of x log x − (1 + log p) x is p, and at the start it is NaN."""
    answer = np.logspace(-8, 0, 200)

    def entropy(x):
        return jnp.sum(x * (jnp.log(x) - 1 - np.log(answer)))

    result = jb.minimize(entropy, np.zeros(200), lower=0.0, method="l-bfgs-b")
    assert result.success
    np.testing.assert_allclose(result.x, answer, rtol=1e-4)


def test_batch_of_small_problems():
    starts = QUARTIC_START + np.random.default_rng(0).uniform(-0.5, 0.5, (40, 4))
    method = jb.LBFGSB(memory=3)
    results = jax.vmap(lambda x0: jb.minimize(powell_quartic, x0, method=method, **QUARTIC_BOX))(
        starts
    )
    assert np.all(results.success)
    np.testing.assert_allclose(results.x, np.tile(QUARTIC_SOLUTION, (40, 1)), atol=1e-7)


def test_a_million_variables_take_few_vectors_beside_the_pairs():
    def energy(x):
        return jnp.sum(jnp.sqrt(jnp.diff(x) ** 2 + 1)) + jnp.sum(jnp.cos(x))

    def vectors(function):
        start = jax.ShapeDtypeStruct((10**6,), np.float32)
        analysis = jax.jit(function).lower(start).compile().memory_analysis()
        return (analysis.temp_size_in_bytes + analysis.output_size_in_bytes) / 4e6

    solve = vectors(lambda x0: jb.minimize(energy, x0, lower=0.0, method="l-bfgs-b"))
    assert round(solve - vectors(jax.value_and_grad(energy))) <= 2 * 10 + 26


@pytest.mark.parametrize(
    ("memory", "error"), [(0, ValueError), (2.5, TypeError), (True, TypeError)]
)
def test_bad_memory_is_named(memory, error):
    with pytest.raises(error, match="memory"):
        jb.minimize(powell_quartic, QUARTIC_START, method=jb.LBFGSB(memory))
