"""`multistart`, on functions whose minima are all known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxbound._scale.multistart import _placed, _rank
from scipy.optimize import brentq
from scipy.stats import qmc

import jaxbound as jb
from jaxbound._core.problem import Problem
from jaxbound._linalg.halton import halton


def wells(x, tilt):
    return jnp.sum((x**2 - 1) ** 2 + tilt * x)


def well_bottoms(tilt):
    """The two minima of each variable, from the roots of the derivative."""
    return np.sort(np.roots([4, 0, -4, tilt]).real)[[0, 2]]


def box(lower, upper, x_scale=None):
    return Problem(np.array(lower, float), np.array(upper, float), None, x_scale, None)


@jax.jit
def search(tilt, lower, upper, key):
    return jb.multistart(wells, [0.9, 0.8], (tilt,), lower=lower, upper=upper, key=key)


@pytest.mark.parametrize("bounds", [(-2.0, 2.0), (-np.inf, np.inf), (-np.inf, 3.0)])
def test_every_minimum_is_found_once_and_in_order(bounds):
    tilt = np.array([0.3, 0.1])
    found = search(tilt, *bounds, jax.random.key(1))
    expected = [[a, b] for a in well_bottoms(tilt[0]) for b in well_bottoms(tilt[1])]
    assert found.n_minima == 4
    np.testing.assert_allclose(found.minima.x, expected, atol=1e-6)
    np.testing.assert_allclose(found.best.x, expected[0], atol=1e-6)
    np.testing.assert_allclose(found.results.x, np.array(expected)[found.labels], atol=1e-6)
    np.testing.assert_array_equal(found.starts[0], [0.9, 0.8])
    assert found.best.success
    assert found.labels[0] == 3
    assert "distinct minima: 4" in repr(found)


def test_key_chooses_the_starts():
    first, again, other = (
        search(np.zeros(2), -2.0, 2.0, jax.random.key(seed)).starts for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.any(first[1:] == other[1:])


def test_no_usable_start_gives_a_failure_and_no_minima():
    found = search(np.full(2, np.nan), -2.0, 2.0, jax.random.key(1))
    assert found.best.status == jb.Status.NON_FINITE
    assert found.n_minima == 0
    assert found.minima.x.shape == (0, 2)


def test_gradient_under_vmap_follows_the_best_minimum():
    def best(tilt):
        found = jb.multistart(wells, 0.9, (tilt,), lower=-2, upper=2, starts=8)
        return found.best.x

    x, slope = jax.jit(jax.vmap(jax.value_and_grad(best)))(np.array([0.3, -0.2]))
    np.testing.assert_allclose(x, [well_bottoms(0.3)[0], well_bottoms(-0.2)[1]], atol=1e-6)
    np.testing.assert_allclose(slope, -1 / (12 * x**2 - 4), rtol=1e-6)


def test_batched_fits_escape_a_bad_start_in_float32():
    t = np.linspace(0, 4, 30)
    truth = np.array([[2.0, 5.0, 7.0], [9.0, 3.0, 8.0]])
    found = jb.multistart(
        lambda t, p: jnp.sin(p["rate"] * t),
        t,
        np.sin(truth[..., None] * t),
        {"rate": np.float32(0.5)},
        lower=0,
        upper=10,
        starts=16,
        solver=jb.curve_fit,
    )
    assert isinstance(found.best, jb.Fit)
    assert found.best.x["rate"].dtype == np.float32
    assert found.labels.shape == found.starts["rate"].shape == (2, 3, 16)
    np.testing.assert_allclose(found.best.x["rate"], truth, rtol=1e-4)
    assert np.all(found.results.fun[1, :, 0] > 1)
    with pytest.raises(TypeError, match="use labels and n_minima"):
        _ = found.minima


def test_least_squares_finds_both_roots_reproducibly():
    first, again = (
        jb.multistart(lambda x: x**2 - 4, x0=1.0, solver=jb.least_squares) for _ in range(2)
    )
    np.testing.assert_allclose(np.sort(first.minima.x), [-2, 2], atol=1e-7)
    np.testing.assert_array_equal(first.starts, again.starts)


@pytest.mark.parametrize(
    ("x", "values", "converged", "best"),
    [
        ([1, 1 + 1e-9, 3], [1e-20, 1e-25, 2], [True, False, True], 0),
        ([1, 2, 3], [5, 5 - 1e-15, 6], [True, False, True], 0),
        ([1, 2, 3], [5, 4, 6], [True, False, True], 1),
        ([np.nan, 2, 3], [np.nan, 7, 6], [False, False, False], 2),
    ],
)
def test_an_unconverged_result_is_best_only_if_clearly_lower(x, values, converged, best):
    arrays = np.array(x, float)[:, None], np.array(values, float), np.array(converged)
    assert jax.jit(_rank)(box([-9], [9]), np.ones(1), *arrays)[1] == best


def test_starts_respect_every_kind_of_bound():
    problem = box([-1e308, 2, 0, -np.inf], [1e308, 2, np.inf, np.inf])
    fractions = halton(jax.random.key(0), 200, 4, np.float64)
    points = _placed(problem, np.array([0, 5, 1e-6, 100]), fractions)[1:]
    assert np.all(np.isfinite(points))
    assert np.all(points[:, 1] == 2)
    assert np.all((points[:, 2] > 0) & (points[:, 2] < 1e-4))
    assert np.mean(np.abs(points[:, 3] - 100) < 100) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("size", [2, 8])
def test_starts_are_more_even_than_random_ones(size):
    points = np.asarray(halton(jax.random.key(0), 64, size, np.float64))
    random = np.random.default_rng(0).uniform(size=(20, 64, size))
    assert qmc.discrepancy(points) < min(map(qmc.discrepancy, random))
    np.testing.assert_array_equal(np.sort(np.floor(64 * points[:, 0])), np.arange(64))


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"starts": 0}, ValueError, "starts must be at least 1"),
        ({"starts": 2.5}, TypeError, "starts must be the number"),
        ({"key": 3}, TypeError, "key must be one PRNG key"),
        ({"solver": "lm"}, ValueError, "solver must be"),
        ({"sigma": 1.0}, TypeError, "arguments of minimize.*sigma"),
        ({"lower": 2, "upper": 1}, ValueError, "above upper"),
        ({"callback": print, "starts": 1}, ValueError, "callback cannot be used on a batch"),
    ],
)
def test_bad_input_is_named(options, error, match):
    with pytest.raises(error, match=match):
        jb.multistart(wells, [1.0], (0.0,), **options)


def test_a_start_off_the_constraints_never_beats_one_on_them():
    """The row has a shallow well at 1, and one that dips below zero at −1. Its units are tiny."""

    @jax.jit
    def found(limit, max_iter):
        row = jb.NonlinearConstraint(lambda x: 1e-20 * wells(x, 0.3), upper=1e-20 * limit)
        options = {"lower": -2, "upper": 2, "max_iter": max_iter, "starts": 16}
        return jb.multistart(lambda x: -x, 1.5, constraints=row, **options)

    solved = found(0.0, 100)
    assert solved.best.success
    assert solved.results.status[0] == jb.Status.INFEASIBLE
    assert solved.results.fun[0] < solved.best.fun
    np.testing.assert_allclose(solved.best.x, brentq(wells, -1, 0, (0.3,)))

    unfinished = found(0.0, 0)
    is_feasible = jax.vmap(wells, (0, None))(unfinished.starts, 0.3) <= 0
    assert unfinished.best.x == unfinished.starts[is_feasible].max()

    hopeless = found(-1.0, 100)
    assert hopeless.best.status == jb.Status.INFEASIBLE
    np.testing.assert_allclose(hopeless.best.x, well_bottoms(0.3)[0], atol=1e-4)
