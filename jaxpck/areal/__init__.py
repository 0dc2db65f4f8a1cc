"""Counts by area: area-to-area and area-to-point cokriging, with deconvolution."""

from ._cokriger import ArealCokriger
from ._fit import condition, fit, variogram
from ._support import Support

__all__ = ["ArealCokriger", "Support", "condition", "fit", "variogram"]
