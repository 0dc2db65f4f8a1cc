import gc
import os

# Most of the suite's time is compilation, so it asks XLA for quick, unoptimised code. Tests
# that start a fresh process use XLA's defaults; JAXPCK_OPTIMISED_TESTS=1 makes all of them.
QUICK = (
    "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0 "
    "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1"
)
if not os.environ.get("JAXPCK_OPTIMISED_TESTS"):
    os.environ["XLA_FLAGS"] = QUICK
# Idle OpenBLAS threads spin, which starves the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import pytest  # noqa: E402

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
