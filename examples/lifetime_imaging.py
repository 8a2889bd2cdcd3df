"""Fluorescence lifetime imaging: two lifetimes for the whole image, two amplitudes in each pixel.

With a thousand photons, a pixel alone cannot tell its two decays apart. Sharing the lifetimes
tightens the amplitudes, most of all the slow one, from the same counts.
"""

import jax.numpy as jnp
import numpy as np

import jaxbound as jb

TIME = np.linspace(0.1, 10, 64)  # ns
LIFETIMES = {"free_lifetime": 0.6, "bound_lifetime": 2.8}
AMPLITUDES = "free", "bound"


def decay(time, free, bound, free_lifetime, bound_lifetime):
    return free * jnp.exp(-time / free_lifetime) + bound * jnp.exp(-time / bound_lifetime)


def cell(size=48):
    """The true amplitudes, in counts per channel: more of the dye is bound in the nucleus."""
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    share = 0.25 + 0.4 * np.exp(-6 * ((x - 0.2) ** 2 + y**2))
    return {"free": 130 * (1 - share), "bound": 130 * share}, x**2 + y**2 < 1


def main():
    truth, inside = cell()
    expected = decay(TIME, *(truth[name][..., None] for name in AMPLITUDES), **LIFETIMES)
    counts = np.random.default_rng(0).poisson(expected)

    start = {"free": 50.0, "bound": 50.0, "free_lifetime": 1.0, "bound_lifetime": 4.0}
    options = {
        "loss": "poisson",
        "where": inside,
        "lower": {"free": 0, "bound": 0, "free_lifetime": 0.05, "bound_lifetime": 1.5},
        "upper": {"free_lifetime": 1.5, "bound_lifetime": 20},
    }
    alone = jb.curve_fit(decay, TIME, counts, start, **options)
    together = jb.curve_fit(decay, TIME, counts, start, shared=list(LIFETIMES), **options)
    print(together.report())
    assert together.success[inside].all()
    for name, lifetime in LIFETIMES.items():
        assert abs(together.x[name][0, 0] - lifetime) < 3 * together.stderr[name][0, 0]

    print("\nroot-mean-square error  each pixel alone  lifetimes shared")
    for name in AMPLITUDES:
        errors = [(fit.x[name] - truth[name])[inside] for fit in (alone, together)]
        loose, tight = (np.sqrt(np.mean(error**2)) for error in errors)
        print(f"{name:22}  {loose:16.2f}  {tight:16.2f}   {loose / tight:.1f} times tighter")
        assert tight < loose
        # The standard errors are true ones.
        assert 0.9 < np.std(errors[1] / together.stderr[name][inside]) < 1.1


if __name__ == "__main__":
    main()
