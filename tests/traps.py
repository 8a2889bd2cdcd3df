"""Landscapes with known minima, in disguises, as the operands of one compiled solve."""

import os
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxbound as jb

# Compiling takes most of the time, so some methods get one precision unless this is set.
IS_THOROUGH = bool(os.environ.get("JAXBOUND_THOROUGH"))
USUAL = {
    "float64": ["bfgs", "lm", "tolmin", "sqp", "l-bfgs-b", "cg"],
    "float32": ["bfgs", "lm", "curved sqp", "bobyqa", "gill-murray"],
}
METHODS = sorted({method for methods in USUAL.values() for method in methods})
SOLVERS = [
    (method, dtype)
    for method in METHODS
    for dtype in USUAL
    if IS_THOROUGH or method in USUAL[dtype]
]
WITH_ROWS = ["tolmin", "sqp", "curved sqp"]
SIZE, ROWS, RESIDUALS = 4, 4, 12
INF = np.inf

MIX = np.array([[2, 1, 0, -1], [0, 1, 1, 0], [1, -1, 2, 0], [0, 1, 0, 3]]) / 2
CENTRE = np.array([0.7, -1.3, 2.1, 0.4])
RATES = np.array([0.02, 3e-4, 1.5, 0.2])
TIMES = np.linspace(0, 3, RESIDUALS)
FEATURES = np.random.default_rng(0).normal(size=(300, SIZE)) + 0.5
COUNTS = np.exp(FEATURES @ CENTRE / 4)


def like(u, constant):
    return jnp.asarray(constant, u.dtype)


def mixed(u):
    return like(u, MIX) @ (u - like(u, CENTRE))


def valley(u):
    return jnp.concatenate([7 * (u[1::2] - u[::2] ** 2), 1 - u[::2]])


def bowl(u):
    return jnp.concatenate([jnp.sinh(mixed(u)) - 0.5, jnp.sinh(mixed(u)) + 0.5])


def ring(u):
    return jnp.sum((like(u, MIX) @ u) ** 2, keepdims=True) - 2


def quartic(u):
    return mixed(u) ** 2


def plateau(u):
    return jnp.tanh(u - like(u, CENTRE))


def roots(u):
    return jnp.sqrt(u) - like(u, RATES**0.5)


def logarithms(u):
    return jnp.log(u / like(u, RATES))


def saturation(u):
    def model(u, times):
        return u[0] * times / (u[1] + times) + u[2] + u[3] * times

    return model(u, like(u, TIMES)) - like(u, model([3, 0.4, 1, -0.5], TIMES))


def entropy(u):
    return jnp.sum(u * jnp.log(u / like(u, RATES)) - u)


def barrier(u):
    return jnp.sum(u / like(u, RATES) - jnp.log(u))


def cusp(u):
    return jnp.sqrt(u[0]) + u[1] ** 1.5 + jnp.sum((u[2:] - 1 - u[0]) ** 2)


def cone(u):
    return jnp.sqrt(jnp.sum(mixed(u) ** 2) + 1)


def well(u):
    return -jnp.exp(-jnp.sum(mixed(u) ** 2))


def saddle(u):
    return u[0] * u[1] + (u[0] ** 4 + u[1] ** 4) / 4 + u[2] ** 2 + u[3] ** 2


def inflection(u):
    return (u[0] - 0.5) ** 3 / 3 + (u[0] - 0.5) ** 4 / 4 + jnp.sum((u[1:] - 1) ** 2)


def skew_inflection(u):
    v = mixed(u)
    return -(v[0] ** 3) / 3 + v[0] ** 4 / 4 + jnp.sum(v[1:] ** 2)


def poisson(u):
    logarithm = like(u, FEATURES) @ u / 4
    return jnp.sum(jnp.exp(logarithm) - like(u, COUNTS) * logarithm) / 300


def plane(u):
    return like(u, CENTRE) @ u


