"""The flags that say what each command computes and writes."""

from .common import FILE, Parser
from .values import finite, positive

_CORRELATIONS = "also write the correlations between the variables, as .csv or a picture"


def add_map(parser: Parser) -> None:
    """Add the targets, the totals, the files and the figures of `jaxpck predict`."""
    _add_targets(parser)
    _add_several_maps(parser)
    _add_totals(parser)
    add = parser.add_argument_group("output").add_argument
    add(
        "--out",
        required=True,
        help="the result, as .csv, .tsv, .parquet, .gpkg, .geojson, .tif or .nc, or as a picture",
        **FILE,
    )
    add("--threshold", type=finite, metavar="RATE", help="add the probability of exceeding RATE")
    add("--report", help="also write a page of maps and checks, as .html", **FILE)
    add("--correlations", help=_CORRELATIONS, **FILE)
    _add_figures(parser)


def add_fit(parser: Parser) -> None:
    """Add the files of `jaxpck fit`."""
    add = parser.add_argument_group("output").add_argument
    add("--out", help="the model, as .json", **FILE)
    add("--correlations", help=_CORRELATIONS, **FILE)


def add_variogram(parser: Parser) -> None:
    """Add the file of `jaxpck variogram`."""
    add = parser.add_argument_group("output").add_argument
    add("--out", help="a table (.csv) or a picture (.png, .svg, .pdf)", **FILE)


def add_validation(parser: Parser) -> None:
    """Add the folds and the file of `jaxpck validate`."""
    add = parser.add_argument_group("folds").add_argument
    add("--folds", type=int, metavar="K", help="by default one place is left out at a time")
    add(
        "--hold-out",
        choices=["places", "future"],
        help="with --time, hold out whole places, or forecast each of the last times",
    )
    add("--blocks", action="store_true", help="make each fold a compact region; by default 5 folds")
    add("--refit", action="store_true", help="fit the model again in each fold; by default 5 folds")
    add("--seed", type=int, default=0, metavar="N", help="for folds and residuals; default: 0")
    add = parser.add_argument_group("output").add_argument
    add("--out", help="the held-out predictions, as .csv", **FILE)


def add_posterior(parser: Parser) -> None:
    """Add the files of `jaxpck bayes`."""
    add = parser.add_argument_group(
        "output", "The results are from the best model that passes its checks."
    ).add_argument
    add("--out", help="a row for each area, as .csv, .tsv, .parquet, .gpkg or .geojson", **FILE)
    add("--map", help="maps, as .png, .svg or .pdf", **FILE)
    add("--title", metavar="TEXT", help="the title of the maps")


def _add_targets(parser: Parser) -> None:
    group = parser.add_argument_group(
        "where to predict", "By default the result is for the input's own sites."
    )
    where, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    where("--at", help="other sites or shapes, or the cells of a raster", **FILE)
    where("--resolution", type=positive, metavar="SIZE", help="a grid with cells of this size")
    add("--grid-crs", metavar="CRS", help="the grid's reference system; default: the input's")
    add("--mask", help="clip to these polygons, or to a table of a ring's corners", **FILE)
    add("--block", type=positive, metavar="SIZE", help="predict means over squares of this side")
    add(
        "--hold",
        nargs="+",
        metavar="NAME=VALUE",
        help="give these covariates one value at all the targets, as a grid needs",
    )


def _add_several_maps(parser: Parser) -> None:
    add = parser.add_argument_group("several maps and forecasts").add_argument
    add(
        "--all-variables",
        action="store_true",
        help="predict every variable, as columns, bands or a NetCDF axis, and not only the first",
    )
    add("--each", metavar="COLUMN", help="a map for each value of this covariate, such as the year")
    add("--forecast", type=int, metavar="N", help="with --time, predict N more steps")
    add(
        "--times",
        nargs="+",
        metavar="TIME",
        help="the times of the results; default: all, or the last 12 of more than 100",
    )


def _add_totals(parser: Parser) -> None:
    add = parser.add_argument_group("totals and indices").add_argument
    add(
        "--zones",
        help="sum weight times risk within each of these polygons, or each label of this column",
        metavar="FILE",
    )
    add("--index", help="also write each map's mean, or with --weights its sum, as .csv", **FILE)
    add(
        "--weights",
        metavar="COLUMN",
        help="the weights of --zones or --index: a column, a number or a raster of people; "
        "default for --zones: the exposure, or a cell's area",
    )


def _add_figures(parser: Parser) -> None:
    add = parser.add_argument_group("figures").add_argument
    add("--map", help="also write a picture, as .png, .svg or .pdf", **FILE)
    add("--title", metavar="TEXT", help="the title of the picture and the report")
    add("--legend", metavar="TEXT", help="the label of the colour bar")
    add(
        "--breaks",
        nargs="+",
        metavar="VALUE",
        help="the colour scale: linear, log, quantiles, or the values between classes; by default "
        "log if the rates are skewed",
    )
    add("--borders", help="polygons or lines to draw over the maps", **FILE)
    add(
        "--series",
        metavar="KEY",
        help="with --time, the place whose series is drawn; default: the one with the most cases",
    )
