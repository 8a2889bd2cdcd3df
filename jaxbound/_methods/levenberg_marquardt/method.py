"""The iteration of Levenberg–Marquardt."""

from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.method import Details, Method, Progress, State
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, record, select, when
from jaxbound._core.status import Status, is_running, status_of
from jaxbound._core.stopping import Track, slope_decrease
from jaxbound._methods.levenberg_marquardt.damping import INITIAL_DAMPING, Damping, relative_scale
from jaxbound._methods.levenberg_marquardt.optimality import (
    is_at_floor,
    relative_offset,
    rounding_blur,
    value_noise,
)
from jaxbound._methods.levenberg_marquardt.probes import PROBES, is_degenerate, probing
from jaxbound._methods.levenberg_marquardt.step import (
    Model,
    Secant,
    Step,
    better_of,
    damped_step,
    holding_stopped,
)

# How many steps in a row may show progress neither in the value nor in the model.
_PATIENCE = 10
# After this many iterations a solve counts as slow, and is probably in a curved valley.
_SLOW = 10
_MOST_CORRECTIONS = 2
# Below this relative offset the residual is mostly noise, and its curvature worth a secant.
_NEAR = 0.1
# A degenerate end this many times further out than the start is no success.
_ASTRAY = 1e6


@record
class MarquardtState(State):
    """The state of Levenberg–Marquardt.

    Attributes:
        predicted: The decrease that the model expects at the query.
        noise: The error in the best value.
        corrections: How many steps in a row have started from a rejected point.
        probe: The number of the probe that the query is, or zero.
        verdict: The status to end with if no probe finds a lower point.
    """

    track: Track
    damping: Damping
    predicted: Array
    noise: Array
    least_promise: Array
    idle_steps: Array
    corrections: Array
    probe: Array
    verdict: Array


class _Trial(NamedTuple):
    """What an evaluation showed.

    Attributes:
        gained: The value fell by more than its noise.
        blurred: The step was too short for the values to judge it.
        is_new_start: The damping so far says nothing about this point.
        needs_correction: It was rejected, but the next step starts from it all the same.
    """

    usable: Array
    accepted: Array
    gained: Array
    blurred: Array
    gain: Array
    is_new_start: Array
    needs_correction: Array


@record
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
        size, zero = jnp.full_like(blank.value, INITIAL_DAMPING), jnp.int32(0)
        if warm is not None:
            size = jnp.fmin(size, jnp.maximum(warm["damping"], problem.eps))
        return MarquardtState(
            progress=Progress.before_start(blank),
            track=Track.start(problem, blank),
            damping=Damping.start(size, blank.x),
            predicted=blank.value,
            noise=blank.value,
            least_promise=blank.value,
            idle_steps=zero,
            corrections=zero,
            probe=zero,
            verdict=status_of(),
        )

    def advance(self, problem: Problem, state: MarquardtState, trial: Evaluation) -> MarquardtState:
        progress, old = state.progress, state.progress.best
        seen = _judge(problem, state, trial)
        best = select(seen.accepted, trial, old)
        track = select(seen.accepted, state.track.moved(old, trial), state.track)
        model = Model.at(problem, select(seen.accepted | seen.needs_correction, trial, old))
        noise = value_noise(trial, rounding_blur(problem, model))

        damping = _adapt_damping(problem, state, seen, model)
        weights = damping.weights(seen.needs_correction, model.lengths)
        is_near = seen.accepted & ~seen.is_new_start & (progress.optimality <= _NEAR)
        secant = Secant(trial.x - old.x, trial.grad - old.grad, is_near)
        step = damped_step(problem, model, weights, secant)

        moved = seen.accepted & progress.has_started
        state = replace(
            state,
            progress=replace(
                progress, best=best, iterations=progress.iterations + moved.astype(jnp.int32)
            ),
            track=track,
            damping=damping,
            noise=jnp.where(seen.accepted, noise, state.noise),
            corrections=jnp.where(seen.needs_correction, state.corrections + 1, 0),
            probe=jnp.where(seen.accepted, 0, state.probe),
        )
        state = _test_convergence(problem, state, seen, model, step, secant.change)
        state = _probe_before_ending(problem, state, model)
        step = _solve_again_if_needed(problem, state, model, weights, step)
        # Should a step succeed that the model thought uphill, its gain is zero.
        predicted = first_of(
            (seen.needs_correction, state.predicted),
            (step.predicted < 0, jnp.inf),
            otherwise=step.predicted,
        )
        return replace(
            state, progress=replace(state.progress, query=step.query), predicted=predicted
        )

    def resume(self, problem: Problem, state: MarquardtState) -> MarquardtState:
        return replace(super().resume(problem, state), track=state.track)

    def details(self, problem: Problem, state: MarquardtState) -> Details:
        return {"damping": state.damping.size}


