"""What can be checked of accelerators without one: the programs that they would be given."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxbound as jb
from jaxbound._api.methods import METHODS

TIMES = np.linspace(0, 1, 6, dtype=np.float32)
CURVES = jax.ShapeDtypeStruct((1000, 6), np.float32)


def fit(curve, method="lm", **options):
    def model(t, p):
        return p[0] * jnp.exp(-p[1] * t) + p[2]

    return jb.curve_fit(model, TIMES, curve, np.ones(3, np.float32), method=method, **options)


def exported(function, *platforms):
    return jax.export.export(jax.jit(function), platforms=platforms)(CURVES).mlir_module()


def has_width(text, lanes):
    """Whether a loop carries a flag for each of that many lanes."""
    return bool(re.search(rf"stablehlo\.while.*tensor<{lanes}xi1>", text))


@pytest.mark.parametrize("name", [*METHODS, "optax"])
def test_a_batch_and_its_derivative_lower_for_cuda_and_tpu(name):
    method = jb.OptaxMethod(optax.adam(0.1)) if name == "optax" else METHODS[name]()
    options = {"lower": 0.0} if method.takes_bounds else {}
    if method.takes_rows:
        options["constraints"] = jb.LinearConstraint(np.ones((1, 3)), upper=3.0)

    def total(curves):
        fits = jax.vmap(lambda curve: fit(curve, method, **options))(curves)
        return fits.x.sum() + fits.stderr.sum(), fits

    with jax.enable_x64(False):
        text = exported(jax.grad(total, has_aux=True), "cuda", "tpu")
    assert has_width(text, 1000)
    assert not re.findall(r"custom_call @\w*(?:callback|lapack|cpu)\w*", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert [one for one in products if "precision = [HIGHEST, HIGHEST]" not in one] == []


def test_a_sharded_batch_exports_with_a_pool_for_each_device():
    mesh = jax.sharding.AbstractMesh((4,), ("rows",))
    curves = CURVES.update(sharding=jax.NamedSharding(mesh, jax.P("rows")))
    program = jax.export.export(jax.jit(jax.vmap(fit)), platforms=["cuda"])(curves)
    assert program.nr_devices == 4
    assert has_width(program.mlir_module(), 250)


def test_the_width_follows_the_platform_and_no_cache_hides_the_users():
    batched = jax.jit(jax.vmap(fit))
    assert not has_width(batched.lower(CURVES).as_text(), 1000)
    with jb.pool_width(7):
        assert has_width(batched.lower(CURVES).as_text(), 7)

    def set_inside(curves):
        with jb.pool_width(11):
            return batched(curves)

    assert has_width(exported(set_inside, "cuda"), 11)


def test_the_width_changes_no_result_and_reaches_eager_solves_and_solve_many():
    events = []

    def root(square):
        def residual(x):
            jax.debug.callback(lambda square: events.append(float(square)), square)
            return x**2 - square

        return jb.least_squares(residual, 1.0).x

    squares, many = np.array([2.0, 3.0, 4.0]), partial(jb.solve_many, root, chunk_size=3)
    for lanes, run in [(1, jax.vmap(root)), (2, jax.vmap(root)), (1, many)]:
        events.clear()
        with jb.pool_width(lanes):
            np.testing.assert_allclose(run(squares), np.sqrt(squares), rtol=1e-7)
        jax.effects_barrier()
        assert (events == sorted(events)) == (lanes == 1)


@pytest.mark.parametrize(("lanes", "error"), [(0, ValueError), (2.0, TypeError), (True, TypeError)])
def test_a_bad_width_is_named(lanes, error):
    with pytest.raises(error, match="lanes must be"):
        jb.pool_width(lanes)
