"""The base classes of the kriging methods, whatever their neighbourhood.

A *pool* (`data/sites`) is a group of rows at one place that the kriging takes as one value.
"""

import abc
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._wording import Message, Rows
from ..basics.aliases import Numbers, PyTree
from ..basics.arrays import diagonal, namespace, on_host_if_concrete, own_blocks
from ..data.base import Data
from ..data.sites import Sites
from ..inference.likelihood import normal_equations
from ..model.lmc import LMC
from ..model.support import AtPoints
from ..neighborhoods.neighbors import Nearest
from ..results.streaming import Evaluated, Request
from ..results.summary import Means
from ..results.targets import Targets
from ..results.validation import Folds, Future, HeldOut, by_pool
from ..runtime.chunks import DEFAULT_MEMORY
from ..runtime.linalg import solve_positive
from ..runtime.programs import light, run_loop
from ..solvers.choice import Sample, exact_gaussian, layout_of_all
from ..solvers.dense import Nodes
from ..solvers.repetition import allowing_for_repetition
from ..systems.hold_out import indispensable
from ..systems.solver import Factorised
from ..systems.standardised import Standardised
from ..systems.whole import factorize_problem
from .method import Method


class Kriging(Method):
    """Base class of kriging: a standardised problem, and a choice of the values for each target.

    Attributes:
        status: the `Status` code from conditioning the model on the data.
    """

    sites: Sites
    status: Array
    problem: Standardised

    @abc.abstractmethod
    def hold_out_pools(self, variable: int, folds: Folds) -> HeldOut:
        """Predict each of a variable's pools from those outside its fold."""

    def hold_out(self, variable: int, folds: Folds) -> HeldOut:
        held = self.hold_out_pools(variable, by_pool(folds, self.sites, variable))
        return held.by_row(self.sites, variable)

    def check_folds(self, variable: int, folds: Folds) -> None:
        self.require_trend(self.sites, variable, folds)

    def require_trend(self, sites: Sites, variable: int, folds: Folds) -> None:
        """Raise `ValueError` if leaving out a fold leaves a coefficient of the trend undetermined.

        The problem's values must be the pools of `sites`.
        """
        if not self.shares_means or isinstance(pools := by_pool(folds, sites, variable), Future):
            return
        if (needed := indispensable(self.problem, variable, pools)).any():
            said = (
                "cross-validation cannot estimate the trend without {}, as when one fold has all "
                "the sites of a category's level. Merge rare levels, or choose other folds"
            )
            raise ValueError(Message(said, Rows(np.asarray(sites.rows[variable])[needed])))

    def identity(self) -> PyTree:
        return self.problem.means, self.problem.support, self.neighbors

    @property
    def neighbors(self) -> Nearest | None:
        """The neighbourhood, or None for all the data."""
        return None

    @property
    def note(self) -> str:
        """A line about the neighbourhood, for a printout."""
        return "" if self.neighbors is None else f"\n{self.neighbors!r}"

    @property
    def nodes(self) -> Nodes | None:
        """The nodes that stand for each value's area, or None for points."""
        return None

    @property
    def whole(self) -> Factorised | None:
        """The factorised system of all the values, if there is one."""
        return None

    @property
    def shares_means(self) -> bool:
        """Whether all the targets share one estimate of the means."""
        return self.whole is not None

    @abc.abstractmethod
    def among(self, problem: Standardised) -> tuple[Standardised, Factorised]:
        """Factorise one system of the rows that `problem` lists, which may be some or all.

        Returns:
            The problem, made ready for targets at points, and its system.
        """

    @property
    def kriging(self) -> "Kriging":
        return self

    def means(self) -> Means | None:
        """The means' coefficients by generalised least squares, or None if the means are known.

        Moving neighbourhoods estimate their own means, so they report these only with a drift.
        """
        if not self.problem.ordinary or not (self.shares_means or self.sites.design):
            return None
        return self.overall_means()

    def overall_means(self) -> Means:
        problem, sites = self.problem, self.sites
        if not problem.ordinary:
            return Means(*_known(problem.centre), None)
        if (system := self.whole) is not None:
            return self.means_of(system.beta, system.drift_inverse.T)
        table = replace(problem.table, counted=False)
        layout = layout_of_all(sites, Sample(table), exact_gaussian(self.nodes), None, problem)
        equations = normal_equations(problem.model, table, table.drift, self.nodes, layout)
        beta, covariance = _of_equations(problem, *equations)
        return Means(
            beta, allowing_for_repetition(covariance, sites, layout, table.drift), sites.design
        )

    def means_of(self, beta: Array, root: Array) -> Means:
        """The means, from standardised coefficients and a square root of their covariance."""
        return Means(*_of_root(self.problem, beta, root), self.sites.design)

    def planned_noise(
        self, points: Numbers, exposure: Numbers, field: Evaluated, variable: int
    ) -> tuple[Numbers, Numbers]:
        return on_host_if_concrete(_unit_noise(self.problem))[variable] / exposure, exposure

    def without_drift(self) -> Self:
        """The kriging with constant means, if it has a drift and one system."""
        return self

    def over(self, support: AtPoints) -> Self:
        """The kriging of targets that are means over this support."""
        return replace(self, problem=replace(self.problem, support=support))


