"""Kriging, whatever its neighbourhood."""

import abc
from dataclasses import replace
from typing import Any, Self

import numpy as np
from jax import Array

from ..data.base import Data
from ..data.sites import Sites
from ..model.lmc import LMC
from ..model.support import AtPoints
from ..results.validation import HeldOut, by_pool
from ..solving.standardised import Standardised
from .method import Method


class Kriging(Method):
    """A standardised problem, and the choice of the values that predict each target."""

    sites: Sites
    status: Array
    problem: Standardised

    @abc.abstractmethod
    def hold_out_pools(self, variable: int, folds: np.ndarray) -> HeldOut:
        """Predict each of a variable's pools from those outside its fold."""

    def hold_out(self, variable: int, folds: np.ndarray) -> HeldOut:
        held = self.hold_out_pools(variable, by_pool(folds, self.sites, variable))
        return held.by_row(self.sites, variable)

    def identity(self) -> Any:
        return self.problem.means, self.problem.support

    @property
    def note(self) -> str:
        """A line about the neighbourhood, for a printout."""
        return ""

    def over(self, support: AtPoints) -> Self:
        """For targets that are means over this support."""
        return replace(self, problem=replace(self.problem, support=support))


class PointKriging(Kriging):
    """Kriging from values at points, whose predictor can be taken apart and used again."""

    @abc.abstractmethod
    def weights(self, points: Any, variable: int) -> tuple[Any, Any, Array]:
        """Table rows, variables and standardised weights, which broadcast to `(m, K)`."""

    @abc.abstractmethod
    def error_covariance(self, points: Any) -> Array:
        """`(m, p, p)`."""

    @abc.abstractmethod
    def with_values(self, values: Array) -> "PointKriging":
        """The same linear predictor, applied to other standardised `(n, p)` values."""

    @abc.abstractmethod
    def again(self, model: LMC, data: Data) -> "PointKriging":
        """Another model and other data at the same sites, with the same options."""
