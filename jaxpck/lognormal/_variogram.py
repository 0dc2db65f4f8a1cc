"""The variogram of the log-risks, which are not observed.

The estimate is the mean variogram of draws from their posterior, less their trend. If the model is
right, its expectation is the model's variogram, however small the counts. The more the counts say,
the more freely it can depart from a wrong model.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.arrays import on_device, to_device, to_host
from .._core.data.base import Data, WorkingData, sites_of
from .._core.data.observations import Observations
from .._core.data.sites import Sites
from .._core.inference.objective import restricted
from .._core.model.lmc import LMC, unlabelled
from .._core.runtime.linalg import cholesky
from .._core.runtime.programs import program
from .._core.solvers.blocks import one_block
from .._core.solvers.choice import Sample, solver_for
from .._core.solvers.composite import Composite
from .._core.solvers.dense import Nodes
from .._core.systems.solver import padded
from .._core.systems.standardised import is_small
from .._core.variography.variogram import Variogram
from ..simulate._roots import jittered_root

_DRAWS = 16
_MOST, _MOST_IN_ALL = 1000, 5000  # values of each variable, and of all together


def posterior_variogram(
    model: LMC,
    counts: Data,
    pseudo: Observations,
    columns: Array | None,
    nodes: Nodes | None,
    estimate: Callable[[Data], Variogram],
) -> Variogram:
    """Average the variograms of posterior draws of the field; of many rows, at a sample of them.

    Args:
        pseudo: the posterior's pseudo-observations.
        columns: `(n, k)` standardised covariates, or None.
        nodes: the quadrature nodes of the areas, if the counts are by area.
        estimate: computes the empirical variogram of one draw.
    """
    sites, rng = to_host(sites_of(counts)), np.random.default_rng(0)
    rank = rng.permutation(len(sites.points))  # the same for each variable, so that they share rows
    most = min(_MOST, _MOST_IN_ALL // len(sites.rows))
    rows: list[Any] = [np.sort(x[np.argsort(rank[x])[:most]]) for x in sites.rows]
    solver = solver_for(
        Sample(pseudo, columns, nodes), one_block(tuple(rows), padded=is_small(tuple(rows)))
    )
    slots, p = to_host(solver.values), len(rows)
    white = on_device(rng.normal(size=(2, slots.rows.size, _DRAWS)))
    draws = _draws(unlabelled(model), solver, white, **solver.cost(4))
    live = slots.live[0]
    cells = slots.rows[0, live], slots.variables[0, live]
    weight, found = np.zeros((len(sites.points), p)), []
    weight[cells] = 1
    own = to_device(Sites(sites.frame, sites.points, tuple(rows), None, None, None).with_unshared())
    for draw in np.asarray(draws)[live].T:
        values, noise = 0 * weight, np.zeros((*weight.shape, p))
        values[cells] = draw
        table = Observations(own.points, values, noise, weight, own.rows, np.True_, counted=False)  # type: ignore[arg-type]
        found.append(estimate(WorkingData(own, counts.names, to_device(table))))
    return replace(found[0], gamma=on_device(np.mean([x.gamma for x in found], axis=0)))


@program()
def _draws(model: LMC, solver: Composite, white: Array) -> Array:
    """Posterior draws of the field less its trend, by Matheron's rule.

    Each is a draw from the prior, plus the kriging of its mismatch with the values.

    Args:
        white: `(2, N, draws)` standard normal numbers, for the field and for the noise.
    """
    block = solver.only().under(model)
    field, values, ones = block.field, block.values, jnp.ones_like(block.values.observed)
    size = jnp.diagonal(field).max()
    prior = jnp.sqrt(size) * jittered_root(field / size) @ white[0]
    mismatch = (
        values.observed[:, None] - prior - cholesky(padded(block.noise, values.rows)) @ white[1]
    )
    return prior + field @ restricted(block.inverse(ones), values.terms)[0].times(mismatch)
