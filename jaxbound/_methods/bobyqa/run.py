"""One run of Powell's iteration, from a first model down to the last rho."""

from dataclasses import replace
from enum import IntEnum

import jax.numpy as jnp
from jax import Array

from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, first_true, record, select, when
from jaxbound._linalg.products import dot, norm
from jaxbound._methods.bobyqa.geometry import geometry_step
from jaxbound._methods.bobyqa.masks import highest, pick
from jaxbound._methods.bobyqa.model import Model
from jaxbound._methods.bobyqa.region import POOR, Region
from jaxbound._methods.bobyqa.rescue import rescue
from jaxbound._methods.bobyqa.trust_step import TrustStep, trust_step

# How many evaluations in a row may fail before a step is given up.
_TRUST_FAILURES = 4
_OTHER_FAILURES = 8


class Stage(IntEnum):
    """What the point under evaluation is for; from `DESCEND` on, what is to be done next."""

    SAMPLE = 0  # There is no model yet.
    FILL = 1  # The value of one of the model's points is unknown.
    TRUST = 2
    GEOMETRY = 3
    LAST = 4  # A step too short to have been worth an evaluation earlier.
    DESCEND = 5
    IMPROVE = 6
    REFINE = 7
    OVER = 8


class Exit(IntEnum):
    """How a run broke down, numbered as E04JCF's IFAIL."""

    NONE = 0
    NO_PREDICTED_DECREASE = 3
    RESCUE_FAILED = 4


def code(member: IntEnum) -> Array:
    return jnp.int32(int(member))


@record
class Run:
    """The state of the iteration.

    Attributes:
        step: From the model's lowest point to the one under evaluation.
        leaving: The point that this one replaces, unless it comes from a trust-region step.
        failures: How many evaluations in a row have failed.
        is_walled: Whether the model leads where the objective has no finite value.
        is_rescued: Whether no step has entered the model since a rescue.
    """

    stage: Array
    model: Model
    region: Region
    step: Array
    leaving: Array
    failures: Array
    is_walled: Array
    is_rescued: Array
    exit: Array

    @staticmethod
    def start(stage: Stage, model: Model, region: Region) -> "Run":
        no, step = jnp.bool_(False), jnp.zeros_like(model.gradient)
        leaving = jnp.zeros_like(model.lowest)
        return Run(code(stage), model, region, step, leaving, jnp.int32(0), no, no, code(Exit.NONE))

    def at(self, *stages: Stage) -> Array:
        found = self.stage == int(stages[0])
        for stage in stages[1:]:
            found |= self.stage == int(stage)
        return found

    def going(self, *cases: tuple[Array, Stage]) -> "Run":
        """In the first stage whose condition holds, if any does."""
        coded = [(condition, code(stage)) for condition, stage in cases]
        return replace(self, stage=first_of(*coded, otherwise=self.stage))

    def broken_if(self, condition: Array, exit: Exit) -> "Run":
        run = self.going((condition, Stage.OVER))
        return replace(run, exit=jnp.where(condition, code(exit), self.exit))

    def query(self, problem: Problem) -> Array:
        return self.model.frame.to_user(problem, self.model.point_after(self.step))


def take_in(problem: Problem, run: Run, value: Array) -> Run:
    """Update the model and the radius with the value after the step, and choose what follows.

    Powell tests the denominators before he evaluates a point. Here that comes after, so that each
    trip has one place for a rescue, and the value is not lost.
    """
    model, step = run.model, run.step
    is_trust, is_step = run.at(Stage.TRUST), run.at(Stage.FILL, Stage.TRUST, Stage.GEOMETRY)
    rise, expected, span = value - model.value, model.change(step), jnp.max(model.rises)
    # A value so large that all the others would be lost beside it is of no more use than NaN.
    is_usable = is_step & jnp.isfinite(rise) & ((problem.eps * rise <= span) | (span == 0))
    gives_up = is_step & ~is_usable
    gives_up &= run.failures + 1 >= jnp.where(is_trust, _TRUST_FAILURES, _OTHER_FAILURES)
    is_over = is_usable | gives_up

    # Section 6: the radius follows the ratio of the actual to the predicted decrease.
    length = jnp.minimum(norm(step), run.region.radius)
    gain = jnp.where(is_usable & (expected < 0), rise / expected, -1)
    region = select(is_trust & is_over, run.region.after_trust_step(length, gain), run.region)
    was_long = run.at(Stage.FILL) | (is_trust & (length > region.rho))
    region = select(is_usable, region.with_error(rise - expected, was_long), region)

    # Section 6: the point to drop, chosen again about the new one if that is the lowest.
    candidate = model.interpolation.consider(model.lowest, step)
    in_use, is_lower = model.interpolation.in_use, is_usable & (rise < 0)
    drop, is_safe = run.region.point_to_drop(model, candidate, model.origin, in_use & ~model.lowest)
    better, is_better = region.point_to_drop(model, candidate, model.origin + step, in_use)
    leaving = jnp.where(is_trust, jnp.where(is_lower & is_better, better, drop), run.leaving)
    is_safe = jnp.where(is_trust, is_safe, jnp.any(leaving & candidate.is_sound))
    # Section 4: the least change to the model and to H.
    updated = model.including(leaving, step, value, candidate).reconsidered(is_trust)
    model = select(is_usable & is_safe, updated, model)

    # Section 5: a denominator that is too small shows that rounding has spoilt H.
    is_damaged = is_usable & ~is_safe
    is_hopeless = (is_damaged | gives_up) & run.at(Stage.FILL)
    is_hopeless |= is_damaged & run.is_rescued & ~is_lower
    is_rescued = is_damaged & ~is_hopeless
    model = when(is_rescued, lambda old: rescue(problem, old, step, value, region.radius), model)

    # Section 6: after a poor step, replace a distant point, or else reduce rho.
    has_failed = is_trust & is_over & ~is_damaged & (gain <= POOR)
    farthest = jnp.max(model.interpolation.squared_distances(model.origin))
    is_scattered = farthest > jnp.maximum(2 * region.radius, 10 * region.rho) ** 2
    is_exhausted = (gain <= 0) & (jnp.maximum(region.radius, length) <= region.rho)
    is_clear = is_trust & (run.failures == 0) & (gain > POOR)
    after = replace(
        run,
        model=model,
        region=region,
        step=jnp.where(is_step & ~is_over, _step_around(run), step),
        failures=jnp.where(is_step & ~is_over, run.failures + 1, 0),
        is_walled=(run.is_walled & ~is_clear) | gives_up,
        is_rescued=is_rescued | (run.is_rescued & (run.at(Stage.FILL) | ~is_usable)),
    ).going(
        (run.at(Stage.LAST), Stage.OVER),
        (has_failed & is_scattered, Stage.IMPROVE),
        ((has_failed & is_exhausted) | (gives_up & ~is_trust), Stage.REFINE),
        (is_over, Stage.DESCEND),
    )
    is_uphill = is_trust & is_usable & (run.failures == 0) & (expected >= 0)
    after = after.broken_if(is_uphill, Exit.NO_PREDICTED_DECREASE)
    return after.broken_if(is_hopeless, Exit.RESCUE_FAILED)


