"""`jaxpck check`: the main jobs on this machine's devices, against stored results."""

import json
import time
import warnings
from pathlib import Path

import jax
import numpy as np

from .._device_errors import require_devices
from .check_jobs import JOBS, CheckedJob
from .machine import describe
from .options import Options
from .wording import Messages

REFERENCE = Path(__file__).parent / "data" / "check.json"
_ROW = "{:<13} {:>4} {:>8} {:>8} {:>8} {:>8} {:>8}  {}"


def run(_: Options, __: Messages) -> None:
    """Run every job in float32 and in float64, and print a report of errors and times.

    Each line is printed as it is known, so that a crash leaves the report up to there.
    """
    require_devices()
    devices, reference = _devices(None), json.loads(REFERENCE.read_text())
    cpus = [] if devices[0].platform == "cpu" else _devices("cpu")
    print("For a bug report, paste all of this block.\n\n```", *describe(devices), "", sep="\n")
    print(_ROW.format("job", "bits", "error", "allowed", "first, s", "then, s", "CPU, s", ""))
    failures = 0
    for name, job in JOBS.items():
        for bits, allowed in zip((32, 64), job.tolerances, strict=True):
            with jax.enable_x64(bits == 64), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                cells, verdict = _outcome(job, reference[name], allowed, cpus)
            failures += verdict != "ok"
            print(_ROW.format(name, bits, *cells, verdict), flush=True)
    print("```")
    if failures:
        raise ValueError(f"{failures} of {2 * len(JOBS)} checks failed: do not rely on those jobs")
    print("All the checks passed.")


def _devices(backend: str | None) -> list[jax.Device]:
    try:
        return jax.local_devices(backend=backend)
    except RuntimeError:  # JAX_PLATFORMS leaves that backend out
        return []


def _outcome(
    job: CheckedJob, expected: list[float], allowed: float, cpus: list[jax.Device]
) -> tuple[list[str], str]:
    """Run a job, and return the figures of its row in the report, and its verdict.

    The figures are the largest relative error, the `allowed` one, and the seconds that the first
    run, the second run and a warm run on the CPU take.
    """
    try:
        (first, found), (later, again) = _timed(job), _timed(job)
        error = np.abs(np.stack([found, again]) / expected - 1).max()
        beside = later if jax.default_backend() == "cpu" else np.nan
        for cpu in cpus[:1]:
            with jax.default_device(cpu):
                beside = [_timed(job)[0] for _ in range(2)][-1]
    except Exception as problem:  # whatever it is, the report is to name it and go on
        text = " ".join(str(problem).split())[:300]
        return ["-"] * 5, f"FAILED: {type(problem).__name__}: {text}"
    cells = [f"{error:.0e}", f"{allowed:.0e}", *(f"{x:.2f}" for x in (first, later, beside))]
    return cells, "ok" if error <= allowed else "WRONG"


def _timed(job: CheckedJob) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    found = np.asarray(job.run(), float)
    return time.perf_counter() - start, found
