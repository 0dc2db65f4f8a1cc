"""The variogram of the log-risks, and the model from which the likelihood starts."""

from collections.abc import Sequence
from dataclasses import replace

from jax import Array

from .._core.basics.arrays import divide, namespace, without_gradient
from .._core.covariates.design import Design
from .._core.data.base import WorkingData, sites_of, table_of
from .._core.data.counts import Counts
from .._core.data.observations import Observations
from .._core.fitting.first_model import first_model
from .._core.fitting.fit_lmc import rough_lmc
from .._core.likelihood.calibration import Start
from .._core.likelihood.timed_start import timed_start
from .._core.model.structures import Structure
from .._core.runtime.programs import light
from .._core.variography.defaults import Binning, default_variogram
from .._core.variography.variogram import Variogram


def log_start(
    data: Counts,
    design: Design | None,
    columns: Array | None,
    structures: Sequence[Structure],
    binning: Binning,
    calibrate: bool,
) -> Start:
    """A rough model of the log-risks."""
    if sites_of(data).frame.clock:
        ratios = WorkingData(sites_of(data), data.names, _log_ratios(data))
        return Start(*timed_start(ratios, structures, binning), binning.anisotropic)
    vario = log_variogram(data, design, columns, binning)
    model, curves = (first_model if calibrate else rough_lmc)(vario, structures)
    return Start.at(model, vario, curves)


def log_variogram(
    data: Counts, design: Design | None, columns: Array | None, binning: Binning
) -> Variogram:
    """A rough variogram of the log-risks, which is too flat where counts are mostly 0."""
    sites = replace(sites_of(data), design=design, drift=columns)
    return default_variogram(WorkingData(sites, data.names, _log_ratios(data)), binning, rough=True)


@light()
def _log_ratios(data: Counts) -> Observations:
    """`log((count + 1) / (expected + 1))`, over its slope in the log-risk."""
    xp = namespace(data.counts)
    table = without_gradient(table_of(data))
    counts, expected = table.values * table.weight, table.average(table.values) * table.weight
    slope = expected / (expected + 1)
    values = divide(xp.log((counts + 1) / (expected + 1)), slope)
    noise = divide(xp.minimum(counts, 1) / (counts + 1), slope**2)
    noise = noise[:, :, None] * xp.eye(len(data.names), dtype=noise.dtype)
    return replace(table, values=values, noise=noise, weight=slope)
