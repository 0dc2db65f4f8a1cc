"""The self-contained HTML page of `--report`."""

import base64
import io
import warnings
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from .. import plot
from .._core.basics.messages import JaxpckWarning, warn
from .._core.basics.text import MANY_VARIABLES
from .._core.checks.verdict import Verdict
from .._core.model.lmc import LMC, is_calibrated
from .._core.predictors.predictor import Predictor, model_of
from .._core.variography.variogram import Variogram
from .._extras import require
from .._io.mapping.validating import Validation
from .._io.reading.table import Table, source_of, terms_of
from ._axes import new_figure
from ._correlations import correlation_figure
from ._explore import explorer
from ._figure import Picture, Words, arrange
from ._places import DIFFERING

if TYPE_CHECKING:
    import pandas as pd

_FORWARD_NOTE = "The last times are forecast from those before."
_SCORES_NOTE = (
    "<p>A lower RMSE, deviance, log score and CRPS are better. Honest variances give a mean "
    "squared standardised error (MSSE) near 1. If the model is right, the quantile residuals "
    "follow the line, their histogram is flat, and their map shows no pattern.</p>"
)
_LOG_NOTE = (
    "<p>The log-risks are not seen, so these points are the variogram of draws of them, given the "
    "counts. If the model is right they scatter about its curve, and the larger the counts, the "
    "more clearly they show a wrong one.</p>"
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
table {{ border-collapse: collapse; display: block; overflow-x: auto }}
td, th {{ padding: 0.15rem 0.8rem; border-bottom: 1px solid #ddd; text-align: right }}
td:nth-child(-n+2), th:nth-child(-n+2) {{ text-align: left }}
.checks td {{ text-align: left }}
.verdict {{ font-size: 1.15rem }}
section {{ border-left: 5px solid; padding-left: 1rem; margin-bottom: 2rem }}
section h2 {{ font-size: 1rem; margin: 0 }}
.passed {{ border-color: #2e7d32 }}
.doubtful {{ border-color: #e09b00 }}
.failed {{ border-color: #c62828 }}
</style></head>
<body><h1>{title}</h1>
{body}
</body></html>
"""


def write_report(
    path: Path,
    picture: Picture,
    maps: Figure,
    *,
    about: str,
    binning: tuple[int, float | None],
    said: Sequence[str],
) -> None:
    """Write the report: a verdict from cross-validation, the `maps`, the estimates, the checks.

    Args:
        about: the text that closes the page.
        binning: the variograms' number of bins and greatest distance.
        said: the caller's running list of warnings, so it also gets those that are given here.
    """
    cokriger, series, words = picture.fitted, picture.series, picture.words
    model, per = model_of(cokriger), words.per
    many = model is not None and len(cokriger.data.names) > MANY_VARIABLES
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("ignore", JaxpckWarning)  # the run itself has given them
        warnings.filterwarnings("default", DIFFERING, JaxpckWarning)
        validation = Validation.of(cokriger, hold_out="future" if series.timed else None)
        rates = "" if series.timed else _rates(cokriger, series.table, words)
        fitted = _correlations(cokriger) if many else _variograms(cokriger, binning, per)
        interactive = _explorer(picture)
    for message in dict.fromkeys(str(each.message) for each in seen):
        warn(message)
    verdict = validation.verdict()
    body = [
        _verdict(verdict, said),
        _image(maps, "Maps of the risk and of its uncertainty"),
        interactive,
        "" if model is None else f"<h2>Estimates</h2>{_estimates(cokriger.summary(), many)}",
        rates,
        fitted,
        _validation(validation, verdict, per),
        f"<h2>Model</h2><pre>{escape(repr(cokriger))}</pre><p>{escape(about)}</p>",
    ]
    path.write_text(_PAGE.format(title=escape(words.title), body="\n".join(body)), "utf-8")


def _variograms(cokriger: Predictor, binning: tuple[int, float | None], per: float) -> str:
    """The section with the empirical variograms and the fitted model."""
    vario, model = cokriger.variogram(*binning), model_of(cokriger)
    logarithmic = model is not None and model.logarithmic
    figure = variogram_figure(vario, model, 1 if logarithmic or vario.relative else per)
    parts = [
        "<h2>Variograms</h2>" + _image(figure, "Variograms with the fitted model"),
        "<p>The small figures count the pairs of sites in each bin.</p>" * (vario.lag is None),
        _LOG_NOTE if logarithmic else _NOTE * (model is not None and is_calibrated(model)),
    ]
    return "\n".join(parts)


def _correlations(cokriger: Predictor) -> str:
    """The section with the correlations, which replaces the variograms for many variables."""
    figure = correlation_figure(cokriger.correlations())
    return "<h2>Correlations</h2>" + _image(figure, "Total correlations between the variables")


def _rates(cokriger: Predictor, table: Table, words: Words) -> str:
    """The section with the first variable's raw and smoothed rates."""
    figure, axes = new_figure(2, 2, 4.8)
    style: dict[str, Any] = {"label": words.legend, "relative": words.relative, "per": words.per}
    style["breaks"] = words.breaks
    plot.rates(
        cokriger, 0, axes, shapes=source_of(table).sites.polygons, **style, **terms_of(table)
    )
    arrange(figure, axes)
    return "<h2>Raw and smoothed rates</h2>" + _image(figure, "Raw and smoothed rates at the sites")


def _verdict(verdict: Verdict, said: Sequence[str]) -> str:
    """The verdict with its reasons, and beside it the run's warnings."""
    notes = "".join(f"<li>{escape(note)}</li>" for note in dict.fromkeys(said))
    words = f"<b>{escape(verdict.headline)}</b> {escape(verdict.reasons)}"
    warned = f"<h2>Warnings</h2><ul>{notes}</ul>" * bool(notes)
    kind = verdict.grade.name.lower()
    return f'<section class="{kind}"><p class="verdict">{words}</p>{warned}</section>'


def _validation(validation: Validation, verdict: Verdict, per: float) -> str:
    """The section that gives each check, the scores, and the pictures of the residuals."""
    figure, axes = new_figure(4, 2, 4)
    plot.diagnostics(validation.own, axes, per=per)
    cells = ((x.name, x.grade.name.lower(), escape(x.finding)) for x in verdict.checks)
    rows = "".join(f"<tr><th>{a}</th><td>{b}</td><td>{c}</td></tr>" for a, b, c in cells)
    parts = [
        f"<h2>{'Forward' if validation.forward else 'Leave-one-out'} cross-validation</h2>",
        f"<p>{_FORWARD_NOTE if validation.forward else 'Each place is left out in turn.'}</p>",
        f'<table class="checks">{rows}</table>',
        f"<pre>{escape(validation.table(per))}</pre>",
        _SCORES_NOTE,
        _image(figure, "Held-out predictions and their quantile residuals"),
    ]
    return "\n".join(parts)


def _explorer(picture: Picture) -> str:
    """The section with the map to explore, or a line on how to get it."""
    try:
        require("bokeh")
    except ImportError:
        return '<p>For a map to explore, run: <code>pip install "jaxpck[interactive]"</code></p>'
    return f"<h2>Explore the map</h2>{explorer(picture)}"


def _estimates(summary: "pd.DataFrame", many: bool) -> str:
    """A fit's summary as an HTML table, without the correlations if the variables are `many`."""
    summary = summary[~summary.term.str.endswith(" correlation")] if many else summary
    names = {"standard_error": "standard error", "lower": "95% from", "upper": "to"}
    style = {"index": False, "border": 0, "na_rep": "-", "float_format": "{:.4g}".format}
    return summary.rename(columns=names).to_html(justify="unset", **style)


def variogram_figure(vario: Variogram, model: LMC | None, per: float) -> Figure:
    """A figure of every direct and cross variogram, three to a row."""
    p = len(vario.names)
    figure, axes = new_figure(p * (p + 1) // 2, 3, 3.6)
    plot.variograms(vario, model, axes, per=per)
    return figure


def _image(figure: Figure, description: str) -> str:
    """An HTML image that holds the figure itself, as a PNG."""
    figure.savefig(file := io.BytesIO(), format="png", dpi=100, bbox_inches="tight")
    encoded = base64.b64encode(file.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'
