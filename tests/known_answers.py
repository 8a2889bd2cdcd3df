"""Seeded random problems whose answers are known, and a judge of what a solve claims for them.

A problem is fixed by its family, precision, seed and index, whatever the method or the count:

    trial = run("parabola", "lm", "float32", 500)
    index = trial.indices(Verdict.FALSE_SUCCESS)[0]
    print(trial.describe(index))
    result = solve_alone("parabola", "lm", "float32", index, history=100)

JAX must have 64-bit floats enabled.
"""

import zlib
from collections.abc import Callable
from enum import IntEnum
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxbound as jb

METHODS = ["lm", "bfgs", "gill-murray", "l-bfgs-b", "cg", "tolmin", "sqp", "bobyqa"]
PRECISIONS = ["float32", "float64"]
SIZE, ROWS, POINTS = 4, 5, 48
MAX_EVALS = 3000
BLOCK = 100  # Each block has its own seed, so a larger count only appends problems.

# A test of convergence sees the excess only through rounded values and an estimated Hessian.
# This allows it ten times the error in x that rounding alone would cause.
EXCESS_MARGIN = 100
# A row's value is a sum of a few rounded terms, at a point that a rounded step has reached.
ROW_MARGIN = 16
# Nothing rounds at x = 0 and f = 0. A thousandth of the default `tol` stands for zero there.
ZERO_MARGIN = 1e-3
# An error of half a standard error adds only 12% to the uncertainty that the noise causes.
STANDARD_ERRORS = 0.5
# The floats on either side of the answer are as good as the nearest.
SPACINGS = 2
# Rounding disturbs χ² by about 2√POINTS times its ratio to the noise. Below this ratio, that is
# less than the 0.25 that half a standard error adds.
CLEAR_OF_NOISE = 0.01


class Verdict(IntEnum):
    RIGHT = 0
    FALSE_SUCCESS = 1
    FAILURE_AT_MINIMUM = 2
    HONEST_FAILURE = 3


class Finding(NamedTuple):
    """What the judge makes of a batch of returned points.

    Attributes:
        answer: The true minimum.
        errors: By name, each error as a multiple of its allowance. None exceeds 1 if x is right.
        is_attainable: Whether the precision clearly allows a solver to recognise the answer.
    """

    answer: np.ndarray
    errors: dict
    is_attainable: object = True


def decades(rng, low, high, *shape):
    return 10.0 ** rng.uniform(low, high, (BLOCK, *shape))


def normal(rng, *shape):
    return rng.normal(size=(BLOCK, *shape))


def chance(rng, share, *shape):
    return rng.random((BLOCK, *shape)) < share


def draw_units(rng, most, *shape):
    """A third of the problems keep units of 1, as most real ones do."""
    return decades(rng, -most, most, *shape) ** ~chance(rng, 1 / 3, *[1] * len(shape))


def draw_start_size(rng):
    return np.where(chance(rng, 0.25, 1), 1, decades(rng, -12, 12, 1))


def by_precision(dtype, single, double):
    return single if dtype == "float32" else double


def times(matrices, vectors):
    return np.einsum("bij,bj->bi", matrices, vectors)


# Convex functions. Each is written about its minimum, so rounding the data does not move that.

QUADRATIC, CONE, COSH = range(3)


def height(z, shape, xp):
    """Each shape is |z|²/2 near zero, and has no cancellation there."""
    square = xp.sum(z**2, axis=-1)
    # An overflow in a shape that is not chosen would put NaN in the gradient.
    cone = square / (1 + xp.sqrt(1 + xp.where(shape == CONE, square, 0)))
    cosh = 2 * xp.sum(xp.sinh(xp.where(shape[..., None] == COSH, z, 0) / 2) ** 2, axis=-1)
    return xp.where(shape == QUADRATIC, square / 2, xp.where(shape == CONE, cone, cosh))


def convex(x, problem):
    u = (x - problem["answer"]) / problem["units"]
    rise = height(problem["factor"] @ u, problem["shape"], jnp) + problem["slope"] @ u
    return problem["least"] + problem["scale"] * rise


def bulge(x, problem):
    """What curved rows add to their tangents at the answer."""
    u = (x - problem["answer"]) / problem["units"]
    return problem.get("bends", 0) * (u**2).sum(axis=-1, keepdims=True)


