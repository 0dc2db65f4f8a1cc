"""The self-contained HTML page of `--report`."""

import base64
import io
import warnings
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .. import plot
from .._core.basics.messages import JaxpckWarning, warn
from .._core.model.lmc import LMC, is_calibrated
from .._core.predictors.predictor import Predictor, name_of
from .._core.space.grid import Grid
from .._core.variography.variogram import Variogram
from .._io.summaries import compare, score_table
from .._io.table import Table, source_of, targets_of, terms_of
from ._axes import new_figure
from ._places import DIFFERING

_MAX_PIXELS = 600
_LOG_NOTE = (
    "<p>These are rough variograms of the log-risk, too flat where counts are small. The model "
    "is fitted to the counts by likelihood, not to these points.</p>"
)
_NOTE = "<p>The model is fitted to the data by likelihood, and need not follow these points.</p>"
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #222 }}
body {{ max-width: 68rem; margin: 2rem auto; padding: 0 1rem }}
img {{ max-width: 100%; height: auto }}
pre {{ background: #f4f4f4; padding: 1rem; overflow-x: auto }}
li {{ color: #8a4500 }}
</style></head>
<body><h1>{title}</h1>
{body}
</body></html>
"""


def write_report(
    path: Path,
    cokriger: Predictor,
    table: Table,
    where: Grid | Table,
    *,
    title: str,
    about: str,
    per: float,
    threshold: float | None,
    block: dict[str, float],
    bins: int,
    max_distance: float | None,
    said: Sequence[str],
) -> None:
    """Maps, the model with its variograms, cross-validation, and the run's warnings.

    `said` is the caller's running list of warnings, so it also gets those that are given here.
    """
    logarithmic = name_of(cokriger) == "lognormal"
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("ignore", JaxpckWarning)  # the run itself has given them
        warnings.filterwarnings("default", DIFFERING, JaxpckWarning)
        options: dict[str, Any] = block if isinstance(where, Grid) else terms_of(where) | block
        prediction = cokriger.predict(_targets(where), **options)
        results = compare(cokriger)
        maps, axes = new_figure(2 + (threshold is not None), 2, 4.8)
        plot.risk(prediction, axes[0], per=per)
        plot.uncertainty(prediction, axes[1], per=per)
        if threshold is not None:
            plot.exceedance(prediction, threshold, axes[2], per=per)
        rates, axes = new_figure(2, 2, 4.8)
        plot.rates(
            cokriger, 0, axes, per=per, shapes=source_of(table).sites.polygons, **terms_of(table)
        )
        vario = cokriger.variogram(bins, max_distance)
        scale = 1 if logarithmic or vario.relative else per
        fitted = variogram_figure(vario, getattr(cokriger, "model", None), scale)
    for message in dict.fromkeys(str(each.message) for each in seen):
        warn(message)
    notes = list(dict.fromkeys(said))
    checks, axes = new_figure(2, 2, 4)
    plot.diagnostics(results["this model"], axes, per=per)
    body = [
        f"<p>{escape(about)}</p>",
        "<h2>Warnings</h2><ul>" + "".join(f"<li>{escape(note)}</li>" for note in notes) + "</ul>"
        if notes
        else "",
        "<h2>Maps</h2>" + _image(maps, "Maps of the risk and of its uncertainty"),
        "<h2>Raw and smoothed rates</h2>" + _image(rates, "Raw and smoothed rates at the sites"),
        f"<h2>Model</h2><pre>{escape(repr(cokriger))}</pre>",
        _image(fitted, "Variograms with the fitted model"),
        "<p>The small figures count the pairs of sites in each bin.</p>",
        _LOG_NOTE
        if logarithmic
        else _NOTE * (hasattr(cokriger, "model") and is_calibrated(cokriger.model)),
        f"<h2>Leave-one-out cross-validation</h2><pre>{escape(score_table(results, per))}</pre>",
        "<p>Lower RMSE and deviance are better. Honest variances give an MSSE near 1.</p>",
        _image(checks, "Held-out predictions and standardised residuals"),
    ]
    path.write_text(
        _PAGE.format(title=escape(title[0].upper() + title[1:]), body="\n".join(body)), "utf-8"
    )


def variogram_figure(vario: Variogram, model: LMC | None, per: float) -> Figure:
    """Every variogram, three to a row."""
    p = len(vario.names)
    figure, axes = new_figure(p * (p + 1) // 2, 3, 3.6)
    plot.variograms(vario, model, axes, per=per)
    return figure


def _targets(where: Grid | Table) -> object:
    """A grid no finer than a picture can show, or the sites."""
    if isinstance(where, Grid):
        step = -(-max(where.shape) // _MAX_PIXELS)
        rows, columns = (-(-size // step) for size in where.shape)
        return Grid(where.bounds, (rows, columns), mask=where.mask, crs=where.crs)
    source = source_of(where)
    if where.shapes is not None and not source.sites.axes and source.columns.support is None:
        return where.shapes
    return targets_of(where)


def _image(figure: Figure, description: str) -> str:
    figure.savefig(file := io.BytesIO(), format="png", dpi=100, bbox_inches="tight")
    encoded = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'
