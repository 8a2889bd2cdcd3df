"""Pickle one of each kind of result, with the release that is on `PYTHONPATH`, to the given file.

`tests/test_pickles.py` opens such files. Each result is stored with the text that it printed.
"""

import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxbound as jb
from jaxbound import imsl, nag, scipy


class Portable(pickle.Pickler):
    """Stores JAX's arrays as NumPy's, which open under any version of JAX."""

    def reducer_override(self, value):
        return np.asarray(value).__reduce__() if isinstance(value, jax.Array) else NotImplemented


def bowl(x):
    return jnp.sum((x - jnp.array([1.0, 2.0])) ** 2)


def results():
    start, lower, upper = np.full(2, 0.5), np.zeros(2), np.full(2, 3.0)
    box = {"lower": lower, "upper": upper}
    t = np.arange(4.0)
    y = 1 + 2 * t + 0.01 * (-1) ** t
    result = jb.minimize(bowl, start, history=3, **box)
    out_of_reach = jb.LinearConstraint(np.ones((1, 2)), 9.0, 9.0)
    return {
        "result": result,
        "history": result.history,
        "infeasible": jb.minimize(bowl, start, constraints=out_of_reach, **box),
        "fit": jb.curve_fit(lambda t, p: p["a"] + p["b"] * t, t, y, {"a": 0.0, "b": 1.0}),
        "multistart": jb.multistart(bowl, start, starts=3, **box),
        "comparison": jb.compare(bowl, start, method="bfgs"),
        "gradient_check": jb.check_gradient(bowl, lambda x: 2 * x - 2, start),
        "bcong": imsl.bcong(bowl, None, 0, lower, upper, xguess=start),
        "lcong": imsl.lcong(bowl, None, 0, [[1, 1]], [5], lower, upper, xguess=start),
        "umcgf": imsl.umcgf(bowl, 1.0, xguess=start),
        "e04kyf": nag.e04kyf(bowl, 0, lower, upper, start),
        "e04jcf": nag.e04jcf(bowl, 5, start, lower, upper, 0.1, 1e-6, 200),
        "scipy_minimize": scipy.minimize(bowl, start),
        "scipy_least_squares": scipy.least_squares(lambda x: x - jnp.array([1.0, 2.0]), start),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    made = {name: (value, repr(value)) for name, value in results().items()}
    with open(sys.argv[1], "wb") as file:
        Portable(file, protocol=4).dump(made)
