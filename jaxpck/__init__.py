"""Poisson cokriging in JAX: risk maps, with their uncertainty, from counts."""

from . import areal, bayes, io, lognormal, nonparametric, plot, simulate, study, trend
from ._core.data.counts import Counts
from ._core.data.measurements import Measurements
from ._core.fitting.fit_lmc import FitResult, fit_lmc
from ._core.model.lmc import LMC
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
from ._core.predictors.cokriger import Cokriger
from ._core.predictors.linear import cokrige, condition, fit
from ._core.results.prediction import Prediction
from ._core.results.validation import CrossValidation
from ._core.runtime.messages import JaxpckWarning
from ._core.runtime.status import JaxpckError, Status
from ._core.space.grid import Grid
from ._core.variography.variogram import Variogram, variogram

__version__ = "0.1.0"

__all__ = [
    "LMC",
    "Cokriger",
    "Counts",
    "CrossValidation",
    "Exponential",
    "FitResult",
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
    "lognormal",
    "nonparametric",
    "plot",
    "simulate",
    "study",
    "trend",
    "variogram",
]
