"""`variogram`, `condition` and `fit` for counts by area."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy.spatial import KDTree

from .._core.arrays import concrete, is_concrete, known, on_device
from .._core.checks import require_type
from .._core.chunks import DEFAULT_MEMORY
from .._core.data import Data
from .._core.fit_lmc import fit_lmc
from .._core.global_cokriger import require_room
from .._core.lmc import LMC
from .._core.local_cokriger import prepare_locally
from .._core.neighbors import Nearest, as_nearest
from .._core.problem import Problem
from .._core.search import Search
from .._core.status import raise_on_failure
from .._core.structures import Structure
from .._core.variogram import Variogram
from .._core.verbs import checked_means, default_variogram
from ._areas import Areas
from ._averages import between
from ._cokriger import ArealCokriger, GlobalArealCokriger, LocalArealCokriger
from ._regularise import regularised
from ._support import Support
from ._systems import factorize_areas


def variogram(
    data: Data, support: Support, bins: int = 15, max_distance: float | None = None
) -> Variogram:
    """The variogram between the areas' centres of population.

    `jaxpck.fit_lmc` deconvolves it: the result is the model at points that, averaged over
    these areas, fits it best.
    """
    _, areas, centred = _arrange(data, support)
    return regularised(default_variogram(centred, bins, max_distance), centred, areas)


def condition(
    model: LMC,
    data: Data,
    support: Support,
    neighbors: int | Nearest | None = None,
    *,
    means: Any = None,
    memory: float = DEFAULT_MEMORY,
) -> ArealCokriger:
    """Condition a point-scale model on data by area.

    Args:
        model, data, means: as for `jaxpck.condition`. Each row of the data is an area.
        support: where each area's people live.
        neighbors: None for all the areas, or how many of each variable's, or a `Nearest`.
        memory: bytes of working arrays while the covariances are averaged.
    """
    means = checked_means(model, data, means)
    if model.exponentiated:
        raise ValueError("the areal method needs a plain LMC, not one of exp(C) - 1")
    return _condition(model, data, _arrange(data, support), neighbors, means, memory)


def _condition(
    model: LMC,
    data: Data,
    arranged: tuple[Support, Areas, Data],
    neighbors: int | Nearest | None,
    means: Any,
    memory: float,
) -> ArealCokriger:
    support, areas, centred = arranged
    result: ArealCokriger
    if neighbors is None:
        require_room(data)
        problem = _problem(model, centred, means)
        correlations = between(model.structures, areas, areas, memory)
        status, system = factorize_areas(problem, correlations)
        result = GlobalArealCokriger(
            model, data, status, problem, support, areas, correlations, system
        )
    else:
        search = Search(centred, as_nearest(neighbors))
        status, problem = prepare_locally(model, centred, means)
        result = LocalArealCokriger(model, data, status, problem, support, areas, search)
    raise_on_failure(result.status)
    return result


def fit(
    data: Data,
    support: Support,
    structures: Sequence[Structure] | None = None,
    neighbors: int | Nearest | None = None,
    *,
    means: Any = None,
) -> ArealCokriger:
    """`areal.variogram`, `jaxpck.fit_lmc` and `areal.condition` in one call."""
    _, areas, centred = arranged = _arrange(data, support)
    if neighbors is None:
        require_room(data)
    model = fit_lmc(regularised(default_variogram(centred), centred, areas), structures).model
    means = checked_means(model, data, means)
    return _condition(model, data, arranged, neighbors, means, DEFAULT_MEMORY)


_problem = jax.jit(lambda model, data, means: Problem.of(model, data._table(), means))


def _arrange(data: Data, support: Support) -> tuple[Support, Areas, Data]:
    """A support with every row in it, its areas, and the data at the centres of population."""
    require_type("data", data, Data, "Counts or Measurements")
    require_type("support", support, Support, "an areal.Support")
    if data._sites.design is not None or data._relative:
        raise ValueError("the areal method takes neither a drift nor a trend")
    if known(data._sites.points) is None or not is_concrete(data._sites.frame):
        raise ValueError("areas are arranged on the host: close over the coordinates, as constants")
    support = support._covering(concrete(data.coords), data.crs)
    areas, sites = Areas.of(support, data._sites.frame), concrete(data._sites.points)
    gaps = np.minimum.reduceat(
        np.linalg.norm(areas.points - sites[areas.owner], axis=1), areas.starts
    )
    spacing = np.median(KDTree(sites).query(sites, [2])[0])
    if np.median(gaps) > 2 * spacing > 0:
        raise ValueError(
            "the support's areas lie far from the data's sites: check that both are in the same "
            "order, units and CRS"
        )
    centred = replace(data._sites, points=on_device(areas.centres))
    return support, areas, eqx.tree_at(lambda x: x._sites, data, centred)