def _judge(problem: Problem, state: MarquardtState, trial: Evaluation) -> _Trial:
    progress, noise = state.progress, state.noise
    first, is_probe, usable = ~progress.has_started, state.probe > 0, trial.is_usable(problem)
    decrease = progress.best.value - trial.value
    gained = first | (usable & (decrease > noise))
    blurred = (jnp.abs(decrease) <= noise) & (state.predicted <= noise) & ~is_probe
    decrease = jnp.where(blurred, slope_decrease(progress.best, trial), decrease)
    accepted = gained | (usable & (decrease > 0) & ~is_probe)
    # A long step leaves a curved valley, but its own Jacobian shows the way back to the floor.
    is_slow = (progress.iterations >= _SLOW) & (progress.optimality > problem.tol) & ~is_probe
    can_correct = usable & ~blurred & (state.corrections < _MOST_CORRECTIONS)
    return _Trial(
        usable=usable,
        accepted=accepted,
        gained=gained,
        blurred=blurred,
        gain=decrease / state.predicted,
        is_new_start=first | (is_probe & accepted),
        needs_correction=is_slow & can_correct & ~accepted,
    )


def _adapt_damping(problem: Problem, state: MarquardtState, seen: _Trial, model: Model) -> Damping:
    old = replace(state.damping, was_lifted=state.damping.was_lifted & ~seen.gained)
    is_slow = state.progress.iterations >= _SLOW
    scale = jnp.where(is_slow, relative_scale(model.x, model.lengths), model.lengths)
    adapted = old.adapt(problem, scale, seen.accepted, seen.gain)
    fresh = jnp.where(state.progress.has_started, INITIAL_DAMPING, old.size)
    adapted = replace(adapted, size=jnp.where(seen.is_new_start, fresh, adapted.size))
    return select(seen.needs_correction | ((state.probe > 0) & ~seen.accepted), old, adapted)


def _test_convergence(
    problem: Problem, state: MarquardtState, seen: _Trial, model: Model, step: Step, change: Array
) -> MarquardtState:
    progress, best = state.progress, state.progress.best
    is_aside = seen.needs_correction | (state.probe > 0)
    optimality = relative_offset(problem, state.track, best.value, model, step)
    optimality = jnp.where(is_aside, progress.optimality, optimality)
    is_small = ~is_aside & (optimality <= problem.tol)
    # A step may be small only because it is damped. So lift the damping, once; if failed steps
    # bring it back, the Gauss–Newton model has nothing more to give.
    damping = state.damping.lift_if(is_small, problem, model.lengths)
    closer = seen.gained | (~is_aside & (step.promise < 0.9 * state.least_promise))
    idle_steps = jnp.where(closer, 0, state.idle_steps + seen.blurred.astype(jnp.int32))
    stuck = (is_small & state.damping.was_lifted) | (idle_steps >= _PATIENCE)
    at_floor = is_at_floor(problem, best, model, damping.scale, change, state.noise)
    status = status_of(
        ((is_small & step.is_undamped) | (stuck & at_floor & seen.usable), Status.CONVERGED),
        (stuck, Status.STALLED),
    )
    return replace(
        state,
        progress=replace(progress, status=status, optimality=optimality),
        damping=damping,
        least_promise=jnp.where(closer, step.promise, state.least_promise),
        idle_steps=idle_steps,
    )


def _probe_before_ending(problem: Problem, state: MarquardtState, model: Model) -> MarquardtState:
    progress, best, was_probing = state.progress, state.progress.best, state.probe > 0
    is_doubtful = is_degenerate(problem, state.track, best, model) & (best.value > state.noise)
    probes = jnp.where(
        was_probing, state.probe < PROBES, ~is_running(progress.status) & is_doubtful
    )
    # Along a valley to infinity, the fall only ends because rounding hides it.
    is_astray = probes & (state.track.growth(best.x) > _ASTRAY)
    verdict = status_of(
        (was_probing, state.verdict), (is_astray, Status.STALLED), otherwise=progress.status
    )
    return replace(
        state,
        progress=replace(progress, status=status_of((~probes, verdict))),
        probe=jnp.where(probes, state.probe + 1, 0),
        verdict=verdict,
    )


def _solve_again_if_needed(
    problem: Problem, state: MarquardtState, model: Model, weights: Array, step: Step
) -> Step:
    """For a probe, or for a step that the box has spoilt. Both are rare, and share their code."""
    is_probe = state.probe > 0

    def solve_again(step: Step) -> Step:
        system = when(
            is_probe,
            lambda _: probing(problem, state.track, state.progress.best, model, state.probe),
            holding_stopped(model, weights, step),
        )
        return better_of(step, *model.reach(problem, system.solve(model)), regardless=is_probe)

    return when(is_probe | step.is_spoilt, solve_again, step)
