"""Evaluating a function that lives on the host, from Python or from a compiled loop."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback
from numpy.typing import NDArray

from jaxbound._core.request import Replies, Request

T = TypeVar("T")
Point = NDArray[Any]
# An output, and its transposed Jacobian if that is supplied.
Answer = tuple[NDArray[Any], NDArray[Any] | None]
# It yields the points that it wants evaluated, is sent their answers, and returns a `T`.
Dialogue = Generator[Point, Answer, T]


class HostFunction(Protocol):
    def session(self, operands: Sequence[Any]) -> AbstractContextManager[Callable[[Point], Answer]]:
        """The function for these values of its traced arguments."""

    def interrupted(self, outcome: Any, error: BaseException) -> None:
        """Keep the best outcome of a solve that `error` cut short."""


@dataclass(frozen=True)
class Source:
    """A black box as the engines see it.

    Attributes:
        function: `None` if the caller answers, as in ask and tell.
        operands: How many of a task's constants are its arguments.
        replies: The shapes of what it returns.
    """

    function: HostFunction | None
    operands: int
    replies: Replies

    def share_of(self, request: Request) -> Request:
        """With derivatives of its own, it needs no samples."""
        return Request(request.x, None if self.replies.samples is None else request.stencil)


@dataclass(frozen=True)
class Host:
    """The black boxes of a solve. Their operands, in order, are a task's last constants."""

    objective: Source | None
    rows: tuple[Source, ...] = ()

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.rows if self.objective is None else (self.objective, *self.rows)

    @property
    def description(self) -> str:
        return f"{'a constraint' if self.objective is None else 'its objective'} is a black box"

    def own(self, constants: list[Any]) -> list[Any]:
        return constants[len(constants) - sum(source.operands for source in self.sources) :]

    def answered(self, request: Request, replies: Sequence[Replies]) -> Request:
        """The request with the replies of each source."""
        if self.objective is None:
            return request._replace(row_replies=tuple(replies))
        return request._replace(replies=replies[0], row_replies=tuple(replies[1:]))

    @contextmanager
    def session(self, operands: Sequence[Any]) -> Iterator[Callable[[Request], list[Replies]]]:
        with ExitStack() as stack:
            values, functions = iter(operands), []
            for source in self.sources:
                assert source.function is not None
                own = list(islice(values, source.operands))
                functions.append(stack.enter_context(source.function.session(own)))
            yield lambda request: converse_in_turn(
                [gather(source.share_of(request)) for source in self.sources], functions
            )

    def call_back(self, request: Request, is_live: Array, constants: list[Any]) -> Request:
        """The answered request, inside a compiled program. An idle lane calls nothing."""
        shapes = [source.replies for source in self.sources]

        def answer(request: Request, is_live: Array, operands: list[Any]) -> list[Replies]:
            if not np.asarray(is_live):
                return jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
            with self.session(operands) as reply:
                return reply(request)

        replies = on_host(answer, shapes, request, is_live, self.own(constants))
        return self.answered(request, replies)


def gather(request: Request) -> Dialogue[Replies]:
    """Ask for the request's point, and for those of its stencil that can tell anything."""
    x, stencil = np.asarray(request.x), request.stencil
    output, columns = yield x
    output = output.ravel()
    samples, calls = None, 1
    if stencil is not None:
        samples = np.broadcast_to(output, (2, x.size, output.size)).copy()
        coordinates = np.asarray(stencil.coordinates)[: 1 + int(np.asarray(stencil.is_central))]
        wanted = (coordinates != x) & np.isfinite(output).any()
        for side, index in np.argwhere(wanted):
            point = x.copy()
            point[index] = coordinates[side, index]
            samples[side, index] = (yield point)[0].ravel()
            calls += 1
    replies: Any = output, columns, samples, np.int32(calls)
    return Replies(*replies)


def converse(dialogue: Dialogue[T], function: Callable[[Point], Answer]) -> T:
    return converse_in_turn([dialogue], [function])[0]


def converse_in_turn(
    dialogues: Sequence[Dialogue[T]], functions: Sequence[Callable[[Point], Answer]]
) -> list[T]:
    """A point each at a time, so that functions of one simulation need keep only its last run."""
    answers: dict[int, Any] = dict.fromkeys(range(len(dialogues)))
    results: dict[int, T] = {}
    while answers:
        for index in list(answers):
            try:
                point = dialogues[index].send(answers.pop(index))
            except StopIteration as end:
                results[index] = end.value
            else:
                answers[index] = functions[index](point)
    return [results[index] for index in range(len(dialogues))]


def on_host(function: Callable[..., Any], shapes: Any, *arguments: Any) -> Any:
    """`io_callback`, in the caller's precision.

    That setting belongs to a thread, and the callback may run on another, where JAX would round
    64-bit arrays on their way in and out. So they travel as bytes.
    """
    wide = jax.enable_x64.value

    def pack(array: Any) -> Array:
        array = jnp.asarray(array)
        return jax.lax.bitcast_convert_type(array, np.uint32) if _is_wide(array) else array

    likes = jax.tree.map(jax.typeof, arguments)

    def call(*packed: Any) -> Any:
        with jax.enable_x64(wide):
            results = function(*jax.tree.map(_from_words, packed, likes))
        return jax.tree.map(_to_words, results, shapes)

    words = jax.tree.map(
        lambda like: jax.ShapeDtypeStruct((*like.shape, 2), np.uint32) if _is_wide(like) else like,
        shapes,
    )
    return jax.tree.map(
        lambda array, like: (
            jax.lax.bitcast_convert_type(array, like.dtype) if _is_wide(like) else array
        ),
        io_callback(call, words, *jax.tree.map(pack, arguments)),
        shapes,
    )


def host_effects() -> frozenset[object]:
    """The effects of calling the host from a compiled loop."""
    return frozenset(jax.make_jaxpr(lambda: io_callback(lambda: None, None))().effects)


def _is_wide(like: Any) -> bool:
    return like.dtype in (np.float64, np.int64, np.uint64)


def _from_words(array: Any, like: Any) -> Any:
    array = np.array(array, order="C")
    return array.view(like.dtype).reshape(like.shape) if _is_wide(like) else array


def _to_words(array: Any, like: Any) -> Any:
    array = np.asarray(array, like.dtype)
    return array.flatten().view(np.uint32).reshape(*like.shape, 2) if _is_wide(like) else array
