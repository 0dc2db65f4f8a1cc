"""What XLA's GPU compiler makes of the hot programs. `make test-gpu-compile` runs this file."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import gpu_jobs
from jaxpck._core.runtime.chunks import DEFAULT_MEMORY
from jaxpck._core.runtime.linalg import MOST_BATCHED

ROOT = Path(__file__).parents[1]
THREADS = 142 * 1536  # that the larger card runs at once


@pytest.fixture(scope="module")
def compiled():
    """By precision. The listings stay in benchmarks/results."""
    (folder := ROOT / "benchmarks" / "results").mkdir(exist_ok=True)
    paths, jobs = {bits: folder / f"gpu_compile-{bits}.txt" for bits in (32, 64)}, []
    for bits, path in paths.items():
        with path.open("w") as file:
            command = [sys.executable, "-m", "benchmarks.gpu_compile", str(bits)]
            jobs.append(subprocess.Popen(command, stdout=file, cwd=ROOT))
    assert [job.wait() for job in jobs] == [0, 0]
    return {bits: json.loads(path.read_text().splitlines()[-1]) for bits, path in paths.items()}


@pytest.fixture
def programs(compiled):
    return [row | {"bits": bits} for bits, rows in compiled.items() for row in rows[1:]]


def test_every_job_compiles_for_both_cards_in_both_precisions(programs):
    jobs = [*gpu_jobs.EAGER, *gpu_jobs.TRACED, *(f"{x}, four GPUs" for x in gpu_jobs.SHARDED)]
    found = {(x["job"], x["card"], x["bits"]) for x in programs if x["kernels"]}
    assert {x[0] for x in found} == set(jobs)
    assert len(found) == 4 * len(jobs)


@pytest.mark.parametrize(
    ("figure", "most"),
    [
        ("conditionals", 0),
        ("collectives", 0),
        ("largest batch", MOST_BATCHED),
        ("longest loop", 64),
    ],
)
def test_no_program_has_the_faults_of_the_control(compiled, programs, figure, most):
    assert all(rows[0][figure] > most for rows in compiled.values())
    assert [x for x in programs if x[figure] > most] == []


def test_only_a_fit_has_a_loop_that_waits_for_its_test(programs):
    fits = {"least squares", "calibrated fit", "log-Gaussian fit", "study", "bootstrap"}
    fits |= {"fit over time", "forecast"}  # whose neighbourhoods each fit their posterior
    # These find the posterior of the counts.
    fits |= {"filtered map", "held-out forecasts", "totals on a grid"}
    fits |= {"low-rank fit"}
    fits |= {"likelihood"}  # which finds the posterior's mode
    assert {x["job"] for x in programs if x["open loops"]} == fits


def test_float32_programs_hold_no_float64(programs):
    assert all(bool(x["float64"]) == (x["bits"] == 64) for x in programs)


def test_the_planned_memory_is_within_the_budget(programs):
    assert [x for x in programs if x["memory"] > DEFAULT_MEMORY] == []


def test_a_chunk_fills_the_device(programs):
    """Each thread gets dozens of numbers to work on."""
    names = "evaluate", "sum_", "_replicates"
    chunked = [x for x in programs if x["program"].startswith(names)]
    jobs = {job for job, (_, last) in gpu_jobs.EAGER.items() if last.startswith(names)}
    assert {x["job"] for x in chunked} > jobs > {"tiled map", "tiled mean", "study"}
    assert [x for x in chunked if x["memory"] < 32 * THREADS * x["bits"] / 8] == []


def test_replicates_and_places_are_solved_in_batches(programs):
    batches = [x["largest batch"] for x in programs if x["job"] in ("simulation", "bootstrap")]
    assert min(batches) >= 64
