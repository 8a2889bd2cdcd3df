"""Whether a run of BOBYQA has ended at a minimum.

That rho has become small proves little: it also does so in a valley that the scales do not suit.
So the gradient and the whole Hessian are measured at fresh points, at distances that give every
variable the same rise. If that quadratic has its minimum here, the solve is over. If not, it is
the first model of another run, with those distances as the scales. A run that gains nothing from
so good a start has reached the limit of the precision, unless the objective is not smooth.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_true, record
from jaxbound._linalg.products import dot, largest, ratio
from jaxbound._methods.bobyqa.axes import Axes
from jaxbound._methods.bobyqa.model import Model
from jaxbound._methods.bobyqa.region import Region
from jaxbound._methods.legacy import NOISE_MARGIN

# A distance is kept if it is within this factor of the one that gives the wanted rise.
_LENGTH_SLACK = 8
_MOST_RESIZINGS = 8
# Distances beyond this share of a variable's size are used only if nothing shows at less.
_LOCAL = 0.01
_MOST_PAIR_FAILURES = 6
# A run is cut short once one value of rho has cost this many times as much as a check.
_PATIENCE = 6
# Accuracy is relative to a variable's size, until that is this share of its size at the start.
_VANISHED = 1e-4


@record
class Check:
    """The measurements around the end of the last run, and what is known of the runs so far.

    Attributes:
        rise: What the curvature along each axis should add to the value; zero in the first run.
        scale: For each variable, the distance at which it does.
        too_far: The least distance at which it has been found to add too much.
        resizings: How often each axis has been sampled anew.
        pairs: The pairs of axes still to sample, in the upper triangle.
        twists: The mixed second derivatives, for x in units of `scale`.
        coarse_value: The value when rho was first reduced. Unlike the very first value, which
            may be astronomical, it shows the size of the objective near the minimum.
        was_idle: Whether the last run gained nothing.
        was_near: Whether it also showed a smooth minimum, if its errors were noise.
        age: The number of steps at the present rho.
    """

    rise: Array
    scale: Array
    too_far: Array
    resizings: Array
    pairs: Array
    twists: Array
    coarse_value: Array
    was_idle: Array
    was_near: Array
    age: Array

    @staticmethod
    def blank(x: Array) -> "Check":
        zero, square = jnp.zeros((), x.dtype), jnp.zeros((x.size, x.size), x.dtype)
        return Check(
            rise=zero,
            scale=jnp.ones_like(x),
            too_far=jnp.full_like(x, jnp.inf),
            resizings=jnp.zeros(x.size, jnp.int32),
            pairs=jnp.zeros_like(square, bool),
            twists=square,
            coarse_value=zero + jnp.inf,
            was_idle=jnp.bool_(False),
            was_near=jnp.bool_(False),
            age=jnp.int32(0),
        )

    @property
    def has_begun(self) -> Array:
        return self.rise > 0

    @property
    def is_overdue(self) -> Array:
        """Whether the run is crawling, so that true curvatures and new scales would pay."""
        size = self.scale.size
        return self.age > _PATIENCE * (size + 1) * (size + 2) // 2

    def begin(
        self, problem: Problem, typical: Array, best: Evaluation, model: Model, region: Region
    ) -> tuple["Check", Axes]:
        """Plan rises well above the noise, of which the old model's errors are an upper bound."""
        errors = jnp.where(jnp.isfinite(region.errors), region.errors, 0)
        # In mid-run the errors are not noise, but show the present resolution.
        errors = jnp.where(self.is_overdue, errors * problem.eps ** (1 / 3), errors)
        # Errors that led to an idle run may have been those of a cusp, and made it too coarse.
        tolerable = self._tolerable_noise(problem, best)
        errors = jnp.where(self.was_idle, jnp.minimum(errors, tolerable / 2), errors)
        least = float(jnp.finfo(errors.dtype).tiny) ** 0.75
        noise = jnp.maximum(jnp.maximum(best.noise, jnp.max(errors)), least)
        rise = noise * problem.eps ** (-1 / 3)
        guess = model.frame.scale * jnp.sqrt(2 * rise / jnp.abs(model.curvatures))
        local = _LOCAL * jnp.maximum(jnp.abs(best.x), typical)
        lengths = _feasible(
            problem, typical, best.x, jnp.where(guess > 0, jnp.fmin(guess, local), local)
        )
        check = replace(
            Check.blank(best.x),
            rise=rise,
            scale=lengths,
            coarse_value=self.coarse_value,
            was_idle=self.was_idle,
            was_near=self.was_near,
        )
        return check, Axes.around(problem, best, lengths, jnp.ones(problem.size, bool))

    def resize(
        self, problem: Problem, typical: Array, axes: Axes, finished: Array
    ) -> tuple["Check", Axes]:
        """Sample the axis just `finished` again if its rise is far from the one wanted."""
        length = jnp.abs(axes.offsets[0])
        bend = jnp.abs(axes.parabolas(length)[1]) / 2
        change = jnp.max(jnp.abs(axes.rises), axis=0)
        size = jnp.maximum(jnp.abs(axes.centre), typical)
        is_faint = change < self.rise / _LENGTH_SLACK**2
        # A start that is all but zero says nothing of a variable's size.
        farthest = jnp.maximum(size * problem.eps**-0.5, 1)
        longest = jnp.where(is_faint, farthest, jnp.maximum(length, _LOCAL * size))
        # Where the rise is far from quadratic, this bisects between too near and too far.
        longest = jnp.minimum(longest, jnp.sqrt(length) * jnp.sqrt(self.too_far))
        wanted = jnp.minimum(length * jnp.clip(jnp.sqrt(self.rise / bend), 1e-3, 1e3), longest)
        wanted = _feasible(problem, typical, axes.centre, wanted)
        is_far = length > _LENGTH_SLACK * wanted
        again = finished & (is_far | (wanted > _LENGTH_SLACK * length))
        again &= self.resizings < _MOST_RESIZINGS
        scale = jnp.clip(wanted, length / _LENGTH_SLACK, length * _LENGTH_SLACK)
        # A variable without any effect would only drift.
        is_idle = finished & ~again & (change <= NOISE_MARGIN * problem.eps * jnp.abs(axes.value))
        axes = replace(axes.again(problem, again, wanted), free=axes.free & ~is_idle)
        index = jnp.arange(problem.size)
        return replace(
            self,
            scale=jnp.where(finished, scale, self.scale),
            too_far=jnp.where(finished & is_far, length, self.too_far),
            resizings=self.resizings + again.astype(jnp.int32),
            pairs=(index[:, None] < index[None]) & axes.free[:, None] & axes.free[None],
        ), axes

    @property
    def current_pair(self) -> Array:
        row = first_true(jnp.any(self.pairs, axis=1))
        return row[:, None] & first_true(jnp.any(self.pairs & row[:, None], axis=0))[None]

    def pair_query(self, problem: Problem, axes: Axes) -> Array:
        """After failures, the other corners in turn, and ever nearer."""
        pair, failures = self.current_pair, axes.failures
        one = jnp.where(failures % 2 == 0, axes.offsets[0], axes.offsets[1])
        other = jnp.where((failures + 1) % 4 < 2, axes.offsets[0], axes.offsets[1])
        offset = jnp.where(jnp.any(pair, axis=1), one, jnp.where(jnp.any(pair, axis=0), other, 0))
        return axes.displaced(problem, jnp.where(failures < 4, offset, offset / 2))

    def told_pair(self, axes: Axes, trial: Evaluation) -> tuple["Check", Axes]:
        pair, offset = self.current_pair, (trial.x - axes.centre) / self.scale
        slopes, curvatures = axes.parabolas(self.scale)
        expected = dot(offset, jnp.where(axes.free, slopes + curvatures * offset / 2, 0))
        area = jnp.sum(jnp.where(pair, jnp.outer(offset, offset), 0))
        twist = (trial.value - axes.value - expected) / area
        is_usable = jnp.isfinite(twist)
        is_over = is_usable | (axes.failures >= _MOST_PAIR_FAILURES)
        check = replace(
            self,
            pairs=self.pairs & ~(pair & is_over),
            twists=jnp.where((pair | pair.T) & is_usable, twist, self.twists),
        )
        failures = jnp.where(is_over, 0, axes.failures + 1)
        return check, replace(
            axes, failures=failures, is_blind=axes.is_blind | (is_over & ~is_usable)
        )

    def region(self, problem: Problem, axes: Axes) -> Region:
        """The next run ends where the rise has fallen to the noise. Its first step may be long."""
        one = jnp.ones_like(self.rise)
        unit = largest(jnp.where(axes.free, self.scale, 0))
        region = Region.start(one, one * problem.eps ** (1 / 6), unit)
        return replace(region, radius=one * problem.eps ** (-1 / 8))

    def is_negligible(
        self, problem: Problem, typical: Array, best: Evaluation, move: Array, decrease: Array
    ) -> Array:
        """Whether a `move` from or to `best`, with its `decrease`, is within the tolerance."""
        scale = self._value_scale(problem, best)
        is_small = relative_move(problem, typical, best.x, move) <= problem.tol
        # Where the Hessian is singular, x is known far less well than the value.
        is_near = _is_near(problem, typical, best.x, move)
        return (
            (decrease <= NOISE_MARGIN * best.noise)
            | (is_small & (decrease <= problem.tol**2 * scale))
            | (is_near & (decrease <= problem.tol**2.5 * scale))
        )

    def is_smooth(self, problem: Problem, best: Evaluation, region: Region) -> Array:
        """Whether the model's errors fell faster than rho in the last run. At a kink they don't."""
        allowed = self.rise * region.rho**1.5 + NOISE_MARGIN * best.noise
        return jnp.max(region.errors) <= allowed

    def resolves_value(self, problem: Problem, best: Evaluation) -> Array:
        """Whether the errors that the samples allow for are negligible."""
        return self.rise * problem.eps ** (1 / 3) <= self._tolerable_noise(problem, best)

    def resolves_x(
        self, problem: Problem, typical: Array, best: Evaluation, axes: Axes, region: Region
    ) -> Array:
        """Whether steps of this `region`'s rho are short beside the variables."""
        steps = jnp.where(axes.free, region.rho * self.scale, 0)
        return _is_near(problem, 10 * _VANISHED * typical, best.x, steps)

    def excuses_breakdown(self, problem: Problem, best: Evaluation, region: Region) -> Array:
        """Whether a run that broke down had got past its first rho, or had nothing left to gain.

        Near a singular zero, rounding spoils even the fresh model.
        """
        return (region.rho < 1) | (self.rise <= problem.eps**1.5 * self._value_scale(problem, best))

    def _tolerable_noise(self, problem: Problem, best: Evaluation) -> Array:
        by_gain = 10 * problem.tol**2 * self._value_scale(problem, best)
        return problem.tol * jnp.abs(best.value) + by_gain + NOISE_MARGIN * best.noise

    def _value_scale(self, problem: Problem, best: Evaluation) -> Array:
        gained = jnp.where(self.coarse_value < jnp.inf, self.coarse_value - best.value, 0)
        scale = jnp.maximum(jnp.abs(best.value), gained)
        return scale if problem.f_scale is None else jnp.maximum(scale, problem.f_scale)


def relative_move(problem: Problem, typical: Array, x: Array, move: Array) -> Array:
    floor = _VANISHED * typical if problem.x_scale is None else problem.x_scale
    return largest(ratio(move, jnp.maximum(jnp.abs(x), floor)))


def _is_near(problem: Problem, typical: Array, x: Array, move: Array) -> Array:
    return jnp.all(jnp.abs(move) <= jnp.sqrt(problem.tol) * jnp.maximum(jnp.abs(x), typical))


def _feasible(problem: Problem, typical: Array, x: Array, lengths: Array) -> Array:
    """Distances that are long enough to survive rounding, and fit in the box."""
    shortest = problem.eps**0.75 * jnp.maximum(jnp.abs(x), problem.eps**0.5 * typical)
    width = jnp.where(problem.lower < problem.upper, problem.upper - problem.lower, jnp.inf)
    return jnp.minimum(jnp.maximum(lengths, shortest), width / 2)
