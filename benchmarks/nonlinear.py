"""A batch of problems with nonlinear constraints on one core, beside a loop of SciPy's SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from harness import best_of, pin_to_one_core, print_environment, print_table, time_jitted

import jaxbound as jb

COUNT, SIZE, SAMPLE = 8192, 6, 256
START = np.full(SIZE, 0.3)
LOWER, UPPER = np.array([-np.inf, -np.inf, 0.1]), np.array([1, 1.5, 0.1])


def objective(x, target, weights):
    return (weights * (x - target) ** 2).sum() + (x**4).sum() / 4


def gradient(x, target, weights):
    return 2 * weights * (x - target) + x**3


def rows(x, xp=jnp):
    """A ball, a curved wall and a saddle."""
    return xp.array([x @ x, xp.exp(x[0]) + x[1] ** 2, x[2] * x[3] + x[4]])


def normals(x):
    return np.array([2 * x, [np.exp(x[0]), 2 * x[1], 0, 0, 0, 0], [0, 0, x[3], x[2], 1, 0]])


def ours(target, weights):
    constraints = jb.NonlinearConstraint(lambda x, *_: rows(x), LOWER, UPPER)
    result = jb.minimize(objective, START, (target, weights), lower=-0.5, constraints=constraints)
    return result.fun, result.success, result.nfev


def slsqp(target, weights):
    result = scipy.optimize.minimize(
        objective,
        START,
        (target, weights),
        jac=gradient,
        method="SLSQP",
        bounds=[(-0.5, None)] * SIZE,
        constraints=[
            {
                "type": "ineq",
                "fun": lambda x: UPPER[:2] - rows(x, np)[:2],
                "jac": lambda x: -normals(x)[:2],
            },
            {
                "type": "eq",
                "fun": lambda x: rows(x, np)[2] - UPPER[2],
                "jac": lambda x: normals(x)[2],
            },
        ],
        options={"ftol": 1e-10},
    )
    return result.fun, result.success, result.nfev


def main():
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print_environment("scipy")
    rng = np.random.default_rng(0)
    problems = rng.normal(0, 0.7, (COUNT, SIZE)), rng.uniform(0.5, 2, (COUNT, SIZE))
    (values, success, nfev), seconds, compiling = time_jitted(jax.vmap(ours), *problems)
    sample = list(zip(*problems, strict=True))[:SAMPLE]
    theirs, their_seconds = best_of(lambda: np.array([slsqp(*one) for one in sample]).T)
    micros, their_micros = 1e6 * seconds / COUNT, 1e6 * their_seconds / SAMPLE
    print_table(
        ["solver", "µs per problem", "compile s", "% success", "evaluations"],
        [
            ["jaxbound", micros, compiling, 100 * float(success.mean()), float(nfev.mean())],
            ["SciPy SLSQP", their_micros, "", 100 * theirs[1].mean(), theirs[2].mean()],
        ],
    )
    excess = np.asarray(values[:SAMPLE] - theirs[0])
    print(
        f"Speed-up: {their_micros / micros:.0f}. Of {SAMPLE} minima, ours is lower by more than "
        f"1e-8 in {np.sum(excess < -1e-8)}, and higher in {np.sum(excess > 1e-8)}."
    )


if __name__ == "__main__":
    main()
