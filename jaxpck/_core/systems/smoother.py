"""Kriging from a Kalman smoother, at any place and time.

The times are cut into *segments*, and the filter's `G` and the smoother's `N` are kept only between
those. A *window* is a run of segments. For a target in it, the earlier values act through the state
at its start, its own values one time after another, and the later ones through the state at its
end.

A structure is a product, so its value at a new place is its kriging from the state at the same
time, plus a part that is independent of all the data. That makes a target at a new place exact too.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import diagonal, epsilon, known, namespace, power_of_two
from ..basics.status import Status, first_failure
from ..model.space_time import SpaceTime
from ..model.structures import Structure, correlation_at
from ..runtime.linalg import JITTER, inverse_root
from ..solvers.filter import (
    FilterFactor,
    no_state,
    segment_length,
    smoothing,
    unwhitening,
    whitening,
)
from ..solvers.kalman import Kalman, filtering
from .solver import Factorised, Projection, is_shaky
from .standardised import Standardised


class Coefficients(NamedTuple):
    """The means' `(q,)` coefficients, and a `(q, q)` square root of their covariance."""

    beta: Array
    root: Array

    @staticmethod
    def of(products: Array) -> "Coefficients":
        """Generalised least squares, from the products in `S^-1` of the values and the terms."""
        root = inverse_root(products[1:, 1:], epsilon(products) ** 2)  # known means have terms of 0
        return Coefficients(root @ (products[0, 1:] @ root), root)

    def change(self) -> Array:
        """The matrix that turns `[z, X]` into the residuals, and the terms times `root`."""
        first = jnp.concatenate([jnp.ones_like(self.beta[:1]), -self.beta])
        return jnp.column_stack([first, jnp.pad(self.root, [(1, 0), (0, 0)])])


class _Columns(NamedTuple):
    """The residuals and the terms after the filter, with a first axis for the segment.

    Attributes:
        means, scores: of the state, from the values before the segment and from those after it.
    """

    whitened: Array
    means: Array
    scores: Array


class Smoother(eqx.Module):
    """A panel's values, factorised. Its arrays have a first axis for the segment.

    Attributes:
        explained, information: `G` before each segment, and `N` after it.
        roots: for each part of the state with a run of series, a root of its inverse covariance.
        timed: False if the points have no axis of time.
    """

    solver: Kalman
    factor: FilterFactor
    explained: Array
    information: Array
    roots: tuple[Array, ...]
    coefficients: Coefficients
    columns: _Columns
    timed: bool = eqx.field(static=True)

    @staticmethod
    def of(solver: Kalman, timed: bool, coefficients: Coefficients | None = None) -> "Smoother":
        """Factorise a solver that is under its model, and whose times fill their segments.

        Args:
            coefficients: if they come from more data than these.
        """
        space, model, start = solver.space, solver.model, 0 * solver.space.stationary
        assert model is not None
        steps = _in_segments(solver.steps(jnp.ones_like(solver.values.observed)))
        explained, (factor, _) = _scan_segments(partial(filtering, space), start, steps)
        information = start[None]
        if len(explained) > 1:
            information = _scan_segments(partial(smoothing, space), start, factor, True)[0]
        own = (part.structure for part in space.parts[: space.local])
        roots = tuple(
            _root(solver.series.covariance(model.structures[k], model.sills[k])) for k in own
        )
        columns = _filtered_columns(solver, factor, coefficients)
        return Smoother(solver, factor, explained, information, roots, *columns, timed)

    def with_observed(self, observed: Array) -> "Smoother":
        """The smoother of other values, with the same noise."""
        solver = replace(self.solver, values=replace(self.solver.values, observed=observed))
        coefficients, columns = _filtered_columns(solver, self.factor, None)
        return replace(self, solver=solver, coefficients=coefficients, columns=columns)

    @property
    def segments(self) -> int:
        """The number of segments."""
        return len(self.explained)

    def status(self, problem: Standardised) -> Array:
        """The status of the factorisation."""
        return first_failure(
            (~jnp.isfinite(self.factor.log_determinant.sum()), Status.NOT_POSITIVE_DEFINITE),
            (is_shaky(problem, self.columns.whitened[..., 0]), Status.ILL_CONDITIONED),
        )

    def window(self, first: Array | int, count: int, ordinary: bool) -> "Window":
        """So many segments from the `first` on."""
        beta, root = self.coefficients
        return Window(beta, root.T, ordinary, self, jnp.asarray(first, jnp.int32), count)

    def window_over(self, times: Array, ordinary: bool) -> "Window":
        """A window that holds these times, whose length is a power of two or the whole."""
        own, wanted = known(self.solver.times), known(times)
        if own is None or wanted is None or self.segments == 1:
            return self.window(0, self.segments, ordinary)
        segments = np.asarray(segments_of(own, wanted))
        count = min(power_of_two(int(np.ptp(segments)) + 1), self.segments)
        return self.window(min(int(segments.min()), self.segments - count), count, ordinary)

    def window_size(self, count: int) -> int:
        """The numbers that one target takes in a window of so many segments."""
        _, times, series, state = self.factor.gain.shape
        return count * times * series + 4 * state


def segment_count(times: int) -> int:
    """The number of segments that so many times fill."""
    return times // segment_length(times)


def segments_of(times: Array | np.ndarray, wanted: Array | np.ndarray) -> Array:
    """The segment that each `wanted` time belongs to, given a panel's own ascending times."""
    xp = namespace(times, wanted)
    following = xp.minimum(xp.searchsorted(times, wanted), len(times) - 1)
    return following // segment_length(len(times))


