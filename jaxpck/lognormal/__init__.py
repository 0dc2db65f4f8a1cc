"""Log-Gaussian cokriging, the method that we recommend for counts.

The log-risks are Gaussian fields that follow a linear model of coregionalisation. Given them, the
counts are independent and Poisson, or of another `family`. Predicted risks are always positive.
"""

from ._cokriger import LogCokriger
from ._fit import condition, fit
from ._likelihood import log_likelihood

__all__ = ["LogCokriger", "condition", "fit", "log_likelihood"]
