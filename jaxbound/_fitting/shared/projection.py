"""The cost as a function of the shared variables alone, with each curve at its own minimum."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbound._api.warm_start import unknown_like
from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.fingerprint import Keyed
from jaxbound._core.method import Details
from jaxbound._core.problem import Problem
from jaxbound._core.records import record, select, static, when
from jaxbound._core.varying import untyped, vary, varying_axes
from jaxbound._engines.eager import each_wanted_problem
from jaxbound._engines.machine import Machine, Outcome, Task
from jaxbound._engines.primitive import solve
from jaxbound._evaluate.outputs import Extras
from jaxbound._fitting.per_curve import PerCurve, is_marked, map_batch
from jaxbound._fitting.shared.division import Division
from jaxbound._fitting.shared.elimination import Elimination, Share, rounding_of
from jaxbound._fitting.shared.hoisting import hoisted
from jaxbound._fitting.shared.second_start import SecondStart
from jaxbound._linalg.products import dot, norm, ratio
from jaxbound._linalg.triangular import (
    cholesky,
    diagonal,
    invert,
    is_accurate,
    orthogonalise,
    semidefinite_cholesky,
)
from jaxbound._verify.constants import OPPOSED_COSINE

# This many eps for each variable outweigh the rounding of a sum of squares.
_SHIFT = 16


class Starts(NamedTuple):
    """Where each curve's solve begins, and whether it has a part in the fit."""

    x: Array
    warm: Details | None
    is_included: Array


class Solved(NamedTuple):
    """Each curve at its own minimum. One without any has zeros in place of the last two."""

    outcome: Outcome
    eliminated: Elimination
    share: Share


class Complement(NamedTuple):
    """The Schur complement of all curves, which is the `aux` of an evaluation.

    Attributes:
        factor: Its R.
        is_signed: Whether it has a likelihood's own second derivatives.
        squares: Those of `Share`, as are the `effects`.
    """

    factor: Array
    is_signed: Array
    squares: Array
    effects: Array

    @property
    def rank(self) -> Array:
        return jnp.sum(diagonal(self.factor) > 0, dtype=jnp.int32)

    @property
    def cancels(self) -> Array:
        """Whether the fit is a small difference of large terms."""
        alone, together = self.effects
        return (1 - OPPOSED_COSINE) * alone > together

    def for_steps(self, grad: Array, noise: Array) -> Array:
        """Where that hides a curvature but not the slope, the most that could hide stands in."""
        most = rounding_of(self.squares)
        is_hidden = self.cancels & (diagonal(self.factor) == 0) & (grad**2 > noise * most**2)
        return self.factor + jnp.diag(jnp.where(is_hidden, most, 0))


