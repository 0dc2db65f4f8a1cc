"""From the flags to the library's `io.read`, and to its `fit` or `condition`."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import JaxpckWarning, io
from .._io.formats import STRUCTURES, TEXT
from .._io.periods import Period
from .._io.reading.table import covariate_frame, source_of
from .flags.method import BINS
from .option_checks import for_censored_counts, may_choose_rank
from .options import Options
from .times import describe_times, season_length
from .wording import Messages

if TYPE_CHECKING:
    from .. import LMC, Cokriger, Counts, Nearest, Structure
    from ..areal import ArealCokriger
    from ..lognormal import LogCokriger
    from ..nonparametric import KernelPredictor
    from ..trend import Trend, TrendCokriger

    Fitted = Cokriger | TrendCokriger | LogCokriger | ArealCokriger | KernelPredictor

MAX_GLOBAL = 5000  # the most values that are solved for in one system by default
MAX_TILED = 8000  # on a grid, whose cells share most of the work
NEIGHBORS, TIMED_NEIGHBORS = 16, 48


def read_input(options: Options, messages: Messages) -> io.Table:
    """Read the input, and make the later messages name its rows by their lines in the file."""
    table = io.read(*options.tables, **asdict(options.columns))
    messages.cite(table)
    if len(options.family) > 1 and len(options.family) != len(
        names := source_of(table).columns.names
    ):
        raise ValueError(f"--family takes one name, or one for each of {', '.join(names)}")
    if options.columns.cases:
        print(_describe_cases(table))
    if options.columns.time:
        print(describe_times(table))
    return table


def _describe_cases(table: io.Table) -> str:
    """A line with the number of cases counted, and the span of time that a risk refers to."""
    columns, totals = source_of(table).columns, np.nansum(table.data.counts, axis=0)  # type: ignore[union-attr]
    counted = ", ".join(f"{x:,.0f} {name}" for name, x in zip(columns.counts, totals, strict=True))
    if columns.time:
        return f"Counted {counted}. A risk is that of one period."
    return (
        f"Counted {counted} in {len(table):,} areas. A risk is that of all the time that the list "
        "covers. For a rate per person-year, give an --exposure of people times years."
    )


def obtain(options: Options, table: io.Table) -> "Fitted":
    """The predictor that the options ask for, fitted or from a saved model. It is also printed."""
    if (bounds := getattr(table.data, "at_most", None)) is not None:
        given, options = options, for_censored_counts(options)
        if options.method != given.method:
            count = np.count_nonzero(~np.isnan(bounds))
            print(
                f"{count:,} counts are censored, so the method is lognormal, the log-Gaussian one."
            )
    options = _with_rank(options, table)
    binned = options.bins != BINS or options.max_distance
    if binned and (options.model or options.method == "kernel") and not options.report:
        said = "--bins and --max-distance have no effect here: no variogram is fitted"
        warnings.warn(said, JaxpckWarning, stacklevel=1)
    fitted: Fitted
    if options.method == "kernel":
        from .. import nonparametric

        assert table.data is not None
        fitted = nonparametric.fit(table.data, options.bandwidth, options.neighbors)
    else:
        fitted = (_condition if options.model else _fit)(options, table)
    print(fitted)
    return fitted


def _with_rank(options: Options, table: io.Table) -> Options:
    """The options with the default rank for many variables. A printed line gives the choice."""
    from .._io.mapping.summaries import default_rank, most_factors

    assert table.data is not None
    if not may_choose_rank(options):
        return options
    if not (rank := default_rank(table.data, table.covariates)):
        return options
    chosen, p = options.for_factors(rank), len(table.data.names)
    print(
        f"{p} variables have too many correlations to fit one by one, so they share spatial "
        f"factors. The rank is {rank}: factors were added, up to "
        f"{min(most_factors(table.data), p // 2)}, while the AIC of a factor analysis of their "
        "correlations fell. Give --rank to choose another, or --rank full for no factors."
        + " The method is lognormal, the log-Gaussian one."
        * (chosen.method != options.method)
    )
    return chosen


def write_correlations(fitted: "Fitted", path: Path) -> None:
    """Write the fit's total correlations, as a table or as a picture."""
    frame = fitted.correlations()
    if path.suffix.lower() in TEXT:
        from .._io.writing.tables import write_csv

        write_csv(path, [frame.rename_axis("variable").reset_index(allow_duplicates=True)])
    else:
        from ..plot._correlations import correlation_figure
        from ..plot._figure import save

        save(correlation_figure(frame), path)


