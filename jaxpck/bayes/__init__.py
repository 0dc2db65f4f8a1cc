"""Bayesian disease mapping on an adjacency graph.

One disease has the model BYM2, and two have the eight models of Martínez-Bello et al.
"""

from ._compare import compare
from ._edges import edges_from_points, edges_from_polygons
from ._expected import expected_counts
from ._fit import fit
from ._result import Posterior

__all__ = [
    "Posterior",
    "compare",
    "edges_from_points",
    "edges_from_polygons",
    "expected_counts",
    "fit",
]
