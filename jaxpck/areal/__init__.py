"""Counts by area: area-to-area and area-to-point cokriging, with deconvolution."""

from ._cokriger import ArealCokriger
from ._support import Support
from ._verbs import condition, fit, variogram

__all__ = ["ArealCokriger", "Support", "condition", "fit", "variogram"]
