"""`jaxpck demo`: a map of sudden infant deaths in North Carolina, from bundled data."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline

from .. import Counts, Grid, lognormal, plot
from .._atomic import check_output, replacing
from .._io.mapping.extent import grid_over
from .._io.mapping.validating import Validation, score_table
from .._io.writing.tables import write_csv
from .options import Options
from .wording import Messages

DATA = Path(__file__).parent / "data"
PER = 1000
_INPUTS = ("nc_sids.csv", "nc_outline.csv")


def run(options: Options, messages: Messages) -> None:
    """Map the risk of 1974-78, with the deaths of 1979-84 as the related count.

    The input files are copied beside the results, for the tutorial to read.
    """
    folder = options.out
    assert folder is not None
    folder.mkdir(parents=True, exist_ok=True)
    check_output(folder / "map.png")
    table = pd.read_csv(DATA / "nc_sids.csv")
    coords = table[["x", "y"]]
    fitted = lognormal.fit(Counts(coords, table[["SID74", "SID79"]], table[["BIR74", "BIR79"]]))
    print("Sudden infant deaths in the 100 counties of North Carolina (Cressie 1991).")
    print("Target: 1974-78 (SID74). Related count: 1979-84 (SID79). Distances in km.\n")
    print(fitted)
    alone = Validation.of(lognormal.fit(Counts(coords, table[["SID74"]], table["BIR74"])))
    methods = {
        "overall mean": alone.overall,
        "kriging": alone.own,
        "cokriging": fitted.cross_validate(),
    }
    print(f"\nLeave-one-out cross-validation, per {PER:,} births\n{score_table(methods, PER)}")
    with replacing(folder / "predictions.csv") as scratch:
        write_csv(scratch, [fitted.predict(coords).to_frame(table, per=PER)])
    with replacing(folder / "map.png") as scratch:
        _picture(fitted).savefig(scratch, dpi=110)
    for name in _INPUTS:
        if not (folder / name).exists():  # a copy that the user has changed is kept
            with replacing(folder / name) as scratch:
                shutil.copyfile(DATA / name, scratch)
    print(f"\nWrote {folder / 'predictions.csv'} and {folder / 'map.png'}")
    print(f"The data are beside them, in {' and '.join(_INPUTS)}")


def _picture(fitted: lognormal.LogCokriger) -> Figure:
    """Maps of the risk and of its standard deviation, within the state's outline."""
    outline = pd.read_csv(DATA / "nc_outline.csv")
    rings = [ring[["x", "y"]].to_numpy() for _, ring in outline.groupby("part")]
    box = grid_over(np.concatenate(rings), 2.0)
    inside = np.any([Outline(ring).contains_points(box.coords) for ring in rings], axis=0)
    prediction = fitted.predict(Grid(box.bounds, box.shape, mask=inside.reshape(box.shape)))
    figure = Figure(figsize=(9, 7), layout="constrained")
    top, bottom = figure.subplots(2, 1)
    label = f"deaths per {PER:,} births"
    plot.risk(prediction, top, per=PER, label=label, title="Risk of sudden infant death, 1974-78")
    plot.uncertainty(prediction, bottom, per=PER, label=label)
    for ax in (top, bottom):
        for ring in rings:
            ax.plot(*ring.T, color="0.3", linewidth=0.6)
        ax.scatter(*fitted.data.coords.T, s=3, color="0.2")
        ax.set(xlabel="km east", ylabel="km north")
    return figure
