"""The search alone, on the functions of Moré and Thuente (1994), section 5."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._methods.more_thuente import MoreThuente
from jaxbound._methods.stopping import slope_along

LINE = Problem(np.array([-np.inf]), np.array([np.inf]), np.array(0.0), None, None)
FORWARD = np.ones(1)


def rational(a):
    return -a / (a * a + 2), (a * a - 2) / (a * a + 2) ** 2


def quintic(a):
    a = a + 0.004
    return a**5 - 2 * a**4, 5 * a**4 - 8 * a**3


@partial(jax.jit, static_argnums=4)
def advance(search, best, trial, noise, flatness):
    return search.advance(LINE, FORWARD, best, trial, noise, flatness=flatness)


def run(function, length, *, longest=np.inf, noise=0.0, flatness=0.1):
    """Returns the length at which the search ended, the lengths tried, and whether it failed."""

    def evaluate(length):
        value, slope = np.array(function(np.float64(length)), float)
        return Evaluation(np.array([length]), value, np.array([slope]), None, np.array(0.0), None)

    best, tried = evaluate(0.0), []
    search = MoreThuente.start(slope_along(best, FORWARD), jnp.float64(length), np.array(longest))
    while True:
        tried.append(float(search.length))
        trial = evaluate(tried[-1])
        search, improved, finished, failed = advance(search, best, trial, noise, flatness)
        best = trial if improved else best
        if finished or failed:
            assert search.low.length == best.x[0]
            return best.x[0], tried, failed


@pytest.mark.parametrize("first", [1e-3, 1e-1, 1e1, 1e3])
def test_meets_the_strong_wolfe_conditions(first):
    length, tried, _ = run(rational, first)
    (start, first_slope), (value, slope) = rational(0), rational(length)
    assert value <= start + 1e-4 * length * first_slope
    assert abs(slope) <= 0.1 * abs(first_slope)
    assert len(tried) <= 6


@pytest.mark.parametrize("first", [1e-3, 1e-1, 1e1, 1e3])
def test_closes_in_on_a_minimum_beyond_a_concave_stretch(first):
    length, tried, _ = run(quintic, first)
    assert length == pytest.approx(1.596, rel=0.05)
    assert len(tried) <= 13


def test_stops_at_the_cap():
    length, tried, _ = run(lambda a: (-a, -1), 1.0, longest=30.0)
    assert length == max(tried) == 30


def test_backs_away_from_nan():
    length, tried, _ = run(lambda a: (-a, -1) if a < 1 else (np.nan, np.nan), 100.0)
    assert 0.1 < length < 1
    assert len(tried) <= 6


def test_follows_the_slope_where_values_are_all_rounding():
    length, tried, _ = run(lambda a: (1.0, 1e-20 * (a - 2)), 7.0, noise=1e-15)
    assert length == pytest.approx(2)
    assert len(tried) == 2


def test_fails_when_the_slope_is_a_lie():
    length, _, failed = run(lambda a: (1 + a, -1), 1.0, noise=1e-15)
    assert failed
    assert length == 0