def trough(u):
    return jnp.sum(mixed(u)[1:] ** 2) - mixed(u)[0]


def dome(u):
    return jnp.sum(u[1:] ** 2) - u[0] ** 2


def slow_descent(u):
    return jnp.sum((u[1:] - 1) ** 2) - jnp.log(u[0])


def distant(u):
    return (u[0] / 1e9 - 1) ** 2 + jnp.sum((u[1:] - 1) ** 2)


def growth(u):
    """From too high a rate, the quickest way down is to shrink the factor by many orders."""
    times = 1 + like(u, TIMES) / 30
    return jnp.sum((u[0] * jnp.exp(u[1] * times) - jnp.exp(times)) ** 2) + jnp.sum(u[2:] ** 2)


def asymptote(u):
    return 1 / jnp.sqrt(1 + u[0] ** 2) + jnp.sum((u[1:] - 1) ** 2)


def narrowing(u):
    """A curved valley whose floor is of the sixth order at the origin."""
    return (u[1] - 3 * u[0] - u[0] ** 2) ** 2 + u[0] ** 6 + jnp.sum((u[2:] - 1) ** 2)


FITS = [valley, bowl, ring, quartic, plateau, roots, logarithms, saturation]
OTHERS = [entropy, barrier, cusp, cone, well, saddle, inflection, skew_inflection, poisson]
OTHERS += [plane, trough, dome, slow_descent, distant, growth, asymptote, narrowing]


def padded(fit, u):
    return jnp.pad(fit(u), (0, RESIDUALS - fit(u).size))


LANDSCAPES = [lambda u, fit=fit: jnp.sum(fit(u) ** 2) for fit in FITS] + OTHERS


class Trap(NamedTuple):
    """The objective is `scale * (landscape(u) + offset)`, where `x = units * (u + shift)`.

    The start and the limits are in terms of u.

    Attributes:
        least: The landscape's minimum within the limits.
        wall: The objective is `filler` where the sum of u exceeds this.
        failures: The share of all points at which it is `filler` too.
        noise: The size of the errors added to the landscape, which its gradient lacks.
    """

    landscape: Callable
    start: object
    least: float = 0.0
    lower: object = -INF
    upper: object = INF
    rows: object = np.eye(ROWS, SIZE)
    row_lower: object = -INF
    row_upper: object = INF
    scale: float = 1.0
    offset: float = 0.0
    units: object = 1.0
    shift: float = 0.0
    wall: float = INF
    failures: float = 0.0
    filler: float = np.nan
    noise: float = 0.0
    max_evals: int = 1000

    def suits(self, method):
        has_bounds = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        has_rows = np.isfinite(self.row_lower).any() or np.isfinite(self.row_upper).any()
        refused = {"cg": has_bounds, "lm": self.landscape not in FITS}.get(method, False)
        return not refused and (method in WITH_ROWS or not has_rows)

    def operands(self, dtype):
        found = self._asdict() | {"landscape": (FITS + OTHERS).index(self.landscape)}
        units = found["units"] = np.broadcast_to(self.units, SIZE)
        for name in ("start", "lower", "upper"):
            u, most = np.broadcast_to(found[name], SIZE), float(np.finfo(dtype).max)
            is_huge = np.abs(u) >= 1e20  # It stands for no bound, so it has no units.
            x = units * (np.where(is_huge, 0, u) + self.shift)
            found[name] = np.where(is_huge, np.where(np.isinf(u), u, np.clip(u, -most, most)), x)
        for name in ("row_lower", "row_upper"):
            found[name] = found[name] + self.shift * np.sum(self.rows, axis=1)
        found["rows"] = self.rows / units[None]
        return Trap(**{name: np.asarray(value, dtype) for name, value in found.items()})

    def undisguised(self, x):
        return np.asarray(x, float) / self.units - self.shift

    def excess(self, x):
        """How far the clean landscape is above its minimum, in double precision."""
        u = np.clip(self.undisguised(x), self.lower, self.upper)
        return float(height((FITS + OTHERS).index(self.landscape), u)) - self.least

    def violation(self, x):
        """The greatest distance beyond a row."""
        values = self.rows @ self.undisguised(x)
        gaps = np.maximum(self.row_lower - values, values - self.row_upper)
        return np.max(gaps / np.linalg.norm(self.rows, axis=1))

    def tolerance(self, dtype):
        eps = np.finfo(dtype).eps
        # An error in x of √eps times the shift is within the default tolerance.
        return eps**0.6 + 100 * eps * (self.offset + self.shift**2) + 100 * self.noise