@record
class Projection:
    """The curves of a global fit.

    Attributes:
        tasks: Their solves, with a mark on what differs among them.
    """

    tasks: Task
    machine: Keyed[Machine] = static()
    division: Division = static()
    batch: tuple[int, ...] = static()

    def each(self, function: Callable[..., Any], *arrays: Any) -> Any:
        """`function(task, *arrays)` for each curve."""
        inputs = self.tasks, *jax.tree.map(PerCurve, arrays)
        return map_batch(lambda own: function(*own), self.batch, inputs)

    def count(self, flags: Array) -> Array:
        return self.total(flags.astype(jnp.int32))

    def total(self, array: Any) -> Array:
        return jnp.sum(array, tuple(range(len(self.batch))), array.dtype)

    def first_starts(self) -> Starts:
        def start(task: Task) -> Starts:
            method = SecondStart(task.method, task.x0, jnp.bool_(False))
            details = self.machine.value.outcome_shapes(replace(task, method=method)).details
            warm = jax.tree.map(unknown_like, details)
            starts = Starts(task.x0, warm, task.valid_data)
            # A loop's carry keeps its type, so each array must lie on a mesh as the curves do.
            starts = jax.tree.map(lambda one: one * jnp.ones_like(starts[-1], one.dtype), starts)
            return jax.tree.map(lambda one: vary(one, varying_axes(task.x0)), starts)

        return self.each(start)

    def solve(self, shared: Array, starts: Starts, tries_again: Any = False) -> Solved:
        """Each curve at these `shared` variables. If it `tries_again`, from its first start too."""
        machine, are_own = self.machine.value, list(map(is_marked, self.tasks.constants))

        def solve_one(task: Task, starts: Starts) -> Solved:
            problem, division = task.problem, self.division
            lower, upper = (division.placed(shared, one) for one in (problem.lower, problem.upper))
            x = vary(division.placed(shared, 0), varying_axes(task.x0))
            objective, constants = hoisted(
                machine.objective, task.constants, are_own, x, ~division.mask
            )
            held = replace(
                task,
                constants=constants,
                problem=replace(problem, lower=lower, upper=upper, has_bounds=True),
                x0=starts.x,
                method=SecondStart(task.method, task.x0, jnp.asarray(tries_again)),
                valid_data=starts.is_included,
                warm=starts.warm,
            )
            outcome = solve(replace(machine, objective=objective), held)
            needed = replace(outcome, extras=outcome.extras._replace(residual=None), details={})
            return Solved(outcome, *on_kernel(partial(_eliminate, division), problem, needed))

        return self.each(solve_one, starts)

    def evaluation(self, shared: Array, share: Share, is_whole: Array, needs: Needs) -> Evaluation:
        """From the curves' shares. It has no value unless it `is_whole`."""
        sums = jax.tree.map(self.total, share._replace(columns=None))
        value = jnp.where(is_whole, sums.value, jnp.nan)
        noise = jnp.sqrt(sums.variance) + jnp.finfo(value.dtype).eps * jnp.abs(value)
        noise, constant, columns = lax.stop_gradient((noise, sums, share.columns))
        aux = untyped(_complement, constant, columns)
        factor = aux.for_steps(constant.grad, noise) if needs is Needs.GAUSS_NEWTON else None
        return Evaluation(shared, value, sums.grad, factor, noise, Extras(aux))


def on_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Work on a few numbers, which XLA would be slow to compile and to run."""
    return each_wanted_problem(None, function, *arguments)


def _eliminate(division: Division, problem: Problem, outcome: Outcome) -> tuple[Elimination, Share]:
    has_value = jnp.isfinite(outcome.value)
    outcome = select(has_value, outcome, jax.tree.map(jnp.zeros_like, outcome))
    given = problem, outcome.multipliers, outcome.extras.aux._replace(aux=None)
    eliminated = untyped(partial(Elimination.of, division), *lax.stop_gradient(given))
    eliminated = select(has_value, eliminated, jax.tree.map(jnp.zeros_like, eliminated))
    return eliminated, Share.of(division, problem, eliminated, outcome)


def _complement(sums: Share, columns: Array) -> Complement:
    columns = _factor(sums.gram, columns).T
    factor = orthogonalise(columns, ratio(jnp.sqrt(sums.errors), norm(columns)))
    if sums.signed is None:
        return Complement(factor, jnp.bool_(False), sums.squares, sums.effects)
    signed = cholesky(sums.signed)
    is_definite = is_accurate(signed, sums.signed) & jnp.all(diagonal(sums.signed) > 0)
    is_definite &= jnp.all(diagonal(factor) > 0)
    factor = jnp.where(is_definite, signed, factor)
    return Complement(factor, is_definite, sums.squares, sums.effects)


def _factor(gram: Array, columns: Array) -> Array:
    """R of all the curves' columns, from sums alone, so that no device needs another's curves.

    Where Cholesky's method leaves too few digits, it is applied twice, the first time with a shift.
    """
    eps, squares = float(jnp.finfo(gram.dtype).eps), diagonal(gram)

    def twice(_: Array) -> Array:
        lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1))
        shift = _SHIFT * len(gram) * eps * jnp.eye(len(gram), dtype=gram.dtype)
        rough = cholesky(gram / lengths[:, None] / lengths[None] + shift)
        inverse = invert(rough) / lengths[:, None]
        even = dot(columns.mT, lax.broadcast(inverse, columns.shape[:-2]))
        second = jnp.sum(dot(even.mT, even), tuple(range(columns.ndim - 2)))
        return dot(semidefinite_cholesky(second, eps), rough) * lengths[None]

    factor = cholesky(gram)
    return when(~is_accurate(factor, gram), twice, factor)
