"""Arguments that may pick parameters by name, whatever the structure of the start."""

import re
from collections.abc import KeysView
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from jaxbound._api.variables import has_named_entries, per_variable
from jaxbound._core.layout import Layout
from jaxbound._core.names import entries_by_name, require_known
from jaxbound._core.options import as_array


def by_position(argument: str, given: Any, positions: tuple[str, ...] | None) -> Any:
    """A dict or a `Series` as a list, if the parameters are a sequence with names."""
    if positions is None or not (isinstance(given, dict) or has_named_entries(given)):
        return given
    if (
        has_named_entries(given)
        and len(given) == len(positions)
        and given.index.intersection(positions).empty
    ):
        return given.to_numpy()  # Its labels are of another kind.
    for name in dict(given):
        require_known(argument, name, positions)
    return [given.get(name) for name in positions]


def chosen_mask(
    argument: str, given: Any, layout: Layout, positions: tuple[str, ...] | None
) -> Any:
    """Flat flags, from names or from booleans in the forms of a bound."""
    names: Any = [] if given is None else [given] if isinstance(given, str) else given
    is_listed = isinstance(names, list | tuple | set | frozenset | KeysView)
    is_listed |= getattr(names, "ndim", None) == 1 and names.dtype.kind in "OUT"
    if is_listed and all(isinstance(name, str) for name in names):
        return _named_mask(argument, names, layout, positions)
    flags = by_position(argument, dict(given) if has_named_entries(given) else given, positions)
    if layout.places:
        with suppress(TypeError, ValueError):  # A prefix has no passengers to drop.
            flags = layout.bare.assemble(layout.variables_of(flags))
    for leaf in jax.tree.leaves(flags):
        if isinstance(leaf, str) or as_array(argument, leaf).dtype != bool:
            raise TypeError(
                f"{argument} must be names, or True and False in the structure of p0, but holds "
                f"{leaf!r}; the values to {'hold' if argument == 'fixed' else 'start at'} go in p0"
            )
    return per_variable(argument, flags, layout, absent=0) != 0


def _named_mask(
    argument: str, names: Any, layout: Layout, positions: tuple[str, ...] | None
) -> Any:
    """A name may be that of one number, of an array, or of a branch of the pytree."""
    mask = np.zeros(layout.size, bool)
    if not len(names):
        return mask
    places: dict[str, list[int]] = {}
    numbered = layout.unflatten(np.arange(layout.size))
    for entry, place in entries_by_name(numbered, 0, positions).items():
        for end in [match.start() for match in re.finditer(r"[.\[]", entry)] + [len(entry)]:
            places.setdefault(entry[:end], []).append(int(place))
    for name in names:
        require_known(argument, name, places)
        mask[places[name]] = True
    return mask
