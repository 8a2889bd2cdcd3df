"""Measuring the curvature at a point, by differences of the gradient.

A quasi-Newton matrix knows only the directions that the iterates have explored, so the step that
it predicts can be small far from any minimum. The survey takes one short probe for each free
variable. Each direction is made conjugate to the earlier ones before it is probed, which keeps
an ill-conditioned Hessian accurate and exposes negative curvature that no single axis shows.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, first_true, record, select
from jaxbound._linalg.products import dot, largest, norm, ratio
from jaxbound._methods.backtracking import slope_along
from jaxbound._methods.legacy import Estimate, Track, hold_blocked


class Findings(NamedTuple):
    """What a survey says of a point.

    Attributes:
        step: The step to the minimum of the measured model.
        length: How much of it to try first.
        promise: The decrease that it would bring.
        moving: The largest relative change that it would make.
    """

    step: Array
    length: Array
    promise: Array
    moving: Array
    optimality: Array

    @staticmethod
    def of(
        problem: Problem,
        track: Track,
        point: Evaluation,
        estimate: Estimate,
        step: Array,
        longest: Array,
    ) -> "Findings":
        return Findings(
            step,
            track.first_length(point, step, longest),
            estimate.promise,
            estimate.relative_step(problem, track, point),
            estimate.optimality(problem, track, point),
        )


@record
class Survey:
    """When it is done, `basis` is an upper triangular Z with Z Zᵀ the inverse Hessian.

    Where the curvature is negative, Z has its size.

    Attributes:
        sizes: The variables' magnitudes, of which a probe moves √eps.
        pending: The columns still to probe.
        least_curvature: The least s·y of any probe s so far, or zero.
        direction: That probe.
    """

    basis: Array
    free: Array
    sizes: Array
    pending: Array
    least_curvature: Array
    direction: Array

    @staticmethod
    def start(problem: Problem, point: Evaluation, sizes: Array) -> "Survey":
        free = ~problem.blocks(point.x, -point.grad)
        basis = jnp.where(jnp.eye(free.size, dtype=bool) & free[None], sizes[None], 0)
        return Survey(basis, free, sizes, free, jnp.zeros_like(point.value), jnp.zeros_like(sizes))

    @staticmethod
    def standards(problem: Problem, track: Track, point: Evaluation, spread: Array) -> Problem:
        """Each variable is judged against its own magnitude."""
        return problem

    def begin(self, problem: Problem, track: Track, point: Evaluation, spread: Array) -> "Survey":
        return Survey.start(problem, point, probe_sizes(problem, track, point, spread))

    def was_too_coarse(self, problem: Problem, track: Track, point: Evaluation) -> Array:
        """Whether, by what they measured, the probes were far too long to say anything."""
        sizes = probe_sizes(problem, track, point, jnp.where(self.free, self.spread, jnp.inf))
        return jnp.any(self.free & (sizes < problem.gradient_eps**0.25 * self.sizes))

    @property
    def spread(self) -> Array:
        """How far each variable is in doubt. Zero for one that is held."""
        return norm(self.basis)

    @property
    def is_done(self) -> Array:
        return ~jnp.any(self.pending)

    def query(self, problem: Problem, point: Evaluation) -> Array:
        x, current = point.x, first_true(self.pending)
        column = dot(self.basis, current.astype(x.dtype))
        probe = column * (problem.gradient_eps**0.5 / jnp.maximum(largest(column / self.sizes), 1))
        # Uphill if there is room, so that the point stays the best one seen.
        probe = jnp.where(slope_along(point, probe) < 0, -probe, probe)
        ahead, behind = (jnp.minimum(problem.room(x, way), 1) for way in (probe, -probe))
        # Where the box cuts both ways, what matters most is that the column's own variable moves.
        weights = jnp.where(current, 2 * x.size, 1).astype(x.dtype)
        return problem.clip(jnp.where(dot(weights, ahead - behind) < 0, x - probe, x + probe))

    def advance(
        self, problem: Problem, track: Track, point: Evaluation, trial: Evaluation
    ) -> "Survey":
        current = first_true(self.pending)
        later = self.pending & ~current
        step = trial.x - point.x
        change = jnp.where(self.free & trial.is_usable(problem), trial.grad - point.grad, 0)
        change = jnp.where(jnp.isfinite(change), change, 0)
        curvature = dot(step, change)
        coupling = jnp.where(later, dot(change, self.basis), 0)
        pivot = safe_pivot(problem, point, step, curvature, coupling)
        replacement = jnp.where(current, 1 / jnp.sqrt(pivot), -coupling / pivot)
        basis = jnp.where(current[None], 0, self.basis) + jnp.outer(step, replacement)
        curvature, step = least_curved(problem, self.basis, self.sizes, curvature, step, coupling)
        is_least = curvature < self.least_curvature
        return replace(
            self,
            basis=basis,
            pending=later,
            least_curvature=jnp.where(is_least, curvature, self.least_curvature),
            direction=jnp.where(is_least, step, self.direction),
        )

    def findings(self, problem: Problem, track: Track, point: Evaluation) -> Findings:
        step = hold_blocked(problem, point, self.basis, self.free)[2]
        estimate = Estimate.of(point, step, self.spread)
        longest = jnp.min(problem.room(point.x, step))
        return Findings.of(problem, track, point, estimate, step, longest)


def is_escape_over(problem: Problem, point: Evaluation, direction: Array, length: Array) -> Array:
    """Whether a step off a saddle is too short to try. At zero, the sizes are only a guess."""
    is_at_zero = jnp.all((point.x == 0) | (direction == 0))
    return length < jnp.where(is_at_zero, problem.eps, problem.eps**0.5)


def least_curved(
    problem: Problem, basis: Array, sizes: Array, curvature: Array, step: Array, coupling: Array
) -> tuple[Array, Array]:
    """A probe's curvature and step, or those of a likely way down from a saddle such as x y.

    If the probe is nearly flat, yet coupled to a later column, their conjugate direction all but
    repeats it, and shows little. An even mixture of the two shows the most.
    """
    lengths = problem.gradient_eps**0.5 / jnp.max(jnp.abs(basis) / sizes[:, None], axis=0)
    crosses = jnp.where(coupling == 0, 0, coupling * lengths)
    cross = largest(crosses)
    partner = jnp.where(first_true(jnp.abs(crosses) == cross), jnp.sign(crosses) * lengths, 0)
    is_suspect = jnp.abs(curvature) < problem.gradient_eps ** (1 / 3) * cross
    return select(is_suspect, (-cross, step - dot(basis, partner)), (curvature, step))


def probe_sizes(problem: Problem, track: Track, point: Evaluation, spread: Array) -> Array:
    """A variable near zero is probed on the scale that the value and the others set for it."""
    level = jnp.maximum(largest(ratio(point.x, spread)), jnp.sqrt(jnp.abs(point.value)))
    # Any lower, and a probe's curvature would underflow.
    lowest = float(jnp.finfo(level.dtype).tiny) ** 0.5 / problem.eps
    level = jnp.where(jnp.any(point.x != 0) | (level > 0), jnp.maximum(level, lowest), 0)
    sizes = jnp.maximum(jnp.abs(point.x), jnp.fmin(spread * level, track.typical))
    # Where all has vanished that gives no scale, unless the slope shows that this one matters.
    is_steep = jnp.abs(point.grad) * track.typical > track.value_scale(problem, point.value)
    is_telling = (sizes > problem.eps**3 * track.typical) | (is_steep & (sizes > 0))
    return jnp.where(is_telling, sizes, track.typical)


def safe_pivot(
    problem: Problem, point: Evaluation, step: Array, curvature: Array, coupling: Array
) -> Array:
    """A positive stand-in for the curvature along `step`."""
    root_eps = problem.gradient_eps**0.5
    # On a flat slope, the Newton step becomes a thousand times the variables' size.
    pivot = jnp.maximum(jnp.abs(curvature), 1e-3 * root_eps * jnp.abs(slope_along(point, step)))
    # A flat direction that is coupled to another, as in x y, makes a saddle with it.
    cross = root_eps * largest(coupling)
    unit = jnp.where(point.value == 0, 1, jnp.abs(point.value))
    return first_of(
        (pivot < 10 * problem.gradient_eps * cross, cross),
        (pivot > 0, pivot),
        otherwise=problem.eps * unit,
    )
