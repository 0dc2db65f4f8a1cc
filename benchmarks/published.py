"""Four published prediction tasks, run with the command line's defaults.

    python -m benchmarks.published [satellite] [influenza] [norovirus] [spain]

Each time is that of whole commands in fresh processes, with no compiled program on disk.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

import jaxpck as pck
from benchmarks import harness
from benchmarks.real_sets import FOLDER


class Runner:
    """Runs commands in one folder, and adds up their seconds."""

    def __init__(self, folder):
        self.folder, self.seconds = Path(folder), 0.0

    def __call__(self, command):
        environment = os.environ | {"XDG_CACHE_HOME": str(self.folder / "cache")}
        start, words = time.perf_counter(), [sys.executable, "-m", "jaxpck", *command.split()]
        done = subprocess.run(
            words, cwd=self.folder, env=environment, capture_output=True, text=True
        )
        self.seconds += time.perf_counter() - start
        assert done.returncode == 0, done.stderr
        for line in done.stdout.splitlines():
            if line.startswith("Chosen"):
                print(line, flush=True)

    def write(self, name, frame):
        frame.to_csv(self.folder / name, index=False)

    def read(self, name):
        return pd.read_csv(self.folder / name, dtype={"id": str})


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield Runner(folder)


def log_scores(counts, mean, variance):
    """Minus the log-probabilities of Poisson counts whose expectations are log-normal."""
    counts, mean, variance = (np.asarray(x, float)[..., None] for x in (counts, mean, variance))
    spread, z = np.log1p(variance / mean**2), np.linspace(-8, 8, 801)
    chances = stats.poisson.logpmf(counts, mean * np.exp(spread**0.5 * z - spread / 2))
    return -special.logsumexp(chances + stats.norm.logpdf(z), axis=-1, b=z[1] - z[0])


def deviance(counts, mean):
    return 2 * np.mean(special.xlogy(counts, counts / mean) - counts + mean)


def satellite():
    """Heaton et al. (2019): 42,740 cells under clouds, from 105,569."""
    cells = pd.read_csv(FOLDER / "heaton_satellite.csv.gz").rename(columns={"lon": "x", "lat": "y"})
    test = cells[cells["split"] == "test"]
    for flags in ("", "--structures nugget exponential"):
        with scratch() as run:
            run.write("train.csv", cells.loc[cells["split"] == "train", ["x", "y", "temp"]])
            run.write("test.csv", test[["x", "y"]])
            run(f"predict train.csv --values temp {flags} --at test.csv --out found.csv")
            found = run.read("found.csv")
        errors, deviation = test["temp"].to_numpy() - found["mean"], found["variance"] ** 0.5
        z = errors / deviation
        crps = deviation * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        print(
            f"{flags or 'Defaults'}: RMSE {np.mean(errors**2) ** 0.5:.3f}, "
            f"MAE {errors.abs().mean():.3f}, CRPS "
            f"{crps.mean():.3f}, coverage {(z.abs() < 1.96).mean():.1%}, in {run.seconds:.0f} s"
        )


def influenza(last=364):
    """The model is fitted to seven years, and each week of the eighth is forecast in turn."""
    weekly = pd.read_csv(FOLDER / "flu_weekly.csv", dtype={"id": str})
    for times in ("year week", "t"):
        flags = f"{FOLDER / 'flu_districts.gpkg'} --key id --time {times} --counts cases"
        flags += " --exposure population"
        with scratch() as run:
            run.write("past.csv", weekly[weekly["t"] <= last])
            run.write("all.csv", weekly)
            run(f"fit past.csv {flags} --method lognormal --out model.json")
            run(
                f"validate all.csv {flags} --model model.json --hold-out future --folds 52 "
                "--out f.csv"
            )
            found = run.read("f.csv")
        y, people = found["cases"], found["population"]
        mean, variance = people * found["mean"], people**2 * found["variance"]
        quiet = y.groupby(found["t"]).transform("sum") <= 2
        print(
            f"--time {times}: deviance {deviance(y, mean):.3f}, log score "
            f"{log_scores(y, mean, variance).mean():.3f}, in {run.seconds:.0f} s. A quiet week has "
            f"{140 * y[quiet].mean():.1f} cases, and a forecast of {140 * mean[quiet].mean():.1f}",
            flush=True,
        )
    peer = harness.in_r("space_time.R", "influenza", {}, last=last)
    cells = pd.MultiIndex.from_arrays([found["t"], found["id"].astype(int)])
    mean = pd.DataFrame(peer.mean, range(last + 1, 417), list(map(int, peer.ids))).stack()[cells]
    logs = stats.nbinom.logpmf(y, peer.size, peer.size / (peer.size + mean.to_numpy()))
    print(
        f"hhh4: deviance {deviance(y, mean.to_numpy()):.3f}, log score {-logs.mean():.3f}, "
        f"fitted in {peer.seconds:.0f} s"
    )


def norovirus(last=208):
    """Six age groups in Berlin's 12 districts; each later week's sums over the districts."""
    weekly, districts = (
        pd.read_csv(FOLDER / f"berlin_{x}.csv") for x in ("norovirus", "districts")
    )
    groups = list(weekly.columns[3:])
    people = [f"people_{x}" for x in groups]
    rows = weekly.merge(districts.rename(columns=dict(zip(groups, people, strict=True))))
    rows = rows.sort_values(["t", "district"])
    columns = {"key": "district", "time": "week", "counts": groups, "exposure": people}
    with scratch() as run:
        run.write("past.csv", rows[rows["t"] <= last])
        run.write("all.csv", rows)
        flags = " ".join(f"--{k} {' '.join(np.atleast_1d(v))}" for k, v in columns.items())
        run(f"fit past.csv {flags} --method lognormal --out model.json")
        model = pck.io.load_model(run.folder / "model.json")
        data = pck.io.read(run.folder / "all.csv", **columns).data
    start, counts, step = time.perf_counter(), np.asarray(data.counts), rows["t"].to_numpy()
    assert (counts == rows[groups]).all(axis=None)
    coords, times, places = data.coords, data.time, slice(len(districts))

    @jax.jit
    def conditioned(earlier):
        """Traced counts keep one shape, whichever of them are NaN, so this compiles once."""
        seen = np.ones(counts.shape, bool)
        given = pck.Counts(
            coords, earlier, data.exposure, None, groups, observed=seen, crs=data.crs, time=times
        )
        return pck.lognormal.condition(model, given)

    scores = []
    for week in range(last + 1, step.max() + 1):
        fitted = conditioned(np.where(step[:, None] < week, counts, np.nan))
        for a in range(len(groups)):
            when = times[step == week][0]
            total = fitted.total(coords[places], data.exposure[places, a], variable=a, time=when)
            scores.append(log_scores(counts[step == week, a].sum(), total.mean, total.variance))
    by_group = np.reshape(scores, (-1, len(groups))).mean(axis=0).round(2)
    print(
        f"Log score {np.mean(scores):.3f}; by group {by_group}. "
        f"Fitted in {run.seconds:.0f} s, and forecast in {time.perf_counter() - start:.0f} s"
    )


def spain(windows=8):
    """Orozco-Acosta et al. (2023): the next three years' deaths in 7,907 places, from 15 years."""
    yearly, places = (
        pd.read_csv(FOLDER / f"spain_{x}", dtype={"id": str})
        for x in ("lung_yearly.csv.gz", "municipalities.csv")
    )
    places = places.rename(columns={"x_km": "x", "y_km": "y"})[["id", "x", "y"]]
    yearly, scores, seconds = yearly.merge(places), [], []
    for last in range(2005, 2005 + windows):
        rows = yearly[yearly["year"].between(last - 14, last + 3)]
        with scratch() as run:
            run.write("rows.csv", rows.assign(lung=rows["lung"].where(rows["year"] <= last)))
            run(
                "predict rows.csv --key id --time year --counts lung --exposure pop --method "
                f"lognormal --times {last + 1} {last + 2} {last + 3} --out found.csv"
            )
            found = run.read("found.csv").drop(columns="lung").merge(rows[["id", "year", "lung"]])
        y, lower, upper = found["lung"], found["count_lower"], found["count_upper"]
        interval = upper - lower + 40 * ((lower - y).clip(0) + (y - upper).clip(0))
        each = {"interval": interval, "MAE": (y - found["mean"] * found["pop"]).abs()}
        scores.append(pd.DataFrame(each).groupby(found["year"] - last).mean())
        seconds.append(run.seconds)
        print(
            f"To {last}: {scores[-1]['interval'].round(3).tolist()}, in {run.seconds:.0f} s",
            flush=True,
        )
    print(f"{(sum(scores) / windows).round(3)}\nMedian {np.median(seconds):.0f} s a window")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pck.JaxpckWarning)
    print(harness.hardware())
    harness.run_sections(satellite, influenza, norovirus, spain)
