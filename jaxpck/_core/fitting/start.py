"""The rough model from which a search for the likelihood's maximum starts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from ..basics.arrays import divide, namespace, without_gradient
from ..covariates.design import Design
from ..data.base import Data, WorkingData, sites_of, table_of
from ..data.counts import Counts, units_of, upper_bounds, with_added_cases
from ..data.observations import Observations
from ..families.censored import nearest_within
from ..families.family import Family
from ..families.parameters import having
from ..model.lmc import LMC
from ..model.structures import Structure
from ..runtime.programs import light
from ..variography.defaults import Binning, default_variogram
from ..variography.variogram import Variogram
from .first_model import first_model
from .low_rank.start import low_rank_start
from .timed_start import timed_start


class Start(NamedTuple):
    """The rough model from which a search starts.

    Attributes:
        length: the distance that scales the priors of the ranges; with time, `(2,)` that and a lag.
        vario: the sample variogram that the model was fitted to. None with time or a low rank.
        curves: the model's semivariances in that variogram's bins.
    """

    model: LMC
    length: Array
    vario: Variogram | None = None
    curves: Array | None = None

    @staticmethod
    def of(
        data: Data,
        structures: Sequence[Structure] | None,
        binning: Binning,
        exponentiated: bool = False,
        rough_fit: Callable[..., tuple[LMC, Array]] = first_model,
        rank: int = 0,
    ) -> "Start":
        """The start for these data: a `rough_fit` to their variogram, without time or a low rank.

        Args:
            rank: the number of the last structures that are the factors of a low-rank model.
        """
        if rank:
            assert structures is not None
            return Start(*low_rank_start(data, structures, rank, binning))
        if sites_of(data).frame.clock:
            return Start(*timed_start(data, structures, binning, exponentiated))
        vario = default_variogram(data, binning, rough=True)
        model, curves = rough_fit(vario, structures, exponentiated)
        return Start(model, _last(vario.edges), vario, curves)


@light()
def _last(edges: Array) -> Array:
    return edges[-1]


def log_ratios(
    data: Counts, family: Family, design: Design | None, columns: Array | None
) -> WorkingData:
    """Rough log-risks for a starting variogram, with the covariates as their drift.

    Their variogram is too flat where counts are mostly 0.
    """
    sites = replace(sites_of(data), design=design, drift=columns)
    return WorkingData(
        sites, data.names, _log_ratios(data, having(family, len(data.names), "powered"))
    )


@light()
def _log_ratios(data: Counts, amounts: Array) -> Observations:
    """The table of `log((count + 1) / (expected + 1))`, divided by its slope in the log-risk.

    `amounts` flags the variables with no natural unit, which count in multiples of their mean.
    Measurements stay as they are, in standard units.
    """
    xp = namespace(data.counts)
    data = without_gradient(with_added_cases(data, None))
    table = table_of(data)
    counts, expected = table.values * table.weight, table.average(table.values) * table.weight
    counts = nearest_within(expected, counts, upper_bounds(data))
    unit = xp.where(
        amounts, divide(counts.sum(axis=0), table.observed.sum(axis=0, dtype=counts.dtype)), 1
    )
    counts, expected = (xp.abs(x) / unit for x in (counts, expected))
    weight = expected / (expected + 1)
    values = divide(xp.log((counts + 1) / (expected + 1)), weight)
    noise = divide(xp.minimum(counts, 1) / (counts + 1), weight**2)
    if (units := units_of(data)) is not None:
        measured = np.array(units.measured)
        values = xp.where(
            measured, (table.values - units.centre) / units.spread * table.observed, values
        )
        noise = xp.where(measured, divide(1.0, table.weight), noise)
        weight = xp.where(measured, table.weight / (table.weight + 1), weight)
    noise = noise[:, :, None] * xp.eye(len(data.names), dtype=noise.dtype)
    return replace(table, values=values, noise=noise, weight=weight)
