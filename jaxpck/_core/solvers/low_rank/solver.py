"""The solver for a low-rank model, which factorises `m r` rows for `p` variables at `m` sites.

The field is `Z f` plus a nugget of each variable's own, where `Z` applies the loadings at every
site, and the factors `f` have the correlations `C`. The other symbols are those of `collapse`.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ...basics.arrays import divide
from ...model.lmc import LMC, factor_count, nugget_and_loadings, oriented_structures
from ...model.structures import Structure, correlation_at_lags
from ...runtime.linalg import cholesky, gaussian_parts, jitter, solve_lower
from ...space.geometry import lags, length
from ..solver import Changes, Inverse, Pushes, Solver, Values
from .collapse import Collapse, log_determinant_of


class LowRank(Solver):
    """The solver for `r` factors. Its `m p` values come site by site, with independent noise.

    Attributes:
        points: `(d, m)` coordinates of the sites.
        axes: `(3, 3)` directions of east, north and up, if the points are on the globe.
        rank: the number `r` of factors.
        repeats: whether some of the sites may share a place.
        distances: `(m, m)` distances between the sites, once the solver is `prepared`.
        places: `(m,)` the first site at each site's place, once `prepared`, if there are `repeats`.
        model: the model that the solver is `under`.
        correlations: `(r, m, m)` correlations of that model's factors.
        nugget, loadings: that model's `(p,)` nugget variances and `(r, p)` loadings.
    """

    values: Values
    points: Array
    axes: Array | None
    rank: int = eqx.field(static=True)
    repeats: bool = eqx.field(static=True)
    distances: Array | None = None
    places: Array | None = None
    model: LMC | None = None
    correlations: Array = None  # type: ignore[assignment]
    nugget: Array = None  # type: ignore[assignment]
    loadings: Array = None  # type: ignore[assignment]

    @property
    def has_long_searches(self) -> bool:
        return True

    @property
    def order(self) -> int:
        return self.rank * self.points.shape[-1]

    def prepared(self) -> Self:
        if self.distances is not None:
            return self
        distances = length(lags(self.points, self.points))
        places = (distances == 0).argmax(axis=1) if self.repeats else None
        return replace(self, distances=distances, places=places)

    def under(self, model: LMC) -> Self:
        assert factor_count(model) == self.rank
        ready, (nugget, loadings) = self.prepared(), nugget_and_loadings(model)
        each = jnp.stack([ready.correlation(x) for x in model.structures[-self.rank :]])
        return replace(ready, model=model, correlations=each, nugget=nugget, loadings=loadings)

    def correlation(self, structure: Structure) -> Array:
        """The `(m, m)` correlations of one factor."""
        (structure,) = oriented_structures([structure], self.axes)
        return correlation_at_lags(structure, lags(self.points, self.points), self.distances)

    def by_site(self, columns: Array) -> Array:
        """Reshape `(N,)` or `(N, c)` columns to `(m, p, c)`, with 0 where there is no value."""
        live = self.values.live.reshape(-1, self.values.p, 1)
        return columns.reshape(*live.shape[:2], -1) * live

    def flat(self, values: Array, like: Array) -> Array:
        """The reverse of `by_site`, in the shape of `like`."""
        return self.by_site(values).reshape(like.shape)

    def on_factors(self, values: Array) -> Array:
        """The product `Z' values` with the loadings, from `(m, p, c)` to `(r, m, c)`."""
        return jnp.einsum("ja,iac->jic", self.loadings, values)

    def from_factors(self, factors: Array) -> Array:
        """The product `Z factors` with the loadings, from `(r, m, c)` to `(m, p, c)`."""
        return jnp.einsum("ja,jic->iac", self.loadings, factors)

    def over_places(self, values: Array) -> Array:
        """The sums of `(m, p, c)` values over the rows of each place, repeated in those rows."""
        if self.places is None:
            return values
        return jax.ops.segment_sum(values, self.places, len(values))[self.places]

    def variances(self) -> Array:
        values, field = self.values, self.nugget + jnp.square(self.loadings).sum(axis=0)
        field = jnp.tile(field, self.points.shape[1]) * values.live
        noise = jnp.ones_like(field) if values.noise is None else values.noise[:, 0]
        return jnp.stack([field, noise])

    def field_times(self, vector: Array) -> Array:
        values = self.by_site(vector)
        shared = self.from_factors(self.correlations @ self.on_factors(values))
        return self.flat(shared + self.nugget[:, None] * self.over_places(values), vector)

    def noise_times(self, deviation: Array, vector: Array) -> Array:
        return deviation**2 * self.variances()[1] * self.values.live * vector

    def collapse(self, deviation: Array) -> Collapse:
        """The collapse of values whose noise has these deviations, and the usual jitter."""
        field, noise = self.variances()
        noise *= deviation**2
        noise += jitter(jax.lax.stop_gradient(field + noise))
        precision = self.by_site(divide(1.0, noise))[..., 0]
        return Collapse.of(precision, self.places, self.nugget, self.loadings)

    def solve(self, deviation: Array, vector: Array) -> Array:
        fixed, still = jax.lax.stop_gradient((self, deviation))
        collapse, live = fixed.collapse(still), self.values.live
        factor = cholesky(collapse.covariance(fixed.correlations))

        def total(x: Array) -> Array:
            return jnp.where(live, self.field_times(x) + self.noise_times(deviation, x), x)

        def solved(_: object, x: Array) -> Array:
            values = fixed.by_site(x)
            collapsed = collapse.collapsed(collapse.cell_means(values))
            dual = solve_lower(factor, solve_lower(factor, collapsed.ravel()), transpose=True)
            found = collapse.residuals(values, collapsed - dual.reshape(collapsed.shape))
            return jnp.where(live, found.ravel(), x)

        return jax.lax.custom_linear_solve(total, vector, solved, symmetric=True)

    def evidence(self, deviation: Array, columns: Array) -> tuple[Array, Array]:
        collapse, values = self.collapse(deviation), self.by_site(columns)
        collapsed = collapse.collapsed(collapse.cell_means(values))
        determinant, products = gaussian_parts(
            collapse.covariance(self.correlations), collapsed.reshape(self.order, -1)
        )
        local = _symmetric_products(values, collapse.residuals(values, collapsed))
        return collapse.log_determinant + determinant, products + local

    def smooth(self, deviation: Array, columns: Array) -> tuple[Array, Array, Array]:
        # Both results come from the factors' posterior, which keeps its digits at any noise.
        inverse, values = self.inverse(deviation), self.by_site(columns)
        collapse, reach = inverse.collapse, inverse.reach()
        cells = collapse.cell_means(values)
        whitened = inverse.whitened(collapse.collapsed(cells))
        shared = self.from_factors(reach @ whitened)
        own = self.nugget * collapse.weights  # the share of a residual that the nugget takes up
        fitted = collapse.at_values(shared + own[..., None] * (cells - shared))
        variance = (1 - own) ** 2 * inverse.shared_variances(reach) + (1 - own) * self.nugget
        variance = self.flat(collapse.at_values(variance), deviation)
        return self.flat(fitted, columns), variance, inverse.products(columns)

    def inverse(self, deviation: Array) -> "LowRankInverse":
        collapse = self.collapse(deviation)
        factor = cholesky(collapse.covariance(self.correlations))
        root = solve_lower(factor, jnp.eye(len(factor), dtype=factor.dtype)).T
        determinant = collapse.log_determinant + log_determinant_of(factor)
        return LowRankInverse(determinant, self, collapse, root.reshape(self.rank, -1, len(root)))


def _symmetric_products(left: Array, right: Array) -> Array:
    """The inner products of the columns of two `(m, p, c)` arrays, known to be symmetric."""
    products = jnp.tensordot(left, right, ([0, 1], [0, 1]))
    return (products + products.T) / 2


class CellSlopes(NamedTuple):
    """Each cell's terms in the trace of `Q dK`, for an `Inverse` `Q`.

    Attributes:
        nugget: `(m, p)` diagonal of `Q` among the cells.
        loadings: `(r, m, p)` entries of `Q Z C` for a cell and each factor at its own place.
    """

    nugget: Array
    loadings: Array


class LowRankInverse(Inverse):
    """The `Inverse` of a low-rank solver: `Q = S^-1 - lever lever'`.

    Attributes:
        root: `(r, m, m r)` square root of `B^-1`, for the collapsed values' covariance `B`.
        lever: `(m, p, c)` columns that `less` has subtracted, if any.
    """

    log_determinant: Array
    solver: LowRank
    collapse: Collapse
    root: Array
    lever: Array | None = None

    def whitened(self, collapsed: Array) -> Array:
        """The `(m r, c)` whitened columns `root' collapsed`, from `(r, m, c)` collapsed values."""
        size = self.root.shape[-1]
        return (collapsed.reshape(size, -1).T @ self.root.reshape(size, size)).T

    def factor_root(self) -> Array:
        """A square root of `Z' S^-1 Z`, of shape `(r, m, m r)`."""
        pairs = zip(self.collapse.roots.swapaxes(0, 1), self.root, strict=True)
        terms = [column[..., None] * root for column, root in pairs]
        return sum(terms[1:], terms[0])

    def reach(self) -> Array:
        """The `(r, m, m r)` covariances of the factors with the whitened values."""
        return self.solver.correlations @ self.factor_root()

    def shared_variances(self, reach: Array) -> Array:
        """The `(m, p)` posterior variances of the factors' part `Z f`, at known means."""
        loadings, explained = self.solver.loadings, jnp.einsum("jic,kic->ijk", reach, reach)
        return ((loadings - explained @ loadings) * loadings).sum(axis=1)

    def times(self, columns: Array) -> Array:
        values, collapse = self.solver.by_site(columns), self.collapse
        collapsed = collapse.collapsed(collapse.cell_means(values))
        found = collapse.residuals(values, collapsed - self.root @ self.whitened(collapsed))
        if self.lever is not None:
            found -= self.lever @ jnp.tensordot(self.lever, values, ([0, 1], [0, 1]))
        return found.reshape(columns.shape)

    def products(self, columns: Array) -> Array:
        return _symmetric_products(*map(self.solver.by_site, (columns, self.times(columns))))

    def less(self, columns: Array) -> Self:
        added = self.solver.by_site(columns)
        lever = added if self.lever is None else jnp.concatenate([self.lever, added], axis=-1)
        return replace(self, lever=lever)

    def cell_diagonal(self) -> Array:
        """The `(m, p)` diagonal of `S^-1` among the cells."""
        kept = jnp.einsum("kic,nic->ikn", self.root, self.root)
        identity = jnp.eye(len(self.root), dtype=kept.dtype)
        return self.collapse.weights - self.collapse.at_cells(identity - kept)

    def diagonals(self) -> tuple[Array, Array]:
        own = self.collapse.value_diagonal(self.cell_diagonal())
        if self.lever is not None:
            own -= jnp.square(self.lever).sum(axis=-1)
        share = divide(own, self.collapse.precision).ravel()
        return jnp.where(self.solver.values.live, own.ravel(), 1), share

    def cell_slopes(self) -> CellSlopes:
        """Each cell's terms in the trace of `Q dK`, for its nugget and for its loadings."""
        solver, collapse, nugget = self.solver, self.collapse, self.cell_diagonal()
        explained = jnp.einsum("jic,kic->ijk", self.reach(), self.root)
        loadings = (explained @ collapse.loadings).swapaxes(0, 1) * collapse.weights
        if self.lever is not None:
            cells, smoothed = collapse.cell_sums(self.lever), solver.on_factors(self.lever)
            nugget -= jnp.square(cells).sum(axis=-1)
            loadings -= jnp.einsum("jic,iac->jia", solver.correlations @ smoothed, cells)
        return CellSlopes(nugget, loadings)

    def along(self, changes: Changes, vector: Array) -> tuple[Array, "LowRankPushes"]:
        solver, values, rank = self.solver, self.solver.by_site(vector), self.solver.rank
        assert solver.model is not None
        own, slopes = jnp.zeros_like(changes.sills[:1]), self.cell_slopes()
        sills = jnp.concatenate([own, changes.sills])[-rank - 1 :]  # with a nugget, if only of 0
        totals = jnp.vstack([slopes.nugget.sum(axis=0), 2 * slopes.loadings.sum(axis=1)])
        root, pulled = self.factor_root(), solver.on_factors(values)
        among = root @ root.mT
        if self.lever is not None:
            among -= (lever := solver.on_factors(self.lever)) @ lever.mT
        traces, moved = jnp.tensordot(totals, sills), list[Array]()
        factors = solver.model.structures[-rank:], changes.shapes[-rank:], among, pulled[..., 0]
        for structure, change, weights, column in zip(*factors, strict=True):
            trace, product = _along_shape(solver, structure, change, weights, column)
            traces, moved = traces + trace, [*moved, product]
        fitted = jnp.broadcast_to(
            (solver.correlations @ pulled).T.swapaxes(0, 1), (*values.shape[:2], rank)
        )
        columns = jnp.concatenate([solver.over_places(values), fitted], axis=-1)
        shared = solver.correlations @ values[..., 0]
        pushes = solver.by_site(columns), sills.swapaxes(0, 1), shared, jnp.stack(moved)
        return traces, LowRankPushes(solver, *pushes)


