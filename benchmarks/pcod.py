"""The yearly index of Pacific cod with the Tweedie family, beside mgcv's.

    python -m benchmarks.pcod

A gap is the log ratio of two indices, over the root of the sum of their squared errors.
"""

import io
import subprocess
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxpck as pck
from benchmarks.real_sets import FOLDER

DEPTH = "log(depth) + I(log(depth)**2)"
AREA = 4  # square kilometres in a cell


def indices(model, unit=1):
    """Ours for one year, or with a field that is shared by the years or changes with them."""
    tows, cells = (pd.read_csv(FOLDER / f"{name}.csv") for name in ("pcod", "pcod_grid"))
    tows = tows[tows.year == 2003] if model == "one" else tows
    data = pck.Counts(
        tows[["X", "Y"]], unit * tows.density, 1, time=tows.year if model == "yearly" else None
    )
    terms = pck.Formula(DEPTH + " + C(year)" * (model == "shared"), tows)
    fitted, rows = pck.lognormal.fit(data, covariates=terms, family="tweedie"), {}
    for year in sorted(tows.year.unique()):
        when = {"time": year} if model == "yearly" else {}
        total = fitted.total(
            cells[["X", "Y"]], AREA / unit, covariates=cells.assign(year=year), **when
        )
        mean, variance = total.mean.item(), total.variance.item()
        rows[year] = {"index": mean, "error": np.sqrt(np.log1p(variance / mean**2))}
    held_out = fitted.cross_validate().mean.sum() / (unit * tows.density.sum())
    return pd.DataFrame(rows).T, held_out


def mgcv(model):
    script = Path(__file__).with_suffix(".R")
    text = subprocess.check_output(["Rscript", script, FOLDER, model], text=True)
    return pd.read_csv(io.StringIO(text), index_col="year")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", pck.JaxpckWarning)
    print("In tonnes:", indices("one", 1e-3)[0].round(3), sep="\n")
    for model in ("one", "shared", "yearly"):
        (ours, held_out), theirs = indices(model), mgcv(model)
        table = ours.join(theirs).assign(ratio=lambda x: x["index"] / x.posterior_mean)
        table["gap"] = np.log(table.ratio) / np.hypot(table.error, table.log_error)
        print(
            f"\n{model}: held-out total {held_out:.2f} of the catch\n{table.round(3)}", flush=True
        )
