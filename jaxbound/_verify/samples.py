"""What a model from values alone keeps of its samples."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array

from jaxbound._core.records import record
from jaxbound._linalg.products import dot


class Sample(IntEnum):
    """The sample under evaluation. The first three index `Samples.rises`."""

    END = 0
    MIDDLE = 1
    THIRD = 2
    PAIR = 3  # The middle, plus that of an earlier probe. It is feasible, as the box is convex.
    LOWEST = 4  # The lowest of the three again, since only a trial can become the best point.


@record
class Samples:
    """The values along the probe in hand.

    Attributes:
        length: That of `step`, as `Line` counts it.
        third: Where the third sample is: at −1/2 of the step, or at 1/4 if a limit is behind.
        couplings: Zᵀ H s, as far as it has been measured.
        due: The earlier columns whose couplings are still to come.
        failures: How often the probe has been begun again after a value that was not finite.
    """

    stage: Array
    step: Array
    length: Array
    third: Array
    rises: Array
    couplings: Array
    due: Array
    failures: Array

    @staticmethod
    def blank(x: Array) -> "Samples":
        zeros, zero, none = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0)
        return Samples(none, zeros, zero, zero, jnp.zeros(3, x.dtype), zeros, zeros != 0, none)

    def at(self, stage: Sample) -> Array:
        return self.stage == int(stage)

    @property
    def fractions(self) -> Array:
        return jnp.stack([jnp.ones_like(self.third), jnp.full_like(self.third, 0.5), self.third])

    @property
    def parabola(self) -> tuple[Array, Array]:
        """g·s and sᵀH s, from the two inner samples."""
        middle, third = 2 * self.rises[1], self.rises[2] / self.third
        curvature = 2 * (middle - third) / (0.5 - self.third)
        return middle - curvature / 4, curvature

    @property
    def order(self) -> Array:
        """p, if the value rises like the power p of the length."""
        growth = self.rises[0] / jnp.maximum(self.rises[1], self.rises[0] / 2**16)
        return jnp.log2(growth)

    @property
    def explained(self) -> Array:
        """The part of sᵀH s that the earlier columns account for, once that is known."""
        return jnp.where(jnp.any(self.due), 0, dot(self.couplings, self.couplings))


@record
class Columns:
    """What is kept of each finished column of Z.

    Attributes:
        inverse: U = Z⁻¹, so that the Hessian is UᵀU. Both are upper triangular.
        slopes: Zᵀg.
        middles: The step to the middle of the column's probe.
        rises: The change in the value there.
        resisted: The gradient, for each variable that a bound holds.
    """

    inverse: Array
    slopes: Array
    middles: Array
    rises: Array
    is_flat: Array
    resisted: Array

    @staticmethod
    def blank(x: Array) -> "Columns":
        zeros, square = jnp.zeros_like(x), jnp.zeros((x.size, x.size), x.dtype)
        return Columns(square, zeros, square, zeros, zeros != 0, zeros)

    @property
    def root(self) -> Array:
        """U, less the curvature that flat directions only pretend to have."""
        return jnp.where(self.is_flat[:, None], 0, self.inverse)
