"""A stand-in for NVIDIA's driver, which runs a GPU's kernels on the CPU.

The LLVM text that would become PTX is compiled for this processor, and each GPU thread is a Python
thread. XLA lays out the arrays and calls the handler as it would on a GPU.
"""

import ctypes
import threading
from contextlib import contextmanager, nullcontext
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int32, c_uint8, c_uint32, c_void_p
from functools import cache, partial

import jax
import pytest

from jaxbound._engines.kernel import runtime
from jaxbound._engines.kernel.cuda import compiler, driver
from jaxbound._engines.kernel.cuda.entry import WARP
from jaxbound._engines.kernel.targets import Target, load
from jaxbound._engines.settings import Settings

REFUSAL = b"too many resources requested for launch"
LOG = b"ptxas application ptx input, line 3"
own = threading.local()


class Warp:
    def __init__(self):
        self._barrier, self._offers = threading.Barrier(WARP, timeout=60), [0] * WARP

    def exchange(self, offer):
        self._offers[own.thread % WARP] = offer
        self._barrier.wait()
        offers = list(self._offers)
        self._barrier.wait()
        return offers


def ballot(_, flag):
    return sum(bit << lane for lane, bit in enumerate(own.warp.exchange(flag & 1)))


INTRINSICS = {
    "read.ptx.sreg.tid.x": CFUNCTYPE(c_uint32)(lambda: own.thread),
    "read.ptx.sreg.ctaid.x": CFUNCTYPE(c_uint32)(lambda: own.block),
    "read.ptx.sreg.nctaid.x": CFUNCTYPE(c_uint32)(lambda: own.blocks),
    "vote.ballot.sync": CFUNCTYPE(c_uint32, c_uint32, c_uint8)(ballot),
    "shfl.sync.idx.i32": CFUNCTYPE(*[c_uint32] * 5)(
        lambda _, offer, lane, __: own.warp.exchange(offer)[lane]
    ),
}
# The hardware's are good to 1 ulp, so these are chopped and not rounded.
APPROXIMATE = {
    "rcp.approx.ftz.f": "fdiv double 1.0, %wide",
    "sqrt.approx.ftz.f": "call double @llvm.sqrt.f64(double %wide)",
}
CHOPPED = """define float @emulated.{}(float %x) {{
    %wide = fpext float %x to double
    %exact = {}
    %bits = bitcast double %exact to i64
    %kept = and i64 %bits, -536870912
    %chopped = bitcast i64 %kept to double
    %y = fptrunc double %chopped to float
    ret float %y
}}"""


class OnThisProcessor(Target):
    def compile(self, source):
        """Text, as PTX is: the number of parameters, and the object file."""
        source = source.replace("ptx_kernel ", "").replace("@llvm.nvvm.", "@emulated.")
        for name, instruction in APPROXIMATE.items():
            declaration = f"declare float @emulated.{name}(float)"
            source = source.replace(declaration, CHOPPED.format(name, instruction))
        code = Target.host().compile(f"@data = global i64 1\n{source}")
        return f"{source.count('ptr noalias %')} {code.hex()}".encode()


