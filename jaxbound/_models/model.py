"""A sum of terms, as `curve_fit` and users see it."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxbound._fitting.ready_model import ReadyModel
from jaxbound._models.baselines import Constant
from jaxbound._models.coordinates import Coordinates, question_axes, read_coordinates
from jaxbound._models.guess import guess
from jaxbound._models.terms import Term


@dataclass(frozen=True, repr=False)
class Model(ReadyModel):
    """A `model(xdata, params)` that brings its own start and bounds to `curve_fit`.

    The functions of `jaxbound.models` make them, and `+` adds them.
    """

    _terms: tuple[Term, ...]

    def __post_init__(self) -> None:
        repeated = [name for name, count in Counter(self.names).items() if count > 1]
        if repeated:
            raise ValueError(
                f"{self!r} has more than one parameter called {repeated[0]!r}; give each term a "
                "prefix of its own, as in gaussian('a_') + gaussian('b_')"
            )
        if len({term.axes for term in self._terms} - {None}) > 1:
            raise ValueError(
                f"{self!r} mixes functions of x with functions of (x, y); a spot adds only to "
                "other spots and to constant()"
            )

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, term by term."""
        return tuple(term.prefix + name for term in self._terms for name in term.names)

    def __call__(self, xdata: Any, params: Mapping[str, Any]) -> Array:
        """The prediction at `xdata`, for a dict with a number under each of `names`."""
        if not isinstance(params, Mapping):
            raise TypeError(f"params must be a dict of {self.names}, not {type(params).__name__}")
        missing = [name for name in self.names if name not in params]
        if missing:
            raise ValueError(f"params lacks {', '.join(map(repr, missing))}, which {self!r} needs")
        values = {name: jnp.asarray(params[name]) for name in self.names}
        axes = xdata if self._axes == 2 and isinstance(xdata, tuple | list) else [xdata]
        dtype = jnp.result_type(float, *map(jnp.asarray, axes), *values.values())
        values = {name: value.astype(dtype) for name, value in values.items()}
        x = read_coordinates(xdata, self._axes, dtype)
        first, *others = (term.predict(x, term.own(values)) for term in self._terms)
        return sum(others, first)

    def __add__(self, other: "Model") -> "Model":
        return Model(self._terms + other._terms) if isinstance(other, Model) else NotImplemented

    def __radd__(self, other: int) -> "Model":
        """`sum` starts from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._terms))

    @property
    def _axes(self) -> int:
        return max(term.axes or 1 for term in self._terms)

    def _flat(self, xdata: Any, dtype: Any) -> Coordinates:
        return tuple(axis.ravel() for axis in read_coordinates(xdata, self._axes, dtype))

    def _guess(
        self, xdata: Any, ydata: Array, used: Array, given: Mapping[str, Array]
    ) -> dict[str, Array]:
        ydata = jnp.asarray(ydata)
        if ydata.dtype.kind == "c":
            raise TypeError(f"ydata is complex, but {self!r} is real; fit ydata.real or abs(ydata)")
        chosen = {name: jnp.asarray(value, ydata.dtype) for name, value in given.items()}
        x = self._flat(xdata, ydata.dtype)
        start = guess(self._terms, x, ydata.ravel(), jnp.ravel(used), chosen) | chosen
        return {name: start[name] for name in self.names}

    def _limits(self, xdata: Any, dtype: Any, are_counts: bool) -> dict[str, tuple[Any, Any]]:
        x = self._flat(xdata, dtype)
        if self._axes == 2:
            question_axes(xdata)
        return _natural_limits(self._terms, are_counts, x)


@partial(jax.jit, static_argnums=(0, 1))
def _natural_limits(
    terms: tuple[Term, ...], are_counts: bool, x: Coordinates
) -> dict[str, tuple[Any, Any]]:
    limits, dtype = {}, x[0].dtype
    for term in terms:
        is_background = are_counts and isinstance(term, Constant)
        own = {"offset": (0, jnp.inf)} if is_background else term.limits(x)
        for name in term.names:
            low, high = own.get(name, (-jnp.inf, jnp.inf))
            limits[term.prefix + name] = jnp.asarray(low, dtype), jnp.asarray(high, dtype)
    return limits
