"""Simulation of risks and counts: from a model, given data, and for the bootstrap."""

from ._bootstrap import Bootstrap, bootstrap
from ._counts import counts
from ._fields import gaussian, log_gaussian
from ._sampler import Sampler, conditional, sampler

__all__ = [
    "Bootstrap",
    "Sampler",
    "bootstrap",
    "conditional",
    "counts",
    "gaussian",
    "log_gaussian",
    "sampler",
]
