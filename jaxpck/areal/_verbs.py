"""`variogram`, `condition` and `fit` for counts by area."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from .._core.arrays import concrete, is_concrete, known, on_device
from .._core.checks import require_type
from .._core.chunks import DEFAULT_MEMORY
from .._core.data import Data
from .._core.fit_lmc import fit_lmc
from .._core.global_cokriger import MATRICES, require_room
from .._core.lmc import LMC, as_structures
from .._core.local_cokriger import prepare_locally
from .._core.neighbors import Nearest, as_nearest
from .._core.problem import Problem
from .._core.search import Search
from .._core.solver import System
from .._core.status import raise_on_failure
from .._core.structures import Exponential, Structure
from .._core.variogram import Variogram
from .._core.verbs import checked_means, default_variogram
from .._core.vetting import vetted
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
    data = data._at(replace(centred._sites, points=data._sites.points))
    result: ArealCokriger
    if neighbors is None:
        _require_room(data, model.structures)
        problem = _problem(model, centred, means)
        correlations = between(model.structures, areas, areas, memory)
        status, system = factorize_areas(problem, correlations, problem.table.stacked()[0])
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
        _require_room(centred, structures or [Exponential()])
    model = fit_lmc(regularised(default_variogram(centred), centred, areas), structures).model
    means = checked_means(model, data, means)
    model = vetted(model, centred, means, partial(_factorise_some, areas, means))
    return _condition(model, data, arranged, neighbors, means, DEFAULT_MEMORY)


def _require_room(data: Data, structures: Sequence[Structure] | Structure) -> None:
    """Each structure has correlations between all the rows, and again between the values."""
    rows = len(data._sites.points) / data._sites.size
    require_room(data, MATRICES + len(as_structures(structures)) * (1 + 2 * rows**2))


def _factorise_some(
    areas: Areas, means: Array | None, model: LMC, data: Data
) -> tuple[Array, Problem, System]:
    """The system of the rows that these data list, averaging over no other area."""
    rows = np.concatenate([concrete(rows) for rows in data._sites.rows])
    used, index = np.unique(rows, return_inverse=True)
    some, problem = areas.take(used), _problem(model, data, means)
    correlations = between(model.structures, some, some, DEFAULT_MEMORY)
    status, system = factorize_areas(problem, correlations, index.astype(np.int32))
    return status, problem, system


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
    places = np.unique(sites, axis=0)
    spacing = np.median(KDTree(places).query(places, [2])[0])
    if np.median(gaps) > 2 * spacing > 0:
        raise ValueError(
            "the support's areas lie far from the data's sites: check that both are in the same "
            "order, units and CRS"
        )
    # Rows are of one place only if their people live alike.
    arranged = data._sites
    if arranged.repeats is not None:
        arranged = arranged.apart(areas.kinds()[:, None], places=True)
    return support, areas, data._at(replace(arranged, points=on_device(areas.centres)))
