"""A stand-in for NVIDIA's driver, which runs a GPU's kernels on the CPU.

The LLVM text that would become PTX is compiled for this processor, and each GPU thread is a Python
thread. XLA lays out the arrays and calls the handler as it would on a GPU.
"""

import re
import threading
from contextlib import contextmanager, nullcontext
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int32, c_uint8, c_uint32, c_void_p

import jax
import pytest

from jaxbound._engines.kernel import runtime
from jaxbound._engines.kernel.cuda import compiler, driver
from jaxbound._engines.kernel.cuda.entry import WARP
from jaxbound._engines.kernel.emit import ENTRY
from jaxbound._engines.kernel.targets import Target, load
from jaxbound._engines.settings import Settings

# With no multiprocessors it gets one block, so that threads take several problems each.
GPU = driver.Gpu(capability=75, multiprocessors=0)
REFUSAL = b"too many resources requested for launch"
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
APPROXIMATE = {
    "rcp.approx.ftz.f": "fdiv float 1.0, %x",
    "sqrt.approx.ftz.f": "call float @llvm.sqrt.f32(float %x)",
}


class OnThisProcessor(Target):
    def compile(self, source):
        source = source.replace("ptx_kernel ", "").replace("@llvm.nvvm.", "@emulated.")
        for name, instruction in APPROXIMATE.items():
            source = source.replace(
                f"declare float @emulated.{name}(float)",
                f"define float @emulated.{name}(float %x) {{ %y = {instruction} ret float %y }}",
            )
        count = len(re.findall("ptr noalias %", source))
        return bytes([count]) + Target.host().compile(f"@data = global i64 1\n{source}")


class Driver:
    """It counts its `launches`, and answers them with its `status`."""

    def __init__(self):
        self.launches, self.status, self._kernels = 0, 0, {}
        signature = c_int32, c_void_p, *[c_uint32] * 7, c_void_p, POINTER(POINTER(c_void_p))
        self._imports = {
            "cuLaunchKernel": CFUNCTYPE(*signature)(self._launch),
            "cuGetErrorString": CFUNCTYPE(c_int32, c_int32, POINTER(c_char_p))(self._explain),
        }

    def platform(self):
        imports = self._imports | {f"emulated.{name}": one for name, one in INTRINSICS.items()}
        return runtime.Platform("cpu", "cuda/launch.ll", imports, self._load)

    def _load(self, code):
        engine = load(code[1:])
        address = engine.get_function_address(ENTRY)
        self._kernels[address] = CFUNCTYPE(None, *[c_void_p] * code[0])(address)
        return address, engine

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
        self.launches += 1
        return self.status

    def _explain(self, _, text):
        text[0] = REFUSAL
        return 0


DRIVER = Driver()


@contextmanager
def emulated_gpu():
    """Inside, what is lowered for the CPU takes it for an NVIDIA GPU."""
    on_platform, packaged = Settings.on_platform, runtime.packaged
    with pytest.MonkeyPatch.context() as patch, jax.default_device(jax.devices("cpu")[0]):
        patch.setattr(driver, "local_gpu", lambda: GPU)
        patch.setattr(driver, "platform", DRIVER.platform)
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
