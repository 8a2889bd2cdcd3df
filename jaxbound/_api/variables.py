"""Checking and flattening the start, and what is given for each variable."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._api.constraints import flatten_constraints
from jaxbound._core.layout import Layout, join
from jaxbound._core.names import key_of, require_known
from jaxbound._core.options import as_limit, as_real, is_traced, library_for
from jaxbound._core.passengers import find_passengers, is_part
from jaxbound._core.problem import Rows
from jaxbound._evaluate.lagrangian import RowFunction


class Variables(NamedTuple):
    """The start and its limits, flat.

    Attributes:
        nonlinear: c(x) of the `rows`, if any is nonlinear.
    """

    layout: Layout
    x0: Any
    lower: Any
    upper: Any
    x_scale: Any
    rows: Rows | None
    nonlinear: RowFunction | None = None

    @staticmethod
    def check(
        name: str,
        start: Any,
        lower: Any,
        upper: Any,
        x_scale: Any,
        constraints: Any,
        args: Any = (),
        *,
        takes_boxes: bool | None = None,
    ) -> "Variables":
        """Unless the caller `takes_boxes`, a constraint that is a black box is refused."""
        layout, x0 = flatten_start(name, start)
        box = flatten_box(layout, name, x0, lower, upper)

        def first_point() -> Any:
            return None if is_traced((x0, box)) else np.clip(x0, *box)

        rows = flatten_constraints(constraints, layout, args, first_point if takes_boxes else None)
        return Variables(layout, x0, *box, flatten_scale(layout, x_scale), *rows)


def flatten_start(name: str, start: Any) -> tuple[Layout, Any]:
    leaves, structure = jax.tree.flatten_with_path(start, is_leaf=is_part)
    places = find_passengers(start, [leaf for _, leaf in leaves])
    passengers = tuple(leaves[place][1] for place in places)
    leaves = [one for place, one in enumerate(leaves) if place not in places]
    dtype = working_dtype(name, start)
    arrays = [as_real(name + jax.tree_util.keystr(path), leaf, dtype) for path, leaf in leaves]
    layout = Layout(structure, tuple(array.shape for array in arrays), dtype, places, passengers)
    if layout.size == 0:
        raise ValueError(f"{name} holds no variables")
    return layout, join(arrays)


def flatten_box(
    layout: Layout, start_name: str, x0: Any, lower: Any, upper: Any
) -> tuple[Any, Any]:
    """The bounds as flat vectors. What is concrete about them and the start is checked now."""
    lower = per_variable("lower", lower, layout, absent=-np.inf)
    upper = per_variable("upper", upper, layout, absent=np.inf)
    require(layout, "lower", lower, lambda bound: bound < np.inf, "must be a number or -inf")
    require(layout, "upper", upper, lambda bound: bound > -np.inf, "must be a number or inf")
    if is_traced((lower, upper)):
        return lower, upper
    for index in np.flatnonzero(lower > upper)[:1]:
        entry = layout.entry(int(index))
        raise ValueError(f"lower{entry} = {lower[index]} is above upper{entry} = {upper[index]}")
    require(
        layout, start_name, x0, lambda x: np.isfinite(np.clip(x, lower, upper)), "must be finite"
    )
    return lower, upper


def flatten_scale(layout: Layout, x_scale: Any) -> Any:
    if x_scale is None:
        return None
    scale = per_variable("x_scale", x_scale, layout, absent=1.0)
    require(layout, "x_scale", scale, lambda s: (s > 0) & (s < np.inf), "must be positive, finite")
    return scale


def require(layout: Layout, name: str, flat: Any, holds: Callable[[Any], Any], rule: str) -> None:
    """Name the first entry of a concrete vector that breaks a rule."""
    if not is_traced(flat):
        for index in np.flatnonzero(~holds(flat))[:1]:
            raise ValueError(f"{name}{layout.entry(int(index))} {rule}, but is {flat[index]}")


def per_variable(name: str, given: Any, layout: Layout, absent: float) -> Any:
    """A flat vector from a scalar, an array or a pytree prefix.

    `None` stands for `absent`, and so does a name that a dict leaves out.
    """

    def parts(name: str, given: Any, shapes: Any) -> list[Any]:
        if isinstance(shapes, jax.ShapeDtypeStruct):
            return [_broadcast_leaf(name, given, shapes, absent)]
        children, node = jax.tree.flatten_with_path(shapes, is_leaf=lambda part: part is not shapes)
        keys = [key_of(path[0]) for path, _ in children]
        if has_named_entries(given) and given.index.isin(keys).any():
            given = dict(given)
        if given is None or jax.tree_util.all_leaves([given]):
            return [_broadcast_leaf(name, given, leaf, absent) for leaf in jax.tree.leaves(shapes)]
        if type(shapes) in (list, tuple) and type(given) in (list, tuple):
            given = type(shapes)(given)
        elif isinstance(given, dict) and type(shapes) not in (list, tuple):
            for key in given:
                require_known(name, key, keys)
                is_idle = not jax.tree.leaves(children[keys.index(key)][1])
                if is_idle and given[key] is not None and not isinstance(shapes, Mapping):
                    raise ValueError(f"{name} names {key!r}, which holds no variable")
            given = jax.tree.unflatten(node, [given.get(key) for key in keys])
        try:
            matched = node.flatten_up_to(given)  # type: ignore[attr-defined]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be a scalar or follow the structure of the variables, with None "
                f"where it does not apply: {error}"
            ) from None
        return [
            part
            for (path, child), entry in zip(children, matched, strict=True)
            if child is not None
            for part in parts(name + jax.tree_util.keystr(path), entry, child)
        ]

    leaves = [jax.ShapeDtypeStruct(shape, layout.dtype) for shape in layout.shapes]
    return join(parts(name, given, layout.bare.assemble(leaves)))


def has_named_entries(value: Any) -> bool:
    """Whether it is a pandas `Series` with a name for each entry."""
    is_series = hasattr(value, "iloc") and value.ndim == 1
    return is_series and all(isinstance(label, str) for label in value.index)


def _broadcast_leaf(name: str, given: Any, leaf: jax.ShapeDtypeStruct, absent: float) -> Any:
    if isinstance(given, dict):
        raise ValueError(f"{name} is a dict, but its variables are an array, which has no names")
    array = as_limit(name, given, leaf.dtype, absent)
    try:
        return library_for(array).broadcast_to(array, leaf.shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, but its variables have shape {leaf.shape}"
        ) from None


def working_dtype(name: str, start: Any) -> np.dtype[Any]:
    """The widest float in the start; JAX's default if it has only integers and Python numbers."""
    floats = [
        jax.dtypes.canonicalize_dtype(np.dtype(leaf.dtype).newbyteorder("="))
        for leaf in jax.tree.leaves(start)
        if isinstance(getattr(leaf, "dtype", None), np.dtype)
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    dtype = max(floats, key=lambda d: d.itemsize, default=jax.dtypes.canonicalize_dtype(float))
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"{name} must be float32 or float64, but is {dtype}")
    return np.dtype(dtype)
