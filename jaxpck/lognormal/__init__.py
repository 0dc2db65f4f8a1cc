"""Log-Gaussian cokriging: counts are Poisson, given log-risks that follow an LMC."""

from ._cokriger import LogCokriger
from ._fit import condition, fit
from ._likelihood import log_likelihood

__all__ = ["LogCokriger", "condition", "fit", "log_likelihood"]
