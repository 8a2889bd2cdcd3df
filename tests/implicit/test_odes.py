"""Batches of fits to an ODE, beside the same fits to its closed form."""

from functools import cache, partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose, assert_array_equal

import jaxbound as jb
from jaxbound._engines.xla.straight import run_straight

TIMES = np.linspace(0, 4, 6)
CURVES = np.exp(-np.outer([0.3, 0.6, 0.9], TIMES)) + np.sin(7 * TIMES)[None] / 100
FOR_A_KERNEL = {"adjoint": diffrax.ForwardMode(), "throw": False}


def closed_form(t, p):
    return p[1] * jnp.exp(-p[0] * t)


def decay(t, y, rate):
    return -rate * y


def by_diffrax(t, p, **options):
    tolerance = 1e-8 if p.dtype == np.float64 else 1e-5
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(decay),
        diffrax.Bosh3(),
        t[0],
        t[-1],
        0.1,
        p[1],
        p[0],
        saveat=diffrax.SaveAt(ts=t),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance),
        **options,
    )
    return solution.ys


def by_odeint(t, p):
    return odeint(lambda y, t, rate: decay(t, y, rate), p[1], t, p[0])


def fit(model, curves, start=(1.0, 1.1), times=TIMES, **options):
    return jb.curve_fit(model, times, curves, start, lower=0, upper=1e6, **options)


def with_gradients(model, curves=CURVES, **options):
    """The fits, and the derivatives of their rates by the data and by a factor on the times."""

    def total(curves, stretch):
        found = fit(lambda t, p: model(t, p.at[0].multiply(stretch)), curves, **options)
        return jnp.sum(found.x[:, 0], where=found.success), found

    return jax.jit(jax.grad(total, (0, 1), has_aux=True))(curves, 1.0)


@cache
def truth():
    return with_gradients(closed_form)


@pytest.mark.parametrize("model", [by_diffrax, by_odeint])
def test_a_batch_and_its_gradient_with_default_options(model):
    (gradients, found), (expected, fits) = with_gradients(model), truth()
    assert found.success.all()
    assert_allclose(found.x, fits.x, rtol=1e-5)
    assert_allclose(gradients[0], expected[0], atol=1e-4)
    assert_allclose(gradients[1], -fits.x[:, 0].sum(), rtol=1e-4)


@pytest.mark.cpu
def test_a_failed_integration_harms_no_other_fit_nor_their_gradient():
    starts = np.array([[1, 1.1], [1e6, 1], [1, 1.1]])
    model = partial(by_diffrax, max_steps=1000, **FOR_A_KERNEL)
    with jb.engine("kernel"):
        gradients, found = with_gradients(model, start=jb.per_curve(starts))
    expected, fits = truth()
    assert_array_equal(found.status, [0, jb.Status.NON_FINITE, 0])
    assert_allclose(found.x[::2], fits.x[::2], rtol=1e-5)
    assert_allclose(gradients[0], expected[0].at[1].set(0), atol=1e-4)
    assert_allclose(gradients[1], -fits.x[::2, 0].sum(), rtol=1e-4)


@pytest.mark.cpu
def test_each_curve_has_its_times_which_diffrax_still_checks():
    @jax.jit
    def rates(times):
        start, model = np.ones(2, np.float32), partial(by_diffrax, **FOR_A_KERNEL)
        return fit(model, CURVES, start, jb.per_curve(times)).x[:, 0]

    stretches = np.array([1, 2, 0.5])
    times = np.outer(stretches, TIMES).astype(np.float32)
    with jax.enable_x64(False), jb.engine("kernel"):
        found = np.asarray(rates(times))
        with pytest.raises(Exception, match="must be increasing or decreasing"):
            rates(times[:, [0, 2, 1, 3, 4, 5]]).block_until_ready()
    assert_allclose(found * stretches, truth()[1].x[:, 0], rtol=2e-3)


def test_an_accelerator_keeps_the_loops_of_diffrax_in_step():
    def gradient(p, is_wanted):
        slope = jax.grad(lambda p: by_diffrax(TIMES, p, throw=False, max_steps=512)[-1])
        return jax.lax.cond(is_wanted, slope, jnp.zeros_like, p)

    points = np.array([[0.1, 1], [0.2, 2]])
    jaxpr = jax.make_jaxpr(gradient)(points[0], True)
    (found,) = jax.vmap(lambda *given: run_straight(jaxpr, given))(points, np.array([False, True]))
    assert_allclose(found, [[0, 0], np.exp(-0.8) * np.array([-8, 1])], rtol=1e-4)
