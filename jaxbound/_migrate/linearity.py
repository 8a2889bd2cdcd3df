"""Telling from its values whether a function is affine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxbound._black_box.untraced import Floats

Values = Callable[[Floats], Floats]

# A long step drowns the rounding of a constant term, and a power of two adds none.
_LONG_STEP = 2.0**40
_EPS = float(np.finfo(np.float64).eps)


class Affine(NamedTuple):
    matrix: Floats
    offset: Any

    def __call__(self, x: Floats) -> Floats:
        return self.matrix @ x + self.offset

    def describes(self, function: Values, x: Floats) -> bool:
        size = np.abs(self.matrix) @ np.abs(x) + np.abs(self.offset)
        return bool(np.all(np.abs(_attempt(function, x, size.shape) - self(x)) <= 1e-11 * size))


def find_affine(
    function: Values, start: Floats, first: Floats, lower: Floats, upper: Floats
) -> Affine | None:
    """Read off the matrix, and check it at scattered points of several sizes.

    Those ignore the box, so only a function that is straight inside it is asked for them. Samples
    prove nothing: the caller must check the point that it ends at too.
    """
    directions = np.random.default_rng(0).normal(size=(3, start.size))
    with np.errstate(all="ignore"):
        if _bends(function, start, first, _inside(start, directions[0], lower, upper)):
            return None
        offset = _attempt(function, np.zeros_like(start), first.shape)
        steps = _LONG_STEP * np.eye(start.size)
        changes = [_attempt(function, step, first.shape) - offset for step in steps]
        affine = Affine(np.array(changes).T / _LONG_STEP, offset)
        points = [start, *(size * way for size in (1e-3, -1, 1, 1e3) for way in directions)]
        is_finite = np.isfinite(affine.matrix).all()
        return affine if is_finite and all(affine.describes(function, x) for x in points) else None


def _inside(start: Floats, direction: Floats, lower: Floats, upper: Floats) -> Floats:
    """A point of the box near the start, which differs from it in every variable that can."""
    above, below = upper - start, start - lower
    reach = np.minimum(np.where(start == 0, 1, np.abs(start)), np.maximum(above, below))
    step = np.where(above >= below, 1, -1) * reach * (0.3 + 0.2 * np.tanh(direction))
    return np.clip(start + step, lower, upper)


def _bends(function: Values, start: Floats, first: Floats, end: Floats) -> bool:
    """Whether it is clearly not straight between the two."""
    middle, last = (_attempt(function, x, first.shape) for x in ((start + end) / 2, end))
    moves = end != start
    # A value may be a small difference of terms of the size of slope times x.
    cancellation = np.max(np.abs(start[moves] / (end - start)[moves]), initial=1)
    rounding = 1e4 * _EPS * (np.abs(first) + np.abs(last) + cancellation * np.abs(last - first))
    return not np.all(np.abs(first - 2 * middle + last) <= rounding)


def _attempt(function: Values, x: Floats, shape: tuple[int, ...]) -> Floats:
    """An affine function is defined everywhere, so one that fails at a point of ours is not."""
    try:
        with np.errstate(all="ignore"):
            return function(x).reshape(shape)
    except Exception:
        return np.full(shape, np.nan)
