"""`multistart`."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbound._api.constraints import is_nonlinear
from jaxbound._api.least_squares import least_squares
from jaxbound._api.minimize import minimize
from jaxbound._api.setup import prepare_args
from jaxbound._api.variables import Variables, working_dtype
from jaxbound._core.indexing import index_batch
from jaxbound._core.layout import Layout
from jaxbound._core.options import is_traced, positive
from jaxbound._core.problem import Problem
from jaxbound._core.result import Fit, Result
from jaxbound._core.status import TOTAL_CHI2
from jaxbound._core.varying import vary, varying_axes
from jaxbound._fitting.curve_fit import curve_fit
from jaxbound._fitting.data import convert_xdata
from jaxbound._fitting.likelihood_fit import likelihood_fit
from jaxbound._fitting.parameters import Parameters
from jaxbound._fitting.per_curve import marked_in
from jaxbound._fitting.start import Start, needs_guess
from jaxbound._fitting.ties import check_ties
from jaxbound._linalg.halton import halton

# Without two bounds, no start is further from x0 than this many of its magnitudes.
_REACH = 30.0
# Points are one minimum within this relative distance, or this many tolerances if that is more.
_SAME_DISTANCE, _SAME_TOLERANCES = 1e-3, 30.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class MultistartResult:
    """The outcome of `multistart`. It is a pytree: in a batch, the batch axes come first.

    Attributes:
        best: The lowest result. One that did not converge is chosen only if it is clearly lower
            than all that did, so check its `success`. With nonlinear constraints it is the lowest
            that satisfies them, or if none does, the one that violates them least.
        results: The result from every start, along an axis of starts.
        starts: The starting points, in the structure of `x0`, which is the first of them.
            Leaves that are no variables are `None`.
        labels: For each start, the number of the minimum that it reached, from 0 for the lowest;
            −1 if it did not converge.
    """

    best: Result
    results: Result
    starts: Any
    labels: Array

    @property
    def n_minima(self) -> Array:
        """How many distinct minima were reached."""
        return self.labels.max(axis=-1) + 1

    @property
    def minima(self) -> Result:
        """A batch of results, one for each distinct minimum, lowest first."""
        if is_traced(self.labels) or self.labels.ndim != 1:
            raise TypeError(
                "minima has a length that depends on the values, so it needs one concrete "
                "problem; under jit or in a batch, use labels and n_minima"
            )
        order = np.argsort(np.asarray(self.results.fun), kind="stable")
        labels, first = np.unique(np.asarray(self.labels)[order], return_index=True)
        return jax.tree.map(lambda leaf: leaf[order[first[labels >= 0]]], self.results)

    def __getitem__(self, index: Any) -> "MultistartResult":
        return index_batch(self, index, np.shape(self.best.status))

    def __repr__(self) -> str:
        if is_traced(self.labels) or not isinstance(self.labels, Array | np.ndarray):
            return f"MultistartResult with labels={self.labels!r}"
        title = f"MultistartResult of {self.labels.shape[-1]} starts"
        if self.labels.ndim == 1:
            title += f"; converged: {np.sum(self.labels >= 0)}, distinct minima: {self.n_minima}"
        return f"{title}\nbest: {self.best!r}"


def multistart(
    *arguments: Any,
    starts: int = 64,
    key: Array | None = None,
    solver: Callable[..., Result] = minimize,
    **options: Any,
) -> MultistartResult:
    """Solve from many starts as one batch, and return the best result and the distinct minima.

        multistart(fun, x0, lower=lower, upper=upper)
        multistart(model, xdata, ydata, p0, lower=lower, upper=upper, solver=curve_fit)

    The first start is `x0`. The others spread evenly over the box; a variable without two bounds
    spreads around its `x0`, half of the time within `x_scale` or its own magnitude. It works
    under `jax.jit`, `jax.vmap` and `jax.grad`. It does not prove a minimum global. A start that
    ends off the nonlinear constraints is never preferred to one that satisfies them.

    Args:
        *arguments: Those of `solver`.
        starts: The number of starts.
        key: A JAX PRNG key that chooses the starts. The default gives the same ones every time.
        solver: `minimize`, `least_squares`, `curve_fit` or `likelihood_fit`.
        **options: Those of `solver`, for each start. `callback` is not available.
    """
    if solver not in (minimize, least_squares, curve_fit, likelihood_fit):
        raise ValueError(
            "solver must be jb.minimize, jb.least_squares, jb.curve_fit or jb.likelihood_fit, "
            f"but is {solver!r}"
        )
    if isinstance(starts, bool) or not isinstance(starts, int | np.integer):
        raise TypeError(f"starts must be the number of starts, but is {starts!r}")
    if starts < 1:
        raise ValueError(f"starts must be at least 1, but is {starts}")
    try:
        given = inspect.signature(solver).bind(*arguments, **options).arguments
    except TypeError as error:
        raise TypeError(f"multistart takes the arguments of {solver.__name__}: {error}") from None
    name = "x0" if "x0" in given else "p0"
    if name == "x0":
        limits = {key: given.get(key) for key in ("lower", "upper", "x_scale")}
        variables = Variables.check(name, given[name], **limits, constraints=None)
    else:
        variables, given = _for_fit(given)
    layout, x0 = variables.layout, variables.x0
    tol = positive("tol", given.get("tol"), layout.dtype, or_zero=True)
    problem = Problem(variables.lower, variables.upper, tol, variables.x_scale, f_scale=None)
    points = _placed(problem, x0, halton(_check_key(key), starts - 1, layout.size, layout.dtype))
    results = jax.vmap(lambda point: solver(**{**given, name: layout.point(point)}))(points)
    constraints = given.get("constraints")
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    may_stray = any(map(is_nonlinear, listed)) and results.active_constraints.shape[-1] > 0
    return _gather(layout.bare, may_stray, problem, points, results)


def _for_fit(given: dict[str, Any]) -> tuple[Variables, dict[str, Any]]:
    """The box of the starts, and the arguments with all that the form of `p0` said spelt out."""
    p0, tied, model = given.get("p0"), check_ties(given.get("tied")), given.get("model")
    if marked_in(given) or needs_guess(p0, model):
        raise TypeError(
            "multistart needs a whole p0 that all curves share, and takes no per_curve; map it "
            "over the curves with jax.vmap"
        )
    start = Start.read(p0, tied)
    if model is not None:
        xdata = convert_xdata(given["xdata"], working_dtype("p0", start.values))
        start = Start.for_model(p0, model, xdata, tied, prepare_args(model, given.get("args", ())))
        start = start.with_natural_limits(model, xdata, given.get("loss") == "poisson", tied)
    limits = {name: given.get(name) for name in ("lower", "upper", "x_scale", "fixed", "l1")}
    parameters = Parameters.check(start, **limits, constraints=None, tied=tied, calls_host=False)
    whole = parameters.whole
    plain = {
        "lower": whole.lower,
        "upper": whole.upper,
        "x_scale": whole.x_scale,
        "fixed": parameters.fixed,
    }
    plain |= {} if parameters.l1 is None else {"l1": parameters.l1}
    return parameters.box, given | jax.tree.map(whole.layout.unflatten, plain)


def _check_key(key: Any) -> Any:
    if key is None:
        return jax.random.key(0)
    dtype = getattr(key, "dtype", np.dtype(object))
    is_typed = jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not (is_typed or dtype == np.uint32) or key.ndim != (0 if is_typed else 1):
        raise TypeError(f"key must be one PRNG key, such as jax.random.key(1), but is {key!r}")
    return key


@jax.jit
def _placed(problem: Problem, x0: Array, fractions: Array) -> Array:
    """`x0`, and a start for each point of the unit cube."""
    problem, x0 = lax.stop_gradient((problem, x0))
    x0 = problem.clip(x0)
    lower, upper, scale = problem.lower, problem.upper, problem.magnitudes(x0)
    # Even in angle, as Cauchy's distribution is: most starts are near, and a few are far.
    least, most = (
        jnp.arctan(jnp.clip((bound - x0) / scale, -_REACH, _REACH)) for bound in (lower, upper)
    )

    def place(fraction: Array) -> Array:
        across = (1 - fraction) * lower + fraction * upper
        around = x0 + scale * jnp.tan(least + fraction * (most - least))
        return problem.clip(jnp.where(jnp.isfinite(lower) & jnp.isfinite(upper), across, around))

    return jnp.concatenate([x0[None], jax.vmap(place)(fractions)])


@partial(jax.jit, static_argnums=(0, 1))
def _gather(
    layout: Layout, may_stray: bool, problem: Problem, points: Array, results: Result
) -> MultistartResult:
    def one(results: Result, x: Array, values: Array, converged: Array) -> MultistartResult:
        values = _merits(results) if may_stray else values
        labels, best = _rank(*lax.stop_gradient((problem, points[0], x, values)), converged)
        return MultistartResult(
            best=jax.tree.map(lambda leaf: leaf[best], results),
            results=results,
            starts=layout.unflatten(points),
            labels=labels,
        )

    # The batch axes of `curve_fit` follow the axis of starts, and move in front of it.
    for _ in results.fun.shape[1:]:
        one = jax.vmap(one, in_axes=1)
    return one(results, *_compared(layout, results))


def _compared(layout: Layout, results: Result) -> tuple[Array, Array, Array]:
    """The point, value and success of each result. The curves of a global fit stay together."""
    shape = results.fun.shape
    x = layout.flatten("x", results.x, leading=shape)
    if not isinstance(results, Fit) or results.shared is None:
        return x, results.fun, results.success
    curves = tuple(range(1, len(shape)))
    # A start that has left curves out must not win by that.
    counts = jnp.sum(jnp.isfinite(results.fun), curves, keepdims=True)
    is_whole = jnp.broadcast_to(counts == jnp.max(counts), shape)
    return (
        jnp.where(layout.flatten("shared", results.shared, leading=shape) != 0, x, 0),
        jnp.where(is_whole, results.details[TOTAL_CHI2] / 2, jnp.nan),
        is_whole & jnp.any(results.success, curves, keepdims=True),
    )


def _merits(results: Result) -> Array:
    """The values of the feasible results and NaN for the others, or if none is, the violations."""
    is_feasible, violation = results.details["is_feasible"], results.details["violation"]
    return jnp.where(jnp.any(is_feasible), jnp.where(is_feasible, results.fun, jnp.nan), violation)


def _rank(
    problem: Problem, x0: Array, x: Array, values: Array, converged: Array
) -> tuple[Array, Array]:
    """The label of each result, and the index of the best."""
    tol = problem.eps**0.5 if problem.tol is None else problem.tol
    distance = jnp.maximum(_SAME_DISTANCE, _SAME_TOLERANCES * tol)

    def lowest(among: Array) -> Array:
        return jnp.argmin(jnp.where(among, values, jnp.inf))

    def coincide(one: Array, other: Array) -> Array:
        scale = problem.magnitudes(x0)
        if problem.x_scale is None:
            scale = jnp.maximum(scale, jnp.maximum(jnp.abs(one), jnp.abs(other)))
            scale = jnp.minimum(scale, problem.upper - problem.lower)
        rounding = 4 * problem.eps * jnp.abs(one)
        return jnp.all(jnp.abs(one - other) <= distance * scale + rounding)

    def label_next(labels: Array) -> Array:
        left = converged & (labels < 0)
        leader = lowest(left)
        same = jax.vmap(partial(coincide, x[leader]))(x).at[leader].set(True)
        return jnp.where(left & same, labels.max() + 1, labels)

    unlabelled = vary(jnp.full(values.shape, -1, jnp.int32), varying_axes((problem, x0, x)))
    labels = lax.while_loop(
        lambda labels: jnp.any(converged & (labels < 0)), label_next, unlabelled
    )

    # A solve that stopped short of its tests may undercut the same minimum by rounding alone.
    sure, any_kind = lowest(converged), lowest(~jnp.isnan(values))
    noise = 16 * problem.eps * jnp.abs(values[sure])
    is_lower = (values[any_kind] < values[sure] - noise) & ~coincide(x[sure], x[any_kind])
    return labels, jnp.where(jnp.any(converged) & ~is_lower, sure, any_kind)
