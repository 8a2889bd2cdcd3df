"""Letting the lanes of a kernel wait for each other before rare work.

A branch costs the same for one lane as for all, so it is cheaper to take it seldom and together.
"""

from jax import Array
from jax.extend.core import Primitive


def once_gathered(is_ready: Array) -> Array:
    """`is_ready`, but false until enough lanes have waited long enough. Only a kernel has it."""
    return _gathered.bind(is_ready)


_gathered = Primitive("jaxbound_once_gathered")
_gathered.def_abstract_eval(lambda is_ready: is_ready)
