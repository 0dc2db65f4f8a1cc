"""Counts with covariates: a log-linear trend times a cokriged residual (De Oliveira 2013).

Here `family=` names the regression that estimates the trend. The kriging stays linear, with Poisson
noise, whichever is chosen. In `jaxpck.lognormal`, `family=` is the distribution of the counts in
the whole model.
"""

from ._cokriger import TrendCokriger
from ._fit import condition, fit
from ._regression import Trend, fit_trend, residual_variance

__all__ = ["Trend", "TrendCokriger", "condition", "fit", "fit_trend", "residual_variance"]
