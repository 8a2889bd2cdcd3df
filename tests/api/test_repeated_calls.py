"""A plain call that is repeated builds nothing again, and still sees every number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxbound as jb
from jaxbound._api import at_once
from jaxbound._evaluate.function import Function

TIMES = np.linspace(0, 2, 5)


def form_of(function):
    return Function.trace(lambda x: (function(x), (None, None)), np.ones(2), None).source.parts[0]


def test_a_fit_of_new_numbers_builds_no_machine(monkeypatch):
    def fit(offset, height):
        ydata = height * np.exp(-TIMES) + offset
        return jb.curve_fit(lambda t, p: p[0] * jnp.exp(-p[1] * t) + offset, TIMES, ydata, [1, 2])

    fit(0.5, 3.0)
    monkeypatch.setattr(at_once, "machine_for", None)
    monkeypatch.setattr("jaxbound._api.setup.machine_for", None)
    for offset, height in (0.0, 4.0), (1.0, 5.0), (2.0, 6.0):
        assert_allclose(fit(offset, height).x, [height, 1], rtol=1e-6)


@pytest.mark.parametrize("number", [0.0, 1.0, 2.0])
def test_a_special_number_that_changes_nothing_leaves_the_form(number):
    def family(number):
        return lambda x: jnp.sum(jnp.sin(x) ** number + number * x)

    assert form_of(family(number)) == form_of(family(2.5))


def test_a_zero_that_pins_a_value_is_part_of_the_form():
    def family(number):
        return lambda x: jnp.sqrt(number * x[0]) + x[1]

    pinned = form_of(family(0.0))
    assert pinned != form_of(family(3.0))
    slope = jax.grad(lambda x: pinned.call([0.0], x)[0])(np.ones(2))
    assert_allclose(slope, [0, 1])


def test_an_exponent_that_makes_a_quadratic_is_left_for_the_solve_to_see():
    assert form_of(lambda x: jnp.sum(x**2.0)) is None
    assert form_of(lambda x: jnp.sum(x**2)) is not None