def solve_convex(method, problem, **options):
    if method != "cg":
        options |= {"lower": problem["lower"], "upper": problem["upper"]}
    if "rows" in problem:
        limits = problem["row_lower"], problem["row_upper"]
        options["constraints"] = (
            jb.NonlinearConstraint(lambda x, p: p["rows"] @ x + bulge(x, p), *limits)
            if "bends" in problem
            else jb.LinearConstraint(problem["rows"], *limits)
        )
    return jb.minimize(convex, problem["start"], (problem,), method=method, **options)


def draw_convex(rng, dtype, centre, units):
    """A quadratic without limits, whose minimum is `centre` in its own units."""
    condition = decades(rng, 0, by_precision(dtype, 4, 10), 1)
    powers = np.column_stack([np.zeros(BLOCK), rng.random((BLOCK, SIZE - 2)), np.ones(BLOCK)])
    rotation = np.linalg.qr(normal(rng, SIZE, SIZE)).Q
    scale = draw_units(rng, by_precision(dtype, 6, 12))
    origin = np.where(chance(rng, 0.7, 1), 0, centre)
    return {
        "start": units * (origin + draw_start_size(rng) * normal(rng, SIZE)),
        "answer": units * centre,
        "units": units,
        "scale": scale,
        "least": np.where(chance(rng, 0.5), 0, scale * normal(rng) * decades(rng, -3, 3)),
        "condition": condition[:, 0],
        "factor": condition[..., None] ** (-powers[..., None] / 2) * rotation,
        "shape": np.full(BLOCK, QUADRATIC),
        "slope": np.zeros((BLOCK, SIZE)),
        "lower": np.full((BLOCK, SIZE), -np.inf),
        "upper": np.full((BLOCK, SIZE), np.inf),
    }


def draw_variable_units(rng, dtype):
    return draw_units(rng, by_precision(dtype, 6, 12), SIZE)


def draw_centre(rng):
    """Some have entries that are exactly zero, but never the first."""
    is_zero = chance(rng, 0.3, 1) & chance(rng, 0.5, SIZE) & (np.arange(SIZE) > 0)
    return np.where(is_zero, 0, normal(rng, SIZE) * decades(rng, -1, 2, 1))


def draw_quadratic(rng, dtype, has_bounds):
    centre = np.where(chance(rng, 0.15, 1), 0, draw_centre(rng))
    problem = draw_convex(rng, dtype, centre, draw_variable_units(rng, dtype))
    is_boxed = chance(rng, 0.5, 1) & has_bounds
    pushed = rng.choice([-1, 0, 0, 0, 1], (BLOCK, SIZE)) * is_boxed
    for name, side in ("lower", -1), ("upper", 1):
        gap = np.where(is_boxed & chance(rng, 0.5, SIZE), decades(rng, -1, 3, SIZE), np.inf)
        problem[name] = problem["units"] * (centre + side * np.where(pushed == side, 0, gap))
    return problem | {"slope": -pushed * decades(rng, -3, 1, SIZE)}


def draw_bowl(rng, dtype, has_bounds):
    """A soft cone or a sum of cosh, whose narrowest width is at least 1e4 roundings of x."""
    farthest = np.log10(1e-4 / np.finfo(dtype).eps)
    centre = decades(rng, 0, farthest, 1) * rng.uniform(-1, 1, (BLOCK, SIZE))
    problem = draw_convex(rng, dtype, centre, draw_variable_units(rng, dtype))
    is_cone = chance(rng, 0.5)
    distance = np.where(is_cone, decades(rng, -1, 4), decades(rng, -1, 0.7))  # cosh overflows.
    return problem | {
        "start": problem["units"] * (centre + distance[:, None] * normal(rng, SIZE)),
        "shape": np.where(is_cone, CONE, COSH),
    }


def draw_rows(rng, dtype, has_bounds):
    """Up to `SIZE` rows are active, some as equalities, and their multipliers set the slope."""
    centre, units = draw_centre(rng), draw_variable_units(rng, dtype)
    rows = normal(rng, ROWS, SIZE)
    is_active = np.arange(ROWS) < rng.integers(0, SIZE + 1, (BLOCK, 1))
    multipliers = is_active * decades(rng, -2, 1, ROWS)
    above = np.where(is_active, 0, decades(rng, -1, 2, ROWS))
    below = np.where(chance(rng, 0.3, ROWS), decades(rng, -1, 2, ROWS), np.inf)
    below = np.where(is_active & chance(rng, 0.2, ROWS), 0, below)
    row_units = draw_units(rng, 3, ROWS) * rng.choice([-1, 1], (BLOCK, ROWS))
    limits = row_units * (times(rows, centre) + np.stack([-below, above]))
    return draw_convex(rng, dtype, centre, units) | {
        "slope": -times(rows.mT, multipliers),
        "rows": row_units[..., None] * rows / units[:, None],
        "row_lower": limits.min(axis=0),
        "row_upper": limits.max(axis=0),
        "multipliers": multipliers / np.abs(row_units),
    }


