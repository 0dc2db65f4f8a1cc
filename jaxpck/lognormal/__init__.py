"""Log-Gaussian cokriging: counts are Poisson, given log-risks that follow an LMC."""

from ._cokriger import LogCokriger
from ._verbs import condition, fit

__all__ = ["LogCokriger", "condition", "fit"]
