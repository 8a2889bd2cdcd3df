"""Accurate finite differences of a function on the host, outside any solve."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jaxbound._core.problem import Problem
from jaxbound._core.request import Request
from jaxbound._core.stencil import Stencil
from jaxbound._engines.host import converse, gather

_MOST_CORRECTIONS = 6
_around, _differentiate = jax.jit(Stencil.around), jax.jit(Stencil.differentiate)


class Slopes:
    """Central differences at `x`, inside the box, with steps that have been found sound.

    Attributes:
        jacobian: It has a row for each entry of the flat output.
    """

    def __init__(self, function: Callable[[Any], Any], x: Any, lower: Any, upper: Any) -> None:
        self._function, self._x = function, x
        self._problem = Problem(lower, upper, x.dtype.type(0), None, None)
        self._stretch = np.ones_like(x)
        for _ in range(_MOST_CORRECTIONS):
            self.jacobian, _, spacing = self._measure(self._stretch)
            if spacing.is_sound:
                break
            self._stretch = np.asarray(spacing.stretch)

    def error(self) -> NDArray[Any]:
        """A generous bound on each entry's error, from other steps and from rounding."""
        others = [self._measure(self._stretch * factor) for factor in (0.43, 1.7)]
        changes = [np.abs(other - self.jacobian) + rounding for other, rounding, _ in others]
        return 10 * np.max(changes, axis=0)

    def _measure(self, stretch: Any) -> tuple[NDArray[Any], NDArray[Any], Any]:
        x, problem = self._x, self._problem
        stencil = _around(problem, x, problem.magnitudes(x), stretch, True)
        replies = converse(
            gather(Request(x, stencil)),
            lambda point: (np.array(self._function(point.copy()), x.dtype), None),
        )
        columns, spacing = _differentiate(stencil, x, replies.output, replies.samples, 0)
        step = np.abs(np.asarray(stencil.coordinates)[0] - x)
        rounding = problem.eps * np.outer(np.abs(replies.output), 1 / np.where(step > 0, step, 1))
        return np.array(columns).T, np.where(step > 0, rounding, np.inf), spacing