def draw_curved_rows(rng, dtype, has_bounds):
    """Those with one limit curve away from it, so the feasible set stays convex."""
    problem = draw_rows(rng, dtype, has_bounds)
    sides = np.isinf(problem["row_lower"]) * 1.0 - np.isinf(problem["row_upper"])
    slopes = np.abs(problem["rows"] * problem["units"][:, None]).max(axis=2)
    start = problem["answer"] + problem["units"] * decades(rng, -2, 3, 1) * normal(rng, SIZE)
    start = np.where(chance(rng, 0.2, 1), 0, start)
    return problem | {"bends": sides * slopes * decades(rng, -3, 1, ROWS), "start": start}


def judge_convex(problem, x, dtype):
    eps, answer, units = float(np.finfo(dtype).eps), problem["answer"], problem["units"]
    u, rounding = (x - answer) / units, eps * np.abs(answer) / units
    excess = height(times(problem["factor"], u), problem["shape"], np)
    explained = eps * np.abs(problem["least"]) / problem["scale"]
    explained += np.sum(np.sum(problem["factor"] ** 2, axis=1) * rounding**2, axis=1)
    errors = {"bounds": np.where((x < problem["lower"]) | (x > problem["upper"]), np.inf, 0)}
    if "rows" in problem:
        rows, multipliers = problem["rows"].astype(np.longdouble), problem["multipliers"]
        values = times(rows, x) + bulge(x, problem)
        violation = np.maximum(problem["row_lower"] - values, values - problem["row_upper"])
        errors["rows"] = violation.clip(0) / (ROW_MARGIN * eps * times(np.abs(rows), np.abs(x)))
        errors["rows"][violation <= 0] = 0
        # A point earns nothing by being outside a row.
        excess += np.sum(multipliers * np.abs(times(rows, x - answer)), axis=1)
        # The rounding of x, or of the row itself, costs its multiplier to first order.
        explained += eps * np.sum(multipliers * times(np.abs(rows), np.abs(answer)), axis=1)
    else:
        excess += np.sum(problem["slope"] * u, axis=1)
        explained += np.sum(np.abs(problem["slope"]) * rounding, axis=1)
    from_zero = np.abs(u).max(axis=1) / (ZERO_MARGIN * eps**0.5)
    errors["excess"] = np.where(explained > 0, excess / (EXCESS_MARGIN * explained), 0)
    errors["distance from zero"] = np.where(explained > 0, 0, from_zero)
    return Finding(answer, errors)


# Fits.


def polynomial(t, p):
    return p[0] + p[1] * t + (p[2] * t**2 if len(p) == 3 else 0)


def peak(t, p):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3]


def solve_fit(model, method, problem, **options):
    return jb.curve_fit(
        model, problem["t"], problem["y"], problem["start"], method=method, **options
    )


def draw_offset(rng, farthest):
    """Half lie in the last two decades, where the precision runs out."""
    top = np.log10(farthest)
    offset = np.where(chance(rng, 0.5, 1), decades(rng, -1, top, 1), decades(rng, top - 2, top, 1))
    return offset * rng.choice([-1, 0, 1], (BLOCK, 1), p=[0.2, 0.1, 0.7])


def draw_observations(rng, dtype, signal):
    """The unit of y, the noise as a share of the signal, and y."""
    unit, noise = draw_units(rng, by_precision(dtype, 6, 12), 1), decades(rng, -3, -1, 1)
    return unit, noise[:, 0], unit * (signal + noise * normal(rng, POINTS))


