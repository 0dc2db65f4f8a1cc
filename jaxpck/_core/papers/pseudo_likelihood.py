"""Joint fits of trend and covariance, by De Oliveira's (2013) pseudo-likelihoods."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.spatial import KDTree

from ..basics.arrays import as_numbers, diagonal, is_concrete
from ..basics.status import Status, first_failure
from ..covariates.design import mean_risk
from ..data.base import kept_apart, sites_of, table_of
from ..data.counts import Counts, relative_to
from ..data.observations import Observations
from ..methods.from_all import require_room
from ..model.lmc import LMC, covariance_at, oriented, total_sill
from ..runtime.chunks import map_chunks
from ..runtime.optimize import minimize
from ..runtime.programs import program
from ..systems.solver import Slots, factorize
from ..systems.standardised import Standardised
from .model_params import ModelParams

_PARTNERS = 30  # sites within the default cut-off
_MAX_PAIRS = 100_000_000
_CHUNK = 2**14
MATRICES = 12  # N x N arrays that the Gaussian likelihood and its gradient hold at once


class _PseudoInputs(NamedTuple):
    """The fixed inputs of a pseudo-likelihood. `pairs` is None for the Gaussian one."""

    data: Counts
    columns: Array
    coding: ModelParams
    pairs: Array | None


def close_pairs(data: Counts, cutoff: float | None) -> np.ndarray:
    """The pairs of values within the cut-off distance, as `(chunks, 2, chunk)` indices.

    The indices count through the values of one variable after another, and are padded with (0, 0).
    """
    sites = sites_of(data)
    if cutoff is not None and not as_numbers("cutoff", cutoff) > 0:
        raise ValueError(f"cutoff must be a distance above 0, got {cutoff!r}")
    if not is_concrete(sites.points, sites.rows):
        raise ValueError(
            "the pairwise likelihood finds its pairs on the host, so the coordinates must be "
            "constants"
        )
    tree = KDTree(np.asarray(sites.points)[np.concatenate(sites.rows)])
    sample = tree.data[:: tree.n // 500 + 1]
    if cutoff is None:
        places = KDTree(np.asarray(sites.points)[np.concatenate(sites.by_place().rows)])
        cutoff = np.median(places.query(sample, [min(_PARTNERS * len(sites.rows), places.n)])[0])
    if (
        count := tree.query_ball_point(sample, cutoff, return_length=True).mean() * tree.n / 2
    ) > _MAX_PAIRS:
        raise ValueError(
            f"a cutoff of {cutoff:g} gives about {count:.1g} pairs, and the limit is {_MAX_PAIRS:,}"
        )
    pairs = tree.query_pairs(cutoff, output_type="ndarray").astype(np.int32)
    if not len(pairs):
        raise ValueError(f"no two sites are within the cutoff of {cutoff:g}")
    chunk = min(_CHUNK, len(pairs))
    return np.pad(pairs, [(0, -len(pairs) % chunk), (0, 0)]).reshape(-1, chunk, 2).mT


def gaussian_loss(model: LMC, table: Observations) -> Array:
    """Minus twice the Gaussian log-density of the counts, per value: De Oliveira's (16)."""
    problem = Standardised.of(model, table, jnp.ones_like(table.values[0]))
    (rows, variables), sizes = table.stacked(), tuple(map(len, table.rows))
    system = factorize(problem, Slots.at(problem.table, rows, sizes), sizes)
    units = jnp.where(system.live, table.weight[rows, variables] * problem.spread[variables], 1)
    total = 2 * jnp.log(diagonal(system.upper) * units).sum() + jnp.square(system.residual).sum()
    return total / system.live.sum()


