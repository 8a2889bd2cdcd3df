"""The start of a fit in each form that users give it, with the limits that come with it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jaxbound._api.opaque import Opaque
from jaxbound._api.variables import flatten_start, has_named_entries, per_variable, working_dtype
from jaxbound._core.names import require_known
from jaxbound._core.options import as_real, library_for
from jaxbound._fitting.ready_model import ReadyModel
from jaxbound._fitting.signature import Spread, invoke_whole, spread_of, works


@dataclass(frozen=True)
class Start:
    """The values of `p0`, and what its form says of them.

    Attributes:
        limits: By name, the lower and upper bounds that hold unless the call gives others.
        fixed: The names that it holds fixed itself.
        positions: Names for the items of `values`, if that is a sequence.
        spread: How the model takes the parameters, unless as one argument.
    """

    values: Any
    limits: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)
    fixed: tuple[str, ...] = ()
    positions: tuple[str, ...] | None = None
    spread: Spread | None = None

    @staticmethod
    def read(p0: Any, tied: Collection[Any]) -> "Start":
        if has_named_entries(p0):
            return Start(dict(p0))
        if not _is_from_lmfit(p0):
            return Start(p0)
        for name, one in p0.items():
            if one.expr and name not in tied:
                raise ValueError(
                    f"p0[{name!r}] has the expression {one.expr!r}, which cannot be traced; write "
                    f"it as a function, in tied={{{name!r}: lambda p: ...}}"
                )
        return Start(
            values={name: float(one.value) for name, one in p0.items()},
            limits={name: (one.min, one.max) for name, one in p0.items()},
            fixed=tuple(name for name, one in p0.items() if not one.vary and name not in tied),
        )

    @staticmethod
    def for_model(
        p0: Any, model: Any, xdata: Any, tied: Collection[Any], args: tuple[Any, ...]
    ) -> "Start":
        if isinstance(model, ReadyModel):
            if args:
                raise TypeError(
                    "a model of jaxbound.models takes no args; to give one of its parameters a "
                    "known value, put that in p0 and name it in fixed="
                )
            return _for_ready_model(p0, model, tied)
        if p0 is None:
            raise TypeError(
                "p0 is needed, unless the model is one of jaxbound.models: give starting values, "
                "or a function guess(xdata, ydata)"
            )
        start = Start.read(p0, tied)
        spread = spread_of(model, xdata, start.values, args)
        if spread is not None:
            values = start.values
            if type(values) is dict:  # A tied parameter needs no start.
                values = {name: 0.0 for name in tied if name in spread.names} | values
            spread.bind(values, args)
            return replace(start, values=values, spread=spread, positions=spread.positions(values))
        if has_named_entries(p0):
            vector = p0.to_numpy()
            if isinstance(model, Opaque) or works(invoke_whole, model, vector, xdata, args):
                return Start(vector, positions=tuple(p0.index))
        return start

    def with_natural_limits(
        self,
        model: Any,
        xdata: Any,
        are_counts: bool,
        tied: Collection[Any],
        guessed: Collection[str] = (),
    ) -> "Start":
        """Those of a ready model. One gives way to a value beyond it, unless that is `guessed`."""
        if not isinstance(model, ReadyModel):
            return self
        natural = model._limits(xdata, working_dtype("p0", self.values), are_counts)
        limits = dict(self.limits)
        for name in natural.keys() - tied:
            lower, upper = natural[name]
            if name not in guessed:
                value = as_real(f"p0[{name!r}]", self.values[name], lower.dtype)
                xp = library_for(value, lower)
                lower = xp.where(xp.less(value, lower), -np.inf, lower)
                upper = xp.where(xp.greater(value, upper), np.inf, upper)
            own = limits.get(name, (-np.inf, np.inf))
            limits[name] = (
                own[0] if own[0] > -np.inf else lower,
                own[1] if own[1] < np.inf else upper,
            )
        return replace(self, limits=limits)

    def bounds(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """The call's bounds within the start's own, but for those that they name or contradict."""
        if not self.limits:
            return lower, upper
        layout, _ = flatten_start("p0", self.values)

        def flat(name: str, given: Any, side: int, absent: float) -> tuple[Any, Any]:
            named = dict(given) if isinstance(given, dict) or has_named_entries(given) else {}
            own = {key: pair[side] for key, pair in self.limits.items() if named.get(key) is None}
            return per_variable(name, given, layout, absent), per_variable(
                name, own, layout, absent
            )

        lower, least = flat("lower", lower, 0, -np.inf)
        upper, most = flat("upper", upper, 1, np.inf)
        xp = library_for(lower, upper, least, most)
        return (
            layout.unflatten(xp.where((least > lower) & (least <= upper), least, lower)),
            layout.unflatten(xp.where((most < upper) & (most >= lower), most, upper)),
        )


def is_guess(p0: Any) -> bool:
    """A callable pytree, such as a network, is a start."""
    return callable(p0) and (jax.tree_util.all_leaves([p0]) or type(p0) is jax.tree_util.Partial)


def needs_guess(p0: Any, model: Any) -> bool:
    if is_guess(p0) or not isinstance(model, ReadyModel):
        return is_guess(p0)
    return p0 is None or (hasattr(p0, "keys") and not set(model.names) <= set(p0.keys()))


def _for_ready_model(p0: Any, model: ReadyModel, tied: Collection[Any]) -> Start:
    """It may lack some of the values."""
    start = Start.read({} if p0 is None else p0, tied)
    values = start.values
    if not isinstance(values, Mapping):
        if not hasattr(values, "__len__") or len(values) != len(model.names):
            raise ValueError(f"p0 must be a dict, or give each of {', '.join(model.names)} in turn")
        values = dict(zip(model.names, values, strict=True))
    for name in values:
        require_known("p0", name, model.names)
    return replace(start, values=dict(values))


def _is_from_lmfit(p0: Any) -> bool:
    return isinstance(p0, Mapping) and any(hasattr(one, "vary") for one in p0.values())
