import json
import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpck as pck
from jaxpck._cli import check, check_jobs, machine
from jaxpck._cli.main import main
from tests import oracles

REFERENCE = json.loads(check.REFERENCE.read_text())


@pytest.mark.slow
def test_every_job_passes(capsys):
    assert main(["check"]) == 0
    assert len(re.findall(r" ok$", capsys.readouterr().out, re.M)) == 2 * len(REFERENCE)


@pytest.mark.parametrize(("name", "cells"), [("dense map", 200), ("tiled map", 640)])
def test_the_stored_maps_are_those_of_a_literal_solve(name, cells, monkeypatch):
    data, sills = check_jobs.counts(390), np.asarray(check_jobs.model().sills)
    c = SimpleNamespace(coords=data.coords, joint=None)
    c.counts, c.exposure = np.asarray(data.counts), np.asarray(data.exposure)
    monkeypatch.setattr(
        oracles,
        "covariance",
        lambda h, a, b: sills[0, a, b] * (h == 0) + sills[1, a, b] * np.exp(-h / 3),
    )
    where = (check_jobs.scattered(check_jobs.SAMPLE, 13)[:, 0] * cells**2).astype(int)
    targets = pck.Grid(check_jobs.BOUNDS, (cells, cells)).coords[where]
    mean, variance, _ = oracles.bordered(c, targets)
    assert_allclose(REFERENCE[name][:-2], np.r_[mean, variance**0.5], rtol=1e-10)


def test_wrong_and_failed_jobs_are_named_and_the_rest_go_on(monkeypatch, capsys):
    def broken():
        raise RuntimeError("cuSolver\ninternal error")

    def returning(name, factor):
        return check_jobs.CheckedJob(lambda: np.multiply(REFERENCE[name], factor))

    jobs = {"fit": check_jobs.CheckedJob(broken), "study": returning("study", 1 + 1e-5)}
    jobs |= {"gradient": returning("gradient", np.nan), "variogram": returning("variogram", 1)}
    monkeypatch.setattr(check, "JOBS", jobs)
    assert main(["check"]) == 1
    out, err = capsys.readouterr()
    verdicts = re.findall(r"^\w+ +(?:32|64) .*  (\D.*)$", out, re.M)
    failed = "FAILED: RuntimeError: cuSolver internal error"
    assert verdicts == [failed, failed, "ok", "WRONG", "WRONG", "WRONG", "ok", "ok"]
    assert "5 of 8 checks failed" in err


def test_a_gpu_is_timed_beside_the_cpu(monkeypatch, capsys):
    card, used = SimpleNamespace(id=0, platform="gpu", device_kind="NVIDIA L4"), []

    def job():
        used.append(jax.config.jax_default_device)
        return REFERENCE["study"]

    monkeypatch.setattr(check, "_devices", lambda kind: jax.devices() if kind else [card])
    monkeypatch.setattr(check, "JOBS", {"study": check_jobs.CheckedJob(job)})
    assert main(["check"]) == 0
    assert used == 2 * [None, None, *2 * jax.devices()[:1]]
    assert "Device 0: NVIDIA L4" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("bus", "driver", "settings", "words"),
    [
        (None, False, {}, "No NVIDIA GPU was found"),
        ("0x8086", False, {}, "No NVIDIA GPU was found"),
        ("0x10de", False, {}, "JAX DOES NOT SEE IT. nvidia-smi fails"),
        (None, True, {}, "JAX DOES NOT SEE IT. Install jaxpck's extra cuda13"),
        (None, True, {"JAX_PLATFORMS": "cpu"}, "Unset JAX_PLATFORMS"),
        (None, True, {"CUDA_VISIBLE_DEVICES": ""}, "Unset CUDA_VISIBLE_DEVICES"),
    ],
)
def test_a_gpu_that_jax_does_not_see(bus, driver, settings, words, tmp_path, monkeypatch):
    if bus:
        (card := tmp_path / "bus" / "0").mkdir(parents=True)
        (card / "vendor").write_text(f"{bus}\n")
        (card / "class").write_text("0x030000\n")
    if driver:
        (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'NVIDIA L4, 23034 MiB, 580.1'")
        (tmp_path / "nvidia-smi").chmod(0o700)
    monkeypatch.setattr(machine, "_BUS", tmp_path / "bus")
    monkeypatch.setattr(machine, "_PLUGINS", ("no-such-plugin",))
    monkeypatch.setattr("os.environ", {"PATH": str(tmp_path), **settings})
    lines = machine.describe(jax.devices("cpu"))
    assert words in lines[-1]
    assert ("Driver: NVIDIA L4, 23034 MiB, 580.1" in lines) == driver
