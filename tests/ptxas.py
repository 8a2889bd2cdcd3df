"""The PTX that a GPU would be given, and what NVIDIA's assembler makes of it."""

import re
import subprocess
import tempfile
from importlib.metadata import files
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import jax

import jaxbound as jb
from jaxbound._engines.kernel.cuda import compiler, driver


class Assembled(NamedTuple):
    """What one thread uses. `local` is in bytes, and includes those that were `spilled`."""

    registers: int
    local: int
    spilled: int


def ptx_of(function, *arguments, capability):
    """That of each kernel in `function`, of which a solve's own comes first."""
    codes = []
    handler = SimpleNamespace(name="absent", load=lambda _, code: codes.append(code))
    with (
        patch.object(driver, "local_gpu", lambda: driver.Gpu(capability, multiprocessors=40)),
        patch.object(compiler, "runtime", lambda _: handler),
        jb.engine("kernel"),
    ):
        traced = jax.jit(lambda *arguments: function(*arguments)).trace(*arguments)
        traced.lower(lowering_platforms=("cuda",))
    return codes


def assemble(ptx, capability):
    program = next(path for path in files("nvidia-cuda-nvcc") if path.stem == "ptxas").locate()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_bytes(ptx)
        command = [program, "--verbose", f"--gpu-name=sm_{capability}", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    patterns = r"Used (\d+) registers", r"(\d+) bytes stack frame", r"(\d+) bytes spill stores"
    return Assembled(*(int(re.search(pattern, done.stderr)[1]) for pattern in patterns))
