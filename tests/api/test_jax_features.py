"""Refs, checkify and named axes in an objective either work or are refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from numpy.testing import assert_allclose

import jaxbound as jb

TARGET = np.array([1.0, 2.0])
START = np.zeros(2)


def minimize(residual, **options):
    return jb.minimize(lambda x: jnp.sum(residual(x) ** 2), START, **options).x


@pytest.fixture(
    params=[
        minimize,
        lambda residual: minimize(residual, method="bobyqa"),
        lambda residual: jb.least_squares(residual, START).x,
        lambda residual: jb.least_squares(residual, START, jac="forward-difference").x,
        lambda residual: jb.curve_fit(lambda _, p: residual(p), TARGET, np.zeros((3, 2)), START).x,
    ],
    ids=["minimize", "values", "least_squares", "differences", "curve_fit"],
)
def solve(request):
    return request.param


def test_a_ref_from_outside_is_refused(solve):
    ref = jax.new_ref(jnp.asarray(TARGET))

    def reads(x):
        return x - ref[...]

    def writes(x):
        ref[0] += 1
        return x

    for residual in (reads, jax.jit(reads), writes):
        with pytest.raises(TypeError, match=r"jax\.new_ref"):
            solve(residual)
    with pytest.raises(TypeError, match=r"jax\.new_ref"):
        jax.jit(lambda ref: solve(lambda x: x - ref[...]))(ref)
    assert_allclose(ref[...], TARGET)


def test_a_ref_in_args_is_refused():
    with pytest.raises(TypeError, match=r"jax\.new_ref"):
        jb.least_squares(lambda x, ref: x - ref[...], START, (jax.new_ref(jnp.ones(2)),))


def test_a_ref_of_the_functions_own_works():
    def residual(x, target):
        ref = jax.new_ref(x)
        ref[...] += np.array([0.0, 1.0]) * x[0]
        return ref[...] - target

    assert_allclose(jb.least_squares(residual, START, (TARGET,)).x, [1, 1], atol=1e-6)


def checked(x):
    checkify.check(x[0] > -9, "too low")
    return x - TARGET


def test_a_check_is_refused(solve):
    for residual in (checked, jax.jit(checked)):
        with pytest.raises(TypeError, match=r"checkify\.check"):
            solve(residual)
    with pytest.raises(TypeError, match=r"checkify\.check"):
        checkify.checkify(lambda: solve(checked))()


def test_checkify_works_inside_the_function_and_round_the_solve():
    def solve_and_check():
        x = minimize(lambda x: checkify.checkify(checked)(x)[1])
        checkify.check(x[0] > 5, "below five")
        return x

    error, x = checkify.checkify(solve_and_check)()
    assert "below five" in error.get()
    assert_allclose(x, TARGET, atol=1e-6)


@pytest.mark.parametrize(
    "use",
    [
        lambda x: lax.pmean(x, "rows"),
        lambda x: x - lax.axis_index("rows"),
        jax.jit(lambda x: lax.all_gather(x, "rows")[0]),
    ],
    ids=["pmean", "axis_index", "all_gather"],
)
def test_the_named_axis_of_a_batch_is_refused(solve, use):
    with pytest.raises(TypeError, match="vmap axis named 'rows'"):
        jax.vmap(lambda y: solve(lambda x: use(x) - y), axis_name="rows")(np.ones((3, 2)))


def test_named_axes_work_before_the_solve_and_inside_the_function():
    def one(y):
        mean = lax.pmean(y, "rows")
        total = jax.vmap(lambda entry: entry + lax.psum(entry, "own"), axis_name="own")
        return minimize(lambda x: total(x) - (y - mean))

    data = np.array([[1.0, 2.0], [4.0, 0.0], [7.0, 1.0]])
    expected = np.linalg.solve([[2, 1], [1, 2]], (data - data.mean(0)).T).T
    assert_allclose(jax.vmap(one, axis_name="rows")(data), expected, atol=1e-6)
