"""What a model must know of each term of its sum."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxbound._models.coordinates import Coordinates
from jaxbound._models.projection import Points, Remainder

# Parameters under their names without the prefix.
Values = Mapping[str, Array]
Limits = dict[str, tuple[Any, Any]]


@dataclass(frozen=True, repr=False)
class Term(ABC):
    prefix: str

    factory: ClassVar[str]
    # The number of coordinates of a point, or None if any will do.
    axes: ClassVar[int | None] = 1

    def __post_init__(self) -> None:
        if not isinstance(self.prefix, str):
            raise TypeError(
                f"the prefix of {self.factory}() must be a string, but is {self.prefix!r}"
            )

    def __repr__(self) -> str:
        return f"{self.factory}({self.prefix!r})" if self.prefix else f"{self.factory}()"

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The parameters, without the prefix."""

    @abstractmethod
    def predict(self, x: Coordinates, p: Values) -> Array: ...

    def limits(self, x: Coordinates) -> Limits:
        """The bounds of the parameters that have any. The coordinates are flat, and may be NaN."""
        return {}

    def own(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """This term's share of a model's parameters."""
        return {
            name: params[self.prefix + name] for name in self.names if self.prefix + name in params
        }


class Shape(Term):
    """A `height` times a profile, which is not linear in its own parameters."""

    # Like terms are put in the order of the first.
    nonlinear: ClassVar[tuple[str, ...]]
    # A peak can be seen only once the trend beneath it is gone.
    is_local: ClassVar[bool] = False

    @property
    def names(self) -> tuple[str, ...]:
        return "height", *self.nonlinear

    def predict(self, x: Coordinates, p: Values) -> Array:
        return p["height"] * self.profile(x, p)

    @abstractmethod
    def profile(self, x: Coordinates, p: Values) -> Array: ...

    @abstractmethod
    def candidates(self, points: Points, remainder: Remainder, given: Values) -> Values:
        """Values of the nonlinear parameters that are worth a trial, along one axis."""

    @abstractmethod
    def moved(self, points: Points, p: Values, step: Values) -> Values:
        """The nonlinear parameters after a step without units; 1 changes the profile markedly."""

    def scaled_profile(self, points: Points, p: Values) -> Array:
        """A multiple of the profile that is at most 1 at the points, so that it cannot overflow."""
        return self.profile(points.coordinates, p)

    def start(self, points: Points, found: Values, given: Values) -> Values:
        """The start to go with what was `given`. The height `found` is the scaled profile's."""
        return found


def joined(groups: Sequence[Values]) -> Values:
    return {name: jnp.concatenate([group[name] for group in groups]) for name in groups[0]}
