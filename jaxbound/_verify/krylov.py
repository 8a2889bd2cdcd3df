"""The Newton step of a large problem, from a few Lanczos vectors.

First, a few random probes give each variable its own scale, by equilibrating the Hessian's rows
(Bradley and Murray 2011). A gradient can then be read as a distance, whatever the variable's units.
Second, conjugate gradients, preconditioned with those scales and multiplying by differences of the
gradient, find the step.

A user's preconditioner leads the first of those iterations. It may be blind to any direction, so
it can only add to the step: the scales alone say when the residual is small, and finish the work.

Unlike the dense model, it can miss a direction that mixes many variables and along which the
gradient is far smaller than along the others.
"""

from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.method import Curvature
from jaxbound._core.preconditioner import Preconditioner
from jaxbound._core.records import record, when
from jaxbound._linalg.products import dot, largest, norm, ratio
from jaxbound._methods.stopping import Prediction, slope_along
from jaxbound._verify import constants
from jaxbound._verify.constants import FAST_GROWTH
from jaxbound._verify.criterion import is_below_spacing, is_within_tolerance, noise_shown
from jaxbound._verify.model import Findings, Model, Site


@record
class KrylovModel(Model):
    """The state of both stages.

    Attributes:
        scales: Each variable's curvature to the power −½.
        level: The variables' usual size, in units of `scales`.
        step: The Newton step so far.
        residual: The model's gradient after `step`; while scaling, the largest response so far.
        direction: The next probe.
        outgrown: The largest typical size that has proved too small to have any effect.
        probes: How many the present stage has taken.
        allowance: The most for conjugate gradients. It doubles whenever it is used up.
        goal: The squared, scaled residual at which they end.
        least: The least such residual of any step in the span of their directions.
        aided_goal: While the user's preconditioner leads, the residual in its norm at which it
            hands over. Otherwise zero.
        preconditioner: Lent for each `advance`, so that no lane holds a copy of its numbers.
    """

    scales: Array
    level: Array
    step: Array
    residual: Array
    direction: Array
    outgrown: Array
    is_scaling: Array
    is_done: Array
    probes: Array
    allowance: Array
    goal: Array
    least: Array
    aided_goal: Array
    preconditioner: Preconditioner | None = None

    @classmethod
    def blank(cls, like: Evaluation) -> Self:
        vector, zero, no = jnp.zeros_like(like.x), jnp.zeros_like(like.value), jnp.bool_(False)
        counts = jnp.int32(0), jnp.int32(constants.FIRST_ALLOWANCE)
        vectors, residuals = (vector, vector, vector), (zero, zero, zero)
        return cls(Findings.none(like), vector, zero, *vectors, zero, no, no, *counts, *residuals)

    def begin(self, site: Site, scales: Array) -> Self:
        scales = jnp.where(jnp.isfinite(scales) & (scales > 0), scales, site.typical)
        # With no slope, as at a corner of the box, the step is zero whatever the scales.
        is_level = jnp.all(site.problem.projected_gradient(site.point.x, site.point.grad) == 0)
        return replace(
            replace(self, outgrown=jnp.zeros_like(self.level))._with_scales(site, scales),
            findings=Findings.none(site.point),
            step=jnp.zeros_like(scales),
            residual=jnp.zeros_like(scales),
            is_scaling=~is_level,
            is_done=is_level,
            probes=jnp.int32(0),
        )

    @property
    def is_complete(self) -> Array:
        return self.is_done

    @property
    def diagonal(self) -> Array:
        return self.scales**-2

    @property
    def curvature(self) -> Curvature:
        return Curvature(self.scales, None)

    def outlasts(self, decrease: Array) -> Array:
        return jnp.bool_(False)  # It holds a step for one gradient, not a matrix.

    def longest(self, site: Site, step: Array) -> Array:
        """Too many bounds are near to stop at the first, so the search bends along them."""
        return jnp.ones_like(self.level)

    def aimed(self, site: Site) -> Self:
        """Make `direction` a probe, which moves no variable by more than √eps of its size."""
        problem, point, sizes = site.problem, site.point, self._sizes(site)
        x, reach = point.x, problem.gradient_eps**0.5
        random = reach * sizes * _scatter(x, self.probes)
        random = jnp.where(problem.clip(x + random) == x + random, random, -random)
        along = reach * ratio(self.direction, largest(ratio(self.direction, sizes)))
        probe = jnp.where(self.is_scaling, random, along)
        # Uphill if there is room, so that the point stays the best one seen.
        turns = (slope_along(point, probe) < 0) & jnp.all(problem.clip(x - probe) == x - probe)
        return replace(self, direction=jnp.where(turns, -probe, probe))

    def next_step(self, site: Site) -> Array:
        return self.direction

    def advance(self, site: Site, trial: Evaluation) -> tuple[Self, Array]:
        point, probe = site.point, trial.x - site.point.x

        def change() -> Array:
            difference = trial.grad - point.grad
            return jnp.where(jnp.isfinite(difference) & jnp.isfinite(trial.value), difference, 0)

        slope, far_slope = slope_along(point, probe), slope_along(trial, probe)
        noise = noise_shown(trial.value - point.value, slope, far_slope, jnp.bool_(True))
        findings = replace(
            self.findings,
            noise=jnp.maximum(self.findings.noise, noise),
            reach=jnp.fmin(self.findings.reach, jnp.abs(far_slope - slope) / 2),
        )
        model = replace(self, findings=findings, probes=self.probes + 1)
        # Each stage is a branch of its own, so that XLA frees its vectors before the next.
        model = lax.cond(
            self.is_scaling,
            lambda: replace(model, residual=jnp.maximum(self.residual, jnp.abs(change()))),
            lambda: model._conjugate(site, probe, change()),
        )
        ends_round = self.is_scaling & (model.probes % constants.PROBES_IN_ROUND == 0)
        return when(ends_round, lambda model: model._end_round(site), model), jnp.bool_(False)

    def predict(self, site: Site) -> Prediction:
        problem, x = site.problem, site.point.x
        lone = jnp.clip(self._lone_step(site), problem.lower - x, problem.upper - x)
        step = jnp.where(self._free(site), self.step, lone)
        step = jnp.where(is_below_spacing(problem, x, step), 0, step)
        return Prediction(step, jnp.abs(slope_along(site.point, step)) / 2, self.scales)

    def _end_round(self, site: Site) -> Self:
        """Correct the scales, and begin conjugate gradients unless that calls for another round."""
        problem, point, sizes = site.problem, site.point, self._sizes(site)
        slopes = jnp.abs(problem.projected_gradient(point.x, point.grad))
        # On a flat slope, the Newton step becomes many times the variable's size.
        response = jnp.maximum(self.residual / problem.gradient_eps**0.5, slopes / FAST_GROWTH)
        error = jnp.log(response * self.scales * (self.scales / sizes))
        known = jnp.isfinite(error)
        common = _mean(error, known)
        error = jnp.where(known, error - common, 0)
        corrected = (_mean(error**2, known) > constants.UNEVEN**2) | (
            jnp.abs(error) > constants.OUTLYING
        )
        scales = self.scales * jnp.exp(-(common + jnp.where(corrected, error, 0)) / 2)
        # Probes that a tiny start keeps short would make their variables seem stiff.
        wanted = scales * jnp.maximum(self._with_scales(site, scales).level, scales * slopes)
        most = problem.eps**-constants.OUTGROWN_POWER * self._extent(site)
        outgrown = jnp.max(site.typical, where=(slopes > 0) & (wanted > most), initial=0)
        model = replace(self, outgrown=jnp.maximum(self.outgrown, outgrown))
        model = model._with_scales(site, scales)
        growth = jnp.log(jnp.max(ratio(model._sizes(site), sizes)))
        again = jnp.maximum(largest(error), growth) > constants.MISLEADING
        again &= self.probes < constants.MOST_ROUNDS * constants.PROBES_IN_ROUND
        return model._begin_step(site, again)

    def _begin_step(self, site: Site, is_scaling: Array) -> Self:
        """Set conjugate gradients up, or else the next round."""
        free = self._free(site)
        residual = jnp.where(free & ~is_scaling, site.point.grad, 0)
        scaled = self.scales * residual
        squared = dot(scaled, scaled)
        model = replace(
            self,
            step=jnp.zeros_like(residual),
            residual=residual,
            direction=-self.scales * scaled,
            is_scaling=is_scaling,
            is_done=~is_scaling & (squared == 0),
            probes=jnp.where(is_scaling, self.probes, 0),
            goal=constants.RESIDUAL_REDUCTION**2 * squared,
            least=squared,
        )
        if self.preconditioner is None:
            return model
        response = self.preconditioner(residual, free)
        goal = constants.RESIDUAL_REDUCTION * jnp.sqrt(response.gain) * norm(residual)
        direction = jnp.where(goal > 0, -response.vector, model.direction)
        return replace(model, direction=direction, aided_goal=goal)

    def _conjugate(self, site: Site, probe: Array, change: Array) -> Self:
        """An iteration of Hestenes and Stiefel, on the probe as rounding and the box left it."""
        change = jnp.where(self._free(site), change, 0)
        curvature, slope = dot(probe, change), dot(probe, self.residual)
        root_eps = site.problem.gradient_eps**0.5
        flat = root_eps * jnp.abs(slope) / FAST_GROWTH
        pivot = jnp.maximum(jnp.abs(curvature), flat)
        # Along negative curvature the step is as long as the variables, and the search shortens it.
        length = jnp.where(curvature < 0, -jnp.copysign(1 / root_eps, slope), -ratio(slope, pivot))
        convex = curvature > flat
        residual = self.residual + jnp.where(convex, length, 0) * change
        descent = -self.scales * (self.scales * residual)
        spent = self.probes >= self.allowance
        step, squared = self.step + length * probe, -dot(descent, residual)
        # Any step's residual bounds the unexplored part of the gradient, and the least, that of
        # MINRES, comes down sooner. But a step that is to be taken needs a small one of its own.
        least = 1 / (1 / self.least + 1 / squared)
        is_slight = is_within_tolerance(site, self, Prediction.of(site.point, step, self.scales))

        def conjugated(direction: Array) -> Array:
            return direction - ratio(dot(direction, change), pivot) * probe

        model = replace(
            self,
            step=step,
            least=least,
            residual=residual,
            direction=conjugated(descent),
            is_done=~convex | spent | (jnp.where(is_slight, least, squared) <= self.goal),
            allowance=jnp.minimum(
                jnp.where(spent, 2, 1) * self.allowance, constants.LAST_ALLOWANCE
            ),
        )
        if self.preconditioner is None:
            return model

        def aided(model: Self) -> Self:
            assert self.preconditioner is not None
            response = self.preconditioner(residual, self._free(site))
            leads = convex & ~spent & (jnp.sqrt(response.gain) * norm(residual) > self.aided_goal)
            return replace(
                model,
                step=jnp.where(convex, model.step, self.step),
                direction=jnp.where(leads, conjugated(-response.vector), descent),
                least=squared,
                is_done=~leads & (squared <= self.goal),
                probes=jnp.where(leads, self.probes, 0),
                aided_goal=jnp.where(leads, self.aided_goal, 0),
            )

        return when(self.aided_goal > 0, aided, model)

    def _with_scales(self, site: Site, scales: Array) -> Self:
        x = site.point.x
        # Near the origin the value sets the level, unless it is mostly a constant.
        by_value = jnp.sqrt(jnp.abs(site.point.value) / scales.size)
        by_value = jnp.fmin(by_value, jnp.mean(self._extent(site) / scales))
        by_x = _mean(jnp.abs(x) / scales, (x != 0) & (scales > 0))
        return replace(self, scales=scales, level=jnp.maximum(by_x, by_value))

    def _sizes(self, site: Site) -> Array:
        """In proportion to `scales`, as far as probes stay local, resolved and inside the box."""
        problem = site.problem
        sizes = jnp.minimum(self.level * self.scales, 10 * self._extent(site))
        sizes = jnp.where(self.level > 0, sizes, self._extent(site))
        sizes = jnp.maximum(sizes, problem.gradient_eps**0.25 * jnp.abs(site.point.x))
        return jnp.minimum(sizes, (problem.upper - problem.lower) / (2 * problem.gradient_eps**0.5))

    def _extent(self, site: Site) -> Array:
        """A variable that has outgrown its start counts as one that started at zero."""
        unknown = site.problem.magnitudes(jnp.zeros_like(site.typical))
        typical = jnp.maximum(site.typical, jnp.where(site.typical <= self.outgrown, unknown, 0))
        return jnp.maximum(jnp.abs(site.point.x), typical)

    def _lone_step(self, site: Site) -> Array:
        """Each variable's Newton step if the others stood still."""
        return -self.scales * (self.scales * site.point.grad)

    def _free(self, site: Site) -> Array:
        """A variable on a bound, or whose lone step reaches one, takes that (Bertsekas 1982)."""
        problem, x, step = site.problem, site.point.x, self._lone_step(site)
        inside = (step >= problem.lower - x) & (step <= problem.upper - x)
        return inside & ~problem.is_on_bound(x)


def _mean(values: Array, counted: Array) -> Array:
    return ratio(
        jnp.sum(jnp.where(counted, values, 0)),
        jnp.sum(counted, dtype=jnp.int32).astype(values.dtype),
    )


def _scatter(like: Array, seed: Array) -> Array:
    """Numbers with random signs, and sizes between ½ and 1.

    An integer hash fuses into its user, where `jax.random` would hold several vectors.
    """
    bits = lax.iota(jnp.uint32, like.size) + (seed.astype(jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    centred = (bits >> 8).astype(like.dtype) / 2**24 - 0.5
    return centred + jnp.copysign(0.5, centred)
