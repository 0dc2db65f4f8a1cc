"""Monte Carlo studies: any function of a random key, over any number of replicates."""

from ._result import Estimate, Study
from ._run import run

__all__ = ["Estimate", "Study", "run"]