def draw_polynomial(degree, farthest_in_double, rng, dtype, has_bounds):
    s, powers = np.linspace(-1, 1, POINTS), np.arange(degree + 1)
    offset = draw_offset(rng, by_precision(dtype, 200, farthest_in_double))
    t_unit = draw_units(rng, by_precision(dtype, 3, 12), 1)
    signal = normal(rng, degree + 1) @ s ** powers[:, None]
    y_unit, noise, y = draw_observations(rng, dtype, signal / np.abs(signal).max(1, keepdims=True))
    # The sum of squares at the start must not overflow.
    room = 1e-3 * float(np.finfo(dtype).max) ** 0.5 / (y_unit * (1 + np.abs(offset)) ** degree)
    size = np.minimum(draw_start_size(rng), room)
    start = size * normal(rng, degree + 1) * y_unit / t_unit**powers
    start = np.where(chance(rng, 0.3, 1), rng.choice([0, 1, 1], (BLOCK, 1)), start)
    t = t_unit * (offset + s)
    return {"start": start, "t": t, "y": y, "offset": offset[:, 0], "noise": noise}


def draw_peak(rng, dtype, has_bounds):
    s = np.linspace(-1, 1, POINTS) * rng.uniform(4, 10, (BLOCK, 1)) + normal(rng, 1) / 2
    offset, width = draw_offset(rng, 2e4), draw_units(rng, by_precision(dtype, 6, 12), 1)
    baseline = normal(rng, 1) * decades(rng, -2, 1, 1)
    unit, noise, y = draw_observations(rng, dtype, np.exp(-(s**2) / 2) + baseline)
    is_far = chance(rng, 0.15, 1)
    far = rng.choice([-1, 1], (BLOCK, 1)) * decades(rng, 1.2, 3, 1)
    start = [
        unit * decades(rng, -0.2, 0.2, 1),
        width * (offset + np.where(is_far, far, rng.uniform(-0.7, 0.7, (BLOCK, 1)))),
        width * decades(rng, -0.2, 0.2, 1),
        unit * (baseline + 0.2 * normal(rng, 1)),
    ]
    return {
        "start": np.hstack(start),
        "t": width * (offset + s),
        "y": y,
        "offset": offset[:, 0],
        "noise": noise,
        "is_far": is_far[:, 0],
    }


def norm(vectors):
    return np.sqrt(np.sum(vectors**2, axis=1))


def covariance_factor(jacobian):
    """F such that F Fᵀ is the inverse of JᵀJ. It is huge in a direction that has no effect."""
    lengths = np.maximum(norm(jacobian), 1e-100)
    _, singular, vt = np.linalg.svd(jacobian / lengths[:, None], full_matrices=False)
    return vt.mT / np.maximum(singular, 1e-16)[:, None] / lengths[..., None]


def fit_errors(error, spacing, factor, sigma, excess, jacobian):
    """The errors of the parameters, one by one and together. `excess` is in the sum of squares."""
    covariance = factor @ factor.mT
    variance = np.diagonal(covariance, axis1=1, axis2=2)
    allowed = STANDARD_ERRORS * sigma[:, None] * np.sqrt(variance)
    # A coarse parameter excuses another only as far as the two are correlated.
    forced = np.where(spacing > allowed, np.minimum(np.abs(error), SPACINGS * spacing), 0)
    allowed = allowed + times(np.abs(covariance), forced / variance)
    # Correlated parameters can each be near the answer while the curve misses the data.
    rounding = SPACINGS * norm(times(np.abs(jacobian), spacing))
    together = STANDARD_ERRORS * error.shape[1] ** 0.5 * sigma + rounding
    return {"parameters": np.abs(error) / allowed, "curve": np.sqrt(excess.clip(0)) / together}


def spacing_of(values, dtype):
    return np.spacing(np.abs(values).astype(dtype)).astype(float)


def judge_polynomial(problem, x, dtype):
    t, y, size = problem["t"], problem["y"], x.shape[1]
    middle, half = (t[:, -1] + t[:, 0]) / 2, (t[:, -1] - t[:, 0]) / 2
    design = ((t - middle[:, None]) / half[:, None])[..., None] ** np.arange(size)
    centred = times(np.linalg.pinv(design), y)
    fitted = times(design, centred)
    sigma = norm(y - fitted) / (POINTS - size) ** 0.5
    # Column k holds the coefficients of ((t − middle) / half)ᵏ in powers of t.
    a, b, zero = -middle / half, 1 / half, np.zeros_like(half)
    expand = np.array([[zero + 1, a, a**2], [zero, b, 2 * a * b], [zero, zero, b**2]])
    expand = np.moveaxis(expand, -1, 0)[:, :size, :size]
    answer = times(expand, centred)
    jacobian = t.astype(np.longdouble)[..., None] ** np.arange(size)
    excess = norm(times(jacobian, x) - fitted) ** 2
    factor = expand @ covariance_factor(design)
    errors = fit_errors(x - answer, spacing_of(answer, dtype), factor, sigma, excess, jacobian)
    rounding = np.finfo(dtype).eps * times(np.abs(jacobian), np.abs(answer)).max(axis=1)
    return Finding(answer, errors, rounding < CLEAR_OF_NOISE * sigma)


