"""Several devices and processes give one device's answer; the hot code is fit for a GPU."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core, source_info_util
from numpy.testing import assert_allclose

import jaxpck as pck
from jaxpck._core.basics.arrays import on_device
from tests import device_job, oracles

pytestmark = pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")


@pytest.mark.slow
@pytest.mark.parametrize(("processes", "devices"), [(1, 3), (2, 1)])
def test_the_same_answer_as_one_device(tmp_path, processes, devices):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    env |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    outs = [tmp_path / f"{rank}.npz" for rank in range(processes)]
    commands = [
        [sys.executable, "-m", "tests.device_job", out, *([str(port), str(rank)] * (processes > 1))]
        for rank, out in enumerate(outs)
    ]
    jobs = [subprocess.Popen(c, env=env, cwd=Path(__file__).parents[2]) for c in commands]
    try:
        expected = device_job.results()
        assert [job.wait(300) for job in jobs] == [0] * processes
    finally:
        for job in jobs:
            job.kill()
    for out in outs:
        with np.load(out) as found:
            assert found["flags"] == ""
            assert found["devices"] == processes * devices
            assert found["refused"] == found["gathering_threads"] == (processes > 1)
            for name, values in expected.items():
                assert_allclose(found[name], values, rtol=1e-11)


def gpu_faults(function, *args):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution) .*", text)
    sums = re.findall(r'"stablehlo\.scatter".*?\}\) :[^\n]*', text, re.S)
    return {
        name
        for name, found in {
            "callback": re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)", text),
            "precision": any("HIGHEST, HIGHEST" not in line for line in products),
            "scatter": any(
                "stablehlo.add" in s and "f32" in s and "unique_indices = true" not in s
                for s in sums
            ),
        }.items()
        if found
    }


def test_the_check_for_gpu_faults_finds_them():
    x = np.ones((3, 3), np.float32)
    assert gpu_faults(lambda x: x @ x, x) == {"precision"}
    assert gpu_faults(lambda x, i: x.at[i].add(1), x, np.zeros(3, np.int32)) == {"scatter"}
    with pytest.raises(
        (NotImplementedError, ValueError), match=r"host_callbacks|lowering platform"
    ):
        gpu_faults(lambda x: jax.pure_callback(np.sin, x, x), x)


def held_out(fitted, **options):
    """A cross-validation without `pit`, the log score and the CRPS, which the host integrates.

    A program that does not use those three must have no callback.
    """
    found = fitted.cross_validate(**options)
    scores = {name: x for name, x in found.scores.items() if name not in ("log_score", "crps")}
    return found.mean, found.variance, found.standardized, scores


def hot_functions(c):
    grid = pck.Grid((0, 0, 20, 20), (60, 60))

    def data(counts):
        return pck.Counts(c.coords, counts, c.exposure, c.joint, observed=~np.isnan(c.counts))

    def fit(counts):
        vario = pck.variogram(data(counts))
        return pck.fit_lmc(vario, [pck.Nugget(), pck.Matern(nu=1)]).model

    def everywhere(counts):
        cokriger = pck.condition(oracles.model(3), data(counts))
        full, few = cokriger.predict(grid, memory=1e6), cokriger.predict(oracles.TARGETS)
        scores = held_out(cokriger, folds=5), held_out(cokriger)
        return full.interval(), few.exceedance(1.0), cokriger.predict(grid, variance=False), scores

    def nearby(counts):
        own, shared = (
            pck.condition(oracles.model(3), data(counts), pck.Nearest(4, 9, s))
            for s in (False, True)
        )
        return own.predict(grid), shared.predict(grid), held_out(own)

    def gradient(counts):
        return jax.grad(lambda y: pck.cokrige(fit(y), data(y), grid).variance.sum())(counts)

    def other_methods(counts):
        homes = pck.areal.Support(
            np.vstack([c.coords, c.coords + 0.3]), 1, 2 * [*range(len(c.coords))]
        )
        fits = [
            pck.lognormal.fit(data(counts)),
            pck.nonparametric.fit(data(counts), trend="local-linear"),
            *(pck.areal.condition(oracles.model(3), data(counts), homes, k) for k in (None, 4)),
        ]
        return [(f.predict(oracles.TARGETS), held_out(f)) for f in fits]

    def calibrated(counts):
        x, plain = (
            c.coords[:, 0],
            pck.Counts(c.coords, counts, c.exposure + 99, observed=~np.isnan(c.counts)),
        )
        homes = pck.areal.Support(np.vstack([c.coords, c.coords + 0.3]), 1, 2 * [*range(len(x))])
        fits = [
            pck.trend.fit(plain, x),
            pck.areal.fit(plain, homes, covariates=x),
            *(
                pck.lognormal.fit(plain, covariates=x, family=f)
                for f in ("binomial", "negative_binomial")
            ),
        ]
        terms = {"covariates": x}
        return pck.fit(plain, anisotropic=True).predict(grid).interval(), [
            (f.predict(c.coords, **terms).interval(), f.total(c.coords, x, **terms)) for f in fits
        ]

    return {f.__name__: f for f in (fit, everywhere, nearby, gradient, other_methods, calibrated)}


HOT = ["fit", "everywhere", "nearby", "gradient", "other_methods", "calibrated"]


@pytest.mark.slow
@pytest.mark.parametrize("name", HOT)
def test_lowers_for_cuda_in_float32(name):
    c = oracles.case(3, joint=True)
    with jax.enable_x64(False):
        faults = gpu_faults(hot_functions(c)[name], c.counts.astype(np.float32))
    # The derivative of a gather is a scatter, and so is a sum by area.
    assert faults <= ({"scatter"} if name in ("gradient", "other_methods", "calibrated") else set())


@pytest.fixture
def float32_by_choice(monkeypatch):
    """The library works in float32 while x64 is on, without which JAX would hide a stray."""
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxpck") and "float_dtype" in vars(module):
            monkeypatch.setattr(module, "float_dtype", lambda: np.dtype(np.float32))
    limit = jax.config.jax_traceback_in_locations_limit
    jax.config.update("jax_traceback_in_locations_limit", -1)
    jax.clear_caches()
    yield
    jax.clear_caches()
    jax.config.update("jax_traceback_in_locations_limit", limit)


def float64_sources(jaxpr):
    """The lines that bring in float64. A Python number is weak, and promotes nothing."""

    def wide(variables):
        types = [x.aval for x in variables]
        return any(getattr(x, "dtype", None) == np.float64 and not x.weak_type for x in types)

    found, made = set(), set()
    for step in jaxpr.eqns:
        inputs = [x for x in step.invars if isinstance(x, core.Literal) or x not in made]
        if wide(inputs) or (wide(step.outvars) and not wide(step.invars)):
            found.add(source_info_util.summarize(step.source_info))
        made.update(step.outvars)
        for inner in core.jaxprs_in_params(step.params):
            found |= float64_sources(inner)
    return found


@pytest.mark.slow
@pytest.mark.usefixtures("float32_by_choice")
def test_the_check_for_float64_finds_it():
    def strays(function):
        return float64_sources(jax.make_jaxpr(jax.jit(function))(np.ones(3, np.float32)))

    assert not strays(lambda x: 2.0 * x + on_device(np.ones(3)))
    assert strays(lambda x: x * np.ones(3))
    assert strays(lambda x: x * np.sqrt(2))
    assert strays(lambda x: x + jnp.zeros(3))
    assert strays(lambda x: x.astype(float).astype(x.dtype))


@pytest.mark.slow
@pytest.mark.usefixtures("float32_by_choice")
@pytest.mark.parametrize("name", HOT)
def test_no_stray_float64(name):
    c = oracles.case(3, joint=True)
    traced = jax.make_jaxpr(hot_functions(c)[name])(c.counts.astype(np.float32))
    assert not (found := float64_sources(traced)), sorted(found)
