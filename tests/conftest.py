import gc
import os
import subprocess
import sys
from pathlib import Path

# Most of the suite's time is compilation, so it asks XLA for quick, unoptimised code. Tests
# that start a fresh process use XLA's defaults; JAXPCK_OPTIMISED_TESTS=1 makes all of them.
if not os.environ.get("JAXPCK_OPTIMISED_TESTS"):
    if "JAXPCK_QUICK_FLAGS" not in os.environ:  # the workers inherit what the first process found
        probe = [sys.executable, Path(__file__).with_name("xla_flags.py")]
        os.environ["JAXPCK_QUICK_FLAGS"] = subprocess.check_output(probe, text=True).strip()
    os.environ["XLA_FLAGS"] = os.environ["JAXPCK_QUICK_FLAGS"]
# Idle OpenBLAS threads spin, which starves the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.devices()  # XLA reads its flags once, here, so they can be kept from every subprocess
os.environ.pop("XLA_FLAGS", None)
gc.set_threshold(100_000, 20, 100)  # tracing makes many objects, and few are garbage


@pytest.fixture(params=[64, 32], ids=["float64", "float32"])
def bits(request):
    with jax.enable_x64(request.param == 64):
        yield request.param


@pytest.fixture(autouse=True)
def private_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Drop the compiled programs before they use up the memory mappings that Linux allows.

    A large program holds hundreds of them, and a process that runs out is killed in the compiler.
    """
    yield
    limit, mappings = Path("/proc/sys/vm/max_map_count"), Path("/proc/self/maps")
    if limit.exists() and mappings.read_bytes().count(b"\n") > 0.6 * int(limit.read_text()):
        jax.clear_caches()
        gc.collect()
