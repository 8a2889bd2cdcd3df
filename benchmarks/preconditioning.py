"""Evaluations that a preconditioner saves on 10,000 variables, in a solve and in its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
from harness import print_environment, print_table

import jaxbound as jb

SIZE, SIDE = 10_000, 100
RNG = np.random.default_rng(0)
DATA = np.sin(3 * np.pi * np.linspace(0, 1, SIZE)) + 0.3 * RNG.normal(size=SIZE)
WEIGHTS = RNG.normal(size=SIZE)


def smoothing(order, *, guess=1.0, lower=None):
    """Periodic differences of some `order`. The FFT assumes `guess` times their true weight."""
    stiffness = 1e6
    roughness = (2 - 2 * np.cos(2 * np.pi * np.fft.rfftfreq(SIZE))) ** order

    def energy(x, data):
        differences = x
        for _ in range(order):
            differences = jnp.roll(differences, -1) - differences
        return (jnp.sum((x - data) ** 2) + stiffness * jnp.sum(differences**2)) / 2

    def inverse(vector):
        return jnp.fft.irfft(jnp.fft.rfft(vector) / (1 + guess * stiffness * roughness), SIZE)

    return energy, DATA, inverse, lower


def obstacle():
    """A loaded membrane over a dome. The sine transform inverts its Laplacian."""
    t = np.arange(1, SIDE + 1) / (SIDE + 1)
    sines = np.sin(np.pi * np.outer(t, np.arange(1, SIDE + 1)))
    spectrum = np.add.outer(*[2 - 2 * np.cos(np.pi * t)] * 2)

    def energy(x, load):
        height = jnp.pad(x.reshape(SIDE, SIDE), 1)
        return sum(jnp.sum(jnp.diff(height, axis=k) ** 2) for k in (0, 1)) / 2 + load @ x

    def inverse(vector):
        return (sines @ (sines @ vector.reshape(SIDE, SIDE) @ sines / spectrum) @ sines).ravel()

    dome = 0.3 - 3 * np.add.outer(*[(t - 0.5) ** 2] * 2)
    return energy, np.full(SIZE, 8 / SIZE), inverse, dome.ravel()


def measure(energy, data, method, lower):
    """The result, and the products with the Hessian that a gradient through it takes."""
    calls = []

    def counted(x, data):
        jax.debug.callback(lambda: calls.append(None))
        return energy(x, data)

    def loss(data):
        result = jb.minimize(counted, np.zeros(SIZE), (data,), lower=lower, method=method)
        return result.x @ WEIGHTS, result

    slope, result = jax.block_until_ready(jax.jit(jax.grad(loss, has_aux=True))(data))
    jax.effects_barrier()
    remark = "" if result.success else f" ({jb.Status(int(result.status)).name})"
    products = f"{len(calls) - int(result.nfev):,}" + (" (NaN)" if np.isnan(slope).any() else "")
    return result, f"{int(result.nfev):,}{remark}", products


def rows():
    for label, kind, (energy, data, inverse, lower) in [
        ("first differences", jb.LBFGSB, smoothing(1)),
        ("second differences", jb.LBFGSB, smoothing(2)),
        ("the same, P for ten times the weight", jb.LBFGSB, smoothing(2, guess=10)),
        ("the same", jb.PowellCG, smoothing(2, guess=10)),
        ("first differences, x ≥ 0", jb.LBFGSB, smoothing(1, lower=0.0)),
        ("second differences, x ≥ −0.95", jb.LBFGSB, smoothing(2, lower=-0.95)),
        ("second differences, x ≥ 0", jb.LBFGSB, smoothing(2, lower=0.0)),
        ("obstacle, 100 × 100", jb.LBFGSB, obstacle()),
    ]:
        _, plain, plain_products = measure(energy, data, kind(), lower)
        result, aided, products = measure(energy, data, kind(preconditioner=inverse), lower)
        active = f"{np.count_nonzero(result.active_bounds):,}"
        yield label, f'`"{kind.name}"`', active, plain, aided, plain_products, products


def main():
    jax.config.update("jax_enable_x64", True)
    print_environment()
    counts = ["evaluations", "with P", "derivative's products", "with P"]
    print_table(["problem", "method", "active bounds", *counts], rows())


if __name__ == "__main__":
    main()
