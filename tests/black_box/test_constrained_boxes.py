"""Black boxes with nonlinear constraints. A compilation is slow, so the tests share a few forms."""

import math
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbound as jb

# The point of a disc that is nearest to TARGET, where the disc's edge crosses the upper bound.
TARGET, START = np.array([2.0, 2.0]), np.array([0.1, 0.6])
BOX = {"lower": np.array([0.0, 0.0]), "upper": np.array([3.0, 0.6])}
CORNER, MULTIPLIER = np.array([0.8, 0.6]), 1.5


def distance(x, *_):
    return ((x - TARGET) ** 2).sum()


class Fenced:
    """A function that JAX cannot trace, which logs its calls and insists on the box."""

    def __init__(self, function, log):
        self.function, self.log = function, log

    def __call__(self, x, *args):
        assert type(x) is np.ndarray
        assert np.all((BOX["lower"] <= x) & (x <= BOX["upper"]))
        self.log.append((self.function, *x))
        return self.function(x, *args)


def square(x):
    return x @ x


def solve_boxes(log, row=square, journals=(None, None)):
    objective = jb.black_box(Fenced(distance, log), journal=journals[0])
    disc = jb.NonlinearConstraint(jb.black_box(Fenced(row, log), journal=journals[1]), upper=1)
    return jb.minimize(objective, START, constraints=disc, **BOX)


def test_boxes_share_their_points_and_replay_their_journals(tmp_path):
    log, journals = [], (tmp_path / "f", tmp_path / "c")
    result = solve_boxes(log, journals=journals)
    assert result.success
    assert result.method == "sqp"
    np.testing.assert_allclose(result.x, CORNER, atol=1e-8)
    np.testing.assert_allclose(result.constraint_multipliers, [MULTIPLIER], rtol=1e-6)
    assert [call[0] for call in log[2:]] == [distance, square] * (int(result.nfev) - 1)
    assert [call[1:] for call in log[::2]] == [call[1:] for call in log[1::2]]

    again = solve_boxes(log, journals=journals)
    assert len(log) == 2 * result.nfev
    assert again.fun == result.fun


def test_a_curved_row_leaves_long_enough_steps_to_an_objective_with_a_large_constant():
    disc = jb.NonlinearConstraint(jb.black_box(square), upper=1)
    objective = jb.black_box(lambda x: 1e9 + distance(x))
    result = jb.minimize(objective, START, constraints=disc, lower=0, upper=3)
    assert result.success
    np.testing.assert_allclose(result.x, 0.5**0.5, atol=1e-3)


def test_an_error_in_a_constraint_arrives_as_it_is():
    log = []

    def fragile(x):
        return square(x) if len(log) < 15 else {}["licence"]

    box = jb.black_box(Fenced(fragile, log))
    disc = jb.NonlinearConstraint(box, upper=1)
    with pytest.raises(KeyError, match="licence") as caught:
        jb.minimize(jb.black_box(Fenced(distance, log)), START, constraints=disc, **BOX)
    assert traceback.extract_tb(caught.tb)[-1].name == "fragile"
    assert box.interrupted_result.status == jb.Status.STOPPED
    assert len(caught.value.__notes__) == 1


def test_a_batch_of_traced_residuals_with_rows_of_every_kind():
    def solve(radius):
        outside = jb.black_box(Fenced(lambda x, r: [math.hypot(*x) - r, x[0] ** 3], []))
        rows = [
            jb.LinearConstraint([1, 1], upper=5),
            jb.NonlinearConstraint(outside, upper=[0, 50]),
            jb.NonlinearConstraint(lambda x, r: jnp.exp(x[0]), upper=50),
        ]
        return jb.least_squares(lambda x, r: x - TARGET, START, radius, constraints=rows, **BOX)

    radii = np.array([0.5, 1.0, 2.5])
    result = jax.jit(jax.vmap(solve))(radii)
    assert result.success.all()
    np.testing.assert_allclose(result.x, [[0.125**0.5] * 2, CORNER, [2, 0.6]], atol=1e-7)
    expected = np.outer([8**0.5 - 0.5, 1.5, 0], [0, 1, 0, 0])
    np.testing.assert_allclose(result.constraint_multipliers, expected, atol=1e-6)
    with pytest.raises(TypeError, match="a constraint is a black box"):
        jax.eval_shape(jax.grad(lambda radius: solve(radius).fun), 1.0)


def test_ask_and_tell_shares_a_journal_with_a_black_box(tmp_path):
    options = {"constraints": jb.NonlinearConstraint(square, upper=1), **BOX}
    with jb.AskTell(START, journal=tmp_path / "f", **options) as solve:
        while not solve.done:
            solve.tell(distance(solve.ask()))
    assert solve.result().success
    np.testing.assert_allclose(solve.result().x, CORNER, atol=1e-8)

    log = []
    box = jb.black_box(Fenced(distance, log), journal=tmp_path / "f")
    assert jb.minimize(box, START, **options).fun == solve.result().fun
    assert not log


def test_what_cannot_apply_is_refused(tmp_path):
    disc = jb.NonlinearConstraint(jb.black_box(square), upper=1)
    with pytest.raises(TypeError, match="only minimize and least_squares"):
        jb.AskTell(START, constraints=disc)
    with pytest.raises(ValueError, match="share the journal"):
        solve_boxes([], journals=[tmp_path / "both"] * 2)
    with pytest.raises(ValueError, match=r"constraints.fun returned no values"):
        solve_boxes([], row=lambda x: None)


def test_compare_puts_a_constraint_on_the_host_and_gives_it_the_args():
    disc = jb.NonlinearConstraint(Fenced(lambda x, radius: square(x) / radius**2, []), upper=1)
    (row,) = jb.compare(Fenced(distance, []), START, 1.0, constraints=disc, **BOX).rows
    assert (row.method, row.status) == ("sqp", jb.Status.CONVERGED)
    np.testing.assert_allclose(row.result.x, CORNER, atol=1e-8)
