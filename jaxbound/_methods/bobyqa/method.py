"""BOBYQA's options, and the state machine that runs its iteration."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbound._core.evaluation import Evaluation, Needs
from jaxbound._core.method import Curvature, Details, Method, Progress, State
from jaxbound._core.options import all_positive, is_traced, positive
from jaxbound._core.problem import Problem
from jaxbound._core.records import distinct_record, first_of, record, select, static, when
from jaxbound._core.status import Status, status_of
from jaxbound._linalg.products import dot, largest
from jaxbound._methods.bobyqa.axes import Axes
from jaxbound._methods.bobyqa.interpolation import Pattern
from jaxbound._methods.bobyqa.region import Region
from jaxbound._methods.bobyqa.run import Exit, Run, Stage, descend, prepare_step, take_in
from jaxbound._methods.stopping import NOISE_MARGIN, Prediction, scaled_size

# The first steps, as a share of each variable's size.
_FIRST_STEP = 0.1
_OTHER_STARTS = 12
# With few variables, more than Powell's 2n + 1 points save evaluations and cost little.
_CHEAP_EXTRA_POINTS = 36
# A run crawls once one value of rho has cost this many times as much as a measured Hessian.
_PATIENCE = 6
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


@record
class BobyqaState(State):
    """A run of the iteration, and the samples for its first model.

    Attributes:
        typical: The variables' sizes, judged at the start.
        scale: What a length of 1 in the run's variables is to each of the user's.
        root: U, where UᵀU is the Hessian that the verifier measured; `None` without a verifier.
    """

    typical: Array
    scale: Array
    axes: Axes
    run: Run
    root: Array | None
    is_resumed: Array


@distinct_record
class Bobyqa(Method[BobyqaState]):
    """Powell's BOBYQA, after NAG's E04JCF: the method `"bobyqa"`. It uses no derivatives.

    `Result.grad` is the gradient that the verifier measured, or else that of the quadratic model.
    `Result.details` holds `"rho"`, the present lower limit on the trust region's radius, and
    `"exit_code"`: E04JCF's IFAIL if rounding stalled the solve (3: a step predicted no decrease;
    4: a rescue did not help), or else 0.

    Attributes:
        npt: The number of interpolation points, from n + 2 to (n + 1)(n + 2)/2. By default
            the most up to n = 8, and 2n + 1 from n = 36. Each fixed variable takes one away.
        rho_begin: The length of the first steps, in the units of x, or of `x_scale` if the solve
            is given one. By default each variable has its own: a tenth of its size.
        rho_end: If given, replaces `tol`: the solve succeeds when rho has fallen to this, in the
            same units, as in the manual. By default the verifier tests that claim at fresh
            points, and the solve goes on with better scales if it is wrong.
    """

    name: ClassVar[str] = "bobyqa"
    needs: ClassVar[Needs] = Needs.VALUE
    largest_size: ClassVar[int] = 1000

    npt: int | None = static(default=None)
    rho_begin: ArrayLike | None = None
    rho_end: ArrayLike | None = None

    @property
    def has_own_tests(self) -> bool:
        return self.rho_end is not None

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
        shapes = jax.eval_shape(lambda: axes.model(problem, self._count, scale, None))
        model = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        return BobyqaState(
            progress=Progress.before_start(blank),
            typical=typical,
            scale=scale,
            axes=axes,
            run=Run.start(Stage.SAMPLE, model, region),
            root=None if self.has_own_tests else jnp.zeros_like(model.explicit),
            is_resumed=jnp.bool_(False),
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
        """One evaluation's share of the iteration. The sections are those of Powell's report."""
        before, old = state.progress, state.run
        is_lower = jnp.isfinite(trial.value) & (trial.value < before.best.value)
        best = select(is_lower, trial, before.best)

        # Sections 4 and 5: the new value enters the model, or a rescue mends the inverse.
        state = replace(state, run=take_in(problem, old, trial.value))
        # Section 2: or it is one of the samples for the first model.
        state = self._sample(problem, state, trial)
        # Sections 3 and 6: the trust-region step, and the reduction of rho if that is short.
        # A measured Hessian is worth an exact step.
        run, trust = descend(state.run, state.is_resumed, self._is_at_floor(state, best))
        is_reduced = run.region.rho < state.run.region.rho
        iterated = is_reduced | (old.at(Stage.TRUST, Stage.GEOMETRY) & (run.failures == 0))
        # Section 3: the geometry step, if one is due instead.
        run = prepare_step(problem, run)

        gradient = run.model.user_gradient()
        has_model = ~run.at(Stage.SAMPLE) & jnp.all(jnp.isfinite(gradient))
        kept = jnp.where(before.has_started, before.best.grad, trial.grad)
        best = replace(best, grad=jnp.where(has_model, gradient, kept))
        frame = run.model.frame
        prediction = Prediction(frame.scale * trust.step, trust.decrease, run.model.user_scales())
        optimality = prediction.optimality(problem, best)
        is_predicted = has_model & (trust.decrease > 0) & jnp.isfinite(optimality)
        progress = Progress(
            query=first_of(
                (run.at(Stage.SAMPLE), state.axes.query(problem)),
                (run.at(Stage.OVER), best.x),
                otherwise=run.query(problem),
            ),
            best=best,
            status=self._status(problem, run, state.axes),
            iterations=before.iterations + iterated.astype(jnp.int32),
            optimality=jnp.where(is_predicted, optimality, before.optimality),
        )
        return replace(state, progress=progress, run=run)

    def scales(self, problem: Problem, state: BobyqaState) -> Array:
        return state.run.model.user_scales()

    def first_review(self, problem: Problem, state: BobyqaState) -> int:
        """Never: a review would discard a good model, and a run that crawls says so itself."""
        return int(np.iinfo(np.int32).max)

    def with_curvature(
        self, problem: Problem, state: BobyqaState, measured: Curvature
    ) -> BobyqaState:
        return replace(state, root=measured.root)

    def resume(self, problem: Problem, state: BobyqaState) -> BobyqaState:
        """Begin a run in which every variable has the same curvature.

        Its first steps are in proportion to the verifier's, which shows how far there is to go.
        """
        best, model, eps = state.progress.best, state.run.model, problem.eps
        assert state.root is not None, "only the verifier resumes"
        squares = jnp.sum(state.root**2, axis=0)
        scales = jnp.where(squares > 0, squares**-0.5, model.user_scales())
        move = best.x - model.frame.to_user(problem, model.origin)
        gain = jnp.fmax(model.value - best.value, 0)
        level = jnp.maximum(_FIRST_STEP * scaled_size(move, scales), jnp.sqrt(gain))
        level = jnp.maximum(level, jnp.sqrt(best.noise * eps ** (-1 / 3)))
        longest = jnp.maximum(
            _FIRST_STEP * jnp.maximum(jnp.abs(best.x), state.typical), jnp.abs(move)
        )
        lengths = jnp.where(scales * level > 0, jnp.minimum(scales * level, longest), longest)
        # The samples must survive rounding, and fit in the box.
        lengths = jnp.maximum(lengths, eps**0.75 * jnp.abs(best.x))
        width = problem.upper - problem.lower
        lengths = jnp.minimum(lengths, jnp.where(width > 0, width / 2, jnp.inf))

        one = jnp.ones_like(level)
        region = Region.start(one, self._last_share(problem), largest(lengths))
        region = replace(region, radius=one / _FIRST_STEP)
        run = Run.start(Stage.SAMPLE, model, region)
        state = replace(state, scale=lengths, run=run, is_resumed=jnp.bool_(True))
        blank = replace(best, value=jnp.full_like(best.value, jnp.inf))
        return state.with_progress(query=best.x, best=blank, status=status_of())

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
            end = rho * self._last_share(problem)
        else:
            end = jnp.asarray(self.rho_end) / unit
        return lengths / rho, Region.start(rho, end, unit)

    def _is_at_floor(self, state: BobyqaState, best: Evaluation) -> Array:
        """Whether a smaller rho would leave nothing but rounding in the values."""
        if self.rho_end is not None:
            return jnp.bool_(False)
        return jnp.max(state.run.model.rises) <= 100 * NOISE_MARGIN * best.noise

    def _last_share(self, problem: Problem) -> Array:
        """The last rho over the first. To go a little beyond the tolerance saves a second run."""
        return jnp.maximum(problem.tol / 10, problem.eps**0.5) / _FIRST_STEP

    def _sample(self, problem: Problem, state: BobyqaState, trial: Evaluation) -> BobyqaState:
        """Take in a sample for the first model of a run, and start the run after the last."""
        run, is_sampling = state.run, state.run.at(Stage.SAMPLE)
        twice = Pattern.of(problem.lower < problem.upper, self._count).has_second
        axes = select(is_sampling, state.axes.told(problem, trial), state.axes)
        first = Axes.around(problem, trial, state.scale * run.region.rho, twice)
        axes = select(state.progress.has_started, axes, first)

        def start_run(run: Run) -> Run:
            # An axis whose samples had to come much nearer shows that its scale is too large.
            scale = jnp.minimum(state.scale, 8 * jnp.abs(axes.offsets[0]) / run.region.rho)
            hessian = None
            if state.root is not None:
                root = jnp.where(axes.free[None], state.root * scale[None], 0)
                hessian = dot(root.T, root)
            model = axes.model(problem, self._count, scale, hessian)
            return Run.start(Stage.DESCEND, model, run.region)

        run = when(is_sampling & ~jnp.any(axes.due), start_run, run)
        return replace(state, axes=axes, run=run)

    def _status(self, problem: Problem, run: Run, axes: Axes) -> Array:
        is_clear = ~run.is_walled & ~axes.is_blind & (run.exit == int(Exit.NONE))
        gives_up = run.at(Stage.OVER)
        if not self.has_own_tests:
            # Powell's scales are fixed. To stop is to ask the verifier for better ones.
            size = problem.size
            crawls = run.region.steps > _PATIENCE * (size + 1) * (size + 2) // 2
            gives_up |= crawls | (run.region.radius > problem.eps**-0.5)
        return status_of(
            (run.at(Stage.OVER) & is_clear, Status.CONVERGED), (gives_up, Status.STALLED)
        )


def _clear_of_bounds(problem: Problem, x: Array, lengths: Array) -> Array:
    """Powell's start: each variable is on a bound, or has room for a step towards it."""
    inside = jnp.clip(x, problem.lower + lengths, problem.upper - lengths)
    return jnp.where((x > problem.lower) & (x < problem.upper), problem.clip(inside), x)
