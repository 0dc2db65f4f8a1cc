"""Poisson cokriging in JAX: risk maps, with their uncertainty, from counts."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from . import _source  # noqa: F401  (notes the state of the files now)

if TYPE_CHECKING:
    from . import areal, bayes, io, lognormal, nonparametric, plot, simulate, study, trend
    from ._core.basics.flags import Flag
    from ._core.basics.messages import JaxpckWarning
    from ._core.basics.status import JaxpckError, Status
    from ._core.covariates.formula import Formula
    from ._core.data.counts import Counts
    from ._core.data.measurements import Measurements
    from ._core.model.lmc import LMC
    from ._core.model.space_time import Seasonal, SpaceTime
    from ._core.model.structures import (
        Exponential,
        Gaussian,
        Matern,
        Nugget,
        PoweredExponential,
        Spherical,
        Structure,
    )
    from ._core.neighborhoods.neighbors import Nearest
    from ._core.papers.fit_lmc import FitResult, fit_lmc
    from ._core.predictors.cokriger import Cokriger
    from ._core.predictors.linear import cokrige, condition, fit, log_likelihood
    from ._core.rasters.raster import Raster
    from ._core.results.prediction import Prediction
    from ._core.results.validation import CrossValidation
    from ._core.space.grid import Grid
    from ._core.variography.variogram import Variogram, variogram

__version__ = "0.3.0"

__all__ = [
    "LMC",
    "Cokriger",
    "Counts",
    "CrossValidation",
    "Exponential",
    "FitResult",
    "Flag",
    "Formula",
    "Gaussian",
    "Grid",
    "JaxpckError",
    "JaxpckWarning",
    "Matern",
    "Measurements",
    "Nearest",
    "Nugget",
    "PoweredExponential",
    "Prediction",
    "Raster",
    "Seasonal",
    "SpaceTime",
    "Spherical",
    "Status",
    "Structure",
    "Variogram",
    "areal",
    "bayes",
    "cokrige",
    "condition",
    "fit",
    "fit_lmc",
    "io",
    "log_likelihood",
    "lognormal",
    "nonparametric",
    "plot",
    "simulate",
    "study",
    "trend",
    "variogram",
]

# Names are loaded when they are first used, since JAX takes seconds. The others are modules.
_HOMES = {
    "Counts": "data.counts",
    "Formula": "covariates.formula",
    "Raster": "rasters.raster",
    "Measurements": "data.measurements",
    "FitResult": "papers.fit_lmc",
    "fit_lmc": "papers.fit_lmc",
    "LMC": "model.lmc",
    "Exponential": "model.structures",
    "Gaussian": "model.structures",
    "Matern": "model.structures",
    "Nugget": "model.structures",
    "PoweredExponential": "model.structures",
    "Spherical": "model.structures",
    "Structure": "model.structures",
    "Seasonal": "model.space_time",
    "SpaceTime": "model.space_time",
    "Nearest": "neighborhoods.neighbors",
    "Cokriger": "predictors.cokriger",
    "cokrige": "predictors.linear",
    "condition": "predictors.linear",
    "log_likelihood": "predictors.linear",
    "Flag": "basics.flags",
    "fit": "predictors.linear",
    "Prediction": "results.prediction",
    "CrossValidation": "results.validation",
    "JaxpckWarning": "basics.messages",
    "JaxpckError": "basics.status",
    "Status": "basics.status",
    "Grid": "space.grid",
    "Variogram": "variography.variogram",
    "variogram": "variography.variogram",
}

if not TYPE_CHECKING:  # a checker would accept any name

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name not in _HOMES:
            return _import_module(f".{name}", __name__)
        globals()[name] = getattr(_import_module(f"._core.{_HOMES[name]}", __name__), name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