@jax.jit
def height(index, u):
    return jax.lax.switch(index, LANDSCAPES, u)


def scatter(x):
    """A number between 0 and 1 that every bit of x changes."""
    words = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.uint32).ravel()
    bits = jnp.sum(words * (2 * jnp.arange(words.size, dtype=jnp.uint32) + 1), dtype=jnp.uint32)
    for multiplier in (0x7FEB352D, 0x846CA68B):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(multiplier)
    return bits.astype(x.dtype) / 2.0**32


def curved_rows(trap):
    """The same feasible set, by rows that are not linear."""
    origin = jnp.where(jnp.isfinite(trap.row_lower), trap.row_lower, trap.row_upper)
    origin = jnp.where(jnp.isfinite(origin), origin, 0)
    units = jnp.abs(trap.rows) @ trap.units

    def bent(values):
        return units * jnp.arcsinh((values - origin) / units)

    limits = bent(trap.row_lower), bent(trap.row_upper)
    return jb.NonlinearConstraint(lambda x: bent(trap.rows @ x), *limits)


def solve_traced(method, trap, watch=lambda x, value: None, only=None):
    """It compiles sooner if it is `only` for one of the `FITS`."""
    index, fits, heights = trap.landscape.astype(jnp.int32), FITS, height
    if only is not None:
        fits, heights = [only], lambda _, u: LANDSCAPES[FITS.index(only)](u)

    def spoiled(x, clean):
        u = x / trap.units - trap.shift
        fails = (jnp.sum(u) > trap.wall) | (scatter(x) < trap.failures)
        return clean(u) + trap.noise * scatter(-x) + jnp.where(fails, trap.filler, 0)

    def objective(x):
        value = trap.scale * (spoiled(x, partial(heights, index)) + trap.offset)
        watch(x, value)
        return value

    def residual(x):
        misfit = spoiled(x, partial(jax.lax.switch, index, [partial(padded, fit) for fit in fits]))
        misfit = jnp.sqrt(2 * trap.scale) * jnp.append(misfit, jnp.sqrt(trap.offset))
        watch(x, jnp.sum(misfit**2) / 2)
        return misfit

    options = {"method": method, "max_evals": trap.max_evals.astype(jnp.int32)}
    if method != "cg":
        options |= {"lower": trap.lower, "upper": trap.upper}
    if method == "curved sqp":
        options |= {"method": "sqp", "constraints": curved_rows(trap)}
    elif method in WITH_ROWS:
        options["constraints"] = jb.LinearConstraint(trap.rows, trap.row_lower, trap.row_upper)
    if method == "lm":
        return jb.least_squares(residual, trap.start, **options)
    return jb.minimize(objective, trap.start, **options)


class Solver:
    """One method in one precision. It can note the points and values of a solve."""

    def __init__(self, method, dtype):
        self.method, self.dtype, self.log = method, dtype, []
        self.compiled = jax.jit(self.trace)

    def trace(self, trap, is_logged):
        def watch(*evaluation):
            jax.lax.cond(
                is_logged, lambda: jax.debug.callback(self.note, *evaluation), lambda: None
            )

        return solve_traced(self.method, trap, watch)

    def note(self, x, value):
        self.log.append((np.array(x), float(value)))

    def __call__(self, trap, is_logged=False):
        self.log = []
        result = jax.device_get(self.compiled(trap.operands(self.dtype), is_logged))
        jax.effects_barrier()
        return result


