"""Pickling the user's functions together with the globals that they read.

cloudpickle sends only the name of what can be imported, so a worker would see a module as its file
leaves it, and not as the caller has it. Here the functions and modules of the user's own code go by
value. Classes keep going by name, since a copy would not be registered as a pytree.
"""

import io
import pkgutil
import sys
import sysconfig
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
from jax.extend.core import Primitive

_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))


def dumps(value: Any) -> bytes:
    """For `pickle.loads`."""
    names: set[str] = set()
    while True:  # A module's attributes may be functions, which name further attributes.
        known, file = len(names), io.BytesIO()
        pickler = _Pickler(file, names)
        pickler.dump(value)
        if not pickler.met_module or len(names) == known:
            return file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Of a module it sends only the attributes among `names`, which grows as it meets code."""

    def __init__(self, file: io.BytesIO, names: set[str]) -> None:
        super().__init__(file)
        self.met_module = False
        self._names = names
        self._copies: dict[FunctionType, FunctionType] = {}
        self._globals: dict[ModuleType, dict[str, Any]] = {}

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            self._names.update(value.co_names)
        elif isinstance(value, ModuleType) and _is_own(value):
            self.met_module = True
            return _stand_in, (value.__name__,), _captured(value, self._names), None, None, _fill
        elif isinstance(value, FunctionType) and (copy := self._copy(value)):
            return _unchanged, (copy,)
        return super().reducer_override(value)

    def _copy(self, function: FunctionType) -> FunctionType | None:
        """A twin of one of the user's functions. Having no name to go by, it goes by value."""
        module = sys.modules.get(function.__module__)
        home = sys.modules.get(function.__globals__.get("__name__", ""))  # Another, for a wrapper.
        if home is None or vars(home) is not function.__globals__ or not _is_own(module):
            return None
        if function not in self._copies:
            shared = self._globals.setdefault(
                home, {"__name__": home.__name__, "__package__": home.__package__}
            )
            names = (_names_in(function.__code__) & vars(home).keys()) - shared.keys()
            shared |= {name: _ByName(f"{home.__name__}:{name}") for name in names}
            shared |= _captured(home, names)
            copy = FunctionType(
                function.__code__, shared, None, function.__defaults__, function.__closure__
            )
            for name in ("__name__", "__qualname__", "__kwdefaults__", "__dict__"):
                setattr(copy, name, getattr(function, name))
            if not _can_travel(copy):
                return None
            self._copies[function] = copy
        return self._copies[function]


@dataclass(frozen=True)
class _ByName:
    """Unpickles as the worker's own global."""

    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.name,)


def _captured(module: ModuleType, names: set[str]) -> dict[str, Any]:
    """The globals of these names that go by value. A library's stay as the worker has them."""
    if module.__name__ != "__main__" and not _is_own(module):
        return {}
    found = {name: vars(module)[name] for name in names & vars(module).keys()}
    return {name: value for name, value in found.items() if _can_travel(value)}


def _can_travel(value: Any) -> bool:
    """Not a lock or an open file, nor a sentinel or primitive, which is known by its identity."""
    if type(value) is object or isinstance(value, Primitive):
        return False
    try:
        cloudpickle.dumps(value)
    except Exception:
        return False
    return True


def _is_own(module: ModuleType | None) -> bool:
    """Whether it is importable, but no installed library."""
    file = module and vars(module).get("__file__")
    if module is None or not file or sys.modules.get(module.__name__) is not module:
        return False
    if module.__name__.partition(".")[0] in ("__main__", "jax", "jaxbound"):
        return False
    is_installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    return not (is_installed or Path(file).is_relative_to(_STANDARD_LIBRARY))


def _names_in(code: CodeType) -> set[str]:
    inner = [_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)


def _stand_in(name: str) -> ModuleType:
    module = ModuleType(name)
    vars(module)["__getattr__"] = lambda attribute: getattr(import_module(name), attribute)
    return module


def _fill(module: ModuleType, attributes: dict[str, Any]) -> None:
    vars(module).update(attributes)


def _unchanged(value: Any) -> Any:
    return value
