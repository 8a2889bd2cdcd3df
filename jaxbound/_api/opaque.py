"""What a solve must know of a function that JAX cannot trace. `black_box` makes such functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from jaxbound._core.result import Result
from jaxbound._engines.host import HostFunction, Point
from jaxbound._evaluate.outputs import Convention


class Binding(Protocol):
    """An opaque function in one solve."""

    @property
    def operands(self) -> list[Any]:
        """The leaves of `args` that are traced, and reach the host at run time."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the output."""

    @property
    def journal_path(self) -> Path | None:
        """The file that records its evaluations."""

    def presenting(self, present: Callable[[Any], Result]) -> HostFunction:
        """What the engines call. `present` makes a result of an interrupted solve."""


class Opaque(ABC):
    """A function that a solve calls on the host, and never traces."""

    @abstractmethod
    def bind(
        self,
        convention: Convention,
        invoke: Callable[..., Any],
        args: tuple[Any, ...],
        first_point: Callable[[], Point | None],
        likely_shape: Callable[[], tuple[int, ...]] | None,
    ) -> Binding:
        """Prepare to be called by `invoke(function, x, *args)`.

        The output's shape may be learnt at `first_point()`, or else taken from `likely_shape()`.
        """
