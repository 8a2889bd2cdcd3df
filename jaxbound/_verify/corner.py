"""The search for negative curvature where several limits meet, and none of them resists.

Only the cone between those limits is open, and a conjugate direction of negative curvature may
leave it on both sides. Whether another lies within is NP-hard to decide. So this lowers the
curvature over the cone's unit vectors by projected gradients, with the step lengths of Barzilai and
Borwein, from its centre and then from its edges.
"""

import jax.numpy as jnp
from jax import Array

from jaxbound._core.feasible_set import Subspace
from jaxbound._core.records import record
from jaxbound._linalg.products import dot, norm, ratio
from jaxbound._verify import constants


@record
class Corner:
    """The search, in the columns of a `Subspace`, each scaled to the same curvature.

    Attributes:
        rise: That curvature, which grows if a fall is too faint. Zero unless a search is due.
        weights: The unit vector that is being probed, or zero before the first.
        shift: What the last step added to it.
        slope: That of the curvature along `shift`, before the step.
        starts: How many have been made.
        untried: The first column that has not been one.
        steps: How many the present start has taken.
    """

    rise: Array
    weights: Array
    shift: Array
    slope: Array
    starts: Array
    untried: Array
    steps: Array

    @staticmethod
    def blank(x: Array) -> "Corner":
        zeros, zero, none = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0)
        return Corner(zero, zeros, zeros, zero, none, none, none)

    def advance(self, cone: Subspace, diagonal: Array, change: Array) -> tuple["Corner", Array]:
        """Take in the last probe's `change` of the gradient. Returns the next probe, or zero."""
        roots = jnp.sqrt(dot(diagonal, cone.basis**2))

        def lengths(rise: Array) -> Array:
            return jnp.where(roots > 0, jnp.sqrt(rise) / roots, constants.NEAR)

        bent = lengths(self.rise) * dot(change, cone.basis) / self.rise
        curvature = dot(bent, self.weights)
        grad = bent - curvature * self.weights
        # The slopes can show a fall before the values do.
        is_faint = curvature < -constants.CORNER_SETTLED * norm(bent)
        rise = jnp.where(is_faint, constants.RISE_RANGE, 1) * self.rise

        stiffness = dot(self.shift, grad) - self.slope
        grad = jnp.where((self.weights == 0) & (cone.inward * grad > 0), 0, grad)
        longest = ratio(jnp.ones_like(rise), norm(grad))
        length = jnp.where(stiffness > 0, dot(self.shift, self.shift) / stiffness, longest / 2)
        moved = self.weights - jnp.minimum(length, longest) * grad
        moved = _unit(jnp.where(cone.inward * moved < 0, 0, moved))
        shift = moved - self.weights
        goes_on = is_faint | (norm(shift) > constants.CORNER_SETTLED)
        goes_on &= (self.starts > 0) & (self.steps < constants.CORNER_STEPS)

        is_edge, index = cone.inward != 0, jnp.arange(change.size, dtype=jnp.int32)
        edge = jnp.min(jnp.where(is_edge & (index >= self.untried), index, change.size))
        start = _unit(jnp.where((self.starts == 0) | (index == edge), cone.inward, 0))
        # Beside a single limit, one side of every direction is open.
        has_start = (jnp.sum(is_edge, dtype=jnp.int32) > 1) & (
            self.starts <= constants.CORNER_EDGES
        )
        weights = jnp.where(goes_on, moved, jnp.where(has_start, start, 0))
        corner = Corner(
            rise=jnp.where(jnp.any(weights != 0), rise, 0),
            weights=weights,
            shift=jnp.where(goes_on, shift, 0),
            slope=jnp.where(goes_on, dot(shift, grad), 0),
            starts=jnp.where(goes_on, self.starts, self.starts + 1),
            untried=jnp.where(goes_on | (self.starts == 0), self.untried, edge + 1),
            steps=jnp.where(goes_on, self.steps + 1, 0),
        )
        return corner, dot(cone.basis, lengths(rise) * weights)


def _unit(vector: Array) -> Array:
    return ratio(vector, norm(vector))