solver = cache(Solver)

START = np.array([-0.8, 1.7, 0.3, -1.1])
POSITIVE = np.array([0.9, 0.6, 0.3, 2.0])
ROW_UNITS = np.array([1e-8, 1, 1e7, 1e-3])
POISSON = np.mean(COUNTS - COUNTS * np.log(COUNTS))


def with_rows(trap, *rows):
    """Each row is a normal with its two limits, which `ROW_UNITS` then rescale."""
    rows = [*rows, *[(np.ones(SIZE), -INF, INF)] * (ROWS - len(rows))]
    normals, lower, upper = (np.array(part, float) for part in zip(*rows, strict=True))
    return trap._replace(
        rows=ROW_UNITS[:, None] * normals, row_lower=ROW_UNITS * lower, row_upper=ROW_UNITS * upper
    )


def on_mixed(weights, lower, upper):
    """Limits on `weights @ mixed(u)`."""
    normal = np.array(weights) @ MIX
    return normal, lower + normal @ CENTRE, upper + normal @ CENTRE


# What a default method must solve, and say so.
SOLVABLE = {
    "valley": Trap(valley, START),
    "valley from zero": Trap(valley, 0),
    "valley from the answer": Trap(valley, 1),
    "valley cut by bounds": Trap(valley, START, 0.25 + 1, [-2, -2, 2, -2], [0.5, 3, 3, 9]),
    "valley with idle bounds": Trap(valley, START, 0, -2, 1),
    "bowl": Trap(bowl, START, 2),
    "bowl from nearly zero": Trap(bowl, 1e-9 * START, 2),
    "bowl with two fixed": Trap(bowl, START, 2, [0.7, -9, 2.1, -9], [0.7, 9, 2.1, 9]),
    "bowl in a thin box": Trap(bowl, START, 2, [0.7, -9, -9, -9], [0.7 + 1e-11, 9, 9, 9]),
    "beside a hilltop": Trap(ring, 1e-7 * START),
    "singular minimum": Trap(quartic, START),
    "on a plateau": Trap(plateau, CENTRE + np.array([3, -4, 2, 3])),
    "roots from the bound": Trap(roots, 0, 0, 0),
    "roots": Trap(roots, POSITIVE, 0, 0),
    "unfenced logarithms": Trap(logarithms, POSITIVE),
    "saturation": Trap(saturation, [1, 1, 0, 0], 0, [0, 1e-3, -9, -9]),
    "entropy": Trap(entropy, POSITIVE, -RATES.sum(), 0, 3),
    "entropy from outside": Trap(entropy, START, -RATES.sum(), 0, 3),
    "unfenced barrier": Trap(barrier, POSITIVE, np.sum(1 - np.log(RATES))),
    "cusp on the bound": Trap(cusp, POSITIVE, 0, 0),
    "cone from afar": Trap(cone, 1e3 * START, 1),
    "beside a well": Trap(well, CENTRE + np.array([1, 1, 1, 0.5]), -1),
    "on a saddle": Trap(saddle, 0, -0.5),
    "towards a saddle": Trap(saddle, [1, 1, 2, 3], -0.5),
    "on an inflection": Trap(inflection, [0.5, 1, 1, 1], -1 / 12),
    "towards an inflection": Trap(inflection, POSITIVE, -1 / 12),
    "towards a skew inflection": Trap(skew_inflection, START, -1 / 12),
    "a long sum": Trap(poisson, 0, POISSON),
    "a corner": Trap(plane, 0, -np.abs(CENTRE).sum(), -1, 1),
    "beside a wall of NaN": Trap(bowl, POSITIVE, 2, wall=POSITIVE.sum() + 0.02),
    "beside a wall of infinity": Trap(cone, POSITIVE, 1, wall=POSITIVE.sum() + 0.02, filler=INF),
    "one row thrice": with_rows(
        Trap(cone, START, 2**0.5), *[on_mixed([1, 0, 0, 0], 1, limit) for limit in (INF, 1, 2)]
    ),
    "an implied equality": with_rows(
        Trap(bowl, START, 2 + 4 * np.sinh(1) ** 2),
        on_mixed([1, 0, 0, 0], 1, 1),
        on_mixed([0, 1, 0, 0], -1, -1),
        on_mixed([1, 1, 0, 0], 0, 0),
    ),
    "inequalities that pinch": with_rows(
        Trap(cone, START, 3**0.5),
        on_mixed([1, 0, 0, 0], 1, INF),
        on_mixed([0, 1, 0, 0], 1, INF),
        on_mixed([1, 1, 0, 0], -INF, 2),
    ),
    "rows that do not push": with_rows(
        Trap(bowl, START, 2), *[on_mixed(weights, 0, INF) for weights in np.eye(SIZE)]
    ),
    "entropy on a simplex": with_rows(
        Trap(entropy, START, -1 - np.log(RATES.sum()), 0), (np.ones(SIZE), 1, 1)
    ),
    "a trough with a lid": with_rows(Trap(trough, START, -3), on_mixed([1, 0, 0, 0], -INF, 3)),
    "a saddle on a row": with_rows(Trap(saddle, 0, -0.5), ([0, 0, 1, 1], 0, 0)),
    "an inflection on a row": with_rows(Trap(inflection, POSITIVE, -1 / 12), ([0, 0, 1, 1], 2, 2)),
}
# Where the precision may hide the way down. A failure will do, but no false success.
DOUBTFUL = {
    "far out on a plateau": Trap(plateau, CENTRE + np.array([7, -6, 1, 5])),
    "far from a well": Trap(well, CENTRE + np.array([2, 2, 1, 1]), -1),
    "a distant minimum": Trap(distant, POSITIVE),
    "up a steep wall": Trap(bowl, 5 * START, 2),
    "behind a wall": Trap(valley, START, wall=2),
    "one point in ten fails": Trap(bowl, START, 2, failures=0.1),
    "one point in three fails": Trap(valley, START, failures=0.3, filler=INF),
    "slight noise": Trap(valley, START, noise=1e-9),
    "loud noise": Trap(bowl, START, 2, noise=1e-4),
}
UNBOUNDED = {
    "plane": Trap(plane, START, -INF),
    "plane in an orthant": Trap(plane, POSITIVE, -INF, 0),
    "trough": Trap(trough, START, -INF),
    "dome": Trap(dome, START, -INF),
    "slow descent": Trap(slow_descent, POSITIVE, -INF),
    "trough along a row": with_rows(Trap(trough, START, -INF), on_mixed([0, 1, 1, 0], 1, 1)),
}


def disguises(trap, dtype):
    """The same problem, as users might pose it."""
    units, is_double = np.array([1e-5, 1e4, 1, 3e-3]), dtype == "float64"
    found = {
        "plain": trap,
        "tiny": trap._replace(scale=1e-12),
        "huge": trap._replace(scale=1e12),
        "offset": trap._replace(offset=1e7 if is_double else 10),
        "units": trap._replace(units=units),
        "tiny, in units": trap._replace(scale=1e-12, units=units[::-1]),
        "huge, in units": trap._replace(scale=1e12, units=np.roll(units, 1)),
        "shifted": trap._replace(shift=1e4 if is_double else 4),
    }
    if trap.least > -INF:
        for name, far in ("1e20", 1e20), ("the largest float", np.finfo(float).max):
            lower, upper = np.maximum(trap.lower, -far), np.minimum(trap.upper, far)
            found[f"bounds of {name}"] = trap._replace(lower=lower, upper=upper)
    return found