def pairwise_loss(model: LMC, table: Observations, pairs: Array) -> Array:
    """Minus twice the bivariate Gaussian log-densities of the `pairs` of counts, per value.

    The two counts of a pair may be of one variable or of two.
    """
    rows, stacked = table.stacked()
    model = oriented(model, table.axes)
    variables, sills = jnp.asarray(stacked), model.sills
    variance = (
        diagonal(total_sill(model, sills))[variables] + table.noise[rows, variables, variables]
    )
    weight = table.weight[rows, variables]
    values = (
        table.values[rows, variables] - 1,
        variance,
        jnp.log(jnp.where(weight > 0, weight, 1)),
        weight > 0,
        rows,
        variables,
    )

    def chunk(_: None, pair: Array) -> Array:
        (x, u, log_x, seen_x, i, a), (y, v, log_y, seen_y, j, b) = (
            [c[k] for c in values] for k in pair
        )
        used = seen_x & seen_y & (pair[0] != pair[1])
        field = covariance_at(model, list((table.points[i] - table.points[j]).T), sills[:, a, b])
        covariance = jnp.where(used, field + (i == j) * table.noise[i, a, b], 0)
        determinant = u * v - covariance**2
        terms = (
            2 * (log_x + log_y)
            + jnp.log(determinant)
            + (v * x * x + u * y * y - 2 * covariance * x * y) / determinant
        )
        return jnp.stack([jnp.where(used, terms, 0).sum(), 2 * used.sum(dtype=terms.dtype)])

    total, count = map_chunks(chunk, None, pairs, len(pairs)).sum(axis=0)
    return total / count


def refine(
    data: Counts,
    columns: Array,
    coefficients: Array,
    model: LMC,
    likelihood: str,
    cutoff: float | None,
) -> tuple[Array, LMC, Array]:
    """Maximise the "gaussian" or the "pairwise" pseudo-likelihood in the trend and the model.

    Args:
        columns: `(n, k)` standardised covariates.
        coefficients, model: the two-stage estimates, from which the search starts.

    Returns:
        The `(p, 1 + k)` coefficients of those columns, the model, and a status.
    """
    data = kept_apart(data, columns)
    if likelihood == "gaussian":
        require_room(data, None, MATRICES, "Use the pairwise likelihood.")
    pairs = close_pairs(data, cutoff) if likelihood == "pairwise" else None
    work = 100 * (sites_of(data).size ** 2 if pairs is None else pairs.size)
    return _maximise(data, columns, coefficients, model, pairs, work=work)


@program(doing="maximising the likelihood")
def _maximise(
    data: Counts, columns: Array, coefficients: Array, model: LMC, pairs: Array | None
) -> tuple[Array, LMC, Array]:
    """Search by L-BFGS from the two-stage estimates to the joint ones, with anisotropy fixed."""
    start = jax.lax.stop_gradient(coefficients)
    coding = ModelParams.around(model, 0.01, sites_of(data).unshared)
    initial = jnp.concatenate([start.ravel(), coding.start])

    def unpack(params: Array, setting: _PseudoInputs) -> tuple[Array, LMC]:
        return params[: start.size].reshape(start.shape), setting.coding.decode(
            params[start.size :]
        )

    def deviance(params: Array, setting: _PseudoInputs) -> Array:
        coefficients, model = unpack(params, setting)
        table = table_of(relative_to(setting.data, mean_risk(coefficients, setting.columns)))
        return (
            gaussian_loss(model, table)
            if setting.pairs is None
            else pairwise_loss(model, table, setting.pairs)
        )

    def loss(params: Array, args: tuple[_PseudoInputs, Array]) -> Array:
        return jnp.nan_to_num(deviance(params, args[0]) + args[1], nan=jnp.inf)

    setting = _PseudoInputs(data, columns, coding, pairs)
    offset = jax.lax.stop_gradient(deviance(initial, setting))
    found = minimize(
        loss, initial, (setting, jnp.abs(offset) + 10), optax.lbfgs(), 1000, patience=3
    )
    status = first_failure((~found.converged, Status.NOT_CONVERGED))
    return *unpack(jnp.where(status == 0, found.params, jnp.nan), setting), status
