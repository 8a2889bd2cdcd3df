"""Pytrees of variables, and every form of bounds."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxbound as jb
from jaxbound._api.variables import flatten_box, flatten_start

INF = np.inf


class Peak(NamedTuple):
    centre: float
    widths: np.ndarray


TREE = {"level": 0.0, "peak": Peak(0.0, np.zeros(2)), "unused": None}


def lower_of(x0, lower):
    layout, flat = flatten_start("x0", x0)
    return flatten_box(layout, "x0", flat, lower, None)[0]


@pytest.mark.parametrize(
    ("x0", "lower", "expected"),
    [
        (0.0, 1, [1]),
        ([0, 0], None, [-INF, -INF]),
        ([0, 0], 1, [1, 1]),
        ([0, 0], (1, None), [1, -INF]),
        ([0, 0], np.array([None, 2]), [-INF, 2]),
        ([0, 0], jnp.array([-INF, 2]), [-INF, 2]),
        ([0, 0], [-(10**20), 2], [-1e20, 2]),
        (np.zeros(2, np.float32), -np.finfo(float).max, [-INF, -INF]),
        (np.zeros((2, 2)), [1, 2], [1, 2, 1, 2]),
        (np.zeros((2, 2)), [[1], [None]], [1, 1, -INF, -INF]),
        ((np.zeros(2), 0.0), [1, 2], [1, 1, 2]),
        (TREE, 1, [1, 1, 1, 1]),
        (TREE, {"level": None, "peak": 2, "unused": None}, [-INF, 2, 2, 2]),
        (TREE, {"level": 1, "peak": Peak(2, [3, None]), "unused": None}, [1, 2, 3, -INF]),
    ],
)
def test_forms_of_bounds(x0, lower, expected):
    assert_array_equal(lower_of(x0, lower), expected)


@pytest.mark.parametrize(
    ("x0", "dtype"),
    [
        ([1, 2], np.float64),
        (np.uint8([1, 2]), np.float64),
        (np.array([1, 2], ">f4"), np.float32),
        ({"a": np.float32(1), "b": 2.0, "c": jnp.asarray(3.0)}, np.float32),
        ({"a": np.float32(1), "b": np.ones(2)}, np.float64),
    ],
)
def test_precision_follows_the_start(x0, dtype):
    assert flatten_start("x0", x0)[1].dtype == dtype


def test_solve_over_a_pytree():
    def fun(x, goal, power, mode):
        assert (power, mode) == (2, "static")
        peak = x["peak"]
        value = (x["level"] - goal) ** power + (peak.centre - x["level"]) ** 2
        return value + jnp.sum((peak.widths - goal) ** 2), {"total": jnp.sum(peak.widths)}

    result = jb.minimize(
        fun,
        TREE,
        args=(3.0, 2, "static"),
        lower={"level": None, "peak": Peak(1, [4, None]), "unused": None},
        upper={"level": None, "peak": Peak(1, [None, 2.5]), "unused": None},
        has_aux=True,
    )

    def tree(level, centre, *widths):
        return {"level": level, "peak": Peak(centre, np.array(widths)), "unused": None}

    assert result.success
    chex.assert_trees_all_close(result.x, tree(2, 1, 4, 2.5), atol=1e-7)
    chex.assert_trees_all_close(result.grad, tree(0, -2, 2, -1), atol=1e-6)
    chex.assert_trees_all_close(result.bound_multipliers, tree(0, 2, -2, 1), atol=1e-6)
    chex.assert_trees_all_equal(result.active_bounds, tree(0, 1, -1, 1))
    assert result.aux == {"total": 6.5}
