"""Running a function of one problem on a kernel."""

from functools import partial

import jax
import numpy as np
from emulated_gpu import any_gpu

from jaxbound._core.program import trace
from jaxbound._engines.kernel.compiler import compile_kernel, objection
from jaxbound._engines.kernel.cuda import driver
from jaxbound._engines.kernel.cuda.compiler import compile_for_gpu
from jaxbound._engines.kernel.entry import Stages
from jaxbound._engines.kernel.routines import routine_of


def stages_of(function, *examples):
    """The stages of `function`, what it closes over, and the structure of its result."""
    program, constants = trace(function, *examples)
    stages = Stages(routine_of(program.jaxpr))
    assert objection([stages.finish]) is None, objection([stages.finish])
    return stages, constants, jax.tree.structure(program.output)


def on_cpu():
    return jax.default_device(jax.devices("cpu")[0])


def by_xla(function):
    """`jax.jit(function)` on the CPU, since a GPU's products and functions are rougher.

    It is a reference and none of our code, so it is compiled in the quickest way.
    """
    options = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    jitted = jax.jit(function, compiler_options=options)

    def call(*arguments):
        with on_cpu():
            return jitted(*arguments)

    return call


def on_kernel(function, *arrays):
    """`jax.vmap(function)(*arrays)`, with a problem in each lane."""
    with on_cpu():
        return _mapped(compile_kernel, function, arrays)


def on_threads(function, *arrays):
    """`jax.vmap(function)(*arrays)`, with a problem in each thread of a GPU."""
    with any_gpu():
        return _mapped(partial(compile_for_gpu, gpu=driver.local_gpu()), function, arrays)


def _mapped(compile, function, arrays):
    stages, constants, structure = stages_of(function, *(array[0] for array in arrays))
    kernel = compile(stages, [()] * len(constants) + [None] * len(arrays))
    run = jax.jit(lambda *operands: kernel((len(arrays[0]),), operands, None, None))
    return jax.tree.unflatten(structure, map(np.asarray, run(*constants, *arrays)))


def on_kernel_alone(function, *arrays):
    """`function(*arrays)`, with the entries of long arrays in the lanes."""
    stages, constants, structure = stages_of(function, *arrays)
    kernel = compile_kernel(stages, [()] * (len(constants) + len(arrays)))
    run = jax.jit(lambda *operands: kernel((), operands, None, None))
    with on_cpu():
        return jax.tree.unflatten(structure, map(np.asarray, run(*constants, *arrays)))


def assert_agree(found, expected):
    """Equal but for rounding, with the same infinities and NaN."""
    pairs = zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True)
    for (path, ours), theirs in pairs:
        name, theirs = jax.tree_util.keystr(path), np.asarray(theirs)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype), name
        if theirs.dtype.kind in "fc":
            tolerance = 200 * np.finfo(theirs.dtype).eps
            np.testing.assert_allclose(ours, theirs, tolerance, tolerance, err_msg=name)
        else:
            np.testing.assert_array_equal(ours, theirs, err_msg=name)
