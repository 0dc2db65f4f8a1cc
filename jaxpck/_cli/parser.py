"""The commands and their flags."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import __version__
from .._io.columns import PERIODS, WEEKS
from .._io.formats import FAMILY_NAMES
from .._io.periods import Period

BINS = 15
Parser = argparse.ArgumentParser
COLUMNS: dict[str, Any] = {"nargs": "+", "metavar": "COLUMN"}
FILE: dict[str, Any] = {"type": Path, "metavar": "FILE"}
_CORRELATIONS = "also the correlations between the variables, as .csv or a picture"


def build_parser() -> Parser:
    """Abbreviated flags are refused, so that adding a flag never breaks a script."""
    parser = Parser(
        "jaxpck", description="Risk maps from counts, by Poisson cokriging.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"jaxpck {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *groups: Any) -> Parser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.add_argument("--float32", action="store_true", help="compute in single precision")
        for add in groups:
            add(sub)
        return sub

    _folder(
        command("demo", "Map sudden infant deaths in North Carolina, from bundled data."),
        "jaxpck-demo",
    )
    command("predict", "Map the risk from tables of counts.", _input, _bins, _cokriging, _targets)
    fit = command("fit", "Fit a model, for predict --model.", _input, _bins, _model)
    fit.add_argument("--out", help="the model, as .json", **FILE)
    fit.add_argument("--correlations", help=_CORRELATIONS, **FILE)
    variogram = command("variogram", "Estimate the variograms.", _input, _bins)
    variogram.add_argument("--out", help="a table (.csv) or a picture (.png, .svg, .pdf)", **FILE)
    validate = command("validate", "Cross-validate the target count.", _input, _bins, _cokriging)
    validate.add_argument("--folds", type=int, metavar="K", help="by default leave one out")
    validate.add_argument(
        "--hold-out",
        choices=["places", "future"],
        help="with --time: whole places, or each of the last times from those before it",
    )
    validate.add_argument(
        "--blocks", action="store_true", help="make each fold a compact region; by default 5 folds"
    )
    validate.add_argument(
        "--refit", action="store_true", help="fit the model again in each fold; by default 5 folds"
    )
    validate.add_argument(
        "--seed", type=int, default=0, metavar="N", help="for folds and residuals; default: 0"
    )
    validate.add_argument("--out", help="the held-out predictions, as .csv", **FILE)
    command("bayes", "Sample Bayesian models of one or two diseases by area.", _files, _bayes)
    study = command("study", "Run the simulation study of Payares-Garcia et al. (2023) again.")
    study.add_argument("--replicates", type=int, default=1000, metavar="N", help="default: 1000")
    study.add_argument("--seed", type=int, default=0, metavar="N", help="default: 0")
    _folder(study, "jaxpck-study")
    summary = "Run the main jobs on this machine's GPUs or CPU, against stored results."
    commands.add_parser("check", help=summary, description=summary, allow_abbrev=False)
    return parser


def files_first(words: Sequence[str]) -> list[str]:
    """Move to the front any files that follow a flag which takes several values.

    Files may follow the names of `--family`. In `jaxpck bayes` they may follow two `--counts`, or
    one column of `--strata`.
    """
    words = list(words)
    start = stop = words.index("--family") + 1 if "--family" in words[1:] else len(words)
    while start < len(words) and words[start] in FAMILY_NAMES:
        start = stop = start + 1
    while stop < len(words) and words[start - 1] != "--family" and Path(words[stop]).is_file():
        stop += 1
    words = [*words[:1], *words[start:stop], *words[1:start], *words[stop:]]
    for flag, count in {"--counts": 2, "--strata": 1}.items() if words[:1] == ["bayes"] else ():
        start = stop = words.index(flag) + 1 + count if flag in words else len(words)
        if not any(word.startswith("-") for word in words[start - count : start]):
            while stop < len(words) and Path(words[stop]).is_file():
                stop += 1
        words = [words[0], *words[start:stop], *words[1:start], *words[stop:]]
    return words


def _folder(parser: Parser, default: str) -> None:
    parser.add_argument(
        "--out", type=Path, default=Path(default), metavar="DIR", help=f"default: {default}"
    )


def _files(parser: Parser) -> None:
    add = parser.add_argument_group("input").add_argument
    add(
        "tables",
        nargs="+",
        help="CSV, TSV, xlsx, Parquet, GeoJSON, GeoPackage or Shapefile",
        **FILE,
    )
    add(
        "--covariates",
        help="columns, or rasters as FILE or NAME=FILE:LAYER: a log-linear trend for counts, a "
        "linear drift for values",
        **COLUMNS,
    )
    add("--formula", metavar="TERMS", help="of the covariates, as 'ns(log(depth), 4) + C(year)'")
    add("--categorical", help="covariates whose numbers are codes", **COLUMNS)
    add("--coords", help="by default the shapes, or lon and lat, or x and y", **COLUMNS)
    add("--crs", help="of the coordinates, such as EPSG:4326 for degrees")
    add(
        "--key",
        help="joins the files: one, or one a file; by default their common column",
        **COLUMNS,
    )
    add("--layer", metavar="NAME", help="the sheet or layer, in a file with several")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','; by default detected")
    add("--encoding", help="such as cp1250; by default detected")


def _input(parser: Parser) -> None:
    _files(parser)
    group = parser.add_argument_group("variables")
    kind, add = group.add_mutually_exclusive_group(required=True).add_argument, group.add_argument
    kind(
        "--counts",
        help="the target, then related counts; FIRST:LAST is a range of columns",
        **COLUMNS,
    )
    kind("--rates", help="rates instead, in the units of --per", **COLUMNS)
    kind("--values", help="measurements instead, for classical cokriging", **COLUMNS)
    kind(
        "--cases",
        action="store_true",
        help="or the first file has a row for each case, to be counted into the areas of the next",
    )
    add(
        "--exposure",
        help="for --counts, population or effort: one column or number, or one for each count",
        **COLUMNS,
    )
    add(
        "--suppressed",
        metavar="RANGE",
        help="such as 1-9: the count that a word, a symbol or an absent row stands for. A cell "
        "such as <10 or 10+ needs no flag",
    )
    add("--expected", help="or the expected counts, for relative risks", **COLUMNS)
    _long(group)
    add(
        "--per",
        type=_positive,
        metavar="N",
        help="--rates and results are per N of exposure; a model is always per 1",
    )
    add("--error-variance", help="for --values: one, or one a value; by default 0", **COLUMNS)
    add("--joint", help="cases in two counts at once: one a pair, as 1-2, 1-3, 2-3", **COLUMNS)
    add(
        "--family",
        nargs="+",
        choices=list(FAMILY_NAMES),
        metavar="NAME",
        help=f"one for all the counts or one for each, of {', '.join(FAMILY_NAMES)}; default: "
        "poisson. Any other implies --method lognormal. "
        "With --covariates and no --method, the first two are those of the linear method's trend",
    )
    add = parser.add_argument_group("a row for each place and time").add_argument
    add(
        "--time",
        help="numbers, dates or periods such as 2024-W13; or a year, and a week, month or quarter",
        **COLUMNS,
    )
    add(
        "--weeks",
        choices=WEEKS,
        type=str.lower,
        help="the calendar of numbered weeks; by default ISO's, unless the weeks contradict it",
    )
    add("--period", choices=PERIODS, help="by which --cases with dates are counted")
    add("--fill-zeros", action="store_true", help="a place and time with no row had no case")
    add = parser.add_argument_group("rows as areas, not points").add_argument
    add(
        "--support",
        metavar="FILE",
        help="where their people live: a table of points, a raster of people per cell, "
        "or the word 'polygons' to spread them evenly over the input's shapes",
    )
    add("--support-population", metavar="COLUMN", help="in that table of points")


def _long(group: Any) -> None:
    group.add_argument(
        "--strata",
        help="such as age and sex, in a file with a row for each area and stratum: risks are then "
        "relative to the strata's overall rates",
        **COLUMNS,
    )
    group.add_argument(
        "--disease",
        help="the column that names each row's disease, and then those to use, the target first",
        **COLUMNS,
    )


def _bayes(parser: Parser) -> None:
    group = parser.add_argument_group("variables")
    group.add_argument("--counts", required=True, help="one disease or two", **COLUMNS)
    either = group.add_mutually_exclusive_group(required=True).add_argument
    either("--expected", help="their expected counts", **COLUMNS)
    either("--exposure", help="or the population, to compute them from: one, or two", **COLUMNS)
    _long(group)
    group = parser.add_argument_group("neighbours, by default the polygons that meet")
    either = group.add_mutually_exclusive_group().add_argument
    either("--edges", help="two columns of --key values", **FILE)
    either("--neighbors", type=int, metavar="K", help="the K nearest areas")
    add = parser.add_argument_group("sampling").add_argument
    add(
        "--models",
        nargs="+",
        default=["4"],
        metavar="MODEL",
        help="numbers from 1 to 8, names, or all; several are compared; default: 4, or for one "
        "disease bym2",
    )
    for flag, default in {"--chains": 4, "--warmup": 1000, "--draws": 2000, "--seed": 0}.items():
        add(flag, type=int, default=default, metavar="N", help=f"default: {default}")
    add("--target-accept", type=_positive, default=0.9, metavar="P", help="default: 0.9")
    add = parser.add_argument_group(
        "results, from the best run that passes its checks"
    ).add_argument
    add("--out", help="by area, as .csv, .tsv, .parquet, .gpkg or .geojson", **FILE)
    add("--map", help="maps, as .png, .svg or .pdf", **FILE)
    add("--title", metavar="TEXT", help="of those")


def _bins(parser: Parser) -> None:
    add = parser.add_argument_group("variogram").add_argument
    add("--anisotropic", action="store_true", help="let the range depend on the direction")
    add("--bins", type=int, default=BINS, metavar="N", help=f"default: {BINS}")
    add(
        "--max-distance",
        type=_positive,
        metavar="D",
        help="default: a third of the sites' diagonal",
    )


def _model(parser: Parser, *others: str) -> Any:
    group = parser.add_argument_group("model")
    group.add_argument(
        "--method",
        choices=["poisson", "lognormal", *others],
        help="poisson is linear cokriging, and lognormal is always positive; default: poisson, or "
        "lognormal if any count is censored" + ", or the model file's" * bool(others),
    )
    group.add_argument(
        "--likelihood",
        choices=["gaussian", "pairwise"],
        help="fit the trend and the model together by this pseudo-likelihood",
    )
    group.add_argument(
        "--no-calibrate",
        action="store_true",
        help="fit by least squares or plain likelihood, and take the model as known",
    )
    group.add_argument(
        "--rank",
        type=_rank,
        metavar="R",
        help="for many variables, the number of spatial factors that they share, or 'full' for "
        "none; by default it is chosen from the data if there are more than six variables. With "
        "no --method, counts then take lognormal",
    )
    source = group.add_mutually_exclusive_group()
    source.add_argument(
        "--structures",
        nargs="+",
        metavar="NAME",
        help="of nugget, exponential, spherical, gaussian, matern:NU and "
        "powered_exponential:POWER; default: nugget exponential, or with --support exponential. "
        "With --time, products such as exponential/constant, constant/matern:1.5 or "
        "constant/seasonal:1y, for space and time",
    )
    group.add_argument(
        "--season",
        type=_period,
        metavar="PERIOD",
        help="with --time, add a seasonal effect with this period, such as 1y, 52w, 12m or 7d. A "
        "bare number is in the unit of the times, which for dates and weeks is days",
    )
    return group, source


def _cokriging(parser: Parser) -> None:
    group, source = _model(parser, "kernel")
    source.add_argument("--model", help="a model saved by jaxpck fit", **FILE)
    group.add_argument(
        "--neighbors",
        type=int,
        metavar="K",
        help="use the K nearest sites of each count; by default all take part: beyond 5,000 "
        "counts, by a Kalman filter or with distant sites as group means. Areas then take 16, and "
        "places that do not recur in time 48. With --method kernel, a window that holds K sites",
    )
    group.add_argument(
        "--bandwidth",
        type=_positive,
        metavar="D",
        help="for --method kernel, the window's radius; by default cross-validated",
    )


def _targets(parser: Parser) -> None:
    group = parser.add_argument_group("result, by default at the input's own sites")
    where, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    where("--at", help="other sites or shapes, or the cells of a raster", **FILE)
    where("--resolution", type=_positive, metavar="SIZE", help="a grid with cells of this size")
    add("--block", type=_positive, metavar="SIZE", help="predict means over squares of this side")
    add("--grid-crs", metavar="CRS", help="of the grid; by default the input's")
    add("--mask", help="clip to these polygons, or to a table of a ring's corners", **FILE)
    add(
        "--zones",
        help="sum weight times risk within each of these polygons, or each label of this column",
        metavar="FILE",
    )
    add(
        "--weights",
        metavar="COLUMN",
        help="for --zones or --index, a column, a number or a raster of people; default for "
        "--zones: the exposure, or a cell's area",
    )
    add("--threshold", type=_finite, metavar="RATE", help="add the probability of exceeding it")
    add("--forecast", type=int, metavar="N", help="with --time, predict so many more steps")
    add("--times", nargs="+", metavar="TIME", help="of the results; default: all, or the last 12")
    add("--series", metavar="KEY", help="the place that --map follows; default: the most cases")
    add("--each", metavar="COLUMN", help="a map for each value of this covariate, such as the year")
    add(
        "--hold",
        nargs="+",
        metavar="NAME=VALUE",
        help="give these covariates one value at all the targets, as a grid needs",
    )
    add(
        "--all-variables",
        action="store_true",
        help="predict every variable, as columns, bands or a NetCDF axis, and not only the first",
    )
    add("--correlations", help=_CORRELATIONS, **FILE)
    add("--index", help="also each map's mean, or with --weights its sum, as .csv", **FILE)
    add(
        "--out",
        required=True,
        help=".csv, .tsv, .parquet, .gpkg, .geojson, .tif or .nc; or a picture",
        **FILE,
    )
    add("--map", help="also a picture, as .png, .svg or .pdf", **FILE)
    add("--title", metavar="TEXT", help="of the picture and the report")
    add("--legend", metavar="TEXT", help="of the colour bar")
    add(
        "--breaks",
        nargs="+",
        metavar="VALUE",
        help="the colour scale: linear, log, quantiles, or the values between classes; by default "
        "log if the rates are skewed",
    )
    add("--borders", help="polygons or lines to draw over the maps", **FILE)
    add("--report", help="also a page of maps and checks, as .html", **FILE)


def _finite(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number, got {text!r}")


def _rank(text: str) -> int:
    """A number of factors, with 0 for a full model."""
    if text.lower() != "full" and not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError(f"must be a whole number above 0, or full, got {text!r}")
    return int(text) if text.isdecimal() else 0


def _period(text: str) -> Period:
    if (period := Period.of(text)) is None:
        raise argparse.ArgumentTypeError(f"must be above 0, such as 52, 52w or 1y, got {text!r}")
    return period


def _positive(text: str) -> float:
    if (value := _finite(text)) <= 0:
        raise argparse.ArgumentTypeError(f"must be a number above 0, got {text!r}")
    return value