def _along_shape(
    solver: LowRank, structure: Structure, change: Array, weights: Array, column: Array
) -> tuple[Array, Array]:
    """One factor's terms for a `change` of its scale or anisotropy, along `n` directions.

    Returns:
        The `(n,)` sums of `weights * dC`, and the `(m, n)` products `dC column`, where `dC` is the
        derivative of the factor's `(m, m)` correlations.
    """
    numbers, rebuilt = ravel_pytree(structure)
    if not len(numbers):
        return change.sum(axis=0), column[:, None] * change.sum(axis=0)

    def summaries(numbers: Array) -> Array:
        correlation = solver.correlation(rebuilt(numbers))
        return jnp.append(correlation @ column, (weights * correlation).sum())

    slopes = (jax.jacfwd(summaries)(numbers)[..., None] * change).sum(axis=1)
    return slopes[-1], slopes[:-1]


class LowRankPushes(Pushes):
    """The products `dS a` of a `LowRank` solver, which are never formed in a fit.

    A change of one variable's nugget, loading or dispersion moves that variable's own values. A
    change of a loading or of a scale also moves all the values through one factor.

    Attributes:
        own: `(m, p, c)` moves of a variable's own values, for its nugget, each of its `r` loadings,
            and any dispersion.
        changes: `(p, c, n)` derivatives of those parameters along each direction.
        shared: `(r, m, p)` moves of a factor, for each variable's loading on it.
        shapes: `(r, m, n)` moves of the factors by their scales, along each direction.
    """

    solver: LowRank
    own: Array
    changes: Array
    shared: Array
    shapes: Array

    def with_noise(self, values: Values, dual: Array, changes: Array) -> Self:
        own = jnp.concatenate([self.own, self.solver.by_site(dual)], axis=-1)
        return replace(self, own=own, changes=jnp.hstack([self.changes, changes[:, None]]))

    def on_factors(self) -> Array:
        """The `(r, m, n)` moves of the factors along each direction."""
        loadings = self.changes[:, 1 : 1 + self.solver.rank].swapaxes(0, 1)
        return self.shared @ loadings + self.shapes

    def of_own(self, parameters: slice = slice(None)) -> Array:
        """The `(m, p, n)` moves of the variables' own values, for some of their `c` parameters."""
        return jnp.einsum("iac,acn->ian", self.own[..., parameters], self.changes[:, parameters])

    def matrix(self) -> Array:
        total = self.of_own() + self.solver.from_factors(self.on_factors())
        return self.solver.by_site(total).reshape(-1, total.shape[-1])

    def against(self, columns: Array) -> Array:
        values = self.solver.by_site(columns)
        sums = jnp.einsum("iac,iaq->acq", self.own, values)
        # XLA's GPU compiler fails on this product if it fuses the concatenations that lead to it.
        changes, sums = jax.lax.optimization_barrier((self.changes, sums))
        own = jnp.tensordot(changes, sums, 2 * [[0, 1]])
        shared = jnp.tensordot(self.on_factors(), self.solver.on_factors(values), 2 * [[0, 1]])
        return (own + shared).reshape(-1, *columns.shape[1:])

    def products(self, inverse: Inverse, terms: Array) -> Array:
        assert isinstance(inverse, LowRankInverse) and inverse.lever is None
        collapse, (p, c, n) = inverse.collapse, self.changes.shape
        cells, changes = collapse.cell_means(self.own), self.changes.reshape(p * c, n)
        weighted = (collapse.loadings * collapse.weights[:, None]).swapaxes(0, 1)
        collapsed = (weighted[..., None] * cells).reshape(-1, p * c) @ changes
        # Given the factors the variables are independent, so this part has a block for each.
        alone = collapse.residuals(self.own, jnp.zeros((len(weighted), len(cells), c), cells.dtype))
        blocks = jnp.einsum("iac,iad->acd", self.own, alone) @ self.changes
        moved = (collapse.roots[..., None] * self.on_factors()[:, None]).sum(axis=0)
        white = inverse.whitened(collapsed + moved.reshape(collapsed.shape))
        among = changes.T @ blocks.reshape(p * c, n) - collapsed.T @ collapsed + white.T @ white
        cross = self.against(inverse.times(terms))
        return jnp.block([[among, cross], [cross.T, inverse.products(terms)]])