class Window(Factorised):
    """A smoother, for targets whose times lie in `count` segments from the `first` on.

    Attributes:
        blur: `(m,)` spreads of the targets, if they stand for groups.
    """

    smoother: Smoother
    first: Array
    count: int = eqx.field(static=True)
    blur: Array | None = None

    @property
    def dimensions(self) -> int:
        return len(self.smoother.solver.series.points) + self.smoother.timed

    @property
    def size(self) -> int:
        return self.smoother.window_size(self.count)

    def project(self, problem: Standardised, variable: int, targets: Array) -> Projection:
        smoother, model = self.smoother, problem.model
        solver, series, columns = smoother.solver, smoother.solver.series, smoother.columns
        if not smoother.timed:
            sills = (model.sills[:, variable, None] * series.members).sum(axis=-1)
            root, reach = (
                smoother.factor.root[0, 0],
                problem.reach(*series.beside(targets, self.blur), sills),
            )
            v = root @ reach  # which a mean alone does not need
            return Projection((v,), (v,), (columns.whitened[0, 0].T @ root) @ reach)
        when, last = targets[self.dimensions - 1], self.first + self.count - 1
        pairs = zip(model.structures, model.sills[:, variable], strict=True)
        reaches = [series.reach(structure, sills, targets, self.blur) for structure, sills in pairs]
        by_segment = _in_segments(solver.times)
        start, end = by_segment[jnp.maximum(self.first - 1, 0), -1], by_segment[last, -1]
        before, after = self._on_state(
            model.sills[:, variable], variable, reaches, when, start, end
        )

        def step(means: Array, item: tuple[FilterFactor, Array]) -> tuple[Array, Array]:
            factor, time = item
            lasting = (_in_time(s, jnp.abs(when - time)) for s in model.structures)
            covariances: Any = sum(a * b for a, b in zip(lasting, reaches, strict=True))
            means, (whitened, _) = whitening(solver.space, means, (factor, covariances))
            return means, whitened

        known = smoother.explained[self.first] @ before
        means, v = jax.lax.scan(step, known, self._steps((smoother.factor, by_segment)))
        v, rest = v.reshape(-1, len(when)), after - means
        linear = self._steps(columns.whitened).reshape(len(v), -1).T @ v
        linear += columns.means[self.first].T @ before + columns.scores[last].T @ rest
        return Projection((before, v, rest), (known, v, smoother.information[last] @ rest), linear)

    def _on_state(
        self,
        sills: Array,
        variable: int,
        reaches: list[Array],
        when: Array,
        start: Array,
        end: Array,
    ) -> tuple[Array, Array]:
        """The `(d, m)` weights that predict the targets from the state at the window's start, and
        their covariances with the state at its end."""
        space, before, after = self.smoother.solver.space, [], []
        for index, (part, form) in enumerate(zip(space.parts, space.forms, strict=True)):
            if index < space.local:
                root, reach = self.smoother.roots[index], reaches[part.structure]
                weights = root @ (root.T @ reach)
            else:
                reach = sills[part.structure, :, None]
                weights = (np.arange(len(reach))[:, None] == variable).astype(reach.dtype)
            before.append((form.loadings(when, start)[:, None] * weights).reshape(-1, len(when)))
            after.append((form.covariances(when, end)[:, None] * reach).reshape(-1, len(when)))
        spare = jnp.zeros((len(space.rates) - sum(map(len, before)), len(when)), when.dtype)
        return jnp.vstack([*before, spare]), jnp.vstack([*after, spare])

    def _steps(self, tree: Any) -> Any:
        """Arrays by segment, cut to the window, with one axis for its times."""
        cut = partial(jax.lax.dynamic_slice_in_dim, start_index=self.first, slice_size=self.count)
        return jax.tree.map(lambda x: cut(x).reshape(-1, *x.shape[2:]), tree)


def _in_time(structure: Structure, lag: Array) -> Array | float:
    """A structure's correlation at one place. That of a nugget is white."""
    time = structure.time if isinstance(structure, SpaceTime) else structure
    return 1.0 if time is None else correlation_at(time, lag)


def _root(covariance: Array) -> Array:
    """A root of the inverse of a covariance that may be singular, or 0."""
    variances = diagonal(covariance)
    least = (JITTER + len(covariance)) * epsilon(covariance) * variances
    return inverse_root(covariance + jnp.diag(jnp.where(variances > 0, least, 1)))


def _filtered_columns(
    solver: Kalman, factor: FilterFactor, coefficients: Coefficients | None
) -> tuple[Coefficients, _Columns]:
    space, values = solver.space, solver.values
    columns = _in_segments(solver.by_time(jnp.column_stack([values.observed, values.terms])))
    start = no_state(space, columns)
    means, (whitened, _) = _scan_segments(partial(whitening, space), start, (factor, columns))
    scores = _scan_segments(partial(unwhitening, space), start, (factor, whitened), True)[0]
    if coefficients is None:
        flat = whitened.reshape(-1, whitened.shape[-1])
        coefficients = Coefficients.of(flat.T @ flat)
    change = coefficients.change()
    return coefficients, _Columns(whitened @ change, means @ change, scores @ change)


def _in_segments(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.reshape(-1, segment_length(len(x)), *x.shape[1:]), tree)


def _scan_segments(step: Any, start: Array, items: Any, reverse: bool = False) -> tuple[Array, Any]:
    """A scan over the times of all the segments. Returns what it carries into each segment, too."""

    def segment(carried: Array, items: Any) -> tuple[Array, tuple[Array, Any]]:
        last, results = jax.lax.scan(step, carried, items, reverse=reverse)
        return last, (carried, results)

    return jax.lax.scan(jax.checkpoint(segment), start, items, reverse=reverse)[1]
