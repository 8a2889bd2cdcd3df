"""Each call is made to SciPy and to us, and the results are compared."""

import inspect
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import jaxbound.scipy as ours

pytestmark = pytest.mark.filterwarnings("ignore:JAX cannot trace this function")

START = np.array([-1.2, 1.0])
BOX = [(-2, 0.5), (None, 2)]
TIMES = np.linspace(0, 4, 30)
CURVE = 2.5 * np.exp(-1.3 * TIMES) + 0.5 + 0.1 * np.random.default_rng(1).normal(size=30)
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def decay(t, a, b, c):
    return a * np.exp(-b * t) + c


def misfit(p, t, y):
    return decay(t, *p) - y


@pytest.mark.parametrize("name", ["minimize", "least_squares", "curve_fit"])
def test_signatures_are_scipys(name):
    mine, theirs = (inspect.signature(getattr(m, name)).parameters for m in (ours, scipy.optimize))
    assert [(p.name, p.kind) for p in mine.values()] == [(p.name, p.kind) for p in theirs.values()]


@pytest.mark.parametrize(
    "call",
    [
        {"bounds": BOX},
        {"bounds": Bounds([-2, -np.inf], [0.5, 2]), "method": "L-BFGS-B", "jac": rosen_der},
        {"bounds": BOX, "method": "TNC", "jac": "3-point"},
        {"bounds": BOX, "method": "SLSQP", "options": {"ftol": 1e-12, "maxiter": 200}},
        {"bounds": BOX, "method": "Nelder-Mead", "options": {"xatol": 1e-8}},
        {"method": "BFGS", "jac": rosen_der, "tol": 1e-9},
    ],
)
def test_minimize_agrees(call):
    found = ours.minimize(rosen, START, **call)
    np.testing.assert_allclose(found.x, [0.5, 0.25] if "bounds" in call else 1, atol=1e-6)
    assert found.success
    assert type(found.x) is np.ndarray
    assert isinstance(found.fun, float)
    assert {"x", "fun", "jac", "nit", "nfev", "njev", "status", "message"} <= set(found)


def test_inverse_hessians():
    exact = np.linalg.inv(scipy.optimize.rosen_hess(np.ones(2)))
    dense = ours.minimize(rosen, START, jac=rosen_der, method="BFGS").hess_inv
    np.testing.assert_allclose(dense, exact, rtol=0.05)
    limited = ours.minimize(rosen, START, jac=rosen_der, method="L-BFGS-B").hess_inv
    np.testing.assert_allclose(limited.todense(), exact, rtol=0.2)
    default = ours.minimize(rosen, START, jac=rosen_der, bounds=[(-5, 5)] * 2).hess_inv
    np.testing.assert_allclose([default, default.todense()], [exact] * 2, rtol=0.05)
    np.testing.assert_allclose(default.matvec([1, 0]), exact[0], rtol=0.05)


