"""Each example runs on its own, with JAX's default settings, and checks its own result."""

import runpy
import sys
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest

import jaxbound as jb

ON_A_KERNEL = {"diffusion_mri", "pharmacokinetics", "quickstart"}
EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))


@pytest.fixture
def default_settings():
    """An example may switch x64 on for the whole process, as a script would."""
    jax.config.update("jax_enable_x64", False)
    with jax.numpy_rank_promotion("allow"):
        yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.usefixtures("default_settings")
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.stem)
def test_example_runs(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(example)])
    matplotlib.use("agg")
    source = example.read_text(encoding="utf-8")
    assert "assert " in source, "an example must check what it shows"
    with jb.engine("kernel" if example.stem in ON_A_KERNEL else "auto"):
        runpy.run_path(str(example), run_name="__main__")
    plt.close("all")
    if "savefig" in source:
        assert any(tmp_path.iterdir()), "pictures belong in the current folder"
