"""Kriging from a Kalman smoother, at any place and time.

The filter carries `G`, the part of the state's covariance that earlier values explain. The smoother
carries `N`, the information that later values hold on the state; see `solvers/filter`.

The times are cut into *segments*, and `G` and `N` are kept only between those. A *window* is a run
of segments. For a target in it, the earlier values act through the state at its start, its own
values one time after another, and the later ones through the state at its end.

A structure is a product of a spatial and a temporal correlation. So its value at a new place is its
kriging from the state at the same time, plus a part that is independent of all the data. That makes
a target at a new place exact too.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.aliases import Numbers, PyTree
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
from .solver import Factorised, Projection, is_ill_conditioned
from .standardised import Standardised

T = TypeVar("T")


class Coefficients(NamedTuple):
    """The means' `(q,)` coefficients, and a `(q, q)` square root of their covariance."""

    beta: Array
    root: Array

    @staticmethod
    def of(products: Array) -> "Coefficients":
        """Generalised least squares, from `[z, X]' S^-1 [z, X]` for values `z` and terms `X`."""
        root = inverse_root(products[1:, 1:], epsilon(products) ** 2)  # known means have terms of 0
        return Coefficients(root @ (products[0, 1:] @ root), root)

    def change(self) -> Array:
        """The `(1 + q, 1 + q)` matrix that turns `[z, X]` into `[z - X beta, X root]`."""
        first = jnp.concatenate([jnp.ones_like(self.beta[:1]), -self.beta])
        return jnp.column_stack([first, jnp.pad(self.root, [(1, 0), (0, 0)])])


class _Columns(NamedTuple):
    """The columns `[z - X beta, X root]` after the filter, with a first axis for the segment.

    Attributes:
        whitened: the columns times `L^-1`, which are their standardised innovations.
        means: the state's mean for each column, given the values before the segment.
        scores: the state's score for each column, from the values after the segment.
    """

    whitened: Array
    means: Array
    scores: Array


class Smoother(eqx.Module):
    """A panel's values, factorised by a Kalman filter. The arrays' first axis is the segment.

    Attributes:
        factor: the filter's factorisation at each time.
        explained: the filter's `G` before each segment.
        information: the smoother's `N` after each segment.
        roots: for each part of the state with a run of series, a square root of the inverse of
            their covariance at one time.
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
        """Run the filter and the smoother over a solver's values.

        Args:
            solver: a solver that has its model, and whose times fill whole segments.
            coefficients: the means' coefficients, if they come from more data than the solver's.
                None estimates them from its values.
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
            (is_ill_conditioned(problem, self.columns.whitened[..., 0]), Status.ILL_CONDITIONED),
        )

    def window(self, first: Array | int, count: int, ordinary: bool) -> "Window":
        """The kriging system for targets in `count` segments, starting at segment `first`."""
        beta, root = self.coefficients
        return Window(beta, root.T, ordinary, self, jnp.asarray(first, jnp.int32), count)

    def window_over(self, times: Numbers, ordinary: bool) -> "Window":
        """A window that holds these times: of a power of two of segments, or else of them all."""
        own, wanted = known(self.solver.times), known(times)
        if own is None or wanted is None or self.segments == 1:
            return self.window(0, self.segments, ordinary)
        segments = np.asarray(segments_of(own, wanted))
        count = min(power_of_two(int(np.ptp(segments)) + 1), self.segments)
        return self.window(min(int(segments.min()), self.segments - count), count, ordinary)

    def window_size(self, count: int) -> int:
        """The count of numbers that one target takes in a window of `count` segments."""
        _, times, series, state = self.factor.gain.shape
        return count * times * series + 4 * state


def segment_count(times: int) -> int:
    """The number of segments in a panel with this number of times."""
    return times // segment_length(times)


def segments_of(times: Array | np.ndarray, wanted: Array | np.ndarray) -> Array:
    """The segment that each `wanted` time belongs to, given a panel's own ascending times."""
    xp = namespace(times, wanted)
    following = xp.minimum(xp.searchsorted(times, wanted), len(times) - 1)
    return following // segment_length(len(times))


class Window(Factorised):
    """A smoother as a kriging system, for targets whose times lie in a run of its segments.

    Attributes:
        first, count: the first segment of the run, and the number of its segments.
        blur: if the targets stand for groups of places, the `(m,)` mean squared distance of each
            group's places from its centroid.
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
        """Relate the targets at the times `when` to the filter's state at both ends of the window.

        Returns:
            The weights that predict the targets from the state at the time `start`, and their
            covariances with the state at the time `end`. Both are `(state, m)`.
        """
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

    def _steps(self, tree: T) -> T:
        """Cut arrays that go by segment to the window, and give them one axis for its times."""
        cut = partial(jax.lax.dynamic_slice_in_dim, start_index=self.first, slice_size=self.count)
        return jax.tree.map(lambda x: cut(x).reshape(-1, *x.shape[2:]), tree)


def _in_time(structure: Structure, lag: Array) -> Array | float:
    """A structure's correlation between two times at one place. A nugget is white in time."""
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
    """Filter the values and the terms, and estimate the coefficients unless they are given."""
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


def _in_segments(tree: T) -> T:
    """Reshape arrays from `(T, ...)` to `(segments, times in a segment, ...)`."""
    return jax.tree.map(lambda x: x.reshape(-1, segment_length(len(x)), *x.shape[1:]), tree)


def _scan_segments(
    step: Callable[..., tuple[Array, T]], start: Array, items: PyTree, reverse: bool = False
) -> tuple[Array, T]:
    """Scan `step` over the times of all the segments.

    Returns:
        The value that the scan carries into each segment, and the results at each time.
    """

    def segment(carried: Array, items: PyTree) -> tuple[Array, tuple[Array, T]]:
        last, results = jax.lax.scan(step, carried, items, reverse=reverse)
        return last, (carried, results)

    return jax.lax.scan(jax.checkpoint(segment), start, items, reverse=reverse)[1]
