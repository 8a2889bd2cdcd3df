"""What the line-search methods that take a preconditioner have in common."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

from jax import Array

from jaxbound._core.layout import Layout
from jaxbound._core.preconditioner import Preconditioner
from jaxbound._methods.descent import Descent, M
from jaxbound._methods.stopping import Start


class Preconditionable(Descent[M]):
    """A subclass declares these two as fields, so that they come after its own options."""

    preconditioner: Callable[[Any], Any] | None
    _traced: Preconditioner | None

    @property
    def traced_preconditioner(self) -> Preconditioner | None:
        return self._traced

    def prepare_for(self, layout: Layout) -> Self:
        method: Any = super().prepare_for(layout)
        if self.preconditioner is None:
            return method
        traced = Preconditioner.of(self.preconditioner, layout)
        return replace(method, preconditioner=None, _traced=traced)

    def _sizes_at(self, start: Start, x: Array) -> Array:
        """What the first trial of a search is compared with."""
        return start.sizes_at(x) if self._traced is None else start.pooled_sizes_at(x)
