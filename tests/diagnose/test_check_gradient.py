import math

import jax.numpy as jnp
import numpy as np
import pytest
from problems import ROSENBROCK_BOX, ROSENBROCK_START, rosenbrock
from scipy.optimize import rosen, rosen_der

import jaxbound as jb

POINT = np.array([0.7, -1.3, 0.4, 2.1])


def in_jax(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def in_numpy(x):
    return float(rosen(np.asarray(x)))


@pytest.mark.parametrize(
    ("fun", "source"), [(in_jax, "autodiff"), (in_numpy, "central-difference")]
)
@pytest.mark.parametrize(
    ("unit", "scale", "offset"),
    [(1.0, 1.0, 0.0), (np.array([1e-9, 1, 1e6, 1]), 1e-12, 0.0), (1.0, 1.0, 1e7)],
)
def test_only_the_wrong_component_is_suspect(fun, source, unit, scale, offset):
    def check(x, factors):
        return jb.check_gradient(
            lambda x: scale * fun(x / unit) + offset,
            lambda x: factors * scale * rosen_der(x / unit) / unit,
            x * unit,
        )

    assert check(POINT, 1).ok
    assert check(np.ones(4), 1).ok  # At the minimum, the gradient is all rounding.
    wrong = check(POINT, np.array([1, 1, 1.001, 1]))
    assert (wrong.ok, wrong.suspect, wrong.source) == (False, [2], source)


@pytest.mark.parametrize(
    ("factors", "words"),
    [
        ([1, -1, 1, 1], "flipped sign"),
        ([1, 1, 1, 0.5], "a factor of 0.5"),
        ([3.7] * 4, "all by a factor of 3.7"),
        ([0, 1, 1, 1], "missing"),
        ([np.nan, 1, 1, 1], "not finite"),
    ],
)
def test_the_table_names_the_mistake(factors, words):
    assert words in repr(jb.check_gradient(in_numpy, lambda x: factors * rosen_der(x), POINT))


def test_float32_and_pytrees():
    x = {"<b>": POINT.astype(np.float32)}
    single = lambda x: np.float32(rosen(x["<b>"].astype(np.float32)))  # noqa: E731
    check = jb.check_gradient(single, lambda x: {"<b>": rosen_der(x["<b>"])}, x)
    assert check.ok
    assert "&lt;b&gt;" in check._repr_html_()


def test_differences_stay_in_the_box():
    def pair(x):
        return math.sqrt(x[0]) ** 5 + x[0], [2.5 * x[0] ** 1.5 + 1]

    assert jb.check_gradient(pair, True, [0.0], lower=0).ok


def test_a_real_error_is_raised():
    with pytest.raises(IndexError):
        jb.check_gradient(lambda x: x[7] ** 2, rosen_der, POINT)


def test_compare_runs_each_source_that_applies():
    fun = lambda x: rosenbrock(x)  # noqa: E731
    methods = ["bfgs", "bobyqa"]
    table = jb.compare(fun, ROSENBROCK_START, grad=rosen_der, method=methods, **ROSENBROCK_BOX)
    rows = {row.gradient: row for row in table.rows}
    assert list(rows) == ["autodiff", "supplied", "forward-difference", "none"]
    for row in table.rows:
        assert row.status is jb.Status.CONVERGED
        assert row.fun == pytest.approx(0.25)
        assert min(row.compile_time, row.run_time) > 0
    assert rows["autodiff"].nfev < rows["forward-difference"].nfev / 3
    assert "bobyqa" in repr(table)
    assert "&lt;lambda&gt;" in table._repr_html_()


def test_compare_leaves_out_the_methods_that_refuse():
    table = jb.compare(in_numpy, ROSENBROCK_START, **ROSENBROCK_BOX)
    methods = {row.method for row in table.rows}
    assert {"bfgs", "l-bfgs-b", "bobyqa"} <= methods
    assert not methods & {"lm", "cg"}


@pytest.mark.parametrize("convert", [lambda x: x, np.asarray])
def test_the_jacobian_of_a_constraint(convert):
    rows = jb.NonlinearConstraint(lambda x, k: [convert(x)[0] * x[1], k * x[2] ** 2], upper=1)

    def jacobian(x, k):
        return [[x[1], x[0], 0], [0, 0, k * x[2]]]

    check = jb.check_gradient(rows, jacobian, [0.3, 0.7, 1.9], 5.0)
    assert check.suspect == [5]
    assert "row 1, x[2]" in str(check)
    np.testing.assert_allclose(check.reference, [0.7, 0.3, 0, 0, 0, 19], atol=1e-8)


def test_a_narrow_feature_far_from_zero_gets_shorter_steps():
    def wave(x):
        return np.sum(np.sin(100 * (np.asarray(x) - 1000)))

    x = 1000 + POINT / 100
    slopes = 100 * np.cos(POINT)
    check = jb.check_gradient(wave, lambda _: slopes * [1, 1.01, 1, 1], x)
    np.testing.assert_allclose(check.reference, slopes, rtol=1e-4)
    assert check.suspect == [1]
