"""Poisson cokriging in JAX: risk maps, with their uncertainty, from counts."""

from . import areal, bayes, io, lognormal, nonparametric, plot, simulate, study, trend
from ._core.cokriger import Cokriger
from ._core.counts import Counts
from ._core.fit_lmc import FitResult, fit_lmc
from ._core.grid import Grid
from ._core.lmc import LMC
from ._core.measurements import Measurements
from ._core.neighbors import Nearest
from ._core.prediction import Prediction
from ._core.status import JaxpckError, JaxpckWarning, Status
from ._core.structures import (
    Exponential,
    Gaussian,
    Matern,
    Nugget,
    PoweredExponential,
    Spherical,
    Structure,
)
from ._core.validation import CrossValidation
from ._core.variogram import Variogram, variogram
from ._core.verbs import cokrige, condition, fit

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
