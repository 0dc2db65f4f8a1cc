"""Distant sites as group means: accuracy on sparse counts, and speed on a large survey.

python -m benchmarks.distant [sparse] [large]
"""

import warnings

import jax
import numpy as np

import jaxpck as pck
from benchmarks import harness

FAR = pck.Nearest(16, far=True)
CASES, DEVIATION, SCALE = 0.3, 0.4, 15.0
METHODS = {
    "linear": (pck, CASES**2 * np.expm1(DEVIATION**2)),
    "log-Gaussian": (pck.lognormal, DEVIATION**2),
}


def sparse_counts(sites, seed, cells=400):
    """Counts at random cells of a square of 100, and the risk in all its cells."""
    rng, step = np.random.default_rng(seed), 100 / cells
    lags = step * np.minimum(x := np.arange(3 * cells), 3 * cells - x)
    spectrum = np.fft.fft2(np.exp(-np.hypot(lags, lags[:, None]) / SCALE)).real.clip(0)
    field = np.fft.ifft2(spectrum**0.5 * np.fft.fft2(rng.normal(size=spectrum.shape))).real
    risk = CASES * np.exp(DEVIATION * field[:cells, :cells] - DEVIATION**2 / 2)
    chosen = rng.choice(cells**2, sites, replace=False)
    coords = pck.Grid((0, 0, 100, 100), (cells, cells)).coords[chosen]
    coords += rng.uniform(-step / 2, step / 2, coords.shape)
    return pck.Counts(coords, rng.poisson(risk.ravel()[chosen]), 1.0), risk


def against_dense(method, sites, seed):
    """Squared errors and coverages of three maps of one fit; and the far map's largest step."""
    data, risk = sparse_counts(sites, seed)
    grid, truth = pck.Grid((0, 0, 100, 100), (80, 80)), risk[2::5, 2::5]
    fitted = method.fit(data, neighbors=FAR)
    others = [method.condition(fitted.model, data, x) for x in (None, 16)]
    maps = [x.predict(grid) for x in (fitted, *others)]
    covered = [np.diff(np.array(x.interval()) > truth, axis=0).mean() for x in maps]
    line = np.linspace([0, 3], [100, 91], 20_000)
    far, dense = fitted.predict(line), others[0].predict(line[::10])
    gaps = np.array((far.mean[::10] - dense.mean) / dense.variance**0.5)
    steps = np.abs(np.diff(gaps)).max(), np.abs(np.diff(np.log(far.variance))).max() / 2
    return [*(np.mean((x.mean - truth) ** 2) for x in maps), *covered, *steps]


def sparse(count=4):
    print(
        "| Sites | Method | Squared error over dense | 16 neighbours | Coverage | Dense | Steps |"
    )
    for sites in (6000, 8000):
        for name, (method, _) in METHODS.items():
            found = np.array([against_dense(method, sites, seed) for seed in range(count)])
            far, dense, near, covered, best, _ = found[:, :6].mean(axis=0)
            print(
                f"| {sites:,} | {name} | {far / dense:.3f} | {near / dense:.2f} | {covered:.1%} | "
                f"{best:.1%} | {found[:, 6].max():.3f}, {found[:, 7].max():.3f} |",
                flush=True,
            )


def large_map(name, far):
    """Seconds to condition and map, the first time and later; and the peak memory."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pck.JaxpckWarning)
    (method, sill), data = METHODS[name], sparse_counts(100_000, 0)[0]
    model, grid = (
        pck.LMC([pck.Exponential(SCALE)], [sill]),
        pck.Grid((0, 0, 100, 100), (1000, 1000)),
    )
    neighbors = FAR if far else pck.Nearest(16, shared=True)
    first, later, _ = harness.timed(
        lambda: method.condition(model, data, neighbors).predict(grid), 2
    )
    return first, later, harness.peak_gb()


def large():
    print("| Method | Neighbourhood | First, s | Warm, s | Peak GB |")
    for name in METHODS:
        for far in (False, True):
            found = harness.in_fresh_process("benchmarks.distant", "large_map", name, far)
            kind = "far" if far else "shared"
            print(f"| {name} | {kind} | {' | '.join(f'{x:.2f}' for x in found)} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pck.JaxpckWarning)
    print(harness.hardware())
    harness.run_sections(sparse, large)
