"""How a model takes its parameters: as one argument, or each as its own."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from inspect import Parameter
from typing import Any

import jax.numpy as jnp

from jaxbound._api.opaque import Opaque
from jaxbound._api.variables import flatten_start
from jaxbound._core.names import require_known
from jaxbound._core.program import can_trace
from jaxbound._fitting.ready_model import ReadyModel

_BY_POSITION = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
_VARIABLE = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD


@dataclass(frozen=True)
class Spread:
    """The arguments that follow `xdata` in `model(xdata, a, b, ...)`."""

    signature: inspect.Signature

    @property
    def names(self) -> list[str]:
        return [
            name for name, one in self.signature.parameters.items() if one.kind not in _VARIABLE
        ]

    @property
    def needed(self) -> list[str]:
        parameters = self.signature.parameters
        return [name for name in self.names if parameters[name].default is Parameter.empty]

    def positions(self, params: Any) -> tuple[str, ...] | None:
        """The names of a sequence's items. Those that go to `*args` are numbered."""
        if _as_mapping(params) is not None:
            return None
        names = []
        for name, value in self.signature.bind_partial(*params).arguments.items():
            is_rest = self.signature.parameters[name].kind is Parameter.VAR_POSITIONAL
            names += [f"{name}[{k}]" for k in range(len(value))] if is_rest else [name]
        return tuple(names)

    def bind(self, params: Any, args: tuple[Any, ...]) -> inspect.BoundArguments:
        """The `args` follow the last parameter, even if the parameters go by name."""
        named, parameters = _as_mapping(params), self.signature.parameters
        if named is not None and not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
            for name in named:
                require_known("p0", name, self.names)
        try:
            if named is None:
                return self.signature.bind(*params, *args)
            rest = dict(named)
            kinds = _BY_POSITION if args else (Parameter.POSITIONAL_ONLY,)
            leading = [one for one in parameters.values() if one.kind in kinds]
            while leading and leading[-1].name not in named:
                leading.pop()
            values = [rest.pop(one.name, one.default) for one in leading]
            for one, value in zip(leading, values, strict=True):
                if value is Parameter.empty:
                    raise TypeError(f"missing a required argument: {one.name!r}")
            return self.signature.bind(*values, *args, **rest)
        except TypeError as error:
            given = "p0, followed by args," if args else "p0"
            raise TypeError(
                f"{given} does not fit the model's parameters ({', '.join(self.names)}): {error}"
            ) from None

    def invoke(self, function: Any, params: Any, xdata: Any, *args: Any) -> Any:
        bound = self.bind(params, args)
        return function(xdata, *bound.args, **bound.kwargs)


def invoke_whole(function: Any, params: Any, xdata: Any, *args: Any) -> Any:
    return function(xdata, params, *args)


def spread_of(model: Any, xdata: Any, params: Any, args: tuple[Any, ...]) -> Spread | None:
    """`None` for `model(xdata, params, *args)`, which is tried first if both could be meant."""
    arguments = [] if isinstance(model, ReadyModel) else _arguments(model)
    if arguments and arguments[0].kind in _BY_POSITION:
        arguments = arguments[1:]
    spread = Spread(inspect.Signature(arguments))
    if len(spread.needed) > 1 + len(args):
        return spread
    try:
        spread.bind(params, args)
    except (TypeError, ValueError):
        return None
    is_single = _as_mapping(params) is None and len(params) < 2
    if is_single or isinstance(model, Opaque) or works(invoke_whole, model, params, xdata, args):
        return None
    return spread if works(spread.invoke, model, params, xdata, args) else None


def works(
    invoke: Callable[..., Any], model: Any, params: Any, xdata: Any, args: tuple[Any, ...]
) -> bool:
    """Whether the model can be traced when it is called so."""

    def call() -> Any:
        layout, flat = flatten_start("p0", params)
        invoke(model, layout.point(jnp.asarray(flat, float)), xdata, *args)

    return can_trace(call)


def prediction_function(
    model: Any, xdata: Any, params: Any, args: tuple[Any, ...]
) -> Callable[[Any, Any], Any]:
    """Any form of model as `predict(xdata, params)`."""
    spread = spread_of(model, xdata, params, args)
    invoke = invoke_whole if spread is None else spread.invoke
    return lambda xdata, params: invoke(model, params, xdata, *args)


def _arguments(model: Any) -> list[Parameter]:
    """A wrapper has those of what it wraps, as `jax.jit` does, unless it names its own."""

    def of(function: Any, follow_wrapped: bool) -> list[Parameter]:
        try:
            signature = inspect.signature(function, follow_wrapped=follow_wrapped)
        except (TypeError, ValueError):  # A built-in function may have none.
            return []
        return list(signature.parameters.values())

    def names_its_own(function: Any) -> bool:
        return sum(one.kind not in _VARIABLE for one in of(function, False)) > 1

    function = inspect.unwrap(model, stop=names_its_own)
    return of(function, not names_its_own(function))


def _as_mapping(params: Any) -> Mapping[str, Any] | None:
    if hasattr(params, "_asdict"):
        return params._asdict()
    return params if isinstance(params, Mapping) else None
