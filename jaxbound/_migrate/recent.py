"""Counting the calls to a function on the host, and sparing it those that it has answered."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from jaxbound._black_box.untraced import Floats

_MOST_BYTES, _MOST_ANSWERS = 2**26, 2**14


class Recent:
    """A function of a vector that remembers its latest answers, which are arrays of its own.

    Attributes:
        calls: How often the function has run.
    """

    def __init__(self, function: Callable[[Floats], Any]) -> None:
        self._function, self.calls = function, 0
        self._answers: OrderedDict[bytes, Any] = OrderedDict()

    def __call__(self, x: Floats) -> Any:
        key = x.tobytes()
        if key not in self._answers:
            self.calls += 1
            answer = self._function(x.copy())
            room = min(_MOST_BYTES // (len(key) + answer.nbytes + 1), _MOST_ANSWERS)
            if len(self._answers) > room:
                self._answers.popitem(last=False)
            self._answers[key] = answer
        return self._answers[key]
