"""`black_box`: functions that JAX cannot trace."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbound._api.opaque import Opaque
from jaxbound._black_box.journal import Journal
from jaxbound._core.options import is_traced
from jaxbound._core.passengers import map_floats
from jaxbound._core.result import Result
from jaxbound._engines.host import Answer, Point
from jaxbound._evaluate.outputs import Convention, is_supplied


class BlackBox(Opaque):
    """What `black_box` returns. Calling it calls the function.

    Attributes:
        interrupted_result: After an exception or Ctrl-C has ended a solve outside `jit` and
            `vmap`, the best result so far, with the status `STOPPED`.
    """

    def __init__(self, fun: Callable[..., Any], journal: Any, shape: tuple[int, ...] | None):
        self._fun, self._journal, self._shape = fun, journal, shape
        self.__wrapped__ = fun  # For `inspect.signature`.
        self.interrupted_result: Result | None = None

    def __call__(self, *args: Any) -> Any:
        if is_traced(args):
            raise TypeError(
                "a black box cannot be traced or differentiated, so it cannot be called from a JAX "
                "function; wrap the whole objective in black_box, and pass that to the solver"
            )
        return self._fun(*args)

    def __repr__(self) -> str:
        return f"black_box({self._fun!r})"

    def bind(
        self,
        convention: Convention,
        invoke: Callable[..., Any],
        args: tuple[Any, ...],
        first_point: Callable[[], Point | None],
        likely_shape: Callable[[], tuple[int, ...]] | None,
    ) -> "BoundBox":
        return BoundBox.bind(self, convention, invoke, args).with_shape(first_point, likely_shape)


def black_box(
    fun: Callable[..., Any],
    *,
    journal: str | os.PathLike[str] | None = None,
    shape: int | Sequence[int] | None = None,
) -> BlackBox:
    """Wrap a Python function of NumPy arrays as an objective, residual, model or constraint.

    It is called exactly `nfev` times, and never outside the box. Methods that need derivatives
    take differences, unless `grad` or `jac` supplies them; such a function runs on the host too.

    Args:
        fun: The function. It receives the solver's `args` as they were given.
        journal: A file that records every evaluation. Run the program again, and those that it
            holds are not repeated. A changed function needs a new journal.
        shape: The shape of a residual's or a constraint's output. Needed only under `jit` or
            `vmap`, where it cannot be learnt from the first call. A constraint's is by default that
            of its limits.
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function, but is {type(fun).__name__}")
    if isinstance(fun, BlackBox):
        return black_box(fun._fun, journal=journal or fun._journal, shape=shape or fun._shape)
    path = None if journal is None else os.path.abspath(journal)
    return BlackBox(fun, path, None if shape is None else np.broadcast_shapes(shape))


@dataclass(frozen=True, eq=False)
class BoundBox:
    """A black box in one solve.

    Attributes:
        operands: The leaves of `args` that are traced, and reach the host at run time.
        is_guessed: Whether the `shape` was neither given nor seen.
        early: The answer that showed the output's shape, until the solve asks for it.
    """

    box: BlackBox
    convention: Convention
    invoke: Callable[..., Any]
    structure: Any
    leaves: list[Any]
    operands: list[Any]
    journal: Journal | None
    shape: tuple[int, ...] = ()
    is_guessed: bool = False
    early: dict[bytes, Answer] = field(default_factory=dict)
    present: Callable[[Any], Result] | None = None

    @staticmethod
    def bind(
        box: BlackBox, convention: Convention, invoke: Callable[..., Any], args: tuple[Any, ...]
    ) -> "BoundBox":
        if convention.has_aux:
            raise ValueError(
                "has_aux cannot be used with a black box; keep such values on the host"
            )
        if is_traced(convention.passengers):
            raise TypeError(
                "a black box cannot read traced leaves of the start that are no variables, such as "
                "keys; close over them outside jit and vmap, or pass them in args"
            )
        # An argument with nothing of JAX's in it is passed whole, so that it keeps its identity.
        leaves, structure = jax.tree.flatten(args, is_leaf=lambda v: v is not args and _is_plain(v))
        operands = [leaf for leaf in leaves if is_traced(leaf)]
        leaves = [_TRACED if is_traced(leaf) else _on_host(leaf) for leaf in leaves]
        journal = None if box._journal is None else Journal(box._journal, convention.layout)
        box.interrupted_result = None
        return BoundBox(box, convention, invoke, structure, leaves, operands, journal)

    def with_shape(
        self, first_point: Callable[[], Point | None], likely: Callable[[], tuple[int, ...]] | None
    ) -> "BoundBox":
        """Learn the output's shape, if need be by making the solve's first evaluation early."""
        if self.convention.is_scalar:
            return self
        if self.box._shape is not None:
            return replace(self, shape=self.box._shape)
        point = None if self.operands else first_point()
        if point is not None:
            with self._evaluating([]) as evaluate:
                answer = evaluate(point)
            return replace(self, shape=answer[0].shape, early={point.tobytes(): answer})
        if likely is None:
            raise ValueError(
                f"under jit or vmap, the shape of what {self.convention.name} returns must be "
                "given: black_box(fun, shape=...)"
            )
        return replace(self, shape=likely(), is_guessed=True)

    @property
    def journal_path(self) -> Path | None:
        return None if self.journal is None else self.journal.path

    def presenting(self, present: Callable[[Any], Result]) -> "BoundBox":
        return replace(self, present=present)

    @contextmanager
    def session(self, operands: Sequence[Any]) -> Iterator[Callable[[Point], Answer]]:
        with self._evaluating(operands) as evaluate:

            def answer(point: Point) -> Answer:
                early = self.early.pop(point.tobytes(), None) if self.early else None
                return early or evaluate(point, self.shape)

            yield answer

    def interrupted(self, outcome: Any, error: BaseException) -> None:
        assert self.present is not None
        self.box.interrupted_result = self.present(outcome)
        if _NOTE not in getattr(error, "__notes__", ()):
            error.add_note(_NOTE)

    @contextmanager
    def _evaluating(self, operands: Sequence[Any]) -> Iterator[Callable[..., Answer]]:
        values = iter(operands)
        leaves = [np.asarray(next(values)) if leaf is _TRACED else leaf for leaf in self.leaves]
        args = jax.tree.unflatten(self.structure, leaves)
        with nullcontext() if self.journal is None else self.journal.opened(args):
            yield partial(self._evaluate, args)

    def _evaluate(self, args: Any, point: Point, shape: tuple[int, ...] | None = None) -> Answer:
        def apply(function: Any, variables: Any) -> Any:
            # Copies, since the function may write to its argument.
            return self.invoke(function, map_floats(np.array, variables), *args)

        convention, journal = self.convention, self.journal
        known = journal and journal.replay(point, is_supplied(convention.derivative))
        if known:
            answer = known
        else:
            output, (_, columns) = convention.call(self.box._fun, apply, point)
            # Copies again, since it may reuse what it returned.
            answer = np.array(output), None if columns is None else np.array(columns)
        if shape is not None and answer[0].shape != shape:
            source = f"the journal {journal.path} holds" if journal and known else "it returned"
            hint = "; under jit or vmap, give it: black_box(fun, shape=...)" * self.is_guessed
            raise ValueError(
                f"the output of {convention.name} must have shape {shape}, but {source} shape "
                f"{answer[0].shape}{hint}"
            )
        if journal and not known:
            journal.record(point, answer)
        return answer


_TRACED = object()
_NOTE = "The best result so far is the black box's `interrupted_result`."


def _is_plain(value: Any) -> bool:
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))


def _on_host(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return np.asarray(leaf)
    return leaf
