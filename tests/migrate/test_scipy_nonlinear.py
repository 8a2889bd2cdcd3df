"""Nonlinear constraints in SciPy's forms. Each new form of problem compiles, so there are few."""

import math

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

import jaxbound.scipy as ours
from jaxbound._migrate.linearity import find_affine

pytestmark = pytest.mark.filterwarnings("ignore:JAX cannot trace this function")

# Problem 71 of Hock and Schittkowski, with a linear row that is not active.
START, BOUNDS = np.array([1.0, 5, 5, 1]), [(1, 5)] * 4


def cost(x):
    assert 1 <= min(x) <= max(x) <= 5
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def product(x, least=0):
    assert 1 <= min(x) <= max(x) <= 5
    return math.prod(x) - least


def sphere(x):
    return x @ x - 40


def rows_of_slsqp(least=25):
    return [
        {"type": "ineq", "fun": product, "args": (least,)},
        {"type": "eq", "fun": sphere, "jac": lambda x: 2 * x},
        {"type": "ineq", "fun": lambda x: 20 - np.sum(x)},
    ]


def test_dicts_agree_with_slsqp():
    rows, slopes, values = rows_of_slsqp(), [], []
    expected = scipy.optimize.minimize(cost, START, bounds=BOUNDS, constraints=rows, tol=1e-12)
    rows[1]["jac"] = lambda x: slopes.append(x) or 2 * x
    found = ours.minimize(
        lambda x: values.append(x) or cost(x), START, jac="2-point", bounds=BOUNDS, constraints=rows
    )
    assert found.success
    assert found.status == 0
    assert found.maxcv < 1e-10
    assert (len(values), len(slopes)) == (found.nfev, found.njev)
    for field in ("x", "fun", "jac", "multipliers"):
        np.testing.assert_allclose(found[field], expected[field], atol=1e-5, err_msg=field)


@pytest.mark.filterwarnings("ignore:delta_grad == 0.0")
def test_the_fields_of_trust_constr():
    rows = [
        NonlinearConstraint(product, 25, np.inf),
        NonlinearConstraint(sphere, 0, 0, jac=lambda x: 2 * x),
        LinearConstraint(np.ones(4), ub=20),
    ]
    call = {"method": "trust-constr", "bounds": scipy.optimize.Bounds(1, 5, keep_feasible=True)}
    call |= {"x0": [1.5, 4.5, 4.5, 1.5], "constraints": rows}
    expected = scipy.optimize.minimize(lambda x: cost(np.clip(x, 1, 5)), **call, tol=1e-12)
    rows[0].keep_feasible = True
    with pytest.warns(OptimizeWarning, match=r"constraints\[0\].keep_feasible"):
        found = ours.minimize(cost, **call)
    assert found.status == 1
    assert found.constr_violation < 1e-10
    np.testing.assert_allclose(found.lagrangian_grad, 0, atol=1e-6)
    for field in ("constr", "v", "jac"):
        for mine, theirs in zip(found[field], expected[field], strict=True):
            theirs = theirs.toarray() if hasattr(theirs, "toarray") else theirs
            np.testing.assert_allclose(mine, theirs, atol=1e-3, err_msg=field)


def test_no_feasible_point():
    found = ours.minimize(
        cost, START, method="SLSQP", bounds=BOUNDS, constraints=rows_of_slsqp(700)
    )
    assert not found.success
    assert found.status == 4
    assert found.maxcv > 1


def test_a_function_that_bends_only_far_from_the_samples():
    def room(x):
        return 1e5 - x[0] - 4 * (abs(x[0] - 5e4) < 1e4) * (x[0] - 4e4)

    start, box = np.zeros(1), (np.full(1, -np.inf), np.full(1, np.inf))
    assert find_affine(lambda x: np.array([room(x)]), start, np.array([1e5]), *box) is not None
    rows = {"type": "ineq", "fun": room}
    found = ours.minimize(lambda x: (x[0] - 5.5e4) ** 2, start, constraints=rows)
    assert found.success
    np.testing.assert_allclose(found.x, 5.2e4)


def test_a_curved_function_is_sampled_only_inside_the_bounds():
    points, box = [], (np.ones(4), np.full(4, 5.0))

    def values(x):
        points.append(x)
        return np.array([sphere(x)])

    assert find_affine(values, START, values(START), *box) is None
    assert len(points) == 3
    assert 1 <= np.min(points) <= np.max(points) <= 5
