"""BOBYQA's options, and the state machine that joins its runs and their checks."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.method import Details, Method, Progress, State
from jaxbound._core.options import all_positive, is_traced, positive
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, record, select, static, when
from jaxbound._core.status import Status, status_of
from jaxbound._linalg.products import largest, norm
from jaxbound._methods.bobyqa.axes import Axes
from jaxbound._methods.bobyqa.check import Check, relative_move
from jaxbound._methods.bobyqa.interpolation import Pattern
from jaxbound._methods.bobyqa.region import Region
from jaxbound._methods.bobyqa.run import Exit, Run, Stage, descend, prepare_step, take_in
from jaxbound._methods.bobyqa.trust_step import TrustStep
from jaxbound._methods.legacy import NOISE_MARGIN, Track, final_status, has_run_away

# The first steps, as a share of each variable's size.
_FIRST_STEP = 0.1
_OTHER_STARTS = 12
# With few variables, more than Powell's 2n + 1 points save evaluations and cost little.
_CHEAP_EXTRA_POINTS = 36
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


@record
class BobyqaState(State):
    """The samples for a run's first model, the run, and the check of its end.

    Attributes:
        typical: The variables' sizes, judged at the start.
        first_value: The objective there.
        check: `None` if the user's `rho_end` decides when to stop.
        is_proven: Whether the check has found a minimum, so that the last step is under way.
    """

    typical: Array
    first_value: Array
    axes: Axes
    run: Run
    check: Check | None
    is_proven: Array


@record
class Bobyqa(Method[BobyqaState]):
    """Powell's BOBYQA, after NAG's E04JCF: the method `"bobyqa"`. It uses no derivatives.

    `Result.grad` is the gradient of its quadratic model. `Result.details` holds `"rho"`, the
    present lower limit on the trust region's radius, and `"exit_code"`: E04JCF's IFAIL if rounding
    stalled the solve (3: a step predicted no decrease; 4: a rescue did not help), or else 0.

    Attributes:
        npt: The number of interpolation points, from n + 2 to (n + 1)(n + 2)/2. By default
            the most up to n = 8, and 2n + 1 from n = 36. Each fixed variable takes one away.
        rho_begin: The length of the first steps, in the units of x, or of `x_scale` if the solve
            is given one. By default each variable has its own: a tenth of its size.
        rho_end: If given, replaces `tol`: the solve succeeds when rho has fallen to this, in the
            same units, as in the manual. By default that claim is checked at fresh points, and the
            solve goes on with better scales if it is wrong.
    """

    name: ClassVar[str] = "bobyqa"
    needs: ClassVar[Needs] = Needs.VALUE
    largest_size: ClassVar[int] = 1000

    npt: int | None = static(default=None)
    rho_begin: ArrayLike | None = None
    rho_end: ArrayLike | None = None

    @property
    def has_own_tests(self) -> bool:
        return True

    def prepare(self, size: int, dtype: np.dtype[Any]) -> Self:
        most = (size + 1) * (size + 2) // 2
        default = min(most, size + 1 + max(size, _CHEAP_EXTRA_POINTS))
        npt = default if self.npt is None else self.npt
        if isinstance(npt, bool) or not isinstance(npt, int | np.integer):
            raise TypeError(f"npt must be an integer that is not traced, but is {npt!r}")
        if not size + 2 <= npt <= most:
            raise ValueError(
                f"npt must be from {size + 2} to {most} for {size} variables, but is {npt}"
            )
        begin = positive("rho_begin", self.rho_begin, dtype)
        end = positive("rho_end", self.rho_end, dtype)
        for name, rho in ("rho_begin", begin), ("rho_end", end):
            if rho is not None and not is_traced(rho) and np.isinf(rho):
                raise ValueError(f"{name} must be finite, but is {rho}")
        if begin is not None and end is not None and not is_traced((begin, end)) and end > begin:
            raise ValueError(f"rho_end must not exceed rho_begin, but {end} > {begin}")
        return replace(self, npt=int(npt), rho_begin=begin, rho_end=end)

    def is_valid(self) -> Array:
        given = [jnp.asarray(rho) for rho in (self.rho_begin, self.rho_end) if rho is not None]
        if not given:
            return jnp.bool_(True)
        return all_positive(given) & (given[-1] <= given[0]) & jnp.isfinite(given[0])

    def default_max_evals(self, size: int) -> int:
        return 1000 * (size + 1) + 2 * size**2

    def start(self, problem: Problem, blank: Evaluation, warm: Details | None) -> BobyqaState:
        if warm is not None:
            raise ValueError(
                "method 'bobyqa' takes no warm_start, since its model holds only for the values "
                "it was built from; pass the earlier x as x0, with a small rho_begin"
            )
        typical = self._typical(problem, blank.x)
        scale, region = self._first_region(problem, typical)
        if self.rho_begin is not None:
            blank = replace(blank, x=_clear_of_bounds(problem, blank.x, scale * region.rho))
        axes = Axes.around(problem, blank, scale, jnp.zeros(problem.size, bool))
        shapes = jax.eval_shape(lambda: axes.model(problem, self._count, scale, None, axes.free))
        model = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        return BobyqaState(
            progress=Progress.before_start(blank),
            typical=typical,
            first_value=blank.value,
            axes=axes,
            run=Run.start(Stage.SAMPLE, model, region),
            check=Check.blank(blank.x) if self.rho_end is None else None,
            is_proven=jnp.bool_(False),
        )

    def start_again(
        self, problem: Problem, state: BobyqaState, trial: Evaluation, failures: Array
    ) -> BobyqaState:
        """Try points on all sides of the start, from near to several times its size away."""
        start, count = state.axes.centre, failures.astype(trial.x.dtype)
        angles = (
            _GOLDEN_ANGLE * jnp.floor(count / 2) * jnp.arange(1, start.size + 1, dtype=count.dtype)
        )
        offset = 0.02 * 1.6**count * state.typical * jnp.cos(angles)
        offset = jnp.where(failures % 2 == 0, offset, -offset)
        is_inside = (start + offset > problem.lower) & (start + offset < problem.upper)
        query = problem.clip(jnp.where(is_inside, start + offset, start - offset))
        gives_up = (failures >= _OTHER_STARTS) | jnp.all(problem.lower == problem.upper)
        status = status_of((gives_up, Status.NON_FINITE))
        return replace(state, progress=replace(state.progress, query=query, status=status))

    def advance(self, problem: Problem, state: BobyqaState, trial: Evaluation) -> BobyqaState:
        before, old = state.progress, state.run
        is_lower = jnp.isfinite(trial.value) & (trial.value < before.best.value)
        grad = jnp.where(before.has_started, before.best.grad, 0)
        best = replace(select(is_lower, trial, before.best), grad=grad)

        first_value = jnp.where(before.has_started, state.first_value, trial.value)
        state = replace(state, first_value=first_value, run=take_in(problem, old, trial.value))
        state = self._sample(problem, state, trial)
        # A measured Hessian is worth an exact step.
        is_exact = jnp.bool_(False) if state.check is None else state.check.has_begun
        taken = state.run
        run, trust = descend(taken, is_exact, self._is_at_floor(state, best))
        gradient = run.model.user_gradient()
        has_model = ~run.at(Stage.SAMPLE) & jnp.all(jnp.isfinite(gradient))
        best = replace(best, grad=jnp.where(has_model, gradient, grad))
        move = run.region.rho * run.model.frame.scale
        optimality = relative_move(problem, state.typical, best.x, move)
        is_reduced = run.region.rho < taken.region.rho
        iterated = is_reduced | (old.at(Stage.TRUST, Stage.GEOMETRY) & (run.failures == 0))
        progress = replace(
            before,
            best=best,
            iterations=before.iterations + iterated.astype(jnp.int32),
            optimality=jnp.where(has_model & ~state.is_proven, optimality, before.optimality),
        )
        state = replace(state, progress=progress, run=run)

        if state.check is not None:
            is_fresh = _is_fresh(state.check, old, taken)
            state = _judge_fresh_model(problem, state, state.check, trust, is_fresh, is_reduced)
        state = replace(state, run=prepare_step(problem, state.run))
        state = _conclude(problem, state)
        return replace(state, progress=replace(state.progress, query=_query(problem, state)))

    def details(self, problem: Problem, state: BobyqaState) -> Details:
        region = state.run.region
        has_stalled = state.progress.status == int(Status.STALLED)
        return {
            "rho": region.rho * region.unit,
            "exit_code": jnp.where(has_stalled, state.run.exit, 0),
        }

    @property
    def _count(self) -> int:
        assert self.npt is not None, "prepare sets it"
        return self.npt

    def _typical(self, problem: Problem, x0: Array) -> Array:
        width = problem.upper - problem.lower
        return jnp.minimum(problem.magnitudes(x0), jnp.where(width > 0, width, jnp.inf))

    def _first_region(self, problem: Problem, typical: Array) -> tuple[Array, Region]:
        """The scales and the radii. Rho starts near 1, so that its fourth power is in range."""
        width = problem.upper - problem.lower
        units = jnp.ones_like(typical) if problem.x_scale is None else problem.x_scale
        if self.rho_begin is None:
            lengths = _FIRST_STEP * typical
            begin = largest(jnp.where(width > 0, lengths / units, 0))
            begin = jnp.where(begin > 0, begin, 1)
        else:
            begin = jnp.asarray(self.rho_begin)
            lengths = jnp.minimum(begin * units, jnp.where(width > 0, width / 2, jnp.inf))
        rho = jnp.frexp(begin)[0]
        unit = begin / rho  # A power of two, so the user's radii are not rounded.
        if self.rho_end is None:
            # Going a little beyond the tolerance is cheaper than failing the check.
            end = rho * jnp.maximum(problem.tol / 10, problem.eps**0.5) / _FIRST_STEP
        else:
            end = jnp.asarray(self.rho_end) / unit
        return lengths / rho, Region.start(rho, end, unit)

    def _is_at_floor(self, state: BobyqaState, best: Evaluation) -> Array:
        """Whether a smaller rho would leave nothing but rounding in the values."""
        if self.rho_end is not None:
            return jnp.bool_(False)
        return jnp.max(state.run.model.rises) <= 100 * NOISE_MARGIN * best.noise

    def _sample(self, problem: Problem, state: BobyqaState, trial: Evaluation) -> BobyqaState:
        """Take in a sample for the first model of a run, and start the run after the last."""
        run, check, is_sampling = state.run, state.check, state.run.at(Stage.SAMPLE)
        scale, region = self._first_region(problem, state.typical)
        twice = Pattern.of(problem.lower < problem.upper, self._count).has_second
        is_on_axis = jnp.any(state.axes.due)
        axes = select(is_sampling & is_on_axis, state.axes.told(problem, trial), state.axes)
        first = Axes.around(problem, trial, scale * region.rho, twice)
        axes = select(state.progress.has_started, axes, first)
        # An axis whose samples had to come much nearer shows that its scale is too large.
        scale = jnp.minimum(scale, 8 * jnp.abs(axes.offsets[0]) / region.rho)
        is_complete, twists = is_sampling & ~jnp.any(axes.due), None

        if check is not None:
            finished = state.axes.due[1] & ~axes.due[1] & axes.free

            def measure(old: tuple[Check, Axes]) -> tuple[Check, Axes]:
                check, axes = old
                resized = check.resize(problem, state.typical, axes, finished)
                return select(is_on_axis, resized, check.told_pair(axes, trial))

            check, axes = when(is_sampling & check.has_begun, measure, (check, axes))
            is_complete = is_sampling & ~jnp.any(axes.due) & ~jnp.any(check.pairs)
            scale, region = select(
                check.has_begun, (check.scale, check.region(problem, axes)), (scale, region)
            )
            twists = check.twists

        def start_run(_: Run) -> Run:
            curved = axes.free & (twice if check is None else twice | check.has_begun)
            model = axes.model(problem, self._count, scale, twists, curved)
            return Run.start(Stage.DESCEND, model, region)

        return replace(state, axes=axes, check=check, run=when(is_complete, start_run, run))


def _clear_of_bounds(problem: Problem, x: Array, lengths: Array) -> Array:
    """Powell's start: each variable is on a bound, or has room for a step towards it."""
    inside = jnp.clip(x, problem.lower + lengths, problem.upper - lengths)
    return jnp.where((x > problem.lower) & (x < problem.upper), problem.clip(inside), x)


