"""`jaxpck demo`: sudden infant deaths in North Carolina."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline

from .. import (
    LMC,
    Cokriger,
    Counts,
    Grid,
    Nugget,
    Variogram,
    condition,
    fit,
    fit_lmc,
    plot,
    variogram,
)
from .._core.text import tabulate
from .._atomic import replacing
from .._io.csv_out import write_csv
from .predict import grid_over
from .results import beside, result_columns

DATA = Path(__file__).parent / "data"
PER = 1000


def run(args: Namespace) -> None:
    """Map the risk of 1974-78, with the deaths of 1979-84 as the related count."""
    args.out.mkdir(parents=True, exist_ok=True)
    table = pd.read_csv(DATA / "nc_sids.csv")
    coords, names = table[["x", "y"]], ["SID74", "SID79"]
    data = Counts(coords, table[names], table[["BIR74", "BIR79"]], names=names)
    vario = variogram(data)
    result = fit_lmc(vario)
    cokriger = condition(result.model, data)
    print("Sudden infant deaths in the 100 counties of North Carolina (Cressie 1991).")
    print("Target: 1974-78 (SID74). Related count: 1979-84 (SID79). Distances in km.\n")
    print(result)
    alone = Counts(coords, table["SID74"], table["BIR74"], names=["SID74"])
    # With no sill, kriging gives the overall mean of the other counties.
    methods = {
        "overall mean": condition(LMC([Nugget()], [0.0]), alone),
        "Poisson kriging": fit(alone),
        "Poisson cokriging": cokriger,
    }
    print(f"\nLeave-one-out cross-validation; RMSE per {PER:,} births\n{_scores(methods)}")
    with replacing(args.out / "predictions.csv") as scratch:
        write_csv(scratch, [beside(table, result_columns(cokriger.predict(coords), PER))])
    with replacing(args.out / "map.png") as scratch:
        _picture(vario, cokriger).savefig(scratch, dpi=110)
    print(f"\nWrote {args.out / 'predictions.csv'} and {args.out / 'map.png'}")


def _scores(methods: dict[str, Cokriger]) -> str:
    rows: list[list[str | float]] = [["method", "RMSE", "deviance", "MSSE", "95% coverage"]]
    for name, cokriger in methods.items():
        s = {key: float(value) for key, value in cokriger.cross_validate().scores.items()}
        rows.append([name, PER * s["rmse"], s["deviance"], s["msse"], s["coverage"]])
    return tabulate(rows)


def _picture(vario: Variogram, cokriger: Cokriger) -> Figure:
    outline = pd.read_csv(DATA / "nc_outline.csv")
    rings = [ring[["x", "y"]].to_numpy() for _, ring in outline.groupby("part")]
    box = grid_over(np.concatenate(rings), 2.0)
    inside = np.any([Outline(ring).contains_points(box.coords) for ring in rings], axis=0)
    grid = Grid(box.bounds, box.shape, mask=inside.reshape(box.shape))
    columns = result_columns(cokriger.predict(grid), PER)
    maps = {
        "Risk of sudden infant death, 1974-78": (columns["mean"], "YlOrRd"),
        "Standard deviation of the prediction": (np.sqrt(columns["variance"]), "Blues"),
    }
    figure = Figure(figsize=(10, 10), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=[1, 2.6])
    plot.variograms(vario, cokriger.model, top.subplots(1, 3), per=PER)
    for ax, (title, (values, colours)) in zip(bottom.subplots(2, 1), maps.items(), strict=True):
        plot.values(grid, values, ax, label=f"per {PER:,} births", cmap=colours)
        for ring in rings:
            ax.plot(*ring.T, color="0.3", linewidth=0.6)
        ax.scatter(*cokriger.data.coords.T, s=3, color="0.2")
        ax.set(title=title, xlabel="km east", ylabel="km north")
    return figure
