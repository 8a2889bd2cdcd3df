"""A kernel stays within its memory and its stack, on any processor, and its code is never lost."""

import ctypes
import mmap
import platform
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from kernels import assert_agree, on_kernel, stages_of

from jaxbound._engines.kernel.compiler import compile_kernel
from jaxbound._engines.kernel.emit import ENTRY
from jaxbound._engines.kernel.runtime import SLOTS, runtime
from jaxbound._engines.kernel.targets import Target, load

pytestmark = pytest.mark.cpu

X86 = "x86_64-unknown-linux-gnu"
TARGETS = {
    "plain x86-64": Target(X86, "x86-64"),
    "AVX2": Target(X86, "x86-64", "+avx2,+fma"),
    "AVX-512": Target(X86, "x86-64", "+avx512f,+avx512dq,+avx512bw,+avx512vl"),
    "Arm": Target("aarch64-unknown-linux-gnu", "generic", "+neon"),
}
on_linux = pytest.mark.skipif(
    platform.system() != "Linux", reason="it protects pages with mprotect"
)


def wander(v, k):
    """Reads and writes at an index that may be anything, in vectors that do not divide `v`."""
    moved = lax.dynamic_update_slice(v, jnp.exp(v[:13]), [k]).at[jnp.array([k, -k])].add(v[k])
    end = lax.while_loop(lambda v: v.max() < 9, lambda v: v + jnp.sin(v) ** 2 + 1, moved)
    picked = v.at[(v * k).astype(jnp.int32)].get(mode="clip")
    return end, picked, jnp.outer(v, v[:21]) @ jnp.floor(v[:21]), jnp.abs(v) ** v[0] > 1


def wandering(count, seed=0):
    random = np.random.default_rng(seed)
    indices = random.choice([0, 5, -1, 36, 37, -38, 10**9, -(10**9)], count).astype(np.int32)
    return random.normal(size=(count, 37)), indices


class Fenced:
    """Memory with a page on either side that cannot be touched, and that lies against one."""

    def __init__(self, size, at_end):
        page = mmap.PAGESIZE
        inner = -(-size // page) * page
        self._map = mmap.mmap(-1, inner + 2 * page)
        whole = np.frombuffer(self._map, np.uint8)
        for start in (0, page + inner):
            assert (
                ctypes.CDLL(None).mprotect(ctypes.c_void_p(whole.ctypes.data + start), page, 0) == 0
            )
        self.bytes = whole[page + (inner - size) * at_end :][:size]
        self.bytes[:] = 0xFF


def run_fenced(kernel, operands, count, at_end):
    """Call the code itself, on this thread, as the handler would."""

    def fenced(shape, dtype):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        return Fenced(size, at_end).bytes.view(dtype).reshape(shape)

    inputs = [fenced(one.shape, one.dtype) for one in operands]
    for target, source in zip(inputs, operands, strict=True):
        target[...] = source
    results = [fenced((count, *one.shape), one.dtype) for one in kernel.results]
    monitor, scratch = np.zeros(2, np.int64), fenced((kernel.scratch,), np.uint8)
    buffers = np.array([[0, 0, 0, one.ctypes.data] for one in (*inputs, *results)])
    table = np.array([row.ctypes.data for row in buffers])
    places = (one.ctypes.data for one in (monitor, table, table[len(inputs) :]))
    job, engine = np.array([0, count, *places, 0]), load(kernel.code)
    work = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
    work(engine.get_function_address(ENTRY))(job.ctypes.data, scratch.ctypes.data)
    return [result.copy() for result in results]


def kernel_of(function, *examples, axes=None, target=None):
    stages, constants, _ = stages_of(function, *examples)
    assert not constants
    return compile_kernel(stages, [axes] * len(examples), target)


@on_linux
@pytest.mark.parametrize("axes", [None, ()], ids=["problems in lanes", "entries in lanes"])
def test_a_kernel_touches_only_its_own_memory(axes):
    kernel = kernel_of(wander, *(one[0] for one in wandering(1)), axes=axes)
    by_xla = jax.jit(wander)
    for seed, count in enumerate([1, 3, 4, 5, 7, 8, 9, 17] if axes is None else [1] * 12):
        given = wandering(count, seed)
        expected = jax.tree.map(lambda *rows: np.stack(rows), *map(by_xla, *given))
        for at_end in (False, True):
            assert_agree(run_fenced(kernel, given, count, at_end), expected)


@on_linux
def test_a_long_program_on_large_arrays_needs_little_stack():
    def function(table, x):
        kept = [jnp.sin(x * k) for k in range(1, 30)]
        return sum(one * one.sum() for one in kept[::-1]), jnp.exp(jnp.outer(table, table)).cumsum(
            0
        )[-1]

    given = np.linspace(0, 1, 3 * 90).reshape(3, 90), np.linspace(0, 1, 3 * 8).reshape(3, 8)
    kernel = kernel_of(function, *(one[0] for one in given))
    assert kernel.scratch > 2**17
    before = threading.stack_size(2**17)
    try:
        with ThreadPoolExecutor(1) as thread:
            found = thread.submit(run_fenced, kernel, given, 3, True).result()
    finally:
        threading.stack_size(before)
    assert_agree(found, jax.vmap(function)(*given))


@pytest.mark.parametrize("axes", [None, ()], ids=["problems in lanes", "entries in lanes"])
@pytest.mark.parametrize("target", TARGETS.values(), ids=TARGETS)
def test_code_is_made_for_other_processors_and_is_right_where_it_can_run(target, axes):
    given = wandering(1)
    kernel = kernel_of(wander, *(one[0] for one in given), axes=axes, target=target)
    machine = int.from_bytes(kernel.code[18:20], "little")
    assert (kernel.code[:4], machine) == (b"\x7fELF", 62 if target.triple == X86 else 183)
    host = Target.host()
    if host.triple == target.triple and set(target.features.split(",")) <= {
        "",
        *host.features.split(","),
    }:
        assert_agree(run_fenced(kernel, given, 1, True), jax.vmap(wander)(*given))


def test_code_that_the_cache_has_dropped_is_loaded_again_by_the_program():
    rows = np.arange(40.0)
    kernel = kernel_of(lambda x: 3 * x + 1, rows[0])
    program = jax.jit(lambda rows: kernel(rows.shape, [rows], None, None)[0]).lower(rows).compile()
    other, is_done = kernel_of(jnp.negative, rows[0]), threading.Event()

    def keep_calling():
        while not is_done.is_set():
            np.testing.assert_array_equal(program(rows), 3 * rows + 1)

    with ThreadPoolExecutor(2) as threads:
        calls = [threads.submit(keep_calling) for _ in range(2)]
        for digest in range(2, 4 * SLOTS, 2):
            runtime().load(digest, other.code)
        is_done.set()
        assert [call.result() for call in calls] == [None, None]
    for digest in range(-2 * SLOTS, 0, 2):
        runtime().load(digest, other.code)
    assert kernel.digest not in [slot.digest for slot in runtime()._slots]
    np.testing.assert_array_equal(program(rows), 3 * rows + 1)


def test_a_kernel_that_cannot_get_its_memory_raises():
    kernel = kernel_of(jnp.negative, 1.0)
    greedy = type(kernel)(**{**vars(kernel), "scratch": 2**60})
    with pytest.raises(jax.errors.JaxRuntimeError, match="out of memory"):
        jax.block_until_ready(greedy((3,), [np.ones(3)], None, None))


def test_threads_share_a_batch():
    rows = np.linspace(0, 1, 300_001)
    np.testing.assert_allclose(on_kernel(jnp.exp, rows), np.exp(rows), rtol=1e-15)