@light()
def _unit_noise(problem: Standardised) -> Array:
    """Each variable's noise variance at a weight of 1: for counts, their overall rate."""
    table = problem.table
    return table.average(diagonal(table.noise) * table.weight) * problem.spread**2


@light()
def _known(means: Array) -> tuple[Array, Array]:
    """The `(p, 1)` coefficients and the zero covariances that stand for `(p,)` known means."""
    return means[:, None], 0 * means[:, None, None]


@light()
def _of_root(problem: Standardised, beta: Array, root: Array) -> tuple[Array, Array]:
    return _restored(problem, beta, root @ root.T)


@light()
def _of_equations(problem: Standardised, matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve the standardised normal equations, and give the result in the values' units."""
    covariance = solve_positive(matrix, namespace(matrix).eye(len(matrix), dtype=matrix.dtype))
    return _restored(problem, covariance @ right, covariance)


def _restored(problem: Standardised, beta: Array, covariance: Array) -> tuple[Array, Array]:
    """Turn standardised coefficients and their covariance into the values' units.

    Returns:
        The `(p, 1 + k)` coefficients, and each variable's `(1 + k, 1 + k)` covariance of them.
    """
    spread = problem.spread[:, None]
    beta = beta.reshape(len(spread), -1) * spread
    beta += problem.centre[:, None] * (np.arange(beta.shape[1]) == 0)
    return beta, own_blocks(covariance, len(beta)) * spread[:, None] ** 2


class PointKriging(Kriging):
    """Kriging from values at points, whose weights can be listed and applied to other values."""

    def among(self, problem: Standardised) -> tuple[Standardised, Factorised]:
        return problem, factorize_problem(problem)[1]

    def at_points(self, points: Numbers, variable: int, eager: bool) -> Evaluated:
        """Predict at centred `(m, d)` points, each of which is followed by its drift terms."""
        engine = self.engine(self.request_at(points, variable, eager))
        return engine.in_blocks(np.asarray(points)) if eager else engine.evaluate(points)

    def request_at(self, points: Numbers, variable: int, eager: bool) -> Request:
        """The request for one variable's mean and variance at centred `(m, d)` points."""
        frame, points = self.sites.frame, on_host_if_concrete(points)
        time = points[:, frame.places] if frame.clock else None
        targets = Targets(points[:, : frame.places], frame.of_centred(), None, time=time)
        return Request(targets, variable, True, DEFAULT_MEMORY, eager, 0)

    def weights(self, points: Numbers, variable: int) -> tuple[Numbers, np.ndarray, Array]:
        """The kriging weights of the `K` values that predict each of `(m, d)` points.

        The mean is linear in the values, so by default the weights are its derivatives.

        Returns:
            The values' table rows, their variables and their standardised weights, all of which
            broadcast to `(m, K)`.
        """
        table = self.problem.table

        def mean(values: Array) -> Array:
            return self.with_values(values).at_points(points, variable, False).mean

        pull, (rows, variables) = jax.vjp(mean, table.values)[1], table.stacked()
        each = jnp.eye(len(points), dtype=table.values.dtype) / self.problem.spread[variable]
        return rows, variables, run_loop(jax.lax.map, lambda x: pull(x)[0][rows, variables], each)

    @abc.abstractmethod
    def error_covariance(self, points: Numbers) -> Array:
        """The `(m, p, p)` covariances of the variables' prediction errors at `(m, d)` points."""

    @abc.abstractmethod
    def with_values(self, values: Array) -> "PointKriging":
        """The kriging with the same weights, applied to other standardised `(n, p)` values."""

    @abc.abstractmethod
    def again(self, model: LMC, data: Data) -> "PointKriging":
        """Condition another model on other data at the same sites, with the same options."""
