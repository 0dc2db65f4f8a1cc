"""Summaries of data and models for the commands: sizes, defaults, variograms and checks."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._core.basics.messages import warn
from ..._core.basics.text import MANY_VARIABLES, tabulate
from ..._core.covariates.design import Design
from ..._core.covariates.formula import Formula
from ..._core.data.base import Data, kept_apart, require_table_room, sites_of
from ..._core.data.counts import Counts, exact_only
from ..._core.data.sites import Sites
from ..._core.data.spacing import name_strays
from ..._core.families.poisson import Poisson
from ..._core.families.registry import FAMILIES, family_class
from ..._core.fitting.candidates import Defaults
from ..._core.fitting.low_rank.rank import factor_structures, suitable_rank
from ..._core.fitting.start import log_ratios
from ..._core.fitting.timed_start import planned_structures, usual_products
from ..._core.model.lmc import LMC, estimation_of, factor_count, is_anisotropic, with_estimation
from ..._core.model.space_time import Seasonal, SpaceTime
from ..._core.model.structures import Structure
from ..._core.runtime.devices import available_memory
from ..._core.solvers.choice import Filterable, factor_rows, markovian
from ..._core.space.crs import distance_unit
from ..._core.variography.defaults import Binning, default_variogram
from ..._core.variography.variogram import Variogram
from ..reading.table import Table, source_of

_MATRICES = 12  # of the values' size, for which a fit needs memory
_MOST_FACTOR_ROWS = 16_000  # sites times factors, in one matrix
_MOST_FACTORS = 8
_SPARSEST = 4  # the most cells of a panel for each value, for group means to serve


def solved_sites(data: Data, apart: pd.DataFrame | None = None, each_row: bool = False) -> Sites:
    """The sites, pooled into the values that are to be solved for.

    Rows at one place are one value, unless they differ in their drift or in the columns `apart`,
    or `each_row` is a value.
    """
    keys = None if apart is None else apart.apply(lambda cells: cells.factorize()[0]).to_numpy()
    each_row = each_row or getattr(data, "at_most", None) is not None
    return sites_of(kept_apart(data, np.arange(len(data.coords))[:, None] if each_row else keys))


def filter_feasibility(sites: Sites, model: LMC | Sequence[Structure] | None) -> tuple[bool, bool]:
    """Whether one Kalman filter of all the values is quick, and whether group means would do.

    Groups stand for the same places at every time, so most places must be seen often.

    Args:
        model: a saved model, or the structures that are to be fitted.
    """
    saved = isinstance(model, LMC)
    structures = markovian(model) if isinstance(model, LMC) else planned_structures(model)
    found = Filterable.of(sites, structures, fitting=not saved)
    if found is None:
        return False, False
    return found.is_quick, found.panel.rows.size <= _SPARSEST * sites.size


def has_room(values: int) -> bool:
    """Whether the memory suffices for any fit that holds so many values in one dense system."""
    return 8 * _MATRICES * values**2 < available_memory()


def has_few_factors(
    data: Data, sites: Sites, rank: int | None, model: LMC | Sequence[Structure] | None
) -> bool:
    """Whether a saved low-rank model, or a fit with this rank, can take all the values at once."""
    if isinstance(model, LMC):
        rank = factor_count(model)
    elif rank:
        rank = factor_structures(model, rank, bool(sites.frame.clock))[1]
    if not rank or getattr(data, "joint", None) is not None:
        return False
    return (rows := factor_rows(sites, rank)) <= _MOST_FACTOR_ROWS and has_room(rows)


def default_rank(data: Data, covariates: pd.DataFrame | Formula | None) -> int:
    """The number of factors that suits many variables, beyond any covariates; 0 for few."""
    if len(data.names) <= MANY_VARIABLES:
        return 0
    require_table_room(data)
    if isinstance(data, Counts):
        design = columns = None
        if covariates is not None:
            given = covariates, len(data.counts), sites_of(data).seen, data.names
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the fit gives them
                design, columns = Design.at_sites("covariates", *given)
        data = log_ratios(data, Poisson(), design, columns)
    return suitable_rank(data, most_factors(data))


def most_factors(data: Data) -> int:
    """The highest rank that is chosen by default, at which one matrix still takes all the sites."""
    return int(np.clip(_MOST_FACTOR_ROWS // factor_rows(sites_of(data), 1), 1, _MOST_FACTORS))


def all_have(names: Sequence[object], trait: str) -> bool:
    """Whether all the named families have a trait, such as "additive".

    An empty list means the Poisson family. So does an unknown name, which can only come from a
    damaged model file, and which that file's reader reports.
    """
    known = [str(name) if name in list(FAMILIES) else "poisson" for name in names or [None]]
    return all(getattr(family_class(name), trait) for name in known)


def with_season(structures: list[Structure], period: float, nugget: bool) -> Sequence[Structure]:
    """The given structures, or the default ones, with a seasonal effect added."""
    season = SpaceTime(None, Seasonal(period))
    return [*structures, season] if structures else Defaults([*usual_products(nugget), season])


def variogram_for_fit(
    data: Data, bins: int, max_distance: float | None, *, anisotropic: bool
) -> Variogram:
    """The empirical variogram that `fit` uses.

    Where the data need that, it is of a sample, or has pseudo cross variograms.
    """
    return default_variogram(exact_only(data), Binning(bins, max_distance, anisotropic))


def review_saved(model: LMC, path: Path, data: Data, anisotropic: bool) -> None:
    """Check a model from a file against the data, and warn of what is taken for granted."""
    name_strays(sites_of(data))
    if anisotropic and not is_anisotropic(model):
        raise ValueError(f"{path} is isotropic: give --anisotropic to jaxpck fit")
    if model.distance_unit is None and (length := distance_unit(data.crs)):
        warn(
            "the model was fitted without a CRS, and its scales are taken to be in the unit "
            f"{length}"
        )
    if model.names and set(model.names) != set(data.names) and len(model.names) == len(data.names):
        warn(
            f"the model was fitted to {', '.join(model.names)}, and is used for "
            f"{', '.join(data.names)}"
        )


def study_table(rows: list[dict[str, Any]], names: Sequence[str]) -> str:
    """A line for each scenario, with the mean and the standard error of the named scores."""
    labels = ["table", "method", "population", "rho", "latent"]
    lines = [[*labels, *names, "failed"]]
    for row in rows:
        scores = [f"{row[score]:.3f} ({row[f'{score}_se']:.3f})" for score in names]
        lines.append(
            [*("-" if row[k] is None else str(row[k]) for k in labels), *scores, str(row["failed"])]
        )
    return tabulate(lines)


def for_serial_dates(model: LMC, table: Table) -> LMC:
    """A saved model, marked as one of dates if it took a spreadsheet's date serials for numbers.

    Version 0.2.0 fitted such models. Their scales are in days all the same.
    """
    reading, record = source_of(table).reading, estimation_of(model)
    if (
        reading is None
        or record.clock != "number"
        or not getattr(reading.notation, "serial", False)
    ):
        return model
    return with_estimation(model, replace(record, clock="date"))
