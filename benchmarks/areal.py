"""Areal cokriging: beside pyinterpolate, beside centroids, and at scale.

    python -m benchmarks.areal [peer] [scale] [simulation]

JAXPCK_PEER_PYTHON names the Python that has pyinterpolate, if it is not this one.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings

import jax
import numpy as np
from scipy.spatial import KDTree

import jaxpck as pck
from benchmarks import harness, real_sets

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", pck.JaxpckWarning)


def peer():
    """From polygons and points in memory to a prediction at every support point."""
    import geopandas
    import pandas as pd

    areas = geopandas.read_file(real_sets.FOLDER / "ne_breast_cancer.geojson").to_crs(5070)
    table = pd.read_csv(real_sets.FOLDER / "ne_breast_cancer_support.csv")
    places = geopandas.points_from_xy(table["lon"], table["lat"], crs=4326).to_crs(5070)
    points = geopandas.GeoDataFrame(table[["pop2010"]], geometry=places)

    def ours(neighbors):
        support = pck.areal.Support.from_points(areas, points, points["pop2010"])
        data = pck.Counts.from_rates(areas, areas["rate"], support.totals, per=1e5)
        fitted = pck.areal.fit(data, support, neighbors=neighbors, calibrate=False)
        return fitted, fitted.predict(support.coords)

    with tempfile.TemporaryDirectory() as folder:
        areas.assign(row=range(len(areas))).to_file(f"{folder}/in.gpkg", layer="areas")
        points.to_file(f"{folder}/in.gpkg", layer="points")
        python = os.environ.get("JAXPCK_PEER_PYTHON", sys.executable)
        command = [python, "-P", harness.HERE / "areal_peer.py", f"{folder}/in.gpkg"]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    theirs = json.loads(done.stdout.splitlines()[-1])
    print(f"{harness.hardware()}\n{theirs['about']}: {theirs['seconds']:.0f} s, ", end="")
    print(f"of which {theirs['fit']:.0f} for the model; {theirs['points']} points")
    held = {"pyinterpolate": pd.Series(theirs["mean"], theirs["rows"])}
    for neighbors in (None, 8):
        jax.clear_caches()
        first, seconds, (fitted, _) = harness.timed(lambda n=neighbors: ours(n))
        print(
            f"neighbors={neighbors}: {seconds:.2f} s, {theirs['seconds'] / seconds:.0f} x; ", end=""
        )
        print(f"with compilation {first:.1f} s, {theirs['seconds'] / first:.1f} x")
        held[f"neighbors={neighbors}"] = 1e5 * fitted.cross_validate().to_frame()["mean"]
    errors = pd.DataFrame(held).dropna()
    errors = errors.sub(areas["rate"][errors.index], axis=0)
    people = fitted.support.totals[errors.index]
    print(f"leave-one-out RMSE on {len(errors)} counties, plain and weighted by population")
    for name, column in errors.items():
        print(
            f"{name}: {np.mean(column**2) ** 0.5:.2f}, "
            f"{np.average(column**2, weights=people) ** 0.5:.2f}"
        )


def districts(rng, coords, count):
    """Uneven people, in areas around random seats. Returns the support and the centroids."""
    seats = coords[rng.choice(len(coords), count, replace=False)]
    area = KDTree(seats).query(coords)[1]
    centroids = np.column_stack([np.bincount(area, x) / np.bincount(area) for x in coords.T])
    return pck.areal.Support(coords, rng.gamma(0.5, 20, len(coords)), area), centroids


def at_scale(neighbors):
    rng, grid = np.random.default_rng(0), pck.Grid((0, 0, 400, 250), (250, 400))
    support, centroids = districts(rng, grid.coords, 3000)
    truth = pck.LMC([pck.Exponential(6.0)], [1.0])
    risk = 6 + np.ravel(pck.simulate.gaussian(jax.random.key(0), truth, grid))
    cases = rng.poisson(np.bincount(support.area, support.population * risk))
    start = time.perf_counter()
    fitted = pck.areal.fit(
        pck.Counts(centroids, cases, support.totals), support, neighbors=neighbors, calibrate=False
    )
    middle, prediction = time.perf_counter(), fitted.predict(grid)
    lower, upper = map(np.ravel, prediction.interval())
    return {
        "fit, s": middle - start,
        "map, s": time.perf_counter() - middle,
        "peak GB": harness.peak_gb(),
        "sill": float(fitted.model.sills.sum()),
        "scale": float(fitted.model.structures[0].scale),
        "coverage": float(np.mean((lower < risk) & (risk < upper))),
    }


def scale():
    """3,000 areas, 100,000 support points and as many cells; the truth has sill 1 and scale 6."""
    for neighbors in (None, 16):
        found = harness.in_fresh_process("benchmarks.areal", "at_scale", neighbors)
        print(
            f"neighbors={neighbors}:", {name: round(x, 2) for name, x in found.items()}, flush=True
        )


def simulation():
    """200 areas on 60 x 60 points; the truth has sill 1 and scale 3."""
    rng, grid = np.random.default_rng(0), pck.Grid((0, 0, 60, 60), (60, 60))
    support, centroids = districts(rng, grid.coords, 200)
    truth, found = pck.LMC([pck.Exponential(3.0)], [1.0]), []
    for seed in range(50):
        risk = 6 + np.ravel(pck.simulate.gaussian(jax.random.key(seed), truth, grid))
        cases = rng.poisson(np.bincount(support.area, support.population * risk))
        data, row = pck.Counts(centroids, cases, support.totals), []
        for fitted in (
            pck.areal.fit(data, support, calibrate=False),
            pck.fit(data, [pck.Exponential()], calibrate=False),
            pck.fit(data, calibrate=False),
        ):
            prediction = fitted.predict(grid.coords)
            lower, upper = prediction.interval()
            error, coverage = (
                np.mean((prediction.mean - risk) ** 2),
                np.mean((lower < risk) & (risk < upper)),
            )
            row.append(
                [fitted.model.sills.sum(), fitted.model.structures[-1].scale, error, coverage]
            )
        found.append(row)
    found = np.array(found)
    print("| | Sill | Scale | Mean squared error | Coverage |")
    for name, part in zip(
        ["areal", "centroids", "centroids, with a nugget"], found.swapaxes(0, 1), strict=True
    ):
        pairs = zip(part.mean(axis=0), part.std(axis=0, ddof=1) / len(part) ** 0.5, strict=True)
        print(f"| {name} | {' | '.join(f'{m:.3f} ± {s:.3f}' for m, s in pairs)} |")
    print(f"the areal map is the best in {np.mean(found[:, :, 2].argmin(axis=1) == 0):.0%}")


if __name__ == "__main__":
    harness.run_sections(peer, scale, simulation)
