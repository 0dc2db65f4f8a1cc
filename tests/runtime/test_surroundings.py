"""The library among a user's own code, and on a compiler or a source tree that has changed."""

import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from benchmarks.first_map import plain_environment
from jaxpck._core.runtime import blas, compiler, programs, stored
from tests import oracles

from .test_programs import threads


def python(code, *words, cwd, **settings):
    command = [sys.executable, "-B", "-c", code, *words]
    return subprocess.check_output(
        command, cwd=cwd, env=plain_environment(**settings), text=True
    ).split()


def test_an_unknown_compiler_option_is_dropped_alone(monkeypatch):
    known = compiler.compiler_options("quick")
    monkeypatch.setitem(compiler.TUNINGS, "quick", {"xla_cpu_no_such_option": 1} | known)
    assert compiler.compiler_options.__wrapped__("quick") == known
    assert known["xla_backend_optimization_level"] == 0


@pytest.mark.parametrize(
    "how", [{"work": 0}, *({"tuning": x} for x in ("wide", "serial", "lean"))], ids=str
)
def test_a_sum_of_squared_products_is_right_in_every_kind_of_program(how):
    """Left to its defaults, jaxlib 0.10.2 gets the last of these sums wrong."""
    rows = np.random.default_rng(0).normal(size=(16_385, 3))
    lengths = programs.program()(lambda x, turn: jnp.square(x @ turn).sum(axis=1))
    assert_allclose(lengths(rows, np.eye(3), **how), np.square(rows).sum(axis=1))


@pytest.mark.slow
def test_the_users_blas_is_as_it_was_between_the_parts_of_a_stream():
    fitted = pck.condition(oracles.model(), oracles.counts(oracles.case()))
    grid = pck.Grid((0, 0, 9, 9), (150, 150))
    with blas._controller().limit(limits=2):
        parts = [
            (threads(), part.mean) for _, part in fitted.stream(grid, memory=2**19, tolerance=0)
        ]
    assert len(parts) > 5 and all(found == {2} for found, _ in parts)
    assert_allclose(
        np.concatenate([mean for _, mean in parts]), fitted.predict(grid, tolerance=0).mean
    )


def test_a_limit_that_the_user_sets_is_never_raised(monkeypatch):
    monkeypatch.setattr(blas, "_is_busy", lambda: False)
    monkeypatch.setattr(blas, "_lowered", {})
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    for traced in (False, True):
        with blas._controller().limit(limits=2):
            if traced:  # which lowers the threads until a large matrix needs them
                blas.note_factorisation(100)
                with blas.blas_threads(5000):
                    assert threads() == {2}
            with blas._controller().limit(limits=1), blas.blas_threads(5000):
                assert threads() == {1}


def test_a_stored_program_is_loaded_onto_the_chosen_device(tmp_path, monkeypatch):
    entry, seen, load = tmp_path / "entry", [], stored.serialize_executable.deserialize_and_load
    stored.keep(entry, stored.lower(lambda x: 2 * x, {"x": np.ones(3)}, {}).compile())
    monkeypatch.setattr(stored, "_loaded", {})
    monkeypatch.setattr(
        stored.serialize_executable,
        "deserialize_and_load",
        lambda *a, **k: seen.append(k) or load(*a, **k),
    )
    with jax.default_device(cpu := jax.devices("cpu")[0]):
        assert_allclose(stored.load(entry)(x=np.ones(3)), 2)
    assert seen == [{"backend": cpu.client, "execution_devices": [cpu]}]


JOB = """
import sys, jax, jaxpck as pck
import equinox  # with a newer JAX, its own import empties the caches
traces = []
mine = jax.jit(lambda x: traces.append(x) or x + 1)
mine(1.0)
import jaxpck._core.systems.solver as solver
if sys.argv[1:]:
    with open(solver.__file__, "a") as file:
        file.write("\\n_old = moments\\nmoments = lambda *x: (_old(*x)[0] + 1, _old(*x)[1])")
data = pck.Measurements([0, 1, 2], [1, 2, 4], 0.1)
print(pck.cokrige(pck.LMC([pck.Exponential(3.0)], [1.0]), data, [1.5]).mean[0])
mine(1.0)
print(len(traces))
"""


@pytest.mark.slow
def test_an_upgrade_stores_no_old_program_and_first_use_retraces_nothing(tmp_path):
    shutil.copytree(
        Path(pck.__file__).parent, tmp_path / "jaxpck", ignore=shutil.ignore_patterns("*.pyc")
    )
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    old, traces = python(JOB, "upgrade", cwd=tmp_path, **cache)
    assert traces == "1" and not list(tmp_path.glob("cache/jaxpck-*"))
    assert float(python(JOB, cwd=tmp_path, **cache)[0]) > float(old) + 0.5
    assert list(tmp_path.glob("cache/jaxpck-*"))
