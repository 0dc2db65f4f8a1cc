"""`jaxpck demo`: sudden infant deaths in North Carolina."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline

from .. import Cokriger, Counts, Grid, Variogram, fit, plot
from .._atomic import check_output, replacing
from .._io.mapping.extent import grid_over
from .._io.mapping.validating import Validation, score_table
from .._io.writing.tables import write_csv
from .options import Options
from .wording import Messages

DATA = Path(__file__).parent / "data"
PER = 1000


def run(options: Options, messages: Messages) -> None:
    """Map the risk of 1974-78, with the deaths of 1979-84 as the related count."""
    assert options.out is not None
    options.out.mkdir(parents=True, exist_ok=True)
    check_output(options.out / "map.png")
    table = pd.read_csv(DATA / "nc_sids.csv")
    coords, names = table[["x", "y"]], ["SID74", "SID79"]
    data = Counts(coords, table[names], table[["BIR74", "BIR79"]], names=names)
    cokriger = fit(data)
    print("Sudden infant deaths in the 100 counties of North Carolina (Cressie 1991).")
    print("Target: 1974-78 (SID74). Related count: 1979-84 (SID79). Distances in km.\n")
    print(cokriger)
    alone = Counts(coords, table["SID74"], table["BIR74"], names=["SID74"])
    _, baseline, kriging, _ = Validation.of(fit(alone))
    methods = {
        "overall mean": baseline,
        "Poisson kriging": kriging,
        "Poisson cokriging": cokriger.cross_validate(),
    }
    print(f"\nLeave-one-out cross-validation, per {PER:,} births\n{score_table(methods, PER)}")
    with replacing(options.out / "predictions.csv") as scratch:
        write_csv(scratch, [cokriger.predict(coords).to_frame(table, per=PER)])
    with replacing(options.out / "map.png") as scratch:
        _picture(cokriger.variogram(), cokriger).savefig(scratch, dpi=110)
    print(f"\nWrote {options.out / 'predictions.csv'} and {options.out / 'map.png'}")


def _picture(vario: Variogram, cokriger: Cokriger) -> Figure:
    outline = pd.read_csv(DATA / "nc_outline.csv")
    rings = [ring[["x", "y"]].to_numpy() for _, ring in outline.groupby("part")]
    box = grid_over(np.concatenate(rings), 2.0)
    inside = np.any([Outline(ring).contains_points(box.coords) for ring in rings], axis=0)
    grid = Grid(box.bounds, box.shape, mask=inside.reshape(box.shape))
    prediction = cokriger.predict(grid)
    maps: dict[str, Callable[..., object]] = {
        "Risk of sudden infant death, 1974-78": plot.risk,
        "Standard deviation of the prediction": plot.uncertainty,
    }
    figure = Figure(figsize=(10, 10), layout="constrained")
    top, bottom = np.ravel(np.array(figure.subfigures(2, 1, height_ratios=[1, 2.6])))
    plot.variograms(vario, cokriger.model, top.subplots(1, 3), per=PER)
    for ax, (title, draw) in zip(bottom.subplots(2, 1), maps.items(), strict=True):
        draw(prediction, ax, per=PER)
        for ring in rings:
            ax.plot(*ring.T, color="0.3", linewidth=0.6)
        ax.scatter(*cokriger.data.coords.T, s=3, color="0.2")
        ax.set(title=title, xlabel="km east", ylabel="km north")
    return figure
