"""From a confidence level to the rise of the cost at the ends of an interval."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri, stdtrit

from jaxbound._core.options import as_real, is_traced
from jaxbound._core.varying import untyped
from jaxbound._engines.eager import each_problem_with
from jaxbound._engines.machine import Outcome

# Beyond so many degrees of freedom, Student's quantile is linear in their inverse.
_TABULATED = 1024


@dataclass(frozen=True)
class Level:
    """A confidence level."""

    value: float

    @staticmethod
    def check(intervals: Any) -> "Level":
        if is_traced(intervals):
            raise TypeError(
                "intervals must be a plain number; under jit, close over it or make it static"
            )
        level = as_real("intervals", intervals, float)
        if level.shape != () or not 0 < level < 1:
            raise ValueError(
                f"intervals must be a level between 0 and 1, such as 0.95, but is {intervals!r}"
            )
        return Level(float(level))

    def rise(self, outcome: Outcome, varied: Any, is_absolute: bool) -> Any:
        """How far the cost rises at an end: by χ², or by F if the noise is estimated from it."""
        dtype, share = outcome.value.dtype, (1 + self.value) / 2
        if is_absolute:
            return np.asarray(ndtri(share) ** 2 / 2, dtype)
        squares = np.append(stdtrit(np.arange(1, _TABULATED + 1), share), ndtri(share)) ** 2
        return each_problem_with(
            _rise_by_f, (), squares.astype(dtype), outcome.value, outcome.extras.points, varied
        )


def _rise_by_f(squares: Array, value: Array, points: Array, varied: Array) -> Array:
    dof = jnp.maximum(points - varied, 1)
    count = dof.astype(value.dtype)
    tabulated = untyped(jnp.take, squares, jnp.minimum(dof, _TABULATED) - 1)
    square = squares[-1] + (tabulated - squares[-1]) * jnp.minimum(_TABULATED / count, 1)
    return jnp.where(points > varied, value * (square / count), jnp.inf)
