"""The samples from which a model starts: two along each axis, through a centre."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxbound._core.evaluation import Evaluation
from jaxbound._core.problem import Problem
from jaxbound._core.records import first_of, first_true, record
from jaxbound._linalg.products import dot
from jaxbound._linalg.triangular import diagonal
from jaxbound._methods.bobyqa.interpolation import Pattern
from jaxbound._methods.bobyqa.masks import highest, pick
from jaxbound._methods.bobyqa.model import Frame, Model

# After so many failed evaluations in a row, the next point is much nearer; then the axis is lost.
_PATIENT_FAILURES = 4
_MOST_FAILURES = 14


@record
class Axes:
    """Arrays of two rows hold the first and the second sample of each axis, in the user's units.

    Attributes:
        rises: The values, less `value` at the centre.
        due: The samples still to take.
        free: The variables that the model may move.
        failures: How many evaluations in a row have failed.
        is_blind: Whether a variable is held only because no finite value was found along it.
    """

    centre: Array
    value: Array
    offsets: Array
    rises: Array
    due: Array
    free: Array
    failures: Array
    is_blind: Array

    @staticmethod
    def around(problem: Problem, point: Evaluation, lengths: Array, twice: Array) -> "Axes":
        """No length may exceed half its side of the box. Only axes marked `twice` get two."""
        free = problem.lower < problem.upper
        offsets = _offsets(problem, point.x, lengths)
        return Axes(
            centre=point.x,
            value=point.value,
            offsets=offsets,
            rises=jnp.zeros_like(offsets),
            due=jnp.stack([free, free & twice]),
            free=free,
            failures=jnp.int32(0),
            is_blind=jnp.bool_(False),
        )

    @property
    def current(self) -> Array:
        """Marks the next sample."""
        return first_true(self.due.ravel()).reshape(self.due.shape)

    def displaced(self, problem: Problem, offset: Array) -> Array:
        return first_of(
            (offset <= problem.lower - self.centre, problem.lower),
            (offset >= problem.upper - self.centre, problem.upper),
            otherwise=problem.clip(self.centre + offset),
        )

    def query(self, problem: Problem) -> Array:
        return self.displaced(problem, jnp.sum(jnp.where(self.current, self.offsets, 0), axis=0))

    def told(self, problem: Problem, trial: Evaluation) -> "Axes":
        """After a failure the sample moves nearer, and to the other side if there is room."""
        current, offset = self.current, trial.x - self.centre
        is_lost_in_rounding = (offset == 0) | (current[1] & (offset == self.offsets[0]))
        axis = jnp.any(current, axis=0)
        is_usable = jnp.isfinite(trial.value - self.value) & ~jnp.any(axis & is_lost_in_rounding)
        nearer = jnp.where(self.failures < _PATIENT_FAILURES, offset / 2, offset / 16)
        has_room = _room(problem, self.centre, -nearer) >= jnp.abs(nearer)
        offset = jnp.where(is_usable, offset, jnp.where(has_room, -nearer, nearer / 2))
        offsets = jnp.where(current, offset[None], self.offsets)
        second = jnp.where(current[0], _partner(problem, self.centre, offsets[0]), offsets[1])
        gives_up = ~is_usable & (self.failures >= _MOST_FAILURES)
        lost = axis & gives_up
        return replace(
            self,
            offsets=jnp.stack([offsets[0], second]),
            rises=jnp.where(current & is_usable, trial.value - self.value, self.rises),
            due=self.due & ~(current & is_usable) & ~lost[None],
            free=self.free & ~lost,
            failures=jnp.where(is_usable | gives_up, 0, self.failures + 1),
            is_blind=self.is_blind | gives_up,
        )

    def parabolas(self, scale: Array) -> tuple[Array, Array]:
        """The slope at the centre and the curvature along each axis, for x in units of `scale`."""
        offsets = self.offsets / scale[None]
        chords = self.rises / offsets
        curvatures = 2 * (chords[0] - chords[1]) / (offsets[0] - offsets[1])
        return chords[0] - curvatures * offsets[0] / 2, curvatures

    def model(self, problem: Problem, count: int, scale: Array, measured: Array | None) -> Model:
        """The model on `count` points. Those off the axes are `unknown`.

        Powell takes as zero the second derivatives that these samples do not show. Here they come
        from the `measured` Hessian, if there is one.
        """
        pattern = Pattern.of(self.free, count)
        curved = pattern.has_second & Pattern.of(problem.lower < problem.upper, count).has_second
        slopes, curvatures = self.parabolas(scale)
        (first, second), (first_rise, second_rise) = self.offsets / scale[None], self.rises
        own = jnp.eye(scale.size, dtype=bool) & curved[None]
        hessian = jnp.where(own, curvatures[None], 0 if measured is None else measured)
        chords = first_rise / first - diagonal(hessian) * first / 2
        slopes = jnp.where(self.free, jnp.where(curved, slopes, chords), 0)
        # The points off the axes lie towards the lower sides.
        swaps = curved & ((first > 0) != (second > 0)) & (second_rise < first_rise)
        first, second = jnp.where(swaps, second, first), jnp.where(swaps, first, second)
        rises = pattern.arrange(
            jnp.where(swaps, second_rise, first_rise), jnp.where(swaps, first_rise, second_rise)
        )
        interpolation = pattern.interpolation(first, second)
        lowest = highest(-rises, interpolation.in_use & ~pattern.is_pair)
        return Model(
            frame=Frame.at(problem, self.centre, jnp.where(self.free, scale, 0)),
            interpolation=interpolation,
            values=self.value + rises,
            unknown=pattern.is_pair,
            lowest=lowest,
            gradient=slopes + dot(hessian, pick(lowest, interpolation.points)),
            explicit=hessian,
            weights=jnp.zeros_like(rises),
            doubts=jnp.int32(0),
        )


def _room(problem: Problem, x: Array, direction: Array) -> Array:
    return jnp.where(direction > 0, problem.upper - x, x - problem.lower)


def _within(problem: Problem, x: Array, offset: Array) -> Array:
    """`offset`, or the way to the bound if that is less or hardly more."""
    room = _room(problem, x, offset)
    return jnp.where(room <= 1.001 * jnp.abs(offset), jnp.sign(offset) * room, offset)


def _partner(problem: Problem, x: Array, first: Array) -> Array:
    """The second offset: the opposite of the first, or else twice or half it."""
    opposite, double = _within(problem, x, -first), _within(problem, x, 2 * first)
    return first_of(
        (jnp.abs(opposite) >= jnp.abs(first) / 2, opposite),
        (jnp.abs(double) >= 1.5 * jnp.abs(first), double),
        otherwise=first / 2,
    )


def _offsets(problem: Problem, x: Array, lengths: Array) -> Array:
    upwards = problem.upper - x >= 0.999 * lengths
    first = _within(problem, x, jnp.where(upwards, lengths, -lengths))
    return jnp.stack([first, _partner(problem, x, first)])
