"""A quadratic programme as a layer, on one core: its solution, and the gradient of a loss on it."""

import jax
import jax.numpy as jnp
import numpy as np
import qpax
import scipy.linalg
import scipy.optimize
from harness import apart, best_of, pin_to_one_core, print_environment, print_table, time_jitted

import jaxbound as jb

SHAPES = [(20, 40), (100, 100), (300, 300)]
REPEATS = 30


def make_problem(size, count):
    """Minimise x·hessian·x / 2 + slope·x with rows @ x <= limits, from an infeasible origin."""
    rng = np.random.default_rng(0)
    root, rows = rng.normal(size=(size, size)) / size**0.5, rng.normal(size=(count, size))
    limits = rows @ rng.normal(size=size) + rng.uniform(size=count)
    return root @ root.T + 0.1 * np.eye(size), rng.normal(size=size), rows, limits


def ours(hessian, slope, rows, limits):
    constraints = jb.LinearConstraint(rows, upper=limits)
    start = jnp.zeros_like(slope)
    return jb.minimize(lambda x: x @ hessian @ x / 2 + slope @ x, start, constraints=constraints).x


def by_qpax(hessian, slope, rows, limits):
    return qpax.solve_qp_primal(hessian, slope, rows[:0], limits[:0], rows, limits)


def with_gradient(solve):
    """The solution, and the gradient of half its squared length in all four inputs."""

    def loss(*problem):
        x = solve(*problem)
        return x @ x / 2, x

    return jax.grad(loss, range(4), has_aux=True)


def by_scipy(hessian, slope, rows, limits):
    """Lawson and Hanson's reduction to NNLS, and one solve of the optimality conditions."""
    root = scipy.linalg.cholesky(hessian)
    shift, normals = (scipy.linalg.solve_triangular(root, one, trans=1) for one in (slope, rows.T))
    matrix = -np.vstack([normals, limits + shift @ normals])
    target = np.eye(1, len(matrix), len(slope))[0]
    weights, _ = scipy.optimize.nnls(matrix, target)
    residual = matrix @ weights - target
    x = scipy.linalg.solve_triangular(root, -residual[:-1] / residual[-1] - shift)
    active, multipliers = weights > 0, -weights / residual[-1]
    count = active.sum()
    conditions = np.block([[hessian, rows[active].T], [rows[active], np.zeros((count, count))]])
    adjoint = -np.linalg.solve(conditions, np.append(x, np.zeros(count)))
    own, of_rows = adjoint[: len(x)], np.zeros_like(limits)
    of_rows[active] = adjoint[len(x) :]
    by_hessian = (np.outer(own, x) + np.outer(x, own)) / 2
    return (by_hessian, own, np.outer(of_rows, x) + np.outer(multipliers, own), -of_rows), x


def error(found, truth):
    pairs = zip(*map(jax.tree.leaves, (found, truth)), strict=True)
    return f"{max(np.abs(one - true).max() / np.abs(true).max() for one, true in pairs):.0e}"


def measure(size, count):
    pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    problem = make_problem(size, count)
    own, peer = (time_jitted(with_gradient(f), *problem, repeats=REPEATS) for f in (ours, by_qpax))
    truth, seconds = best_of(lambda: by_scipy(*problem), REPEATS)
    times = 1e3 * own.seconds, 1e3 * seconds, 1e3 * peer.seconds
    return (
        f"{size} × {count}",
        *times,
        own.compile_seconds,
        peer.compile_seconds,
        error(own.result, truth),
    )


def main():
    pin_to_one_core()
    print_environment("scipy", "qpax")
    header = ["variables × rows", "jaxbound, ms", "SciPy, ms", "qpax, ms"]
    header += ["jaxbound, compile s", "qpax, compile s", "jaxbound, error"]
    print_table(header, (apart(measure, *shape) for shape in SHAPES))


if __name__ == "__main__":
    main()