def _is_fresh(check: Check, old: Run, run: Run) -> Array:
    """Whether the check's measurements have just become a complete model."""
    is_new = old.at(Stage.SAMPLE, Stage.FILL) & ~run.is_rescued
    return check.has_begun & is_new & run.at(Stage.DESCEND) & ~jnp.any(run.model.unknown)


def _judge_fresh_model(
    problem: Problem,
    state: BobyqaState,
    check: Check,
    trust: TrustStep,
    is_fresh: Array,
    is_reduced: Array,
) -> BobyqaState:
    """End with the model's step if that is negligible, and no sample was much lower."""
    run, best = state.run, state.progress.best
    move = run.query(problem) - state.axes.centre
    decrease = trust.decrease + (state.axes.value - best.value)
    region = check.region(problem, state.axes)
    is_inside = norm(trust.step) < region.radius / 2
    is_proven = is_fresh & (run.exit == int(Exit.NONE)) & ~state.axes.is_blind
    is_proven &= is_inside | (decrease <= NOISE_MARGIN * best.noise)
    # From far enough away, a well in a plateau looks centred wherever x is.
    is_local = check.resolves_x(problem, state.typical, best, state.axes, region)
    is_proven &= is_local | check.resolves_value(problem, best)
    is_proven &= check.is_negligible(problem, state.typical, best, move, decrease)
    optimality = relative_move(problem, state.typical, best.x, move)
    age = jnp.where(is_reduced | run.at(Stage.SAMPLE), 0, check.age + 1)
    check = replace(check, age=age)
    is_coarse = is_reduced & (check.coarse_value == jnp.inf)
    return replace(
        state,
        progress=replace(
            state.progress, optimality=jnp.where(is_proven, optimality, state.progress.optimality)
        ),
        run=run.going((is_proven & jnp.any(move != 0), Stage.LAST), (is_proven, Stage.OVER)),
        check=replace(check, coarse_value=jnp.where(is_coarse, best.value, check.coarse_value)),
        is_proven=state.is_proven | is_proven,
    )


