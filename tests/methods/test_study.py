import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpck as pck
from jaxpck import study
from jaxpck._cli.main import main

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint-1"


def trial(key, shift=0.0):
    x = jax.random.normal(key, (3,)) + shift
    return {"x": x, "positive": x[0] > 0}


def by_hand(count, seed):
    return np.stack([trial(jax.random.fold_in(jax.random.key(seed), i))["x"] for i in range(count)])


@pytest.mark.parametrize("batch_size", [1, 7, None])
def test_replicate_i_depends_only_on_the_seed_and_i(batch_size):
    assert_allclose(
        study.run(trial, 20, 3, batch_size=batch_size).results["x"], by_hand(20, 3), rtol=1e-14
    )


def test_summaries_carry_standard_errors():
    found = study.run(trial, 500, args=(np.float64(1),))
    estimate = found.summary()["x"]
    assert_allclose(estimate.standard_error, found.results["x"].std(axis=0, ddof=1) / 500**0.5)
    assert abs(estimate.mean - 1).max() < 4 / 500**0.5
    assert "500 replicates, 0 failed" in repr(found)


def test_failures_are_flagged_counted_and_kept():
    def fragile(key):
        x = trial(key)["x"]
        return pck.Prediction(jnp.sqrt(x[0] + 1), None, jnp.int32(x[1] > 1))

    expected = (by_hand(20, 3)[:, 0] < -1) | (by_hand(20, 3)[:, 1] > 1)
    with pytest.warns(pck.JaxpckWarning, match=f"{expected.sum()} of 20 replicates failed"):
        found = study.run(fragile, 20, 3)
    assert_array_equal(found.failed, expected)
    assert found.summary().mean.mean == pytest.approx(found.results.mean[~expected].mean())
    assert not study.run(fragile, 20, 3, failed=lambda r: r.mean > 99).failed.any()


def test_the_batch_follows_the_memory_budget(monkeypatch):
    from jaxpck.study import _run

    shapes, real = [], _run._replicates
    monkeypatch.setattr(
        _run, "_replicates", lambda *a, **k: shapes.append(a[2].shape[1]) or real(*a, **k)
    )
    study.run(lambda key: jax.random.normal(key, (10_000,)).sum(), 40, memory=4e6)
    assert 0 < max(shapes) * 80_000 < 4e6 / 4


def test_work_that_no_key_changes_is_shared():
    runs = []

    def costly(x):
        runs.append(1)
        return np.cumsum(x)

    def function(key, x):
        fixed = jax.pure_callback(costly, x, x, vmap_method="sequential")
        return jax.jit(lambda: fixed * jax.random.normal(key, ()))(), fixed.sum(), 1.5

    x = np.arange(1000.0)
    normals = [jax.random.normal(jax.random.fold_in(jax.random.key(0), i), ()) for i in range(160)]
    for memory, calls in [(1e8, 8), (1e4, 160)]:  # a block each, or no room to keep it
        runs.clear()
        found = study.run(function, 160, args=(x,), batch_size=1, memory=memory).results
        assert len(runs) == calls
        assert_allclose(found[0], np.outer(normals, x.cumsum()))
        assert_allclose(found[1:], np.outer([x.cumsum().sum(), 1.5], np.ones(160)))


def test_each_replicate_has_its_effects():
    seen = []

    def function(key):
        jax.debug.callback(lambda: seen.append(1))
        return jax.random.normal(key, ())

    study.run(function, 37, batch_size=1)
    jax.effects_barrier()
    assert len(seen) == 37


@pytest.mark.slow
def test_a_killed_study_resumes_to_the_same_result(tmp_path):
    code = """
import os, sys, jax
from jaxpck.study import _checkpoint, _run
from tests.methods.test_study import trial
jax.config.update("jax_enable_x64", True)
_run._SAVE_EVERY, write = 0, _checkpoint.Checkpoint.write
_checkpoint.Checkpoint.write = lambda c, at, x: write(c, at, x) if at < 8 else os._exit(9)
_run.run(trial, 20, 3, checkpoint=sys.argv[1], batch_size=4)
"""
    assert (
        subprocess.run([sys.executable, "-c", code, tmp_path], cwd=FIXTURE.parents[2]).returncode
        == 9
    )
    assert len(list(tmp_path.glob("*.npz"))) == 2
    assert_allclose(
        study.run(trial, 20, 3, checkpoint=tmp_path, batch_size=7).results["x"],
        by_hand(20, 3),
        rtol=1e-14,
    )
    assert sorted(p.name for p in tmp_path.glob("*.npz"))[-1] == "from-0000000008.npz"


def test_a_format_1_checkpoint_opens_and_is_guarded(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "c")
    assert_allclose(
        study.run(trial, 20, 3, checkpoint=folder).results["x"], by_hand(20, 3), rtol=1e-14
    )
    assert (folder / "from-0000000006.npz").exists()
    assert len(study.run(trial, 4, 3, checkpoint=folder).failed) == 4
    for options in ({"seed": 4}, {"seed": 3, "args": (0.5,)}):
        with pytest.raises(ValueError, match="belongs to another study"):
            study.run(trial, 20, checkpoint=folder, **options)
    (folder / "from-0000000006.npz").write_bytes(b"PK\x03\x04")
    with pytest.raises(ValueError, match="damaged"):
        study.run(trial, 20, 3, checkpoint=folder)
    (folder / "study.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(ValueError, match="upgrade jaxpck"):
        study.run(trial, 20, 3, checkpoint=folder)
    with pytest.raises(ValueError, match="not a checkpoint"):
        study.run(trial, 20, 3, checkpoint=tmp_path)


@pytest.mark.slow
def test_the_command(tmp_path, monkeypatch):
    chosen = [("1", "poisson", "Poisson", 0.6, None), ("latent", "poisson", "tiny", 0.6, 0.95)]
    monkeypatch.setattr("jaxpck._cli.study.scenarios", lambda: chosen)
    assert main(["study", "--replicates", "12", "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "tables.csv")
    assert table.failed.tolist() == [0, 0]
    assert table.coverage.between(0.88, 0.99).all()
    assert abs(table.correlation[0] - 0.69) < 4 * table.correlation_se[0]
    assert (tmp_path / "variograms.png").exists()
