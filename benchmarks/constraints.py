"""Batches of linearly constrained problems on one core, by each method and by SciPy's SLSQP."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from harness import best_of, pin_to_one_core, print_environment, print_table, time_jitted

import jaxbound as jb

POINTS = 500
# The objective, the number of variables, and that of the problems.
CASES = [
    ("quadratic", 3, 4096),
    ("quadratic", 10, 2048),
    ("quadratic", 50, 64),
    ("quartic", 3, 4096),
    ("quartic", 10, 2048),
    ("quartic", 50, 64),
    ("logistic", 10, 512),
    ("logistic", 50, 32),
]


def make_problems(kind, size, count):
    """Convex objectives on the simplex, each with two inequalities of its own."""
    rng = np.random.default_rng(0)
    if kind == "logistic":
        matrices = rng.normal(size=(count, POINTS, size))
    else:
        roots = rng.normal(size=(count, size, size)) / size**0.5
        matrices = roots @ roots.transpose(0, 2, 1) + 0.3 * np.eye(size)
    slopes = 0.3 * rng.normal(size=(count, size))
    rows = rng.normal(size=(count, 2, size))
    limits = np.einsum("kij,kj->ki", rows, rng.dirichlet(np.ones(size), count))
    return matrices, slopes, rows, limits


def objective(kind, x, matrix, slope):
    if kind == "logistic":
        return jnp.logaddexp(0, matrix @ x).sum() / 10 + slope @ x
    value = x @ matrix @ x / 2 + slope @ x
    return value + (x**4).sum() if kind == "quartic" else value


def with_gradient(kind, x, matrix, slope):
    bent = matrix @ x
    if kind == "logistic":
        value = np.logaddexp(0, bent).sum() / 10 + slope @ x
        return value, scipy.special.expit(bent) @ matrix / 10 + slope
    value, grad = x @ bent / 2 + slope @ x, bent + slope
    return (value + (x**4).sum(), grad + 4 * x**3) if kind == "quartic" else (value, grad)


def ours(kind, method, matrix, slope, rows, limits):
    start = np.full(slope.size, 1 / slope.size)
    constraints = [
        jb.LinearConstraint(np.ones_like(start), 1, 1),
        jb.LinearConstraint(rows, upper=limits),
    ]
    options = {"lower": 0, "constraints": constraints, "method": method}
    result = jb.minimize(partial(objective, kind), start, (matrix, slope), **options)
    return jnp.where(result.success, result.fun, jnp.nan), result.nfev


def slsqp(kind, matrix, slope, rows, limits):
    return scipy.optimize.minimize(
        partial(with_gradient, kind),
        np.full(slope.size, 1 / slope.size),
        (matrix, slope),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * slope.size,
        constraints=[
            {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like},
            {"type": "ineq", "fun": lambda x: limits - rows @ x, "jac": lambda _: -rows},
        ],
        options={"ftol": 1e-10},
    ).fun


def measure(kind, size, count):
    problems = make_problems(kind, size, count)
    sample = list(zip(*problems, strict=True))[: count // 16]
    theirs, seconds = best_of(lambda: np.array([slsqp(kind, *one) for one in sample]))
    row, errors = [kind, size, 1e6 * seconds / len(sample)], []
    for method in ("tolmin", "sqp"):
        (values, nfev), seconds, _ = time_jitted(jax.vmap(partial(ours, kind, method)), *problems)
        row += [1e6 * seconds / count, float(nfev.mean())]
        errors.append(np.max(values[: len(sample)] - theirs) + 0 * values.sum())
    return [*row, f"{np.max(errors):.0e}"]


def main():
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print_environment("scipy")
    methods = [
        f"{method}, {what}" for method in ("tolmin", "sqp") for what in ("µs", "evaluations")
    ]
    header = ["objective", "variables", "SLSQP, µs", *methods, "most excess in f"]
    print_table(header, (measure(*case) for case in CASES))


if __name__ == "__main__":
    main()