def _conclude(problem: Problem, state: BobyqaState) -> BobyqaState:
    """At the end of a run, set the status or begin a check."""
    run, check, axes, best = state.run, state.check, state.axes, state.progress.best
    is_over, is_clear = run.at(Stage.OVER), ~run.is_walled & ~axes.is_blind
    if check is None:
        has_converged = is_over & is_clear & (run.exit == int(Exit.NONE))
        has_stalled = pauses = is_over
    else:
        is_idle = check.has_begun & check.is_negligible(
            problem, state.typical, best, best.x - axes.centre, axes.value - best.value
        )
        is_smooth = check.is_smooth(problem, best, run.region)
        has_tried = (run.exit == int(Exit.NONE)) | check.excuses_breakdown(
            problem, best, run.region
        )
        is_level = is_idle & has_tried & is_clear & is_smooth
        # Large errors may be noise, or only those of long steps beside a variable far from zero.
        # They were noise if a run with short steps gains nothing either.
        is_near = is_level & check.resolves_x(problem, state.typical, best, axes, run.region)
        is_settled = state.is_proven | (is_level & check.resolves_value(problem, best))
        is_settled |= is_idle & is_clear & check.was_near
        has_converged = is_over & (is_settled | jnp.all(problem.lower == problem.upper))
        has_stalled = is_over & is_idle & check.was_idle
        # Steps that have outgrown the scales would soon overflow.
        is_outgrown = ~run.at(Stage.SAMPLE) & (run.region.radius > problem.eps**-0.5)
        pauses = is_over | check.is_overdue
        restarts = (pauses | is_outgrown) & ~has_converged & ~has_stalled
        marked = replace(check, was_idle=is_over & is_idle, was_near=is_over & is_near)
        check, axes = when(
            restarts,
            lambda _: marked.begin(problem, state.typical, best, run.model, run.region),
            (check, axes),
        )
        run = run.going((restarts, Stage.SAMPLE))
    track = replace(
        Track.start(problem, best), typical=state.typical, first_value=state.first_value
    )
    status = status_of((has_converged, Status.CONVERGED), (has_stalled, Status.STALLED))
    # So far out, rounding blurs a trough too much for any run to follow it further.
    is_lost = pauses & (track.growth(best.x) > 1 / problem.eps)
    ends = has_converged | has_stalled | is_lost | has_run_away(track, best)
    status = when(ends, partial(final_status, problem, track, best), status)
    progress = replace(state.progress, status=status)
    return replace(state, progress=progress, axes=axes, run=run, check=check)


def _query(problem: Problem, state: BobyqaState) -> Array:
    sample = state.axes.query(problem)
    if state.check is not None:
        pair = state.check.pair_query(problem, state.axes)
        sample = jnp.where(jnp.any(state.axes.due), sample, pair)
    return first_of(
        (state.run.at(Stage.SAMPLE), sample),
        (state.run.at(Stage.OVER), state.progress.best.x),
        otherwise=state.run.query(problem),
    )
