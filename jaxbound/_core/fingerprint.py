"""Recognising a traced objective that was compiled before.

Outside `jit` every call traces the objective afresh, so that no value is stale. The compiled
solve is found again by the structure of the jaxpr. Any doubt counts as a difference.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxbound._core.program import Program, open_jaxpr

T = TypeVar("T")

# JAX's caches bring the same inner jaxprs back in every trace.
_inner_jaxprs: WeakKeyDictionary[Any, Hashable] = WeakKeyDictionary()


@dataclass(frozen=True)
class Keyed(Generic[T]):
    """An argument of a cached function that is compared by its `key` alone."""

    key: Hashable
    value: T = field(compare=False)


def hoist_literals(program: Program) -> tuple[Program, list[Any]]:
    """Turn the Python numbers that were closed over into leading constants."""
    variables: list[Var] = []
    values: list[Any] = []

    def hoisted(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        variables.append(Var(atom.aval))
        values.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return variables[-1]

    old = program.jaxpr
    equations = [
        equation.replace(invars=[hoisted(atom) for atom in equation.invars])
        for equation in old.eqns
    ]
    new = Jaxpr((), [*variables, *old.invars], old.outvars, equations, old.effects, old.debug_info)
    return Program(new, program.output), values


def program_fingerprint(program: Program) -> Hashable:
    """That of its jaxpr, with the structure of its result."""
    return fingerprint(program.jaxpr), jax.tree.structure(program.output)


def closed_fingerprint(closed: Any) -> Hashable:
    """That of a jaxpr with its constants."""
    return _describe(closed)


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Equal fingerprints mean equal compiled programs."""
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers[atom]

    parts: list[Hashable] = [tuple(variable.aval for variable in numbers)]
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            # The rules are new closures each time, but compiling never calls them. Under
            # `jax_custom_vjp3` the primitive has another name, and is compared with its rules.
            params = {"call_jaxpr": params.get("call_jaxpr", object())}
        # The context holds settings, such as `threefry_partitionable`, that change its result.
        parts += [equation.primitive, equation.ctx, _describe(params)]
        parts.append(tuple(map(read, equation.invars)))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return *parts, tuple(map(read, jaxpr.outvars))


def _describe(value: Any) -> Any:
    if value is None or type(value) is int:  # The commonest by far.
        return value
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if value not in _inner_jaxprs:
            jaxpr, constants = open_jaxpr(value)
            _inner_jaxprs[value] = Hashed((fingerprint(jaxpr), _describe(constants)))
        return _inner_jaxprs[value]
    if hasattr(value, "fingerprint"):  # A solve inside the objective.
        return value.fingerprint()
    if isinstance(value, tuple | list):
        return type(value), *map(_describe, value)
    if isinstance(value, dict):
        return tuple((key, _describe(item)) for key, item in value.items())
    if isinstance(value, jax.Array):
        return _Identity(value)
    if isinstance(value, np.ndarray | np.generic | float):
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


class Hashed(tuple[Any, ...]):
    """A tuple that remembers its hash."""

    @cached_property
    def _hash(self) -> int:
        return tuple.__hash__(self)

    def __hash__(self) -> int:
        return self._hash


class _Identity:
    """An immutable array, compared by identity and kept alive so that no other gets its id."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value
