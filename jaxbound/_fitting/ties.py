"""Parameters that are functions of others."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import jax
import numpy as np

from jaxbound._api.setup import require_callable
from jaxbound._core.layout import Layout, join
from jaxbound._core.names import leaf_names, require_known
from jaxbound._core.options import as_real, library_for
from jaxbound._core.program import trace
from jaxbound._engines.kernel.routines import routine_of


@dataclass(frozen=True)
class Ties:
    """A tie sets one part of the parameters: a leaf, or an item if they are one vector.

    Attributes:
        functions: By the number of the part, in an order in which they can be evaluated.
    """

    layout: Layout
    positions: tuple[str, ...] | None
    functions: Mapping[int, Callable[[Any], Any]]

    @staticmethod
    def check(tied: Mapping[Any, Any], layout: Layout, positions: tuple[str, ...] | None) -> "Ties":
        untied = Ties(layout, positions, {})
        names = untied.names
        numbers: dict[Any, int] = {name: place for place, name in enumerate(names)}
        if untied._is_sequence:
            numbers |= {place: place for place in range(len(names))}
        for name, function in tied.items():
            require_known("tied", name, numbers)
            require_callable(f"tied[{name!r}]", function)
        unordered = Ties(layout, positions, {numbers[name]: tied[name] for name in tied})
        functions = unordered.functions
        reads = {place: unordered._reads(place) for place in functions}
        try:
            order = list(TopologicalSorter(reads).static_order())
        except CycleError as error:
            cycle = " reads ".join(repr(names[place]) for place in reversed(error.args[1]))
            raise ValueError(f"tied has a cycle: {cycle}") from None
        return Ties(layout, positions, {k: functions[k] for k in order if k in functions})

    @property
    def names(self) -> list[str]:
        if self._is_vector:
            return list(self.positions or (f"x[{k}]" for k in range(self.layout.size)))
        return leaf_names(self.layout.unflatten(np.zeros(self.layout.size)), self.positions)

    @property
    def mask(self) -> Any:
        """The flat variables that are tied."""
        is_tied = [place in self.functions for place in range(len(self._shapes))]
        return np.repeat(is_tied, list(map(math.prod, self._shapes)))

    def among(self, flags: Any) -> "Ties":
        """Those that read only the flagged variables that are not tied, or one another."""
        ends = np.cumsum(list(map(math.prod, self._shapes)))
        parts = enumerate(np.split(flags, ends[:-1]))
        known = {place for place, part in parts if part.all()} - self.functions.keys()
        for place in self.functions:
            if known.issuperset(self._reads(place)):
                known.add(place)
        return replace(self, functions={k: one for k, one in self.functions.items() if k in known})

    def apply(self, flat: Any) -> Any:
        """`flat`, with each tied variable set from the others."""
        if not self.functions:
            return flat
        ends = np.cumsum(list(map(math.prod, self._shapes)))
        parts = [
            flat[end - math.prod(shape) : end].reshape(shape)
            for end, shape in zip(ends, self._shapes, strict=True)
        ]
        for place in self.functions:
            parts[place] = self._evaluate(place, parts)
        return join(parts)

    @property
    def _is_vector(self) -> bool:
        is_array = jax.tree_util.treedef_is_leaf(self.layout.structure)
        return is_array and len(self.layout.shapes[0]) == 1

    @property
    def _is_sequence(self) -> bool:
        return self._is_vector or self.positions is not None

    @property
    def _shapes(self) -> Sequence[tuple[int, ...]]:
        return [()] * self.layout.size if self._is_vector else self.layout.shapes

    def _evaluate(self, place: int, parts: list[Any]) -> Any:
        name, shape = f"tied[{self.names[place]!r}]", self._shapes[place]
        params = parts if self._is_vector else self.layout.assemble(parts)
        if self._is_sequence:
            params = _Items(params)
            params.names = self.positions or ()
        try:
            value = self.functions[place](params)
        except KeyError as error:
            require_known(name, next(iter(error.args), None), self.names)
            raise
        except Exception as error:
            error.add_note(
                f"{name} gets all the parameters as one argument, and must use jax.numpy."
            )
            raise
        value = as_real(name, value, self.layout.dtype)
        if value.shape not in ((), shape):
            raise ValueError(f"{name} returns shape {value.shape}, but its start has shape {shape}")
        return library_for(value).broadcast_to(value, shape)

    def _reads(self, place: int) -> list[int]:
        """The parts that a tie depends on."""
        like = [jax.ShapeDtypeStruct(shape, self.layout.dtype) for shape in self._shapes]
        program, constants = trace(lambda *parts: self._evaluate(place, list(parts)), *like)
        routine = routine_of(program.jaxpr)
        read = {*routine.outputs, *(value for step in routine.steps for value in step.inputs)}
        return [k for k, value in enumerate(routine.inputs[len(constants) :]) if value in read]


def check_ties(tied: Any) -> Mapping[Any, Any]:
    if tied is not None and not isinstance(tied, Mapping):
        raise TypeError(f"tied must be a dict of functions by name, but is {type(tied).__name__}")
    return tied or {}


class _Items(tuple[Any, ...]):
    """A sequence of parameters, which answers to the model's names for them too."""

    names: Sequence[str]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.names:
            raise KeyError(key)
        return super().__getitem__(self.names.index(key) if isinstance(key, str) else key)
