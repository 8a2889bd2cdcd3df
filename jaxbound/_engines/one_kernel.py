"""A small program, compiled for the CPU as a single function.

XLA's runtime calls a kernel for each fused operation, and one trip of a small solve has hundreds.
XLA can also emit a whole call as one kernel, loops and branches included, which runs several times
faster and compiles sooner. But that emitter knows only plain arithmetic, and fails on anything
else, so a program is admitted only if all that it does is known to be safe.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import mlir, partial_eval

from jaxbound._core.program import Program, trace
from jaxbound._engines.lane_sums import term_count
from jaxbound._engines.spelling import spelt_out

# Raise the version once tests/test_one_kernel.py passes on a later JAX.
JAX_IS_TESTED = jax.__version_info__[:2] <= (0, 12)
# XLA hands the reduction of a larger array to a library, which a kernel cannot call.
_LARGEST_REDUCTION = 4095
_DTYPES = {
    *map(np.dtype, ("bool", "uint8", "int8", "uint32", "int32", "uint64", "int64")),
    *map(np.dtype, ("float32", "float64")),
}
_REDUCTIONS = {
    *("reduce_sum", "reduce_prod", "reduce_min", "reduce_max", "reduce_and", "reduce_or"),
    *("dot_general", "cumsum", "argmin", "argmax"),
}
PLAIN_PRIMITIVES = _REDUCTIONS | {
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "min", "max", "clamp"),
    *("square", "integer_pow", "pow", "sqrt", "rsqrt", "cbrt", "floor", "ceil", "round"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "lgamma", "digamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh"),
    *("eq", "ne", "lt", "le", "gt", "ge", "is_finite", "and", "or", "xor", "not", "select_n"),
    *("shift_left", "shift_right_logical", "shift_right_arithmetic", "nextafter"),
    *("convert_element_type", "bitcast_convert_type", "copy", "stop_gradient", "iota"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad", "slice"),
    *("concatenate", "stack", "split", "unstack", "dynamic_slice", "dynamic_update_slice"),
    *("gather", "optimization_barrier", "jit", "cond", "while", "scan", "custom_jvp_call"),
    *("pvary", "jaxbound_forget_varying", "jaxbound_kernel", "jaxbound_long_sum"),
}


@dataclass(frozen=True)
class Kernel:
    """A traced function that is a single kernel wherever `is_possible` says so."""

    program: Program
    constants: list[Any]

    @staticmethod
    def of(function: Callable[..., Any], *examples: Any) -> "Kernel":
        program, constants = trace(function, *examples)
        # What nothing reads should neither be lowered nor keep the rest out of a kernel.
        results = [True] * len(program.jaxpr.outvars)
        jaxpr, _ = partial_eval.dce_jaxpr(program.jaxpr, results, instantiate=True)
        return Kernel(replace(program, jaxpr=jaxpr), constants)

    def __call__(self, *arguments: Any) -> Any:
        if not is_plain(self.program):
            return self.program(self.constants, *arguments)
        operands = *self.constants, *jax.tree.leaves(arguments)
        leaves = _kernel.bind(*operands, jaxpr=self.program.jaxpr)
        return jax.tree.unflatten(jax.tree.structure(self.program.output), leaves)


def in_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, as a single kernel if it can be. Nothing may transform the call."""
    return Kernel.of(function, *arguments)(*arguments)


def is_possible(context: mlir.LoweringRuleContext, is_divided: bool = False) -> bool:
    """Whether a program that is being lowered for the CPU may hold such kernels.

    Args:
        is_divided: Whether they will be inside a `shard_map` over the whole mesh.
    """
    module = context.module_context
    devices = module.axis_context
    # Otherwise the compiler may put a collective into one.
    if isinstance(devices, mlir.SPMDAxisContext):
        is_local = set(devices.mesh.axis_names) <= set(devices.manual_axes)
    else:
        is_local = getattr(devices, "num_devices", None) == 1
    # An export may meet any compiler and any mesh.
    is_known = not module.lowering_parameters.for_export
    return (is_local or is_divided) and is_known and JAX_IS_TESTED


def is_plain(program: Program) -> bool:
    """Whether `program` is all plain arithmetic, with no long sums."""
    return not program.jaxpr.effects and all(map(_is_plain, program.equations()))


def _is_plain(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    types: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if name not in PLAIN_PRIMITIVES or any(aval.dtype not in _DTYPES for aval in types):
        return False
    if name == "dot_general":
        return types[2].size * term_count(equation) <= _LARGEST_REDUCTION
    return name not in _REDUCTIONS or types[0].size <= _LARGEST_REDUCTION


def _run(*operands: Any, jaxpr: Jaxpr) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, (), *operands)


def _run_marked(*operands: Any, jaxpr: Jaxpr) -> list[Any]:
    # XLA aborts if the kernel has a parameter that nothing reads, so each is returned too. That
    # would not save one that is empty or known to be constant, which XLA replaces everywhere. So
    # empty operands are left out, and the others pass through a barrier.
    @jax.jit
    def one_kernel(filled: list[Array | None]) -> tuple[Array, list[Any], Any]:
        inputs = [
            jnp.zeros_like(operand) if one is None else one
            for one, operand in zip(filled, operands, strict=True)
        ]
        results = _run(*inputs, jaxpr=spelt_out(jaxpr))
        return lax.iota(jnp.int32, 1), results, lax.optimization_barrier(filled)

    filled = [operand if operand.size else None for operand in operands]
    handle, results, _ = one_kernel(lax.optimization_barrier(filled))
    # This marks the call that made `handle`. A result will not do: JAX may forward it from outside.
    set_xla_metadata(handle, xla_cpu_small_call="true", inlineable="false")
    return results


def _lower_for_cpu(context: Any, *operands: Any, jaxpr: Jaxpr) -> Any:
    run = _run_marked if is_possible(context) else _run
    return mlir.lower_fun(run)(context, *operands, jaxpr=jaxpr)


_kernel = Primitive("jaxbound_kernel")
_kernel.multiple_results = True
_kernel.def_impl(_run)
_kernel.def_abstract_eval(lambda *_, jaxpr: [atom.aval for atom in jaxpr.outvars])
mlir.register_lowering(_kernel, mlir.lower_fun(_run))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
