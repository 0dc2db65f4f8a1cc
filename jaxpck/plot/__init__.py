"""Pictures, drawn with Matplotlib. Each function takes optional axes and returns them.

`per` rescales rates, as in "per 100,000". Maps are drawn as the prediction's targets
were given: an image for a `Grid`, filled shapes for polygons, and dots for points. Rows
that repeat a place are drawn once, with their mean.
"""

from ._checks import diagnostics, pair_scatter, variograms
from ._correlations import correlations
from ._maps import exceedance, rates, relative_risks, risk, uncertainty
from ._series import maps, series

__all__ = [
    "correlations",
    "diagnostics",
    "exceedance",
    "maps",
    "pair_scatter",
    "rates",
    "relative_risks",
    "risk",
    "series",
    "uncertainty",
    "variograms",
]
