"""The iteration of Levenberg–Marquardt."""

from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.method import Details, Method, Progress, State
from jaxbound._core.problem import Problem
from jaxbound._core.records import distinct_record, first_of, record, select, when
from jaxbound._core.status import Status, status_of
from jaxbound._linalg.products import norm, ratio
from jaxbound._methods.levenberg_marquardt.damping import INITIAL_DAMPING, Damping, relative_scale
from jaxbound._methods.levenberg_marquardt.step import (
    Model,
    Secant,
    Step,
    damped_step,
    retaken_at_bounds,
)
from jaxbound._methods.stopping import NOISE_MARGIN, Stagnation, slope_decrease

# How many steps in a row may show progress neither in the value nor in the model.
_PATIENCE = 10
# After this many iterations a solve counts as slow, and is probably in a curved valley.
_SLOW = 10
_MOST_CORRECTIONS = 2
# Below this relative offset the residual is mostly noise, and its curvature worth a secant.
_NEAR = 0.1
# A variable and its column of J must not both change by this factor in one step.
_WILD = 100
# A column has turned if its cosine with another has changed by this much.
_TURNED = 0.5
# Damping that stays heavy this long marks large residuals, whose own curvature must be measured.
_EARLY_REVIEW = 32


@record
class MarquardtState(State):
    """The state of Levenberg–Marquardt.

    Attributes:
        first_value: The cost where it last started.
        predicted: The decrease that the model expects at the query.
        noise: The error in the best value.
        corrections: How many steps in a row have started from a rejected point.
    """

    first_value: Array
    damping: Damping
    predicted: Array
    noise: Array
    stagnation: Stagnation
    corrections: Array


class _Trial(NamedTuple):
    """What an evaluation showed.

    Attributes:
        gain: The actual decrease over the predicted.
        is_noisy: The step was too short for the values to judge it.
        is_wild: The variables that it threw far beyond the range of their derivatives.
        needs_correction: It was rejected, but the next step starts from it all the same.
    """

    accepted: Array
    gain: Array
    is_noisy: Array
    is_wild: Array
    needs_correction: Array


@distinct_record
class LevenbergMarquardt(Method[MarquardtState]):
    """Levenberg–Marquardt with bounds: the method `"lm"` of `least_squares` and `curve_fit`.

    `Result.details` holds the final `"damping"`, which a warm start carries over.
    """

    name: ClassVar[str] = "lm"
    needs: ClassVar[Needs] = Needs.GAUSS_NEWTON
    largest_size: ClassVar[int] = 10_000

    def default_max_evals(self, size: int) -> int:
        return 500 * (size + 1)

    def start(self, problem: Problem, blank: Evaluation, warm: Details | None) -> MarquardtState:
        size, unknown = jnp.full_like(blank.value, INITIAL_DAMPING), blank.value
        if warm is not None:
            size = jnp.fmin(size, jnp.maximum(warm["damping"], problem.eps**2))
        return MarquardtState(
            progress=Progress.before_start(blank),
            first_value=unknown,
            damping=Damping.start(size, blank.x),
            predicted=unknown,
            noise=unknown,
            stagnation=Stagnation.start(unknown),
            corrections=jnp.int32(0),
        )

    def advance(self, problem: Problem, state: MarquardtState, trial: Evaluation) -> MarquardtState:
        old, has_started = state.progress.best, state.progress.has_started
        seen = _gain_ratio(problem, state, trial)
        model = Model.at(problem, select(seen.accepted | seen.needs_correction, trial, old))
        damping = _adapt_damping(problem, state, seen, model)

        # The step minimises |r + J p|² + μ |D p|².
        weights = damping.weights(seen.needs_correction, model.lengths)
        is_near = seen.accepted & has_started & (state.predicted <= _NEAR**2 * abs(old.value))
        secant = Secant(trial.x - old.x, trial.grad - old.grad, is_near)
        step = damped_step(problem, model, weights, secant)
        step = when(step.is_spoilt, partial(retaken_at_bounds, problem, model, weights), step)

        # Should a step succeed that the model thought uphill, its gain is zero.
        predicted = first_of(
            (seen.needs_correction, state.predicted),
            (step.predicted < 0, jnp.inf),
            otherwise=step.predicted,
        )
        state = replace(
            state,
            first_value=jnp.where(has_started, state.first_value, trial.value),
            damping=damping,
            predicted=predicted,
            corrections=jnp.where(seen.needs_correction, state.corrections + 1, 0),
        ).with_progress(
            query=step.query,
            best=select(seen.accepted, trial, old),
            iterations=state.progress.iterations + (seen.accepted & has_started).astype(jnp.int32),
        )
        return select(seen.needs_correction, state, _test_offset(problem, state, seen, model, step))

    def resume(self, problem: Problem, state: MarquardtState) -> MarquardtState:
        """If there was more to gain, it may have been the damping that made the steps small."""
        was_still = state.predicted <= problem.eps**0.5 * abs(state.progress.best.value)
        least = jnp.minimum(state.damping.size, jnp.where(was_still, problem.eps, jnp.inf))
        return super().resume(problem, replace(state, damping=replace(state.damping, size=least)))

    def first_review(self, problem: Problem, state: MarquardtState) -> Array:
        is_held_back = state.damping.size > INITIAL_DAMPING
        early, usual = max(_EARLY_REVIEW, 4 * problem.size), super().first_review(problem, state)
        return jnp.where(is_held_back, jnp.int32(early), usual)

    def details(self, problem: Problem, state: MarquardtState) -> Details:
        return {"damping": state.damping.size}


