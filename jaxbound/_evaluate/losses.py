"""How residuals add up to a cost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Terms(NamedTuple):
    """Each residual's share of the cost, its derivative, and its factor in the Jacobian.

    Attributes:
        curvature: The second derivative, of either sign. Where the sum with it is positive
            definite, it takes the place of the squared weight.
    """

    cost: Array
    slope: Array
    weight: Array | None
    curvature: Array | None = None


def _squares(residual: Array, scale: Array) -> Terms:
    return Terms(residual**2 / 2, residual, None)


# Each robust loss is scale² ρ(z) / 2 with z = (residual / scale)². Its weight is √ρ′: the term
# in ρ″ is negative for all of them, and left out (Triggs et al. 2000, section 4.3).


def _huber(residual: Array, scale: Array) -> Terms:
    inside = jnp.abs(residual) <= scale
    slope = jnp.where(inside, residual, jnp.sign(residual) * scale)
    weight = jnp.sqrt(scale / jnp.where(inside, scale, jnp.abs(residual)))
    return Terms(slope * (residual - slope / 2), slope, weight)


def _soft_l1(residual: Array, scale: Array) -> Terms:
    root = jnp.sqrt(1 + (residual / scale) ** 2)
    # This is scale² (root − 1), without its cancellation.
    return Terms(residual**2 / (1 + root), residual / root, 1 / jnp.sqrt(root))


def _cauchy(residual: Array, scale: Array) -> Terms:
    z = (residual / scale) ** 2
    return Terms(scale**2 * jnp.log1p(z) / 2, residual / (1 + z), 1 / jnp.sqrt(1 + z))


def _arctan(residual: Array, scale: Array) -> Terms:
    z = (residual / scale) ** 2
    return Terms(scale**2 * jnp.arctan(z) / 2, residual / (1 + z**2), 1 / jnp.sqrt(1 + z**2))


LOSSES: dict[str, Callable[[Array, Array], Terms]] = {
    "linear": _squares,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


def from_rho(rho: Callable[[Array], Any], residual: Array, scale: Array) -> Terms:
    """A loss in SciPy's form: `rho(z)` gives ρ, ρ′ and ρ″ at z = (residual / scale)²."""
    z = (residual / scale) ** 2
    try:
        rows = jnp.asarray(rho(z), z.dtype)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        error.add_note("Write loss with jax.numpy, or use jaxbound.scipy.least_squares.")
        raise
    value, first, second = require_three_rows(rows, z.size)
    curvature = first + jnp.fmax(2 * z * second, 0)
    return Terms(scale**2 * value / 2, first * residual, jnp.sqrt(jnp.maximum(curvature, 0)))


def require_three_rows(rows: Any, count: int) -> Any:
    if rows.shape != (3, count):
        raise ValueError(
            f"loss must return shape {(3, count)}: ρ(z), its first derivative and its second, at "
            f"each residual's z; but it returned shape {rows.shape}"
        )
    return rows
