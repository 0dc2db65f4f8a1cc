"""Simulation of risks and counts: from a model, given data, and for the bootstrap."""

from ._bootstrap import Bootstrap, bootstrap
from ._conditional import conditional
from ._counts import counts
from ._fields import gaussian, log_gaussian

__all__ = ["Bootstrap", "bootstrap", "conditional", "counts", "gaussian", "log_gaussian"]
