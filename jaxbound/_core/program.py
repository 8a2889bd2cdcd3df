"""A function traced into a jaxpr, with all that it closes over turned into operands."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import compress
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters import partial_eval

from jaxbound._core.varying import evaluate_untyped


@dataclass(frozen=True, eq=False)
class Program:
    """Call it with its constants and then the arguments that it was traced with."""

    jaxpr: Jaxpr
    output: Any  # The result, with a `ShapeDtypeStruct` in place of each array.

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, (), *constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)

    def untyped(self, constants: Sequence[Any], *arguments: Any) -> Any:
        """The call from inside an engine; see `varying`."""
        leaves = evaluate_untyped(self.jaxpr, [*constants, *jax.tree.leaves(arguments)])
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)

    def part(self, pick: Callable[[Any], Any]) -> "Program":
        """The program for `pick(output)` alone, so that the rest need have no derivatives."""
        whole, structure = self.jaxpr, jax.tree.structure(self.output)
        places = jax.tree.leaves(pick(jax.tree.unflatten(structure, range(len(whole.outvars)))))
        outputs = [whole.outvars[place] for place in places]
        needed, kept = set(variables_among(outputs)), []
        for equation in reversed(whole.eqns):
            if not needed.isdisjoint(equation.outvars):
                kept.append(equation)
                needed.update(variables_among(equation.invars))
        jaxpr = jaxpr_of(whole, kept[::-1], outputs).replace(invars=whole.invars)
        return Program(jaxpr, pick(self.output))

    def equations(self) -> Iterator[JaxprEqn]:
        """Every equation, those of nested jaxprs included."""
        return equations_in(self.jaxpr.eqns)

    def primitives(self) -> frozenset[str]:
        return self._primitives

    @cached_property
    def _primitives(self) -> frozenset[str]:
        return frozenset(equation.primitive.name for equation in self.equations())

    @property
    def has_rules(self) -> bool:
        """Whether its derivatives call Python functions, which no fingerprint includes."""
        prefixes = "custom_jvp", "custom_vjp", "jaxbound_solve", "jaxbound_linear_map"
        return any(name.startswith(prefixes) for name in self.primitives())


def equations_in(equations: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    """These, and all that lie within them."""
    pending = [equations]
    while pending:
        for equation in pending.pop():
            pending.extend(jaxpr.eqns for jaxpr in jaxprs_in_params(equation.params))
            yield equation


def trace(function: Callable[..., Any], *examples: Any) -> tuple[Program, list[Any]]:
    """Trace `function` afresh. Returns the program and the constants to call it with."""
    # JAX caches traces by a function's identity, and would miss a global that has changed.
    closed, output = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(*examples)
    jaxpr, constants = open_jaxpr(closed)
    if jaxpr.effects:
        # A ref that it makes for itself is no effect of a primitive that holds the program.
        jaxpr = jaxpr.replace(effects=frozenset(jaxpr.effects) - _effects_of_own_refs())
    return Program(jaxpr, output), constants


def trace_pruned(function: Callable[..., Any], *examples: Any) -> tuple[Program, list[Any]]:
    """For a primitive to hold. JAX does not look inside one for what no result needs."""
    program, constants = trace(function, *examples)
    whole = program.jaxpr
    stays = [place >= len(constants) for place in range(len(whole.invars))]
    jaxpr, used = partial_eval.dce_jaxpr(whole, [True] * len(whole.outvars), stays)
    # That adds the effects of the function's own refs, which nothing outside it could discharge.
    jaxpr = jaxpr.replace(effects=jaxpr.effects & whole.effects)
    return Program(jaxpr, program.output), list(compress(constants, used))


def can_trace(call: Callable[..., Any], *examples: Any) -> bool:
    """For trying out a reading of the user's input. The one that is taken raises for itself."""
    try:
        jax.make_jaxpr(call)(*examples)
    except Exception:
        return False
    return True


@cache
def _effects_of_own_refs() -> frozenset[Any]:
    return frozenset(jax.make_jaxpr(lambda: jax.new_ref(0.0)[...])().effects)


def open_jaxpr(closed: Any) -> tuple[Jaxpr, list[Any]]:
    """A jaxpr whose first inputs are the constants of `closed`, and those constants."""
    # From JAX 0.12 a jaxpr holds its own constants. Before, a `ClosedJaxpr` wrapped it.
    jaxpr = closed if isinstance(closed, Jaxpr) else closed.jaxpr
    if not jaxpr.constvars:
        return jaxpr, []
    opened = Jaxpr(
        (),
        [*jaxpr.constvars, *jaxpr.invars],
        jaxpr.outvars,
        jaxpr.eqns,
        jaxpr.effects,
        jaxpr.debug_info.with_unknown_names(),
    )
    return opened, list(getattr(closed, "consts", ()))


def jaxpr_of(whole: Jaxpr, equations: list[JaxprEqn], outputs: Sequence[Any]) -> Jaxpr:
    """Its inputs are whatever the equations and outputs need."""
    made = {variable for equation in equations for variable in equation.outvars}
    read = variables_among(
        [*(atom for equation in equations for atom in equation.invars), *outputs]
    )
    effects = frozenset().union(*(equation.effects for equation in equations))
    inputs = [variable for variable in read if variable not in made]
    return Jaxpr((), inputs, outputs, equations, effects, whole.debug_info.with_unknown_names())


def variables_among(atoms: Sequence[Any]) -> list[Any]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))