def linearise_peak(t, y, p):
    amplitude, centre, width, baseline = p.T[..., None]
    z = (t - centre) / width
    bell = np.exp(-(z**2) / 2)
    slope = amplitude * bell * z / width
    jacobian = np.stack([bell, slope, slope * z, np.ones_like(z)], axis=-1)
    return np.nan_to_num(jacobian), amplitude * bell + (baseline - y)


def polish_peak(t, y, p):
    """Go downhill from p by Marquardt's method, until the sum of squares stops falling."""
    p, damping, live = p.copy(), np.full(len(p), 1e-3), np.arange(len(p))
    for _ in range(200):
        jacobian, residual = linearise_peak(t[live], y[live], p[live])
        lengths = np.maximum(norm(jacobian), 1e-100)
        scaled = jacobian / lengths[:, None]
        matrix = scaled.mT @ scaled + damping[live, None, None] * np.eye(4)
        step = np.linalg.solve(matrix, scaled.mT @ residual[..., None])[..., 0] / lengths
        is_lower = norm(linearise_peak(t[live], y[live], p[live] - step)[1]) < norm(residual)
        p[live[is_lower]] -= step[is_lower]
        damping[live] = np.maximum(damping[live] * np.where(is_lower, 0.2, 10), 1e-14)
        live = live[damping[live] < 1e8]
    return p


def judge_peak(problem, x, dtype):
    """The answer is the local minimum below x, which need not be the peak that was drawn."""
    y, origin = problem["y"], problem["t"].mean(axis=1, keepdims=True)
    t, shift = problem["t"] - origin, origin * np.array([0, 1, 0, 0])
    returned = np.nan_to_num(x - shift)
    p = polish_peak(t, y, returned)
    jacobian, residual = linearise_peak(t, y, p)
    jacobian_at_x, residual_at_x = linearise_peak(t, y, returned)
    sigma, factor = norm(residual) / (POINTS - 4) ** 0.5, covariance_factor(jacobian)
    excess = norm(residual_at_x) ** 2 - norm(residual) ** 2
    errors = fit_errors(x - shift - p, spacing_of(x, dtype), factor, sigma, excess, jacobian_at_x)
    # A parameter has no effect if a change as large as the peak's height or width is rounded off.
    rounding = np.finfo(dtype).eps * np.abs(y).max(axis=1)
    effects = np.abs(jacobian_at_x[..., :3]).max(axis=1) * np.abs(x[:, [0, 2, 2]])
    # Nor has a peak whose tail reaches the data, but far below the noise.
    has_effect = (effects.min(axis=1) > rounding) & (effects[:, 0] > CLEAR_OF_NOISE * sigma)
    errors["no effect"] = np.where(has_effect, 0, np.inf)
    # The polish can stall in a tail too. At a minimum no parameter alone offers a better fit.
    gains = np.abs(times(jacobian.mT, residual)) / np.maximum(norm(jacobian), 1e-100)
    errors["no minimum"] = gains.max(axis=1) / (STANDARD_ERRORS * sigma)
    # A spike on one point, or a peak that widens into a parabola, has no minimum to recognise.
    stderr = sigma[:, None] * norm(factor.mT)
    is_determined = np.all(stderr[:, :3] < np.abs(p[:, [0, 2, 2]]), axis=1)
    return Finding(p + shift, errors, is_determined & (rounding < CLEAR_OF_NOISE * sigma))


class Family(NamedTuple):
    draw: Callable
    solve: Callable
    judge: Callable
    methods: list


solve_polynomial = partial(solve_fit, polynomial)
FAMILIES = {
    "quadratic": Family(draw_quadratic, solve_convex, judge_convex, METHODS[1:]),
    "bowl": Family(draw_bowl, solve_convex, judge_convex, METHODS[1:]),
    "line": Family(partial(draw_polynomial, 1, 1e8), solve_polynomial, judge_polynomial, METHODS),
    "parabola": Family(
        partial(draw_polynomial, 2, 1e5), solve_polynomial, judge_polynomial, METHODS
    ),
    "peak": Family(draw_peak, partial(solve_fit, peak), judge_peak, METHODS),
    "rows": Family(draw_rows, solve_convex, judge_convex, ["tolmin", "sqp"]),
    "curved": Family(draw_curved_rows, solve_convex, judge_convex, ["sqp"]),
}


