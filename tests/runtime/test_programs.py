"""Size classes and cheap compilation: how much is compiled, and that no result depends on it."""

import io
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose

import jaxpck as pck
from benchmarks.first_map import plain_environment, table
from jaxpck._core.runtime import blas, chunks, programs, progress
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
FITS = {
    "linear": pck.fit,
    "lognormal": pck.lognormal.fit,
    "nearest": lambda data: pck.fit(data, neighbors=8),
}


def first_map(method, sites, names=None, crs=None, cells=(30, 30)):
    columns = table(sites)
    data = pck.Counts(columns[:, :2], columns[:, 2:4], columns[:, 4], names=names, crs=crs)
    fitted = FITS[method](data)
    prediction = fitted.predict(pck.Grid((0, 0, 20, 20), cells))
    return prediction.interval(), prediction.exceedance(0.01), fitted.cross_validate().standardized


@pytest.fixture
def compiled():
    names = []

    def listen(event, *_, fun_name="", **__):
        if event.endswith("backend_compile_duration") and "lambda" not in fun_name:
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "most"), [("linear", 5), ("lognormal", 6), ("nearest", 4)])
def test_a_first_map_takes_few_programs_and_a_second_none(method, most, compiled):
    first_map(method, 150)
    assert 0 < len(compiled) <= most, compiled
    compiled.clear()
    first_map(method, 171, ["other", "names"], "EPSG:32618", (31, 29))
    assert compiled == []


@pytest.mark.slow
def test_other_bins_and_covariates_share_their_programs(compiled):
    for sites, bins in [(70, 9), (83, 13)]:
        compiled.clear()
        columns = table(sites)
        data = pck.Counts(columns[:, :2], columns[:, 3], columns[:, 4])
        fitted = pck.trend.fit(data, columns[:, 0], bins=bins)
        fitted.predict(columns[:, :2], covariates=columns[:, 0])
        fitted.cross_validate(0, 5)
    assert compiled == []


def test_the_users_own_jit_keeps_exact_shapes():
    c = oracles.case(1)
    text = (
        jax.jit(pck.cokrige).lower(oracles.model(1), oracles.counts(c), oracles.TARGETS).as_text()
    )
    assert "25x25xf64" in text
    assert "64x64xf64" not in text


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
def test_cheap_padded_programs_give_what_optimised_exact_ones_do(x64):
    """In a process of its own, since this one asks XLA for cheap code throughout."""
    code = f"""
import warnings, jax, numpy as np
from jaxpck._core.runtime import programs
from tests.runtime.test_programs import first_map
jax.config.update("jax_enable_x64", {x64}); warnings.simplefilter("ignore")
run = lambda: [jax.tree.leaves(first_map(method, 300)) for method in ("linear", "lognormal")]
cheap = run()
programs.SMALL, programs._LADDER = -1, ()
for a, b in zip(sum(cheap, []), sum(run(), [])):
    print(float(abs(a - b).max() / np.std(b)))
"""
    root = Path(__file__).parents[2]
    gaps = subprocess.check_output([sys.executable, "-c", code], cwd=root, env=plain_environment())
    assert_allclose(np.array(gaps.split(), float), np.zeros(8), atol=1e-6 if x64 else 0.03)


STORED = """
import sys, warnings, jax, numpy as np, jaxpck as pck
from tests.runtime.test_programs import first_map, table
warnings.simplefilter("ignore"); traced = []
listen = lambda event, *_, fun_name="", **__: "trace" in event and traced.append(fun_name)
jax.monitoring.register_event_duration_secs_listener(listen)
print(first_map("linear", int(sys.argv[1]))[1].item(5), sum("lambda" not in x for x in traced))
class Own(pck.Exponential):
    def correlation(self, r): return jax.numpy.exp(-r * float(sys.argv[2]))
print(pck.cokrige(pck.LMC([Own(1.0)], [1.0]), pck.Measurements([0], [1]), [1], means=0).mean[0])
"""


@pytest.mark.slow
def test_stored_programs_serve_other_data_untraced_and_never_a_users_own_code(tmp_path):
    def run(sites, power, **cache):
        command, root = (
            [sys.executable, "-c", STORED, str(sites), str(power)],
            Path(__file__).parents[2],
        )
        total, traced, own = subprocess.check_output(
            command, cwd=root, env=plain_environment(**cache)
        ).split()
        assert float(own) == pytest.approx(np.exp(-power), rel=1e-5)
        return float(total), int(traced)

    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    (expected, fresh), _ = run(160, 1), run(150, 1, **cache)
    for entry in tmp_path.glob("jaxpck-*"):  # JAX's own entries outlive them
        entry.write_bytes(entry.read_bytes()[:-9])
    assert run(160, 2, **cache)[0] == expected
    total, traced = run(160, 3, **cache)
    assert (total, traced, fresh) == (expected, 0, 5)


def test_the_variogram_is_the_same_on_the_host_and_compiled(monkeypatch):
    data = oracles.counts(oracles.case(joint=True))
    options = {"edges": [0, 2, 5, 9], "directions": [10, 100], "pseudo": True}
    on_host = pck.variogram(data, **options)
    monkeypatch.setattr("jaxpck._core.variography.pair_sums._FEW_TILES", 0)
    assert_allclose(pck.variogram(data, **options).gamma, on_host.gamma, rtol=1e-12)


def test_padding_wastes_little_where_the_arithmetic_dominates():
    for count in range(1, 3000):
        assert count <= programs.size_class(count) <= max(1.43 * count, 128)
        assert count < 360 or programs.size_class(count) < 1.16 * count


def test_a_long_fit_shows_a_clock_while_it_compiles(monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    monkeypatch.setattr(progress, "_TICK", 0.01)

    class Slow(pck.Exponential):
        def correlation(self, r):
            time.sleep(0.05)
            return super().correlation(r)

    pck.fit(oracles.counts(oracles.case(1)), [Slow()])
    assert "fitting: maximising the likelihood 00:0" in screen.getvalue()


def threads():
    return {
        x["num_threads"] for x in threadpoolctl.threadpool_info() if "scipy.libs" in x["filepath"]
    }


def test_blas_has_its_threads_only_for_a_large_matrix_on_an_idle_machine(monkeypatch):
    controller = blas._controller()
    monkeypatch.setattr(blas, "_lowered", {})
    with controller.limit(limits=2):
        for order, busy, expected in [(400, False, 1), (5000, True, 1), (5000, False, 2)]:
            monkeypatch.setattr(blas, "_is_busy", lambda busy=busy: busy)
            with blas.blas_threads(order):
                assert threads() == {expected}
        pck.condition(oracles.model(), oracles.counts(oracles.case()))
        assert threads() == {2}
        assert list(chunks.run_blocks(lambda _: threads(), range(3))) == [{1}] * 3
        assert threads() == {2}
        monkeypatch.delenv("OPENBLAS_NUM_THREADS")
        jax.jit(pck.condition).trace(oracles.model(3), oracles.counts(oracles.case(3)))
        assert threads() == {1}
