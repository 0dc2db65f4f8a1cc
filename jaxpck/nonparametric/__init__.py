"""The kernel predictor of García-Soidán and Cotos-Yáñez (2020), which needs no variogram model."""

from ._fit import fit
from ._predictor import KernelPredictor

__all__ = ["KernelPredictor", "fit"]
