"""The plan that a GPU gets, run on the CPU, gives the CPU's own results."""

import threading
import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from jaxpck._core.methods import from_nearest
from jaxpck._core.runtime import linalg, programs
from jaxpck._core.runtime.chunks import run_blocks
from jaxpck._core.runtime.devices import gpu_plan, local_mesh, on_cpu
from tests import oracles
from tests.neighborhoods.test_device_search import ring

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
CASE, GRID = oracles.case(joint=True), pck.Grid((0, 0, 20, 20), (70, 90))


def moments(prediction):
    return prediction.mean, prediction.variance


def variogram():
    rng = np.random.default_rng(0)
    found = pck.variogram(
        pck.Measurements(rng.uniform(0, 9, (1700, 2)), rng.normal(size=1700)), 4, 20
    )
    return found.gamma, found.pairs


def mapped(neighbors=None, targets=GRID):
    fitted = pck.condition(oracles.model(), oracles.counts(CASE), neighbors)
    return moments(fitted.predict(targets, memory=2**23))


def ties():
    sites = pck.Grid((0, 0, 20, 20), (10, 10)).coords
    data = pck.Measurements(sites, np.random.default_rng(0).normal(size=100))
    return moments(pck.cokrige(oracles.model(1), data, sites + 1, neighbors=6))


def overflow():
    data, targets = pck.Measurements(*ring(), 0.1), [[1e-4, 0], [0.9, 0]]
    return moments(pck.cokrige(oracles.model(1), data, targets, neighbors=8))


def patches():
    rng = np.random.default_rng(0)
    coords = rng.uniform(0, 30, (600, 2))
    data = pck.Counts(coords, rng.poisson(9 * np.exp(np.sin(coords[:, 0] / 2))), 9.0)
    return moments(pck.lognormal.fit(data).predict(oracles.TARGETS))


def simulation():
    rng = np.random.default_rng(0)
    data = pck.Measurements(rng.uniform(0, 20, (300, 2)), rng.normal(size=300), 0.1)
    model = pck.LMC([pck.Exponential(3.0)], [[[1.0]]])
    return pck.simulate.conditional(jax.random.key(0), pck.condition(model, data), GRID, draws=3)


def bootstrap():
    data = pck.Counts(CASE.coords, CASE.counts[:, 1], CASE.exposure[:, 1])
    found = pck.simulate.bootstrap(jax.random.key(0), pck.fit(data, calibrate=False), 5)
    return found.models.sills, found.predict(oracles.TARGETS).variance


def kernel():
    return moments(pck.nonparametric.fit(oracles.counts(CASE), 30.0).predict(GRID))


def study():
    return pck.study.run(lambda key: jax.random.normal(key, (2,)), 37, batch_size=4).results


JOBS = {
    "global": mapped,
    "own": lambda: mapped(pck.Nearest(5, 4.0)),
    "shared": lambda: mapped(pck.Nearest(5, shared=True)),
    **{f.__name__: f for f in (variogram, ties, overflow, study)},
}
SLOW = {f.__name__: f for f in (patches, simulation, bootstrap, kernel)}


@pytest.mark.slow
@pytest.mark.parametrize("name", [*JOBS, *(pytest.param(x, marks=pytest.mark.slow) for x in SLOW)])
def test_the_same_results(name):
    job = (JOBS | SLOW)[name]
    with gpu_plan(True):
        found = job()
    for ours, right in zip(jax.tree.leaves(found), jax.tree.leaves(job()), strict=True):
        assert_allclose(ours, right, rtol=1e-6 if name in SLOW else 1e-9, atol=1e-9)


@pytest.mark.slow
def test_the_plan_reaches_threads_and_programs(monkeypatch):
    probe = jax.jit(lambda: int(on_cpu()))
    assert probe()
    with gpu_plan(True):
        assert not any(run_blocks(lambda _: probe(), range(3)))
        monkeypatch.setattr(from_nearest, "pack", None)  # the host groups nothing
        assert np.isfinite(mapped(5, oracles.TARGETS)).all()


def test_threads_take_turns_at_a_sharded_program():
    inside, most, lock = [], [], threading.Lock()

    def sharded(mesh):
        with lock:
            inside.append(1)
            most.append(len(inside))
        time.sleep(0.01)
        inside.pop()

    def launch():
        programs.launch(sharded, (), {"mesh": local_mesh() or "several devices"}, "")

    threads = [threading.Thread(target=launch) for _ in range(8)]
    for action in ("start", "join"):
        for thread in threads:
            getattr(thread, action)()
    assert most == [1] * 8


def test_a_long_batch_of_small_matrices_is_cut_up():
    rng, count = np.random.default_rng(0), 2 * linalg.MOST_BATCHED + 5
    roots = rng.normal(size=(count, 3, 3))
    values, axes = jax.jit(linalg.eigh)(matrices := roots @ roots.mT)
    assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-12)
    assert_allclose(axes * values[:, None] @ axes.mT, matrices, atol=1e-12)
