"""BOBYQA's model and inverse, watched through whole solves and compared with NumPy's inverse."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import QUARTIC_BOX, QUARTIC_SOLUTION, QUARTIC_START, powell_quartic

import jaxbound as jb
from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._methods.bobyqa.interpolation import Pattern
from jaxbound._methods.bobyqa.run import Stage

FREE = {"lower": np.full(4, -np.inf), "upper": np.full(4, np.inf)}


def evaluation(x, value):
    return Evaluation(x, np.float64(value), np.zeros(4), None, np.float64(0), None)


@cache
def compiled(stage):
    return jax.jit(getattr(jb.Bobyqa, stage))


def watch(fun, x0, rho_begin, rho_end, lower, upper):
    """The state after each evaluation."""
    method = jb.Bobyqa(12, rho_begin, rho_end).prepare(4, np.dtype(float))
    problem = Problem(lower, upper, np.float64(0), None, None)
    states = [compiled("start")(method, problem, evaluation(x0, np.inf), None)]
    while int(states[-1].progress.status) == jb.Status.RUNNING and len(states) < 1000:
        x = np.asarray(states[-1].progress.query)
        states.append(compiled("advance")(method, problem, states[-1], evaluation(x, fun(x))))
    return jax.device_get(states[1:])


def assert_inverse(interpolation, free, tolerance):
    used = np.asarray(interpolation.in_use)
    points = np.asarray(interpolation.points)[used][:, free]
    unit = np.abs(points).max()
    count, size = points.shape
    border = np.hstack([np.ones((count, 1)), points / unit])
    curvature = (points @ points.T / unit**2) ** 2 / 2
    inverse = np.linalg.inv(np.block([[curvature, border], [border.T, np.zeros((size + 1,) * 2)]]))
    expected = np.delete(np.delete(inverse, count, 0), count, 1)
    factor = np.asarray(interpolation.factor)[used] * unit**2
    slopes = np.asarray(interpolation.slopes)[used][:, free] * unit
    corner = np.asarray(interpolation.corner)[np.ix_(free, free)] / unit**2
    found = np.block([[factor @ factor.T, slopes], [slopes.T, corner]])
    np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max())


def assert_interpolates(model, fun, tolerance):
    known = model.interpolation.in_use & ~model.unknown
    points, values = model.interpolation.points, model.values[known]
    hessian = model.explicit + points.T @ (model.weights[:, None] * points)
    steps = points[known] - points[model.lowest]
    rises = steps @ model.gradient + np.sum(steps @ hessian * steps, axis=1) / 2
    np.testing.assert_allclose(rises, values - values.min(), atol=tolerance * np.ptp(values))
    true = [fun(model.frame.base + model.frame.scale * point) for point in points[known]]
    np.testing.assert_allclose(values, true, rtol=1e-9)


@pytest.mark.parametrize("count", [6, 9, 15])
def test_the_first_inverse(count):
    first, second = np.array([0.5, -1, 2, 1]), np.array([-0.5, -2, 1, -0.3])
    build = jax.jit(lambda free: Pattern.of(free, count).interpolation(first, second))
    for free in np.array([[1, 1, 1, 1], [0, 1, 1, 1], [1, 0, 0, 1], [0, 0, 1, 0]], bool):
        interpolation, size = build(jnp.asarray(free)), free.sum()
        assert interpolation.in_use.sum() == min(count - 4 + size, (size + 1) * (size + 2) // 2)
        assert_inverse(interpolation, free, 1e-12)


@pytest.mark.parametrize("last_upper", [3, 1], ids=["all free", "one fixed"])
def test_the_model_interpolates_and_the_inverse_stays_true(last_upper):
    lower, upper = QUARTIC_BOX["lower"], np.append(QUARTIC_BOX["upper"][:3], last_upper)
    states = watch(powell_quartic, QUARTIC_START, 0.1, 1e-4, lower, upper)
    runs = [state.run for state in states if state.run.stage != Stage.SAMPLE]
    for run in runs:
        assert_interpolates(run.model, powell_quartic, 1e-6)
        assert_inverse(run.model.interpolation, lower < upper, 1e-5)
    assert {Stage.FILL, Stage.TRUST, Stage.GEOMETRY} <= {int(run.stage) for run in runs}
    assert len({tuple(run.model.frame.base) for run in runs}) > 1
    np.testing.assert_allclose(states[-1].progress.best.x, QUARTIC_SOLUTION, atol=1e-3)


def test_the_rescue_mends_the_inverse():
    """Steps that double many times in a row leave the first points too close to tell apart."""

    def fun(x):
        return 1 + np.sum(np.arange(1, 5) * (x - 1) ** 2)

    states = watch(fun, np.zeros(4), 1e-6, 1e-6, **FREE)
    rescued = [state.run.model for state in states if state.run.is_rescued]
    assert rescued
    assert rescued[0].unknown.any()
    for model in rescued:
        assert_inverse(model.interpolation, np.ones(4, bool), 1e-6)
        assert_interpolates(model, fun, 1e-6)
    assert states[-1].progress.status == jb.Status.CONVERGED
    np.testing.assert_allclose(states[-1].progress.best.x, 1, atol=1e-5)