def bowl(x):
    return (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2


@pytest.mark.parametrize(
    "constraints",
    [
        [
            {"type": "ineq", "fun": lambda x: x[0] - 2 * x[1] + 2},
            {"type": "ineq", "fun": lambda x, limit: limit - x[0] - 2 * x[1], "args": (6,)},
        ],
        {"type": "eq", "fun": lambda x: np.sum(x) - 1},
        [LinearConstraint([[1, -2], [1, 2]], [-2, -np.inf], [np.inf, 6])],
        NonlinearConstraint(lambda x: [x[0] + 0.1 * x[1]], 2, 3),
    ],
)
def test_linear_constraints_in_every_form(constraints):
    call = {"method": "SLSQP", "bounds": [(0, None)] * 2, "constraints": constraints}
    found = ours.minimize(bowl, (2, 0), **call)
    expected = scipy.optimize.minimize(bowl, (2, 0), **call, tol=1e-12)
    assert found.status == expected.status == 0
    np.testing.assert_allclose(found.x, expected.x, atol=1e-6)
    np.testing.assert_allclose(found.multipliers, expected.multipliers, atol=1e-5)


def test_callbacks_and_limits():
    call, seen = {"jac": rosen_der, "method": "BFGS"}, []
    found = ours.minimize(rosen, START, callback=seen.append, **call, options={"return_all": True})
    assert len(seen) == found.nit
    np.testing.assert_array_equal(seen, found.allvecs[1:])

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    for changes in ({"callback": stop}, {"options": {"maxiter": 3}}):
        found, expected = (
            m.minimize(rosen, START, **call, **changes) for m in (ours, scipy.optimize)
        )
        assert (found.success, found.status) == (expected.success, expected.status)


def interrupt(intermediate_result):
    raise StopIteration


@pytest.mark.parametrize(
    "call",
    [
        {"method": "Nelder-Mead", "options": {"maxiter": 2.5}},
        {"method": "Powell", "options": {"maxfev": 7}},
        {"method": "COBYQA", "options": {"maxiter": 2}},
        {"method": "COBYLA", "options": {"maxiter": 5}},
        {"method": "trust-constr", "jac": rosen_der, "callback": interrupt},
        {"method": "Newton-CG", "jac": rosen_der, "options": {"maxiter": -1}},
        {"method": "BFGS", "jac": "2-point", "fun": lambda x: np.nan},
    ],
)
def test_failures_are_numbered_as_by_the_method_named(call):
    found, expected = (
        m.minimize(**{"fun": rosen, **call}, x0=START) for m in (ours, scipy.optimize)
    )
    assert (found.success, found.status) == (False, expected.status)


def test_a_large_quadratic_under_linear_rows_has_an_inverse_hessian():
    total = LinearConstraint(np.ones(10), 1, 1)
    found = ours.minimize(lambda x: x @ x, np.arange(10.0), constraints=total)
    np.testing.assert_allclose(found.x, 0.1, rtol=1e-6)
    assert found.hess_inv.shape == (10, 10)


def test_the_fields_of_trust_constr():
    rows = NonlinearConstraint(lambda x: x[0] + x[1] - 1, -np.inf, 0.5)
    call = {"method": "trust-constr", "bounds": [(0, None)] * 2, "constraints": rows}
    steps = []
    found = ours.minimize(bowl, (2, 0), **call, callback=lambda x, state: steps.append(state.niter))
    assert steps == list(range(1, found.niter + 1))
    np.testing.assert_allclose(np.concatenate(found.constr), [0.5, 0, 1.5], atol=1e-7)
    np.testing.assert_allclose([found.grad, found.lagrangian_grad], [[-2, -2], [0, 0]], atol=1e-6)
    assert found.nhev == 0


def test_differences_give_no_slope_for_a_fixed_variable():
    found = ours.minimize(bowl, (2, 0), jac="2-point", bounds=[(2, 2), (None, 1)])
    np.testing.assert_allclose(found.jac, [np.nan, -3], rtol=1e-6)


def test_a_custom_method_is_handed_the_problem():
    calls = []

    def both(x, shift):
        calls.append(x)
        return rosen(x) + shift, rosen_der(x)

    def look(fun, x0, args, jac, bounds, tol, step, **_):
        return fun(x0, *args), list(jac(x0, *args)), bounds, tol, step

    found = ours.minimize(both, START, 1, look, True, bounds=BOX, tol=0.1, options={"step": 3})
    assert found == (rosen(START) + 1, list(rosen_der(START)), BOX, 0.1, 3)
    assert len(calls) == 1


def test_as_a_method_of_scipy():
    both = lambda x: (rosen(x), rosen_der(x))  # noqa: E731
    found = scipy.optimize.minimize(both, START, jac=True, bounds=BOX, method=ours.solver, tol=1e-9)
    np.testing.assert_allclose(found.x, [0.5, 0.25], atol=1e-8)


def test_what_has_no_effect_is_named():
    with pytest.warns(ours.OptimizeWarning, match="maxls"):
        ours.minimize(rosen, START, jac=rosen_der, method="BFGS", options={"maxls": 5})
    with pytest.raises(ValueError, match="Unknown solver"):
        ours.minimize(rosen, START, method="simplex")


def test_float64_whatever_the_setting_and_advice_once():
    def in_numpy(x):
        return math.cosh(x[0] - 1 / 3) + (x[1] - x[0]) ** 2

    with jax.enable_x64(False), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        traced = ours.minimize(lambda x: jnp.cosh(x.at[0].add(-1 / 3)).sum(), [0, 1])
        assert not caught
        found = [ours.minimize(in_numpy, [0, 1]) for _ in range(2)]
        assert jnp.ones(1).dtype == np.float32
    assert ["jax.numpy" in str(warning.message) for warning in caught] == [True]
    assert traced.nfev == traced.njev
    np.testing.assert_allclose([traced.x[0], found[0].x[0]], 1 / 3, atol=2e-8)


@pytest.mark.parametrize(
    ("fun", "error"),
    [(lambda x: x[5] ** 2, IndexError), (lambda x: x[0] + "1", TypeError)],
)
def test_a_real_error_is_not_taken_for_untraceable(fun, error):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(error):
            ours.minimize(fun, START)


def test_an_index_out_of_range_shows_under_constraints_too():
    rows = {"type": "eq", "fun": lambda x: np.sum(x) - 1}
    with pytest.raises(IndexError):  # JAX would read x[1], and solve `bowl`.
        ours.minimize(
            lambda x: bowl([x[0], x[2]]), (2, 0), bounds=[(0, None)] * 2, constraints=rows
        )


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "arctan"])
def test_least_squares_agrees(loss):
    call = {"bounds": (0, [3, 1, 1]), "loss": loss, "f_scale": 0.2, "args": (TIMES, CURVE)}
    found = ours.least_squares(misfit, [2, 0.5, 0.5], **call)
    expected = scipy.optimize.least_squares(misfit, [2, 0.5, 0.5], "3-point", **call, **TIGHT)
    for field in ("x", "cost", "fun", "jac", "grad", "active_mask", "optimality", "success"):
        np.testing.assert_allclose(found[field], expected[field], atol=1e-5, err_msg=field)


