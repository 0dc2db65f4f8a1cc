"""The flags that say how the input files are read."""

from ..._io.columns import PERIODS, WEEKS
from .common import COLUMNS, FILE, Group, Parser
from .values import positive


def add_data(parser: Parser) -> None:
    """Add the input of the kriging commands."""
    _add_files(parser)
    _add_variables(parser)
    _add_long_tables(parser.add_argument_group("tables with several rows for a place"), timed=True)
    _add_covariates(parser)
    _add_support(parser)


def add_areas(parser: Parser) -> None:
    """Add the input of `jaxpck bayes`, which is one count or two for each area."""
    _add_files(parser)
    group = parser.add_argument_group("counts and exposure")
    group.add_argument("--counts", required=True, help="one disease or two", **COLUMNS)
    either = group.add_mutually_exclusive_group(required=True).add_argument
    either("--expected", help="the expected counts of each disease", **COLUMNS)
    either("--exposure", help="the population, from which expected counts are computed", **COLUMNS)
    _add_long_tables(parser.add_argument_group("tables with several rows for a place"), timed=False)
    _add_covariates(parser)


def _add_files(parser: Parser) -> None:
    add = parser.add_argument_group("input files").add_argument
    add(
        "tables",
        nargs="+",
        help="CSV, TSV, xlsx, Parquet, GeoJSON, GeoPackage or Shapefile",
        **FILE,
    )
    add(
        "--key",
        help="the column that joins the files, or one for each file; default: their common column",
        **COLUMNS,
    )
    add("--coords", help="the coordinates; default: the shapes, lon and lat, or x and y", **COLUMNS)
    add("--crs", help="the coordinates' reference system, such as EPSG:4326 for degrees")
    add("--layer", metavar="NAME", help="the sheet or layer, in a file with several")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','; by default detected")
    add("--encoding", help="the text's encoding, such as cp1250; by default detected")


def _add_variables(parser: Parser) -> None:
    group = parser.add_argument_group(
        "counts and exposure", "Give one of the first four flags. The first column is the target."
    )
    kind, add = group.add_mutually_exclusive_group(required=True).add_argument, group.add_argument
    kind(
        "--counts",
        help="the count to map, then any related counts; FIRST:LAST is a range of columns",
        **COLUMNS,
    )
    kind("--rates", help="rates in place of counts, in the units of --per", **COLUMNS)
    kind("--values", help="continuous measurements, for classical cokriging", **COLUMNS)
    kind(
        "--cases",
        action="store_true",
        help="the first file has a row for each case; count them into the areas of the next file",
    )
    add(
        "--exposure",
        help="the population or effort: one column or number, or one for each count",
        **COLUMNS,
    )
    add("--expected", help="expected counts in place of --exposure, for relative risks", **COLUMNS)
    add(
        "--per",
        type=positive,
        metavar="N",
        help="give the results, and read --rates, per N of exposure; a model is always per 1",
    )
    add(
        "--suppressed",
        metavar="RANGE",
        help="the counts, such as 1-9, that a word, a symbol or an absent row stands for. A cell "
        "such as <10 or 10+ needs no flag",
    )
    add(
        "--joint",
        help="the cases that are in two counts at once: a column for each pair, as 1-2, 1-3, 2-3",
        **COLUMNS,
    )
    add(
        "--error-variance",
        help="the error variance of --values: one column, or one for each; default: 0",
        **COLUMNS,
    )


def _add_long_tables(group: Group, timed: bool) -> None:
    add = group.add_argument
    add(
        "--strata",
        help="columns such as age and sex, in a file with a row for each area and stratum. Risks "
        "are then relative to the strata's overall rates",
        **COLUMNS,
    )
    add(
        "--disease",
        help="the column that names each row's disease, then the diseases to use, the target first",
        **COLUMNS,
    )
    if not timed:
        return
    add(
        "--time",
        help="a column of numbers, dates or periods such as 2024-W13; or a column of years and "
        "one of weeks, months or quarters",
        **COLUMNS,
    )
    add(
        "--weeks",
        choices=WEEKS,
        type=str.lower,
        help="the calendar of numbered weeks; by default ISO's, unless the weeks contradict it",
    )
    add("--period", choices=PERIODS, help="the period by which --cases with dates are counted")
    add("--fill-zeros", action="store_true", help="a place and time with no row had no case")


def _add_covariates(parser: Parser) -> None:
    add = parser.add_argument_group("covariates").add_argument
    add(
        "--covariates",
        help="columns, or rasters as FILE or NAME=FILE:LAYER. They give counts a log-linear "
        "trend, and measurements a linear drift",
        **COLUMNS,
    )
    add("--formula", metavar="TERMS", help="terms as in R, such as 'ns(log(depth), 4) + C(year)'")
    add("--categorical", help="the covariates whose numbers are codes of categories", **COLUMNS)


def _add_support(parser: Parser) -> None:
    add = parser.add_argument_group(
        "counts by area", "Without --support, each area is taken as one point."
    ).add_argument
    add(
        "--support",
        metavar="FILE",
        help="where the areas' people live: a table of points, a raster of people per cell, "
        "or the word 'polygons' to spread them evenly over the input's shapes",
    )
    add("--support-population", metavar="COLUMN", help="the people at each of those points")