def draw(family, method, dtype, count, seed=0):
    """The operands of `count` problems, by name. Those for "cg" lack their bounds."""
    blocks = [
        FAMILIES[family].draw(
            np.random.default_rng([seed, zlib.crc32(family.encode()), block]), dtype, method != "cg"
        )
        for block in range(-(-count // BLOCK))
    ]
    return {
        name: np.concatenate([block[name] for block in blocks])[:count].astype(dtype)
        for name in blocks[0]
    }


@cache
def program(solve, method):
    """Quadratics and bowls share one, if their counts are equal."""

    def solve_one(problem):
        result = solve(method, problem, max_evals=MAX_EVALS)
        return result.x, result.status, result.nfev

    return jax.jit(jax.vmap(solve_one))


def solve_alone(family, method, dtype, index, seed=0, **options):
    """The whole result of one problem. Its rounding, and so its path, may differ from a batch's."""
    problem = {
        name: all_[index] for name, all_ in draw(family, method, dtype, index + 1, seed).items()
    }
    return FAMILIES[family].solve(method, problem, **{"max_evals": MAX_EVALS} | options)


def judge(family, problems, x, success):
    """The verdict on each returned point, and the `Finding` behind them."""
    exact = {name: values.astype(float) for name, values in problems.items()}
    with np.errstate(all="ignore"):  # A wild x gives errors of NaN or infinity, which are wrong.
        finding = FAMILIES[family].judge(exact, x.astype(float), x.dtype)
    worst = [error.reshape(len(x), -1).max(axis=1) for error in finding.errors.values()]
    is_right = np.max(worst, axis=0) <= 1
    verdicts = np.select(
        [success & is_right, success, is_right & finding.is_attainable],
        [Verdict.RIGHT, Verdict.FALSE_SUCCESS, Verdict.FAILURE_AT_MINIMUM],
        Verdict.HONEST_FAILURE,
    )
    return verdicts, finding


class Trial(NamedTuple):
    """A batch of solves, and the verdict on each."""

    family: str
    method: str
    dtype: str
    seed: int
    problems: dict
    x: np.ndarray
    status: np.ndarray
    nfev: np.ndarray
    verdicts: np.ndarray
    finding: Finding

    def indices(self, verdict):
        return np.flatnonzero(self.verdicts == verdict)

    def is_within_tol(self):
        """Whether x is right to the default `tol`, relative to itself. The judge asks for more."""
        if "y" in self.problems:  # A fit is measured by its standard errors alone.
            return np.full(len(self.x), False)
        answer = self.finding.answer
        size = np.where(answer == 0, self.problems["units"], np.abs(answer))
        return np.all(np.abs(self.x - answer) <= np.finfo(self.dtype).eps ** 0.5 * size, axis=1)

    def describe(self, index):
        """One solve in detail, headed by the call that repeats it."""
        arguments = f"{self.family!r}, {self.method!r}, {self.dtype!r}, {index}, seed={self.seed}"
        verdict, status = Verdict(self.verdicts[index]), jb.Status(self.status[index])
        data = {
            name: values[index]
            for name, values in self.problems.items()
            if name not in ("t", "y", "factor", "rows", "answer")
        }
        points = {"x": self.x[index], "answer": self.finding.answer[index]}
        errors = {name: error[index] for name, error in self.finding.errors.items()}

        def listed(values, digits):
            return "; ".join(
                f"{name} " + " ".join(f"{float(entry):.{digits}g}" for entry in np.ravel(value))
                for name, value in values.items()
            )

        return (
            f"solve_alone({arguments}, history=100)\n"
            f"  {verdict.name}: {status.name} after {self.nfev[index]} evaluations\n"
            f"  errors over their allowances: {listed(errors, 3)}\n"
            f"  {listed(points, by_precision(self.dtype, 9, 17))}\n"
            f"  {listed(data, 3)}"
        )


def run(family, method, dtype, count, seed=0):
    problems = draw(family, method, dtype, count, seed)
    x, status, nfev = jax.device_get(program(FAMILIES[family].solve, method)(problems))
    assert x.dtype == dtype, "enable jax_enable_x64"
    judged = judge(family, problems, x, status == jb.Status.CONVERGED)
    return Trial(family, method, dtype, seed, problems, x, status, nfev, *judged)