def _gain_ratio(problem: Problem, state: MarquardtState, trial: Evaluation) -> _Trial:
    progress, noise, usable = state.progress, state.noise, trial.is_usable(problem)
    decrease = progress.best.value - trial.value
    is_noisy = (jnp.abs(decrease) <= noise) & (state.predicted <= noise) & progress.has_started
    decrease = jnp.where(is_noisy, slope_decrease(progress.best, trial), decrease)
    is_lower = usable & (decrease > 0) & progress.has_started
    is_wild = is_lower & _is_wild(problem, progress.best, trial)
    accepted = ~progress.has_started | (is_lower & ~jnp.any(is_wild))
    # A long step leaves a curved valley, but its own Jacobian shows the way back to the floor.
    can_correct = usable & ~is_noisy & (state.corrections < _MOST_CORRECTIONS)
    is_slow = progress.has_started & (progress.iterations >= _SLOW)
    needs_correction = is_slow & can_correct & ~is_lower
    return _Trial(accepted, decrease / state.predicted, is_noisy, is_wild, needs_correction)


def _is_wild(problem: Problem, old: Evaluation, trial: Evaluation) -> Array:
    """A variable of little effect gets a vast step, which the others' gain would get accepted.

    That is right only if it enters linearly, so that its column of J is still the same.
    """
    is_far = jnp.abs(trial.x - old.x) > _WILD * problem.magnitudes(old.x)

    def is_nonlinear(_: Array) -> Array:
        before, after = Model.at(problem, old), Model.at(problem, trial)
        change = after.lengths / before.lengths
        # A width that grows as its column was short leaves that as short, but turns it.
        turn = jnp.abs(after.cosines - before.cosines)
        has_turned = jnp.any(turn > _TURNED, axis=1)
        return is_far & (has_turned | ~((change < _WILD) & (_WILD * change > 1)))

    return when(jnp.any(is_far), is_nonlinear, is_far)


def _adapt_damping(problem: Problem, state: MarquardtState, seen: _Trial, model: Model) -> Damping:
    old, is_slow = state.damping, state.progress.iterations >= _SLOW
    scale = when(is_slow, partial(relative_scale, model.x), model.lengths)
    adapted = old.adapt(problem, scale, seen.accepted, seen.gain)
    adapted = replace(adapted, size=jnp.where(state.progress.has_started, adapted.size, old.size))

    def restrained(scale: Array) -> Array:
        """A wild variable is held back from then on, as if its own size could remove the misfit."""
        restraint = jnp.sqrt(2 * abs(state.progress.best.value)) / problem.magnitudes(model.x)
        return jnp.where(seen.is_wild, jnp.maximum(restraint, scale), scale)

    scale = when(jnp.any(seen.is_wild), restrained, adapted.scale)
    return select(seen.needs_correction, old, replace(adapted, scale=scale))


def _test_offset(
    problem: Problem, state: MarquardtState, seen: _Trial, model: Model, step: Step
) -> MarquardtState:
    """Stop when a step could remove no more than `tol` of the residual [3], or its rounding."""
    best = state.progress.best
    size = norm(model.lengths * model.x)
    rounding = problem.eps * size
    noise = NOISE_MARGIN * (best.noise + jnp.sqrt(2 * abs(best.value)) * rounding)
    tolerated = problem.tol**2 * problem.value_scale(best.value)
    has_vanished = abs(best.value) <= problem.eps**1.5 * abs(state.first_value)
    has_arrived = (step.decrease <= jnp.maximum(tolerated, rounding**2 / 2)) | has_vanished
    stagnation = state.stagnation.after(best.value, step.decrease, noise, counts=seen.is_noisy)
    status = status_of(
        (has_arrived, Status.CONVERGED), (stagnation.steps >= _PATIENCE, Status.STALLED)
    )
    scale = jnp.maximum(jnp.sqrt(problem.value_scale(best.value)), size)
    optimality = ratio(jnp.sqrt(jnp.maximum(step.decrease, 0)), scale)
    return replace(state, noise=noise, stagnation=stagnation).with_progress(
        status=status, optimality=optimality
    )
