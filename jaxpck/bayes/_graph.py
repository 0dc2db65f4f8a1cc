"""The adjacency graph, and the sparse algebra of conditional autoregressions on it.

`W` is the adjacency matrix, and the diagonal `D` holds its row sums. An *island* is an area with no
neighbour.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .._core.basics.arrays import constant, on_device

# The log-determinant is a polynomial in atanh(kappa), good to 1e-11 an area up to kappa = 0.9999.
_NODES, _SPAN = 96, 5.0
_SAMPLED = 2000  # the most areas of a component whose variances are computed to set its scale


class Graph(NamedTuple):
    """An adjacency graph as neighbour lists, whose cost is in proportion to the edges.

    Attributes:
        table: `(width, n)` neighbours of each area, padded with `n`.
        rest: `(2, r)` pairs of an area and a neighbour that the table has no room for, or None.
        degree: `(n,)` numbers of neighbours; 1 for an island, whose effect is then independent.
        component: `(n,)` connected component of each area, 0 for the largest. Islands share the
            last label.
        sizes: the number of areas in each component that is not an island.
        log_det: Chebyshev coefficients of `log det(D - kappa W)`, or None.
        scale: `(n,)` factor on the precision that gives each component a typical variance of 1, or
            None.
    """

    table: Array
    rest: Array | None
    degree: Array
    component: Array
    sizes: Array
    log_det: Array | None
    scale: Array | None

    @staticmethod
    def of(edges: np.ndarray, n: int, proper: bool, scaled: bool = False) -> "Graph":
        """Build the graph of `n` areas from checked edges.

        Args:
            proper: also fit `log_det`, which only a proper autoregression needs.
            scaled: also compute `scale`, as BYM2 needs.
        """
        links = sparse.csr_array(
            (np.ones(2 * len(edges)), (edges.ravel(), edges[:, ::-1].ravel())), (n, n)
        )
        degree = np.diff(links.indptr)
        area, width = np.repeat(np.arange(n), degree), min(degree.max(), 2 * links.nnz // n + 1)
        place = np.arange(links.nnz) - links.indptr[area]
        table, fits = np.full((max(width, 1), n), n, np.int32), place < width
        table[place[fits], area[fits]] = links.indices[fits]
        rest = (
            None
            if fits.all()
            else constant(np.stack([area, links.indices])[:, ~fits].astype(np.int32))
        )
        labels = connected_components(links, directed=False)[1]
        sizes = np.bincount(labels)
        ranks, joined = np.argsort(np.argsort(-sizes, kind="stable")), int((sizes > 1).sum())
        degree = np.maximum(degree, 1)
        return Graph(
            constant(table),
            rest,
            on_device(degree),
            constant(np.minimum(ranks[labels], joined).astype(np.int32)),
            on_device(np.sort(sizes)[::-1][:joined]),
            on_device(_log_det_series(links, degree)) if proper else None,
            on_device(_scales(links, labels)) if scaled else None,
        )

    def component_sums(self, x: Array) -> Array:
        """Sum the `(n,)` values within each component that is not an island."""
        if len(self.sizes) <= 8:  # a few masked sums are much quicker than a scatter
            return jnp.where(self.component == np.arange(len(self.sizes))[:, None], x, 0).sum(
                axis=1
            )
        return jax.ops.segment_sum(x, self.component, len(self.sizes))

    def by_area(self, values: Array) -> Array:
        """Give each area the value of its component, and each island 0."""
        return jax.linear_transpose(self.component_sums, self.degree)(values)[0]

    def log_determinant(self, kappa: Array | float) -> Array:
        """`log det(D - kappa W)`, from its Chebyshev series; NaN for `|kappa|` beyond 0.9999."""
        assert self.log_det is not None
        angle = jnp.arccos(jnp.arctanh(kappa) / _SPAN)
        return (self.log_det * jnp.cos(np.arange(_NODES, dtype=angle.dtype) * angle)).sum()


@jax.custom_vjp
def neighbour_sums(graph: Graph, x: Array) -> Array:
    """`W x`: the sum of `x` over each area's neighbours.

    `W` is symmetric, so the gradient is another gather, and not a slow scatter.
    """
    total = (
        jnp.append(x, 0)
        .at[graph.table]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
        .sum(axis=0)
    )
    return total if graph.rest is None else total.at[graph.rest[0]].add(x[graph.rest[1]])


neighbour_sums.defvjp(
    lambda graph, x: (neighbour_sums(graph, x), graph),
    lambda graph, back: (None, neighbour_sums(graph, back)),
)


@jax.custom_jvp
def quadratic_form(graph: Graph, kappa: Array | float, x: Array) -> Array:
    """`x' (D - kappa W) x`, whose value and gradient share one product."""
    return (x * (graph.degree * x - kappa * neighbour_sums(graph, x))).sum()


@quadratic_form.defjvp
def _quadratic_form_jvp(
    primals: tuple[Graph, Array, Array], tangents: tuple[Graph, Array, Array]
) -> tuple[Array, Array]:
    (graph, kappa, x), (_, dkappa, dx) = primals, tangents
    around = neighbour_sums(graph, x)
    product = graph.degree * x - kappa * around
    return (x * product).sum(), 2 * (product * dx).sum() - (x * around).sum() * dkappa


def _scales(links: sparse.csr_array, labels: np.ndarray) -> np.ndarray:
    """The geometric mean of the intrinsic CAR's variances in each area's component.

    The effects sum to 0 within a component. An island gets 1 (Riebler et al. 2016).
    """
    scales, sizes = np.ones(len(labels)), np.bincount(labels)
    for label in np.flatnonzero(sizes > 1):
        own = np.flatnonzero(labels == label)
        part, n = links[own][:, own], len(own)
        # With the last effect held at 0 the precision has an inverse, which is then centred.
        factor = splu((sparse.diags_array(part.sum(axis=1)) - part).tocsc()[:-1, :-1])
        sums, chosen = (
            np.append(factor.solve(np.ones(n - 1)), 0),
            np.arange(n)[:: -(-n // _SAMPLED)],
        )
        own_variances = [np.append(factor.solve(np.eye(1, n - 1, i)[0]), 0)[i] for i in chosen]
        variances = own_variances - 2 * sums[chosen] / n + sums.sum() / n**2
        scales[own] = np.exp(np.log(variances).mean())
    return scales


def _log_det_series(links: sparse.csr_array, degree: np.ndarray) -> np.ndarray:
    """The Chebyshev coefficients of `log det(D - kappa W)` in `atanh(kappa) / _SPAN`."""

    def log_det(t: float) -> float:
        matrix = sparse.diags_array(degree.astype(float)) - np.tanh(_SPAN * t) * links
        factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        return np.log(factor.U.diagonal()).sum()

    return np.polynomial.chebyshev.chebinterpolate(np.vectorize(log_det), _NODES - 1)
