"""One problem's program, made straight before `vmap` takes it to an accelerator.

There a branch or the test of a loop is a round trip to the host. So branches become selections, and
short loops are written out. A loop that remains runs only for the lanes that took its branch, where
plain `vmap` would wait for the others too. A branch whose loops cannot be held back is left alone.
"""

from collections.abc import Sequence
from typing import Any

from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params

from jaxbound._core.program import Program, equations_in, jaxpr_of, open_jaxpr
from jaxbound._core.varying import forget, run_jaxpr
from jaxbound._engines.expansions import expansion_of, is_foreign, is_mapped_loop
from jaxbound._linalg.triangular import UNROLLED_SIZE

# A loop with a longer body is not written out.
_MOST_EQUATIONS = 100
_CONTROL = {"cond", "while", "scan"}


def run_straight(jaxpr: Any, inputs: Sequence[Any], live: Array | None = None) -> list[Any]:
    """The results of `jaxpr`. They mean nothing unless the problem is `live`."""
    jaxpr, constants = open_jaxpr(jaxpr)
    known = dict(zip(jaxpr.invars, [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        rule = None if _is_left_alone(equation) else _RULES.get(equation.primitive.name)
        results = rule and rule(equation, list(map(read, equation.invars)), live)
        if results is None:
            alone = jaxpr_of(jaxpr, [equation], equation.outvars)
            results = run_jaxpr(alone, list(map(read, alone.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_left_alone(equation: JaxprEqn) -> bool:
    """Another library's primitives may count on the lanes of a loop keeping in step."""
    if equation.effects:
        return True
    return equation.primitive.name in _CONTROL and any(map(is_foreign, equations_in([equation])))


def _call(equation: JaxprEqn, inputs: list[Any], live: Array | None) -> list[Any] | None:
    called = equation.params["jaxpr"]
    if _CONTROL.isdisjoint(_names_in(called)):
        return None
    return run_straight(called, inputs, live)


def _cond(equation: JaxprEqn, inputs: list[Any], live: Array | None) -> list[Any] | None:
    # Of the branches for platforms, lowering keeps only one.
    if equation.params.get("branches_platforms") or not _can_idle(equation):
        return None
    which, *operands = inputs
    outcomes = [
        run_straight(branch, operands, _both(live, which == place))
        for place, branch in enumerate(equation.params["branches"])
    ]
    return [
        cases[0] if all(case is cases[0] for case in cases) else lax.select_n(which, *cases)
        for cases in zip(*outcomes, strict=True)
    ]


def _while(equation: JaxprEqn, inputs: list[Any], live: Array | None) -> list[Any] | None:
    if is_mapped_loop(equation):
        return run_straight(expansion_of(equation), inputs, live)
    params = equation.params
    first = params["cond_nconsts"]
    second = first + params["body_nconsts"]

    def goes_on(carry: list[Any]) -> Array:
        return _both(live, run_straight(params["cond_jaxpr"], [*inputs[:first], *carry])[0])

    def trip(carry: list[Any]) -> list[Any]:
        return run_straight(params["body_jaxpr"], [*inputs[first:second], *carry], goes_on(carry))

    return lax.while_loop(goes_on, trip, inputs[second:])


def _scan(equation: JaxprEqn, inputs: list[Any], live: Array | None) -> list[Any] | None:
    body, length = equation.params["jaxpr"], equation.params["length"]
    names = _names_in(body)
    is_short = length <= UNROLLED_SIZE and len(names) <= _MOST_EQUATIONS
    # What is scanned over or stacked has one more axis outside the body than inside it.
    outside: list[Any] = [*equation.invars, *equation.outvars]
    ranks = [atom.aval.ndim for atom in outside]
    is_counted = ranks == [aval.ndim for aval in (*body.in_avals, *body.out_avals)]
    if not (is_short and is_counted and _CONTROL.isdisjoint(names)):
        return None
    split = len(inputs) - len(equation.outvars)
    carry = inputs[split:]
    for _ in range(length):
        carry = run_straight(body, [*inputs[:split], *carry], live)
    return carry


def _can_idle(equation: JaxprEqn) -> bool:
    """Whether it would end, and call nothing on the host, in a lane that is not live."""
    name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
    if name in ("jit", "cond", "while") and not equation.params.get("branches_platforms"):
        return all(_can_idle(one) for jaxpr in inner for one in jaxpr.eqns)
    names = {name, *(one for jaxpr in inner for one in _names_in(jaxpr))}
    return names.isdisjoint({"while", "pure_callback", "jaxbound_solve"})


def _both(live: Array | None, condition: Any) -> Any:
    condition = forget(condition)
    return condition if live is None else live & condition


def _names_in(jaxpr: Any) -> list[str]:
    return [one.primitive.name for one in Program(open_jaxpr(jaxpr)[0], None).equations()]


# A rule gives `None` to leave its equation as it is.
_RULES = {"jit": _call, "cond": _cond, "while": _while, "scan": _scan}