def _step_around(run: Run) -> Array:
    """The step to try after a failed evaluation: shorter, and backwards if it need not descend."""
    below, above = run.model.gaps
    # The points of a pattern lie around the base.
    centre = jnp.where(run.at(Stage.FILL), -run.model.origin, 0)
    nearer = 0.6 * (run.step - centre)
    turns = ~run.at(Stage.TRUST) & jnp.all((centre - nearer >= below) & (centre - nearer <= above))
    return centre + jnp.where(turns, -nearer, nearer)


def descend(run: Run, is_exact: Array, is_at_floor: Array) -> tuple[Run, TrustStep]:
    """Find the trust-region step. If it is too short, improve the points or reduce rho.

    Rho is reduced at most once between evaluations, so that a callback sees each of its values.
    """
    model = run.model
    is_last = (run.region.rho <= run.region.rho_end) | is_at_floor
    was_reduced = run.at(Stage.REFINE) & ~is_last
    region = select(was_reduced, run.region.reduced(), run.region)
    is_wanted = was_reduced | (run.at(Stage.DESCEND) & ~jnp.any(model.unknown))
    trust = trust_step(model, region.radius, is_wanted, is_exact)
    length = norm(trust.step)

    # Section 6: a step shorter than rho / 2 is not evaluated.
    distance = jnp.sqrt(jnp.max(model.interpolation.squared_distances(model.origin)))
    is_settled = region.trusts(model, trust) | (distance <= 10 * region.rho)
    refines = is_wanted & ~was_reduced & (length < region.rho / 2) & is_settled
    # The short step lies within the reduced radius, so it need not be sought again.
    region = select(refines & ~is_last, region.reduced(), region)
    ends = (refines | run.at(Stage.REFINE)) & is_last
    improves = is_wanted & (length < region.rho / 2) & ~ends
    region = select(
        improves, region.with_radius(jnp.minimum(region.radius / 10, distance / 2)), region
    )
    run = replace(run, region=region, step=jnp.where(is_wanted, trust.step, run.step)).going(
        (ends & (length > 0), Stage.LAST),
        (ends | (is_wanted & (distance == 0)), Stage.OVER),
        (improves, Stage.IMPROVE),
        (is_wanted, Stage.TRUST),
    )
    is_finite = jnp.isfinite(length) & jnp.all(jnp.isfinite(model.gradient))
    return run.broken_if(is_wanted & ~is_finite, Exit.NO_PREDICTED_DECREASE), trust


def prepare_step(problem: Problem, run: Run) -> Run:
    """Shift the base if it is far away, and choose the point for a step that is not downhill."""
    model, region = run.model, run.region
    improves, fills = run.at(Stage.IMPROVE), run.at(Stage.DESCEND)
    distances = model.interpolation.squared_distances(model.origin)
    farthest = highest(distances, model.interpolation.in_use)
    reach = jnp.maximum(jnp.minimum(jnp.sqrt(jnp.max(distances)) / 10, region.radius), region.rho)
    square = jnp.where(improves, reach**2, dot(run.step, run.step))
    # Section 6: rounding in H grows with the distance of the base.
    is_remote = (improves | run.at(Stage.TRUST)) & (
        square <= 1e-3 * dot(model.origin, model.origin)
    )
    model = when(is_remote, lambda model: model.shifted(problem), model)

    step = when(improves, lambda _: geometry_step(model, farthest, reach), run.step)
    unknown = first_true(model.unknown)
    run = replace(
        run,
        model=model,
        step=jnp.where(fills, pick(unknown, model.interpolation.points) - model.origin, step),
        leaving=first_of((fills, unknown), (improves, farthest), otherwise=run.leaving),
    ).going((fills, Stage.FILL), (improves, Stage.GEOMETRY))
    return run.broken_if((improves | fills) & ~jnp.isfinite(jnp.sum(run.step)), Exit.RESCUE_FAILED)
