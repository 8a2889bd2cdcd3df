"""How strongly steps are held back, and in which variables."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxbound._core.problem import Problem
from jaxbound._core.records import record

INITIAL_DAMPING = 1e-3
# [1] keeps each column's greatest length for ever. Letting it fade forgets a distant start.
_SCALE_MEMORY = 0.8
# In a slow solve, a variable of little effect is held back by up to this factor more.
_MOST_RESTRAINT = 10
# A correction is damped this much more, so that it moves across a valley and not along it.
_CORRECTION_DAMPING = 300


@record
class Damping:
    """The step minimises |r + J p|² + `size` |`scale` p|²."""

    size: Array
    scale: Array
    growth: Array

    @staticmethod
    def start(size: Array, like: Array) -> "Damping":
        return Damping(size, jnp.zeros_like(like), jnp.full_like(size, 2))

    def adapt(self, problem: Problem, scale: Array, accepted: Array, gain: Array) -> "Damping":
        """Nielsen's rule [2], where `gain` is the actual decrease over the predicted."""
        smooth = jnp.maximum(1 / 3, 1 - (2 * jnp.clip(gain, 0, 1) - 1) ** 3)
        change = jnp.where(accepted, smooth, self.growth)
        return replace(
            self,
            size=jnp.clip(self.size * change, problem.eps**2, problem.eps**-4),
            scale=jnp.where(accepted, jnp.maximum(_SCALE_MEMORY * self.scale, scale), self.scale),
            growth=jnp.where(accepted, 2, 2 * self.growth),
        )

    def weights(self, is_correction: Array, lengths: Array) -> Array:
        size = jnp.where(is_correction, _CORRECTION_DAMPING * self.size, self.size)
        return jnp.sqrt(size) * jnp.where(is_correction, lengths, self.scale)


def relative_scale(x: Array, lengths: Array) -> Array:
    """A scale that tends to charge the same for the same relative change of any variable.

    Column lengths alone let a variable of little effect, such as the factor before an exponential,
    take every step, and run through many orders of magnitude.
    """
    size = jnp.abs(x)
    evened = jnp.fmin(jnp.max(lengths * size) / size, _MOST_RESTRAINT * lengths)
    return jnp.maximum(evened, lengths)
