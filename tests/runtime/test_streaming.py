import io
import tracemalloc

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpck as pck
from jaxpck._core.runtime import chunks, progress
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore:.*rates are negative")
GRID = pck.Grid((0, 0, 20, 20), (90, 70))


@pytest.fixture(scope="module")
def cokriger():
    return pck.condition(oracles.model(), oracles.counts(oracles.case()))


@pytest.mark.parametrize("targets", [GRID, GRID.coords], ids=["grid", "points"])
def test_the_parts_make_the_whole(cokriger, targets):
    whole = cokriger.predict(targets, memory=2e5)
    rows, parts = zip(*cokriger.stream(targets, memory=2e5), strict=True)
    assert len(parts) > 2
    assert [r.start for r in rows] == [0] + [r.stop for r in rows[:-1]]
    assert_array_equal(np.concatenate([part.variance for part in parts]), whole.variance)
    assert_array_equal(parts[1].mean, whole.mean[rows[1]])


def test_masked_cells_are_skipped(cokriger):
    def disc(x, y):
        return np.hypot(x - 6, y - 5) < 4

    inside = disc(*np.meshgrid(GRID.x, GRID.y))
    expected = np.where(inside, cokriger.predict(GRID, memory=2e5).mean, np.nan)
    for mask in (disc, inside):
        grid = pck.Grid(GRID.bounds, GRID.shape, mask=mask)
        assert_allclose(cokriger.predict(grid, memory=2e5).mean, expected)
    assert_allclose(jax.jit(lambda c: c.predict(grid).mean)(cokriger), expected)
    with pytest.raises(ValueError, match=r"boolean with shape \(90, 70\)"):
        pck.Grid(GRID.bounds, GRID.shape, mask=inside.T)


@pytest.mark.slow
def test_a_grid_too_large_for_memory_streams(cokriger):
    next(
        cokriger.stream(pck.Grid((0, 0, 20, 20), (2, 10**4)), variance=False, memory=2e6)
    )  # compile
    tracemalloc.start()
    rows, part = next(
        cokriger.stream(pck.Grid((0, 0, 20, 20), (10**6, 10**4)), variance=False, memory=2e6)
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (rows, part.mean.shape) == (slice(0, 1), (1, 10**4))
    assert peak < 2e8


def test_chunks_follow_the_budget():
    for memory in (1e5, 1e6, 1e7):
        assert (
            memory / 2 < chunks.chunk_size(1000, 10**9, memory) * 1000 * chunks.workers() <= memory
        )


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(cokriger, monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    cokriger.predict(GRID, memory=2e5)
    assert ("predicting" in screen.getvalue()) == terminal