@pytest.mark.parametrize(
    "call",
    [
        {},
        {"bounds": (0, [3, 1, 0.5])},
        {"sigma": np.linspace(0.05, 0.2, 30), "absolute_sigma": True, "p0": [2, 1, 0]},
        {"sigma": 0.01 * 0.5 ** np.abs(TIMES[:, None] - TIMES[None]) + 0.01 * np.eye(30)},
        {"nan_policy": "omit", "ydata": np.where(TIMES == 0, np.nan, CURVE)},
        {"f": lambda t, a, b, c: a * math.e ** (-b * t) + c, "p0": [2, 1, 0], "maxfev": 500},
    ],
)
def test_curve_fit_agrees(call):
    call = {"f": decay, "xdata": list(TIMES), "ydata": CURVE, **call}
    params, cov = ours.curve_fit(**call)
    expected = scipy.optimize.curve_fit(**call, **TIGHT)
    np.testing.assert_allclose(params, expected[0], rtol=1e-6)
    np.testing.assert_allclose(cov, expected[1], rtol=1e-5)


def test_x_scale_does_not_change_the_answer():
    call = {"f": decay, "xdata": TIMES, "ydata": CURVE, "method": "trf"}
    with pytest.warns(ours.OptimizeWarning, match="x_scale"):
        scaled, _ = ours.curve_fit(**call, x_scale=[1e6, 1, 1])
    np.testing.assert_array_equal(scaled, ours.curve_fit(**call, x_scale="jac")[0])


def test_curve_fit_fails_as_scipys_does():
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        ours.curve_fit(decay, TIMES, CURVE, maxfev=2)
    with pytest.raises(ValueError, match="infs or NaNs"):
        ours.curve_fit(decay, TIMES, CURVE * np.nan)
    with pytest.warns(ours.OptimizeWarning, match="Covariance"):
        _, cov = ours.curve_fit(lambda t, a, b, c: decay(t, a, 1, c), TIMES, CURVE)
    assert np.isinf(cov).all()
