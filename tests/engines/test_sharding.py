"""Batches and large problems on four CPU devices, and on two processes."""

import re
import socket
import subprocess
import sys
from contextlib import ExitStack, nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import two_rates
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxbound as jb
from jaxbound.models import constant, exponential_decay

pytestmark = pytest.mark.cpu

COLLECTIVE = re.compile(r" (all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)")
AUTO, EXPLICIT = AxisType.Auto, AxisType.Explicit


def mesh_of(kind, **sizes):
    return jax.make_mesh(tuple(sizes.values()), tuple(sizes), (kind,) * len(sizes))


def collectives_in_loops(text):
    """The names of the collectives in all that a `while` of a compiled program reaches."""
    computations = dict(re.findall(r"^(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    pending, seen = re.findall(r"(?:condition|body)=(%[\w.-]+)", text), set()
    assert pending
    while pending:
        seen.add(name := pending.pop())
        pending += (set(re.findall(r"%[\w.-]+", computations[name])) & set(computations)) - seen
    return {found for name in seen for found in COLLECTIVE.findall(computations[name])}


def assert_on_kernels_apart(text, is_dealt_again=False):
    """No loop is left to XLA, and unless the problems move, the devices exchange only sums."""
    assert "jaxbound_kernel" in text
    assert " while(" not in text
    assert is_dealt_again or set(COLLECTIVE.findall(text)) <= {"all-reduce"}


def logarithm(target, weight):
    """Solves `weight * exp(x) = target` for `x <= 1`."""
    return jb.least_squares(lambda x: weight * jnp.exp(x) - target, 0.0, upper=1.0).x


def total(targets, weight):
    x = jax.vmap(logarithm, (0, None))(targets, weight)
    return x.sum(), x


def check_logarithms(targets, x, by_target=None, by_weight=None):
    free = targets < 2 * np.e
    np.testing.assert_allclose(x, np.minimum(np.log(targets / 2), 1), atol=1e-7)
    if by_target is not None:
        np.testing.assert_allclose(by_target, free / targets, atol=1e-7)
    if by_weight is not None:
        np.testing.assert_allclose(by_weight, -free.sum() / 2, rtol=1e-7)


@pytest.mark.parametrize(
    ("kind", "is_set", "sizes", "count"),
    [
        (AUTO, False, {"rows": 2, "spare": 2}, 26),
        (EXPLICIT, True, {"rows": 2, "spare": 2}, 26),
    ],
)
def test_a_sharded_batch_and_its_gradient_have_no_collective_in_a_loop(kind, is_set, sizes, count):
    mesh, targets = mesh_of(kind, **sizes), np.linspace(1, 8, count)
    sharded = jax.device_put(targets, NamedSharding(mesh, P("rows")))
    with jax.set_mesh(mesh) if is_set else nullcontext():
        compiled = jax.jit(jax.grad(total, (0, 1), has_aux=True)).lower(sharded, 2.0).compile()
        gradients, x = compiled(sharded, 2.0)
    check_logarithms(targets, x, *gradients)
    # An automatic mesh deals the problems over its spare axis too.
    assert_on_kernels_apart(compiled.as_text(), is_dealt_again=kind is AUTO)
    if kind is EXPLICIT:
        assert x.sharding.spec == P("rows")


@pytest.mark.parametrize("kind", [AUTO, EXPLICIT])
def test_a_sharded_batch_of_gradients_has_no_collective_in_a_loop(kind):
    mesh, targets = mesh_of(kind, rows=4), np.linspace(1, 8, 28)
    sharded = jax.device_put(targets, NamedSharding(mesh, P("rows")))
    each = jax.vmap(jax.value_and_grad(lambda target: logarithm(target, 2.0)))
    with jax.set_mesh(mesh):
        compiled = jax.jit(each).lower(sharded).compile()
        check_logarithms(targets, *compiled(sharded))
    assert_on_kernels_apart(compiled.as_text())


@pytest.mark.parametrize("kind", [AUTO, EXPLICIT])
def test_a_sharded_pool_has_no_collective_in_its_loops(kind):
    mesh, targets = mesh_of(kind, rows=4), np.linspace(1, 8, 28)
    sharded = jax.device_put(targets, NamedSharding(mesh, P("rows")))
    with jax.set_mesh(mesh), jb.pool_width(4):
        compiled = jax.jit(jax.grad(total, (0, 1), has_aux=True)).lower(sharded, 2.0).compile()
        gradients, x = compiled(sharded, 2.0)
    check_logarithms(targets, x, *gradients)
    assert not collectives_in_loops(compiled.as_text())


def test_inside_shard_map():
    mesh, targets = mesh_of(AUTO, rows=4), np.linspace(1, 8, 28)
    each = jax.shard_map(
        jax.vmap(logarithm, (0, None)), mesh=mesh, in_specs=(P("rows"), P()), out_specs=P("rows")
    )

    def summed(targets, weight):
        return (x := each(targets, weight)).sum(), x

    compiled = jax.jit(jax.grad(summed, (0, 1), has_aux=True)).lower(targets, 2.0).compile()
    gradients, x = compiled(targets, 2.0)
    check_logarithms(targets, x, *gradients)
    assert_on_kernels_apart(compiled.as_text())


@pytest.mark.parametrize("kind", [AUTO, EXPLICIT])
def test_nested_batches_outside_jit_stay_sharded(kind):
    targets = np.linspace(1, 8, 12).reshape(3, 4)
    sharding = NamedSharding(mesh_of(kind, rows=4), P(None, "rows"))
    x = jax.vmap(jax.vmap(lambda target: logarithm(target, 2.0)))(jax.device_put(targets, sharding))
    check_logarithms(targets, x)
    assert x.sharding.is_equivalent_to(sharding, 2)


@pytest.mark.parametrize(("kind", "method"), [(AUTO, "cg"), (EXPLICIT, "l-bfgs-b")])
def test_one_problem_with_its_variables_sharded(kind, method):
    mesh, size = mesh_of(kind, variables=4), 1000
    targets = np.linspace(1, 8, size)
    upper = None if method == "cg" else 1.0

    def solve(targets, x0):
        found = jb.minimize(
            lambda x: jnp.sum(2 * jnp.exp(x) - targets * x), x0, upper=upper, method=method
        )
        return found.x.sum(), found

    with jax.set_mesh(mesh):
        arguments = jax.device_put((targets, np.zeros(size)), P("variables"))
        compiled = jax.jit(jax.grad(solve, has_aux=True)).lower(*arguments).compile()
        gradient, found = compiled(*arguments)
    expected = np.minimum(np.log(targets / 2), upper or np.inf)
    assert found.success
    np.testing.assert_allclose(found.x, expected, atol=1e-5)
    np.testing.assert_allclose(gradient, (expected != upper) / targets, atol=1e-5)
    assert found.x.sharding.spec == P("variables")
    assert "all-reduce" in collectives_in_loops(compiled.as_text())
    assert not re.findall(rf"f64\[[\d,]*{size}\b", compiled.as_text()), (
        "a device holds a whole vector"
    )


def test_a_batch_whose_problems_each_span_devices():
    samples = np.random.default_rng(0).normal(size=(6, 8))
    with jax.set_mesh(mesh_of(EXPLICIT, rows=2, points=2)):
        means = jax.vmap(lambda y: jb.minimize(lambda mean: jnp.sum((y - mean) ** 2), 0.0).x)
        found = jax.jit(means)(jax.device_put(samples, P("rows", "points")))
    np.testing.assert_allclose(found, samples.mean(axis=1), atol=1e-7)


PROCESS = """
import sys
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 1)
address, rank, path = sys.argv[1:]
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
import jaxbound as jb

def logarithm(target):
    return jb.least_squares(lambda x: 2 * jnp.exp(x) - target, 0.0, upper=1.0).x

mesh = jax.sharding.Mesh(jax.devices(), "rows")
rows, whole = (jax.NamedSharding(mesh, spec) for spec in (jax.P("rows"), jax.P()))
padded = np.resize(np.linspace(1, 8, 23), 24)
targets = jax.make_array_from_callback((24,), rows, lambda index: padded[index])
solve = jax.jit(lambda targets: jax.vmap(logarithm)(targets[:23]), out_shardings=whole)
compiled = solve.lower(targets).compile()
np.savez(path, x=compiled(targets), text=compiled.as_text())
"""


def test_two_processes_share_a_batch(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with ExitStack() as stack:
        processes = []
        for rank in "01":
            command = [sys.executable, "-c", PROCESS, address, rank, tmp_path / rank]
            processes.append(stack.enter_context(subprocess.Popen(command)))
            stack.callback(processes[-1].kill)
        assert [process.wait(timeout=600) for process in processes] == [0, 0]
    for rank in "01":
        with np.load(tmp_path / f"{rank}.npz") as saved:
            check_logarithms(np.linspace(1, 8, 23), saved["x"])
            text = str(saved["text"])
            is_one_kernel = "custom-call" in text and " while(" not in text
            assert is_one_kernel or not collectives_in_loops(text)


@pytest.mark.parametrize("kind", ["explicit", "shard_map"])
def test_a_sharded_image_with_a_guess_a_likelihood_and_intervals(kind):
    def fit(ydata):
        def loss(mean, observed):
            return (mean - observed) ** 2 / 2

        options = {"where": ydata[:, 0] >= 0, "intervals": 0.95}
        model = exponential_decay() + constant()
        # It is enough to trace the guess, and a likelihood with branches of its own.
        jb.curve_fit(model, np.arange(4.0), ydata, loss="rician", sigma=1, **options)
        return jb.curve_fit(constant(), np.arange(4.0), ydata, loss=loss, **options).interval[1]

    mesh, ydata = mesh_of(EXPLICIT, rows=4), np.arange(16.0).reshape(4, 4)
    if kind == "shard_map":
        fit = jax.shard_map(fit, in_specs=P("rows"), out_specs=P("rows"))
    with jax.set_mesh(mesh):
        high = jax.jit(fit)(jax.device_put(ydata, P("rows")))
    np.testing.assert_allclose(high["offset"], ydata.mean(axis=1) + 1.959964 / 2, rtol=1e-4)


def test_a_plain_fit_needs_no_mesh_to_be_set():
    ydata = jax.device_put(np.eye(4), NamedSharding(mesh_of(EXPLICIT, rows=4), P("rows")))
    fit = jb.curve_fit(jnp.multiply, np.ones(4), ydata, 1.0, intervals=0.95)
    np.testing.assert_allclose(fit.aic, 4 * np.log(0.75 / 4) + 2)
    # Student's t for three degrees of freedom, times the standard error of the mean.
    np.testing.assert_allclose(fit.interval[1], 0.25 + 3.182446 * 0.25, rtol=1e-4)


def test_a_global_fit_exchanges_only_its_shared_block():
    ydata = two_rates.curves(80)

    def slow(ydata):
        fit = two_rates.fit(ydata)
        return fit.x["slow"].mean(), fit

    sharded = jax.device_put(ydata, NamedSharding(mesh_of(EXPLICIT, rows=4), P("rows")))
    compiled = jax.jit(jax.grad(slow, has_aux=True)).lower(sharded).compile()
    slopes, fit = compiled(sharded)
    assert fit.x["a"].sharding.spec[0] == "rows"
    np.testing.assert_allclose(fit.x["a"], two_rates.dense(ydata).x[:80], atol=1e-6)
    # Scaling the data leaves the rates as they are.
    assert abs(np.vdot(np.asarray(slopes), ydata)) < 1e-6 * np.abs(np.asarray(slopes)).sum()
    exchanged = re.findall(r" = (.*?)" + COLLECTIVE.pattern, compiled.as_text())
    assert {kind for _, kind in exchanged} == {"all-reduce"}
    sizes = re.findall(r"\[([\d,]+)\]", " ".join(shapes for shapes, _ in exchanged))
    # The largest is the gradient in an exponential that all the curves use.
    assert max(np.prod(list(map(int, size.split(",")))) for size in sizes) <= two_rates.TIMES.size
