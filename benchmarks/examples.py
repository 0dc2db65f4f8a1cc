"""Four of the manual's worked examples beside mgcv, on the same five folds.

    python -m benchmarks.examples

Deviances are Poisson, and shares of the overall mean's. A time is that of one fold's fit: ours for
the first fold, which compiles, and the median; mgcv's without starting R.
"""

import time
import warnings

import jax
import numpy as np
import pandas as pd
from scipy.special import expit, xlogy

import jaxpck as pck
from benchmarks import harness, peers
from benchmarks.real_sets import FOLDER

# The files, what `io.read` is told, our family and formula, and mgcv's terms.
JOBS = {
    "Scotland": (
        ["scotland_lip_cancer.geojson"],
        {"counts": "cases", "expected": "expected", "covariates": "AFF"},
        ("poisson", "AFF", "+ z"),
    ),
    "Pennsylvania": (
        ["pennsylvania_lung_strata.csv", "pennsylvania.geojson"],
        {"counts": "cases", "exposure": "population", "key": "county"}
        | {"strata": ["race", "gender", "age"]},
        ("poisson", None, ""),
    ),
    "Loa loa": (
        ["loaloa.csv"],
        {"counts": "NO_INF", "exposure": "NO_EXAM"}
        | {"covariates": f"height={FOLDER / 'loaloa_elevation.tif'}"},
        ("binomial", "ns(height, 3)", "+ s(z)"),
    ),
    "Yelloweye": (
        ["yelloweye.csv"],
        {"counts": "catch_count", "exposure": "hook_count", "coords": ["X", "Y"]}
        | {"covariates": ["depth", "year"]},
        ("tweedie", "ns(log(depth), 4) + C(year)", "+ s(log(z)) + factor(g)"),
    ),
}


def compare(files, columns, model):
    table = pck.io.read(*(FOLDER / x for x in files), **columns)
    (family, formula, terms), coords = model, table.coords
    frame = pd.DataFrame(index=range(len(table))) if formula is None else table.covariates
    counts, exposure = (np.asarray(x)[:, 0] for x in (table.data.counts, table.data.exposure))
    squeeze = [np.cos(np.radians(coords[:, 1].mean())) if table.crs else 1, 1]
    flat = np.column_stack([coords * squeeze, frame.to_numpy(float)])
    folds = np.random.default_rng(0).permutation(len(table)) % 5
    rates, seconds = np.empty((3, len(table))), []
    for out in folds == np.arange(5)[:, None]:
        data = pck.Counts(coords[~out], counts[~out], exposure[~out], crs=table.crs)
        start, covariates = time.perf_counter(), formula and pck.Formula(formula, frame[~out])
        fitted = pck.lognormal.fit(data, covariates=covariates, family=family)
        ours = time.perf_counter() - start
        sites, basis = (flat[~out], counts[~out], exposure[~out]), min(100, len(table) // 4)
        theirs, link, _ = peers.mgcv(*sites, flat[out], basis, terms, family)
        rates[0, out] = counts[~out].sum() / exposure[~out].sum()
        rates[1, out] = fitted.predict(coords[out], covariates=formula and frame[out]).mean
        rates[2, out] = expit(link) if family == "binomial" else np.exp(link)
        seconds.append([ours, theirs])
    deviances = (xlogy(counts, counts / (due := rates * exposure)) - counts + due).mean(axis=1)
    return *deviances[1:] / deviances[0], seconds[0][0], *np.median(seconds, axis=0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pck.JaxpckWarning)
    print(harness.hardware())
    print("| Study | Deviance | mgcv's | First fit, s | Later fits, s | mgcv, s |")
    for name, job in JOBS.items():
        print(f"| {name} | {' | '.join(f'{x:.3g}' for x in compare(*job))} |", flush=True)