def _fit(options: Options, table: io.Table) -> "Fitted":
    structures = _structures(options, table)
    given = _shared_keywords(options, table, structures) | {
        "structures": structures,
        "anisotropic": options.anisotropic,
        "bins": options.bins,
        "max_distance": options.max_distance,
        "calibrate": not options.no_calibrate,
    }
    if options.rank:
        given["rank"] = options.rank
    if options.likelihood:
        given["likelihood"] = options.likelihood
    return _library(options.predictor).fit(table.data, **given)


def _condition(options: Options, table: io.Table) -> "Fitted":
    model = _saved_model(options, table)
    given = _shared_keywords(options, table, model)
    return _library(options.predictor).condition(model, table.data, **given)


def detrend(options: Options, table: io.Table) -> tuple["Trend", "Counts"]:
    """The trend of counts in their covariates, and the counts relative to it."""
    from .. import Counts
    from ..trend import fit_trend

    assert isinstance(table.data, Counts)
    trend = fit_trend(table.data, table.covariates, options.trend_family or "negative_binomial")
    return trend, trend.residuals(table.data, table.covariates)


def _library(predictor: str) -> ModuleType:
    """The public module whose `fit` and `condition` make this kind of predictor."""
    return import_module(".." if predictor == "poisson" else f"..{predictor}", __package__)


def _shared_keywords(
    options: Options, table: io.Table, model: "LMC | Sequence[Structure] | None"
) -> dict[str, Any]:
    """The keywords that `fit` and `condition` share."""
    given = {
        "support": table.support,
        "covariates": table.covariates if options.has_trend else None,
        "family": options.family[0] if len(set(options.family)) == 1 else options.family or None,
    }
    named = {name: value for name, value in given.items() if value is not None}
    return named | {"neighbors": _neighbors(options, table, model)}


def _neighbors(
    options: Options, table: io.Table, model: "LMC | Sequence[Structure] | None"
) -> "Nearest | None":
    """The neighbourhood that the user asked for, or the default for the size of the data."""
    from .. import Nearest
    from .._io.mapping.summaries import (
        all_have,
        filter_feasibility,
        has_few_factors,
        has_room,
        solved_sites,
    )

    if options.neighbors is not None:
        return Nearest(options.neighbors)
    assert table.data is not None
    apart = covariate_frame(table) if options.method == "lognormal" else None
    each_row = options.method == "lognormal" and not all_have(options.latent_families, "additive")
    sites = solved_sites(table.data, apart, each_row)
    size, places = sites.size, sites.places
    if table.support is None and has_few_factors(table.data, sites, options.rank, model):
        return None
    tiled = options.on_grid and table.support is None and not options.no_calibrate
    tiled = tiled and not options.columns.time
    if size <= MAX_GLOBAL or (tiled and size <= MAX_TILED and has_room(size)):
        return None
    rows = f", from {len(table):,} rows at {places:,} places," * (places < len(table))
    too_many = f"{size:,} values{rows} are too many for a global solve"
    if options.columns.time:
        filtered, grouped = filter_feasibility(sites, model)
        if filtered:
            print(f"Using all {size:,} values, by a Kalman filter.")
            return None
        if not grouped:
            print(f"{too_many}: using the {TIMED_NEIGHBORS} most correlated of each variable.")
            return Nearest(TIMED_NEIGHBORS)
    if table.support is not None:
        print(f"{too_many}: using the {NEIGHBORS} nearest neighbors.")
        return Nearest(NEIGHBORS)
    print(f"{too_many}: using near sites singly, and distant ones as group means.")
    return Nearest(NEIGHBORS, far=True)


def _saved_model(options: Options, table: io.Table) -> "LMC":
    """Load the model of `--model`, and check it against the data."""
    from .._io.mapping.summaries import for_serial_dates, review_saved

    assert options.model is not None and table.data is not None
    model = for_serial_dates(io.load_model(options.model), table)
    review_saved(model, options.model, table.data, options.anisotropic)
    return model


def _structures(options: Options, table: io.Table) -> "Sequence[Structure] | None":
    """The structures that `--structures` and `--season` ask for; None for the defaults."""
    found = [_structure(text, table) for text in options.structures]
    if options.season:
        from .._io.mapping.summaries import all_have, with_season

        dispersed = options.method == "lognormal" and all_have(options.family, "dispersed")
        return with_season(found, season_length(options.season, table), not dispersed)
    return found or None


def _structure(text: str, table: io.Table) -> Any:
    """The structure that a text such as "matern:1.5" names, or a product written "space/time".

    None stands for a side of a product that has no structure.
    """
    from .. import Seasonal, SpaceTime

    if "/" in text:
        return SpaceTime(*(_structure(side, table) for side in text.split("/")))
    name, _, shape = text.lower().partition(":")
    if name not in STRUCTURES:
        return Seasonal(season_length(period, table)) if (period := Period.of(shape)) else None
    kind = getattr(_library("poisson"), STRUCTURES[name])
    return kind(None, float(shape)) if shape else kind()