class Driver:
    """`libcuda`, with two GPUs of which the second is in use.

    Attributes:
        calls: The name of each function that has been called, and the device that was current.
        refused: The name of a function that fails.
    """

    def __init__(self):
        self.calls, self.refused = [], None
        self._current, self._libraries, self._kernels = [None], {}, {}
        number, address = POINTER(c_int32), POINTER(c_void_p)
        functions = {
            "cuInit": (lambda _: None, c_uint32),
            "cuGetErrorString": (lambda _, out: put(out, REFUSAL), c_int32, POINTER(c_char_p)),
            "cuDeviceGetCount": (lambda out: put(out, 2), number),
            "cuDeviceGet": (put, number, c_int32),
            "cuDeviceGetAttribute": (self._describe, number, c_int32, c_int32),
            "cuDevicePrimaryCtxGetState": (lambda k, _, out: put(out, k), c_int32, number, number),
            "cuDevicePrimaryCtxRetain": (put, address, c_int32),
            "cuDevicePrimaryCtxRelease_v2": (lambda _: None, c_int32),
            "cuCtxPushCurrent_v2": (self._current.append, c_void_p),
            "cuCtxPopCurrent_v2": (lambda out: put(out, self._current.pop()), address),
            "cuCtxSynchronize": (lambda: None,),
            "cuLibraryLoadData": (self._load, address, c_char_p, number, address),
            "cuLibraryUnload": (self._libraries.pop, c_void_p),
            "cuLibraryGetKernel": (self._find, address, c_void_p, c_char_p),
            "cuKernelGetFunction": (put, address, c_void_p),
            "cuLaunchKernel": (self._launch, c_void_p, *[c_uint32] * 7, c_void_p, POINTER(address)),
        }
        for name, (function, *types) in functions.items():
            setattr(self, name, CFUNCTYPE(c_int32, *types)(partial(self._call, name, function)))

    def _call(self, name, function, *arguments):
        self.calls.append((name, self._current[-1]))
        function(*arguments)
        return 701 * (name == self.refused)

    def _describe(self, out, attribute, device):
        """With no multiprocessors a kernel gets one block, whose threads take several problems."""
        put(out, {16: 0, 75: (9, 7)[device], 76: (0, 5)[device]}[attribute])

    def _load(self, out, text, _options, values):
        count, code = text.decode().split()
        library = load(bytes.fromhex(code)), int(count)
        self._libraries[id(library)] = library
        ctypes.memmove(values[0], LOG, len(LOG))
        put(out, id(library))

    def _find(self, out, library, name):
        engine, count = self._libraries[library]
        put(out, engine.get_function_address(name.decode()))
        self._kernels[out[0]] = CFUNCTYPE(None, *[c_void_p] * count)(out[0])

    def _launch(self, address, blocks, _y, _z, size, _v, _w, _shared, _stream, parameters):
        kernel = self._kernels[address]
        pointers = [parameters[place][0] for place in range(len(kernel.argtypes))]

        def run(warp, block, thread):
            vars(own).update(warp=warp, block=block, blocks=blocks, thread=thread)
            kernel(*pointers)

        warps = [Warp() for _ in range(blocks * size // WARP)]
        threads = [
            threading.Thread(target=run, args=(warps[number // WARP], *divmod(number, size)))
            for number in range(blocks * size)
        ]
        for act in (threading.Thread.start, threading.Thread.join):
            for thread in threads:
                act(thread)


def put(out, value):
    out[0] = value


def platform(real=driver.platform):
    intrinsics = {f"emulated.{name}": one for name, one in INTRINSICS.items()}
    return real()._replace(name="cpu", imports=real().imports | intrinsics)


DRIVER, local_gpu = Driver(), cache(driver.local_gpu.__wrapped__)


@contextmanager
def emulated_gpu():
    """Inside, what is lowered for the CPU takes it for an NVIDIA GPU."""
    on_platform, packaged = Settings.on_platform, runtime.packaged
    with pytest.MonkeyPatch.context() as patch, jax.default_device(jax.devices("cpu")[0]):
        patch.setattr(driver, "_driver", lambda: DRIVER)
        patch.setattr(driver, "local_gpu", local_gpu)
        patch.setattr(driver, "platform", platform)
        patch.setattr(compiler, "Target", OnThisProcessor)
        patch.setattr(
            Settings, "on_platform", lambda self, _, *rest: on_platform(self, "cuda", *rest)
        )
        # A CPU has no stream to give.
        asking, nothing = "call ptr %get_stream(ptr %request)", "inttoptr i64 0 to ptr"
        patch.setattr(runtime, "packaged", lambda path: packaged(path).replace(asking, nothing))
        yield DRIVER


def any_gpu():
    """A context in which kernels are a GPU's: the real one, if there is one."""
    return nullcontext() if jax.default_backend() == "gpu" else emulated_gpu()
