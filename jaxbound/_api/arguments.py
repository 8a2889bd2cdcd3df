"""Taking a function's further arguments as users hold them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._api.rounding import warn_of_coordinates
from jaxbound._core.options import as_array, as_real


def as_tuple(args: Any) -> tuple[Any, ...]:
    """Anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def convert_args(args: Any) -> tuple[Any, ...]:
    """`args` as a tuple, in which arrays and floats are JAX's and all else is as it was."""

    def convert(path: Any, leaf: Any) -> Any:
        name = "args" + jax.tree_util.keystr(path)
        if isinstance(leaf, float | np.floating):
            return jnp.asarray(leaf)
        if not (isinstance(leaf, np.ndarray) or hasattr(leaf, "to_numpy")):
            return leaf
        if np.ma.is_masked(leaf):
            raise ValueError(f"{name} has masked entries; fill them, or use curve_fit")
        try:
            array = as_array(name, leaf)
        except TypeError:  # Not numbers, so it is static.
            return leaf
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        if dtype.kind in "iu":
            require_range(name, array, dtype)
        elif dtype.kind == "f":
            warn_of_coordinates(name, array, dtype)
            array = as_real(name, array, dtype)
        return jnp.asarray(array)

    return tuple(jax.tree.map_with_path(convert, as_tuple(args)))


def require_range(name: str, array: np.ndarray[Any, Any], dtype: np.dtype[Any]) -> None:
    if not np.can_cast(array.dtype, dtype) and np.any(array.astype(dtype) != array):
        cure = "" if dtype.itemsize == 8 else ", or enable x64"
        raise ValueError(f"{name} holds integers too large for {dtype}; subtract an offset{cure}")
