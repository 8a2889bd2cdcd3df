"""The check of one point: measure a model, judge it, and try the step that it predicts."""

from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.records import first_of, record, select, when
from jaxbound._core.status import Cause
from jaxbound._methods.backtracking import Backtracking
from jaxbound._methods.stopping import Stagnation, slope_along
from jaxbound._verify import constants, criterion
from jaxbound._verify.model import Model, Site


class Stage(IntEnum):
    RESTING = 0  # The method is at work.
    MEASURING = 1
    ZEROING = 2  # The Newton step, with the variables that tend to zero put there.
    STEPPING = 3
    EXTENDING = 4  # Ever longer steps along a way down that the model lacks.
    JUDGING = 5  # The model is complete. This stage needs no evaluation.
    ENDED = 6
    DUE = 7  # It waits for other lanes before it begins.


class Outcome(NamedTuple):
    """`moved` says that the trial is the new best point."""

    check: "Check"
    moved: Array


@record
class Check:
    """It lasts from one point to the next, so that it knows when its steps have ceased to gain.

    Attributes:
        has_failed: Whether the search along the Newton step found nothing.
        met_wall: Whether any step from this model has led to NaN or infinity.
        cause: Once it has ended, why the point is no success, if it is none.
    """

    stage: Array
    model: Model
    search: Backtracking
    stagnation: Stagnation
    has_failed: Array
    met_wall: Array
    cause: Array

    @staticmethod
    def resting(model: Model, blank: Evaluation) -> "Check":
        search, stagnation = Backtracking.blank(blank), Stagnation.start(blank.value)
        none, no = jnp.int32(Cause.NONE), jnp.bool_(False)
        return Check(jnp.int32(Stage.RESTING), model, search, stagnation, no, no, none)

    def at(self, stage: Stage) -> Array:
        return self.stage == int(stage)

    @property
    def is_under_way(self) -> Array:
        return ~self.at(Stage.RESTING) & ~self.at(Stage.ENDED)

    def going(self, *cases: tuple[Array, Stage], otherwise: Array | Stage) -> "Check":
        coded = ((condition, jnp.int32(stage)) for condition, stage in cases)
        return replace(self, stage=first_of(*coded, otherwise=jnp.int32(otherwise)))

    def begin(self, site: Site, scales: Array) -> "Check":
        no = jnp.bool_(False)
        check = replace(self, model=self.model.begin(site, scales), has_failed=no, met_wall=no)
        return check.going((check.model.is_complete, Stage.JUDGING), otherwise=Stage.MEASURING)

    def take_in(self, site: Site, trial: Evaluation) -> Outcome:
        outcome = Outcome(self, jnp.bool_(False))
        is_measuring = self.at(Stage.MEASURING)
        outcome = when(is_measuring, lambda _: self._measure(site, trial), outcome)
        return when(~is_measuring, lambda _: self._search(site, trial), outcome)

    def judge(self, site: Site) -> tuple["Check", Array]:
        """End the check, or prepare the Newton step. Also returns the optimality."""
        prediction = self.model.predict(site)
        is_minimum = criterion.is_within_tolerance(site, self.model, prediction)

        def try_further(_: object) -> tuple[Check, Array]:
            model, point = self.model, site.point
            noise = criterion.value_noise(site, model)
            stagnation = self.stagnation.after(point.value, prediction.decrease, noise)
            is_final = self.has_failed | (stagnation.steps >= constants.PATIENCE)
            # Rounding is an excuse only for a step that has been tried.
            is_excused = is_final & criterion.is_within_noise(site, model, prediction)
            is_excused &= model.can_excuse(site)
            model, is_new = when(
                is_final & ~is_excused,
                lambda _: model.second_opinion(site),
                (model, jnp.bool_(False)),
            )
            length = jnp.minimum(model.longest(site, prediction.step), 1)
            tends_to_zero = jnp.any(_vanishing(site, prediction.step))
            tends_to_zero &= _is_unsettled(site, point.value, prediction.decrease)
            check = replace(
                self,
                model=model,
                search=Backtracking.start(prediction.step, length),
                stagnation=select(is_new, Stagnation.start(noise), stagnation),
                has_failed=jnp.bool_(False),
            )
            cases = (
                (is_new, Stage.MEASURING),
                (is_final, Stage.ENDED),
                (tends_to_zero, Stage.ZEROING),
            )
            return check.going(*cases, otherwise=Stage.STEPPING), is_excused

        ended = self.going(otherwise=Stage.ENDED)
        check, is_minimum = when(~is_minimum, try_further, (ended, is_minimum))
        cause = criterion.objection(site, self.model, prediction, is_minimum, self.met_wall)
        return replace(check, cause=cause), prediction.optimality(site.problem, site.point)

    def aim(self, site: Site) -> tuple["Check", Array]:
        """Returns the point to evaluate next."""
        x, is_measuring = site.point.x, self.at(Stage.MEASURING)
        model = when(is_measuring, lambda model: model.aimed(site), self.model)
        newton = self.search.direction
        step = first_of(
            (is_measuring, model.next_step(site)),
            (self.at(Stage.ZEROING), jnp.where(_vanishing(site, newton), -x, newton)),
            otherwise=self.search.length * newton,
        )
        query = site.limits.move(x, step)
        return replace(self, model=model), jnp.where(jnp.isfinite(query), query, x)

    def _measure(self, site: Site, trial: Evaluation) -> Outcome:
        model, is_lower = self.model.advance(site, trial)
        growth = jnp.full_like(trial.value, constants.RISE_RANGE)
        check = replace(
            self, model=model, search=Backtracking.start(trial.x - site.point.x, growth)
        )
        cases = (is_lower, Stage.EXTENDING), (model.is_complete, Stage.JUDGING)
        return Outcome(check.going(*cases, otherwise=Stage.MEASURING), is_lower)

    def _search(self, site: Site, trial: Evaluation) -> Outcome:
        problem, point, model = site.problem, site.point, self.model
        stepping, zeroing = self.at(Stage.STEPPING), self.at(Stage.ZEROING)
        extending, is_usable = self.at(Stage.EXTENDING), trial.is_usable(problem)
        origin, end, step = model.reduced(point), model.reduced(trial), trial.x - point.x
        gain, slope = point.value - trial.value, slope_along(origin, step)
        is_short = jnp.abs(slope) <= model.findings.reach
        shown = criterion.noise_shown(-gain, slope, slope_along(end, step), is_short)
        noise = jnp.maximum(model.findings.noise, jnp.where(stepping, shown, 0))
        model = replace(model, findings=replace(model.findings, noise=noise))
        noise = criterion.noise_of(site, model)
        search, accepted, failed = self.search.advance(problem, origin, end, noise)
        # Zeroing without a gain could switch other variables off, and so hide their plateau.
        may_tie = zeroing & (model.findings.defect != int(Cause.PLATEAU))
        is_no_higher = jnp.where(may_tie, gain >= 0, gain > 0)
        moved = jnp.where(stepping, accepted, is_usable & is_no_higher)

        predicted = -slope_along(origin, self.search.direction) / 2
        failed |= ~accepted & is_usable & (search.trials > 1) & model.is_unsure_of(site, predicted)
        # A parabola that ends at zero as predicted needs no new measurement there.
        is_as_predicted = jnp.abs(gain - predicted) <= constants.QUADRATIC_ERROR * gain
        is_zero = zeroing & is_as_predicted & (trial.value == 0)
        # What the rounding of x hid from the probes may show once x is much smaller.
        old, new = (criterion.rounding_effect(problem, model.diagonal, p.x) for p in (point, trial))
        is_near = model.outlasts(jnp.maximum(gain, predicted)) & (new >= old / constants.RISE_RANGE)
        # A step that gains, and leaves most of the slope, shows that the model is too stiff.
        falls_short = stepping & moved & (self.search.length == 1) & (gain > point.noise)
        falls_short &= -slope_along(end, self.search.direction) > predicted
        stays = moved & (is_near | is_zero) & site.limits.keeps_active_set(point, trial)
        stays &= ~extending & ~falls_short
        model = when(stays, lambda old: old.after_step(site._replace(point=trial)), model)
        longer = replace(self.search, length=constants.RISE_RANGE * self.search.length)
        check = replace(
            self,
            model=model,
            met_wall=self.met_wall | (stepping & ~is_usable),
            search=select(extending | falls_short, longer, select(stepping, search, self.search)),
            has_failed=stepping & failed,
        )
        cases = (
            ((extending & moved) | falls_short, Stage.EXTENDING),
            (extending | (moved & ~stays), Stage.RESTING),
            (stays & ~model.is_complete, Stage.MEASURING),
            (stays | check.has_failed, Stage.JUDGING),
        )
        return Outcome(check.going(*cases, otherwise=Stage.STEPPING), moved)


def _vanishing(site: Site, step: Array) -> Array:
    """The variables that may be tending to zero, of which no digit has settled.

    Zero is the one place where steps never come down to the spacing of the numbers.
    """
    problem, x = site.problem, site.point.x
    return _is_unsettled(site, x, step) & (x != 0) & (problem.lower <= 0) & (problem.upper >= 0)


def _is_unsettled(site: Site, number: Array, change: Array) -> Array:
    return jnp.abs(change) > site.problem.eps**constants.UNSETTLED_POWER * jnp.abs(number)
