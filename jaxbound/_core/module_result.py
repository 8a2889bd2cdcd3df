"""Results whose `x` has passengers. Those that are no arrays belong to the pytree's structure.

So `x` is the user's own module, and yet `jit`, `vmap` and `scan` see only arrays.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import jax

from jaxbound._core.layout import Layout
from jaxbound._core.passengers import is_array
from jaxbound._core.result import Fit, Result

R = TypeVar("R", bound=Result)


@dataclass(frozen=True)
class Seats:
    """Where the passengers are among the leaves of `structure`, and which of them are `static`."""

    structure: Any
    places: tuple[int, ...]
    static: tuple[int, ...]

    def parts(self, x: Any) -> list[Any] | None:
        """`None` if `x` has been replaced as a whole, as in a prefix of the result."""
        try:
            return list(self.structure.flatten_up_to(x))
        except (TypeError, ValueError):
            return None

    def filled(self, x: Any, values: dict[int, Any]) -> Any:
        parts = self.parts(x)
        if parts is None:
            return x
        return self.structure.unflatten([values.get(k, part) for k, part in enumerate(parts)])

    def __reduce__(self) -> tuple[Any, ...]:
        """A tree survives pickling where its structure may not, as with Equinox's sentinels."""
        numbered = self.structure.unflatten(range(self.structure.num_leaves))
        return _seats_in, (numbered, self.places, self.static)


def _seats_in(tree: Any, places: tuple[int, ...], static: tuple[int, ...]) -> Seats:
    return Seats(jax.tree.structure(tree), places, static)


class _Static:
    """Static passengers by their places. One that has no hash is compared by identity."""

    def __init__(self, values: dict[int, Any]) -> None:
        self.values = values

    def _key(self) -> Hashable:
        leaves, structure = jax.tree.flatten(self.values)
        return structure, *((type(leaf), _hashable(leaf)) for leaf in leaves)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self._key() == other._key()

    def __repr__(self) -> str:
        return repr(list(self.values.values()))


def _hashable(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return id(leaf)
    return leaf


@dataclass(frozen=True, repr=False, eq=False)
class ModuleResult(Result):
    """A `Result` whose `x` has leaves that are no variables."""

    _seats: Any = field(default=None, metadata={"static": True})

    def _without_passengers(self) -> Any:
        return _as_plain(Result, self)

    def __repr__(self) -> str:
        return repr(self._without_passengers())


@dataclass(frozen=True, repr=False, eq=False)
class ModuleFit(Fit):
    """A `Fit` whose `x` has leaves that are no variables."""

    _seats: Any = field(default=None, metadata={"static": True})

    def _without_passengers(self) -> Any:
        return _as_plain(Fit, self)

    def __repr__(self) -> str:
        return repr(self._without_passengers())


def with_passengers(layout: Layout, result: R) -> R:
    """`result`, whose `x` has `None` in their places, with the passengers of the `layout`."""
    if not layout.places:
        return result
    values = dict(zip(layout.places, layout.passengers, strict=True))
    static = [k for k, one in values.items() if not any(map(is_array, jax.tree.leaves(one)))]
    seats = Seats(layout.structure, layout.places, tuple(static))
    kind: Any = ModuleFit if isinstance(result, Fit) else ModuleResult
    return kind(**vars(result) | {"x": seats.filled(result.x, values)}, _seats=seats)


def _as_plain(kind: type[Result], result: ModuleResult | ModuleFit) -> Result:
    kept = {one.name: getattr(result, one.name) for one in fields(kind)}
    x = result._seats.filled(result.x, dict.fromkeys(result._seats.places))
    return kind(**kept | {"x": x})


def _register(kind: Any) -> None:
    fixed = [one.name for one in fields(kind) if one.metadata]
    names = [one.name for one in fields(kind) if one.name not in (*fixed, "_labels")]

    def flatten(result: Any) -> tuple[Any, Any]:
        seats, parts = result._seats, result._seats.parts(result.x)
        static = _Static({} if parts is None else {place: parts[place] for place in seats.static})
        given = vars(result) | {"x": seats.filled(result.x, dict.fromkeys(seats.static))}
        children = [(jax.tree_util.GetAttrKey(name), given[name]) for name in names]
        return children, (static, *(given[name] for name in fixed))

    def unflatten(kept: Any, children: Any) -> Any:
        given = dict(zip([*fixed, *names], [*kept[1:], *children], strict=True))
        return kind(**given | {"x": given["_seats"].filled(given["x"], kept[0].values)})

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)


_register(ModuleResult)
_register(ModuleFit)
