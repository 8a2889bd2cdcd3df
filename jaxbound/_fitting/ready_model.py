"""What `curve_fit` must know of a model that brings its own start and bounds."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from jax import Array


class ReadyModel(ABC):
    """A `model(xdata, params)` whose parameters are a dict of scalars."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order in which a sequence gives them."""

    @abstractmethod
    def __call__(self, xdata: Any, params: Mapping[str, Any]) -> Array:
        """The prediction for one curve."""

    @abstractmethod
    def _guess(
        self, xdata: Any, ydata: Array, used: Array, given: Mapping[str, Array]
    ) -> dict[str, Array]:
        """A start for every parameter, from one curve, in the dtype of `ydata`.

        Args:
            used: The points to go by, in the shape of `ydata`. The others may hold NaN, in `xdata`
                too.
            given: The starts that the user chose, which come back unchanged.
        """

    @abstractmethod
    def _limits(self, xdata: Any, dtype: Any, are_counts: bool) -> dict[str, tuple[Any, Any]]:
        """The natural lower and upper bound of each parameter. `xdata` may hold NaN.

        Args:
            are_counts: Whether the prediction must not be negative.
        """
