import gc
import os
import signal
from pathlib import Path

# Several processes share a GPU, if there is one.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
# Tracing makes millions of small objects, which the collector would scan again and again.
gc.set_threshold(50_000, 20, 20)

import jax  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_traceback_in_locations_limit", 0)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

# These go first, so that no worker is left with one while the others have finished.
LONGEST = ["test_engines", "test_docs", "test_traps", "test_global", "test_odes", "test_examples"]


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem not in LONGEST)


def pytest_runtest_setup(item):
    """All other tests run on JAX's default device, whatever that is."""
    for backend in ("cpu", "gpu"):
        if item.get_closest_marker(backend) and jax.default_backend() != backend:
            pytest.skip(f"JAX's default device is no {backend.upper()}")


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Compiled programs would use up the memory maps that Linux allows a process."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        gc.unfreeze()
        jax.clear_caches()


@pytest.fixture(autouse=True)
def short_collections():
    """Scanning what earlier tests left in JAX's caches would take a tenth of the suite's time."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def keyboard():
    """A shell starts background jobs with SIGINT ignored, and their children inherit that."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)
