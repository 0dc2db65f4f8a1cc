"""The Bayesian models on real maps, on simulated ones, and beside JAGS.

    python -m benchmarks.bayes [speed] [santander] [germany] [recovery]

In `speed` each side runs four chains, two at a time, and is timed from its data to its
draws: compilation and warm-up count.
"""

import json
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxpck as pck
from benchmarks import designs, harness, real_sets
from jaxpck.bayes._result import worst_mixing

jax.config.update("jax_enable_x64", True)


def jags(observed, expected, edges, model, warmup, draws, thin=1):
    """`(4, draws, n, 2)` relative risks."""

    def chain(seed):
        given = {"observed": np.where(np.isnan(observed), None, observed).tolist()}
        given |= {"expected": expected.tolist(), "edges": edges.tolist(), "model": model}
        given |= {"warmup": warmup, "draws": draws, "thin": thin, "seed": seed}
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "data.json").write_text(json.dumps(given))
            subprocess.run(["Rscript", harness.HERE / "jags.R"], cwd=folder, check=True)
            return np.fromfile(f"{folder}/draws.bin").reshape(-1, 2, len(observed)).mT

    with ThreadPoolExecutor(2) as pool:
        return np.stack(list(pool.map(chain, range(1, 5))))


def german_data():
    _, observed, expected, *_ = real_sets.arrays("germany")
    return (
        observed,
        expected,
        pd.read_csv(real_sets.FOLDER / "germany_adjacency.csv").to_numpy() - 1,
    )


def all_eight(observed, expected, edges):
    print(
        "| Model | R-hat | Least ESS | Parameters' R-hat | Their ESS | Divergences | Steps | "
        "Seconds |"
    )

    def fits():
        for model in range(1, 9):
            start = time.perf_counter()
            fitted = pck.bayes.fit(jax.random.key(model), observed, expected, edges, model)
            numbers = *fitted.diagnostics.values(), time.perf_counter() - start
            print(
                "| {} | {:.4f} | {:.0f} | {:.4f} | {:.0f} | {:.0f} | {:.0f} | {:.0f} |".format(
                    model, *numbers
                ),
                flush=True,
            )
            yield fitted

    print(pck.bayes.compare(fits()).round(1).to_string())


def santander():
    import geopandas

    table = pd.read_csv(real_sets.FOLDER / "santander_zika_dengue.csv", dtype={"code": str})
    shapes = geopandas.read_file(real_sets.FOLDER / "santander.geojson").set_index("code")
    observed = table[["zika_total", "dengue_window"]]
    edges = pck.bayes.edges_from_polygons(shapes.loc[table["code"]])
    all_eight(observed, pck.bayes.expected_counts(observed, table["pop2016"]), edges)


def germany():
    all_eight(*german_data())


def recovery():
    """Model 4 on a 12 x 12 lattice: how often do 90% intervals hold the truth?"""
    rng, sigma, rho = np.random.default_rng(0), np.array([0.6, 0.9]), 0.6
    links = harness.distances(pck.Grid((0, 0, 12, 12), (12, 12)).coords) == 1
    root = designs.root(np.linalg.pinv(np.diag(links.sum(axis=1)) - 1.0 * links))
    mixing, found = np.linalg.cholesky(np.outer(sigma, sigma) * [[1, rho], [rho, 1]]), []
    for seed in range(30):
        expected = rng.uniform(2, 40, (144, 2))
        risk = np.exp(root @ rng.standard_normal((144, 2)) @ mixing.T)
        fitted = pck.bayes.fit(
            jax.random.key(seed),
            rng.poisson(expected * risk),
            expected,
            np.argwhere(links),
            warmup=400,
            draws=400,
        )
        draws = fitted.relative_risk, fitted.parameters["sigma"], fitted.parameters["rho"]
        inside = [
            np.mean(abs((x > t).mean(axis=0) - 0.5) < 0.45)
            for x, t in zip(draws, (risk, sigma, rho), strict=True)
        ]
        found.append([*inside, *draws[1].mean(axis=0), draws[2].mean()])
    labels = "coverage of risks", "of sigma", "of rho", "sigma 0.6", "sigma 0.9", "rho 0.6"
    for label, column in zip(labels, np.transpose(found), strict=True):
        print(f"{label}: {column.mean():.3f} ± {column.std(ddof=1) / 30**0.5:.3f}")


def speed():
    print(harness.hardware())
    data, start = german_data(), time.perf_counter()
    theirs = jags(*data, 4, 1000, 4000)
    slow, (rhat, ess) = time.perf_counter() - start, worst_mixing(theirs)
    print(f"JAGS: {slow:.0f} s, R-hat {rhat:.3f}, least ESS {ess:.0f}, {ess / slow:.1f} a second")
    for label in ("first call", "compiled"):
        seconds, _, ours = harness.timed(lambda: pck.bayes.fit(jax.random.key(0), *data, 4), 0)
        rate = ours.diagnostics["ess"] / seconds
        print(f"jaxpck, {label}, with its checks: {seconds:.0f} s, least ESS ", end="")
        print(f"{ours.diagnostics['ess']:.0f}, {rate:.0f} a second, {rate * slow / ess:.1f} x JAGS")
    gap = (ours.relative_risk.mean(axis=0) - theirs.mean(axis=(0, 1))) / theirs.std(axis=(0, 1))
    print(f"the means differ by at most {abs(gap).max():.3f} posterior standard deviations")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pck.JaxpckWarning)
    harness.run_sections(speed, santander, germany, recovery)
