"""Checking a claim of convergence, by measuring the curvature along the active limits.

Z knows only the directions that the iterates have explored. So it is built afresh, and each free
column is probed after being made conjugate to the earlier ones, as in `Survey`. Negative curvature
is followed downhill. Otherwise the claim stands if the step from the measured Z bears it out.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_true, record, when
from jaxbound._core.status import Status, status_of
from jaxbound._linalg.products import dot
from jaxbound._methods.legacy import Estimate, Track
from jaxbound._methods.survey import least_curved, safe_pivot
from jaxbound._methods.tolmin.basis import Basis, Lesson, Response
from jaxbound._methods.tolmin.limits import Gaps, Limits, relative_size
from jaxbound._methods.tolmin.search import Search, finite_gradient

# How many reviews in a row may find nothing gained since the one before.
_MOST_STRIKES = 4


@record
class Review:
    """The state of the check, which lasts from one claim to the next.

    Attributes:
        sizes: The variables' magnitudes, of which a probe moves √eps.
        pending: The columns still to probe.
        is_complete: Whether the limits have left room for every probe so far.
        least_curvature: The least s·y of any probe s so far, or zero.
        escape: That probe.
        last_value: The objective at the last ruling.
        least_promise: The least decrease that a ruling has seen predicted since the value fell.
        was_at_floor: Whether the last ruling found no more to gain than rounding explains.
        if_failed: The status with which to end if the search after a ruling finds nothing.
    """

    sizes: Array
    pending: Array
    is_complete: Array
    least_curvature: Array
    escape: Array
    last_value: Array
    least_promise: Array
    strikes: Array
    was_at_floor: Array
    if_failed: Array

    @staticmethod
    def resting(blank: Evaluation) -> "Review":
        return Review(
            sizes=jnp.ones_like(blank.x),
            pending=jnp.zeros(blank.x.size, bool),
            is_complete=jnp.bool_(False),
            least_curvature=jnp.zeros_like(blank.value),
            escape=jnp.zeros_like(blank.x),
            last_value=jnp.full_like(blank.value, jnp.inf),
            least_promise=jnp.full_like(blank.value, jnp.inf),
            strikes=jnp.int32(0),
            was_at_floor=jnp.bool_(False),
            if_failed=status_of(),
        )

    def begin(self, basis: Basis, sizes: Array) -> "Review":
        return replace(
            self,
            sizes=sizes,
            pending=basis.free,
            is_complete=jnp.bool_(True),
            least_curvature=jnp.zeros_like(self.least_curvature),
        )

    def is_repeat(self, problem: Problem, track: Track, best: Evaluation, noise: Array) -> Array:
        """Whether the last ruling saw nothing to gain, and nothing has been gained since."""
        negligible = jnp.maximum(noise, problem.eps * track.value_scale(problem, best.value))
        return self.was_at_floor & (self.last_value - best.value <= negligible)

    def aim(
        self,
        problem: Problem,
        limits: Limits,
        gaps: Gaps,
        basis: Basis,
        search: Search,
        best: Evaluation,
        typical: Array,
    ) -> Search:
        """The next probe or, when none is pending, the first step along negative curvature."""
        probes = jnp.any(self.pending)
        column = dot(basis.factor, first_true(self.pending).astype(typical.dtype))
        way = jnp.where(probes, column, self.escape)
        sizes = jnp.where(probes, self.sizes, jnp.maximum(jnp.abs(best.x), typical))
        way /= relative_size(way, sizes)
        way = jnp.where(dot(finite_gradient(best) + search.push, way) > 0, -way, way)
        wanted = jnp.where(probes, problem.gradient_eps**0.5, 0.5).astype(way.dtype)
        ahead, behind = (
            jnp.minimum(jnp.min(limits.room(gaps, one, sizes, basis.active)) / 2, wanted)
            for one in (way, -way)
        )
        length = jnp.maximum(ahead, behind)
        length = jnp.where(probes & (length < wanted / 100), 0, length)
        return search.aimed(best, jnp.where(ahead < behind, -way, way), length)

    def take_probe(
        self,
        problem: Problem,
        basis: Basis,
        search: Search,
        best: Evaluation,
        response: Response,
        usable: Array,
    ) -> tuple["Review", Lesson]:
        current = first_true(self.pending)
        later = self.pending & ~current
        step, change = search.length * search.direction, response.change
        is_valid = usable & (search.length > 0)
        gradient, curvature = finite_gradient(best), dot(step, change)
        rounding = problem.gradient_eps * dot(jnp.abs(gradient), jnp.abs(step))
        curvature = jnp.where(is_valid & (jnp.abs(curvature) > 4 * rounding), curvature, 0)
        coupling = jnp.where(later, response.coupling, 0)
        along_limits = replace(best, grad=gradient + search.push)
        pivot = jnp.maximum(safe_pivot(problem, along_limits, step, curvature, coupling), rounding)
        curvature, escape = when(
            is_valid & jnp.any(later),
            lambda probe: least_curved(problem, basis.factor, self.sizes, *probe, coupling),
            (curvature, step),
        )
        is_least = curvature < self.least_curvature
        review = replace(
            self,
            pending=later,
            is_complete=self.is_complete & is_valid,
            least_curvature=jnp.where(is_least, curvature, self.least_curvature),
            escape=jnp.where(is_least, escape, self.escape),
        )
        weights = current.astype(step.dtype)
        return review, Lesson(is_valid, weights, step, coupling, pivot, jnp.ones_like(pivot))

    def rule(
        self, problem: Problem, track: Track, best: Evaluation, estimate: Estimate, noise: Array
    ) -> tuple["Review", Array]:
        """Judge the `estimate` of the minimum that comes from the measured Z."""
        promise, moving = estimate.promise, estimate.relative_step(problem, track, best)
        is_optimal = estimate.optimality(problem, track, best) <= problem.tol
        gain = self.last_value - best.value
        closer = (gain > noise) | (promise < self.least_promise / 2)
        strikes = jnp.where(closer, 0, self.strikes + 1)
        at_floor = is_optimal | (promise <= 10 * noise) | (moving <= problem.eps**0.5)
        verdict = status_of((at_floor, Status.CONVERGED), otherwise=Status.STALLED)
        # If rounding or a limit spoiled the measurements, searching on must have gained nothing.
        is_final = (
            (is_optimal & self.is_complete)
            | (at_floor & self.is_repeat(problem, track, best, noise))
            | (strikes >= _MOST_STRIKES)
        )
        review = replace(
            self,
            last_value=best.value,
            least_promise=jnp.where(closer, promise, self.least_promise),
            strikes=strikes,
            was_at_floor=at_floor,
            if_failed=status_of((self.is_complete | ~at_floor, verdict)),
        )
        return review, status_of((is_final, verdict))
