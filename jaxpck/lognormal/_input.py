"""The checks of the data and the model that the log-Gaussian functions share."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.basics.aliases import Numbers
from .._core.basics.arrays import (
    as_numbers,
    concrete,
    is_concrete,
    known,
    numpy_for,
)
from .._core.covariates.design import Design
from .._core.data.base import Data, is_relative, kept_apart, sites_of, with_sites
from .._core.data.combined import combined
from .._core.data.counts import Counts, invalid_if, require_counts
from .._core.families.family import DensityFamily
from .._core.families.parameters import having
from .._core.families.poisson import Poisson
from .._core.fitting.empty_levels import with_empty_levels_filled
from .._core.fitting.latent import LatentData
from .._core.model.lmc import LMC
from .._core.neighborhoods.neighbors import Nearest, is_far
from .._core.predictors.choice import require_solvable
from .._core.predictors.linear import require_same_variables, review_terms
from .._core.solvers.choice import Markovian
from .._limits import require_allowed, require_family
from .._wording import Either, Message
from ..areal._areas import Areas
from ..areal._fit import arrange
from ..areal._support import Support, stacked_supports

_MATRICES = 7  # N x N arrays that the search for a posterior holds at once


class Input(NamedTuple):
    """Checked counts: as the user gave them, and as the inference takes them.

    Attributes:
        data: the counts at the user's coordinates.
        latent: the counts with their covariates. With a support they are at the areas' centres.
        support, areas: the user's `Support` and the areas arranged from it; None for points.
    """

    data: Counts
    latent: LatentData
    support: Support | None
    areas: Areas | None

    @staticmethod
    def of(
        data: Counts, covariates: object, family: DensityFamily, support: Support | None = None
    ) -> "Input":
        """Check the counts against their family, and add their covariates and any support."""
        require_allowed(
            "lognormal", "a drift", sites_of(data).design is not None or is_relative(data)
        )
        kinds = family.kinds_of(len(data.names))
        for kind in dict.fromkeys(kinds):
            data = kind(None, None).reviewed(data, np.array([x is kind for x in kinds]))
        data = _without_stray_bounds(data, family)
        design, columns, areas, counts, rows = None, None, None, data, len(data.counts)
        if support is not None:
            if data.joint is not None:
                raise ValueError("joint counts by area need the linear method: leave them out")
            support, areas, counts, _ = arrange(data, support)  # type: ignore[assignment]
        _require_usable(data, family, areas)
        if covariates is not None:
            seen = sites_of(data).seen
            design, columns = Design.at_sites("covariates", covariates, rows, seen, data.names)
            if not is_concrete(columns):
                counts = invalid_if(~jnp.isfinite(columns).all(), counts)
                design, columns = jax.tree.map(
                    lambda x: jnp.where(jnp.isfinite(x), x, 1), (design, columns)
                )
        counts = kept_apart(counts, _pooling_keys(data, family, columns))
        if areas is not None:
            data = with_sites(data, replace(sites_of(counts), points=sites_of(data).points))
        nodes = None if areas is None else areas.nodes
        return Input(data, LatentData(counts, design, columns, nodes), support, areas)

    def ready(self, neighbors: int | Nearest | None, structures: Markovian, rank: int) -> "Input":
        """Check that the posterior fits in memory, and give half a case to any level with none."""
        counts, design, columns, _ = self.latent
        require_solvable(counts, neighbors, structures, _MATRICES, rank * (self.areas is None))
        require_allowed(
            "areal", "distant sites as group means", self.areas is not None and is_far(neighbors)
        )
        if design is None or columns is None:
            return self
        counts = with_empty_levels_filled(counts, design, columns)
        return self._replace(latent=self.latent._replace(counts=counts))


def require_latent(model: LMC, given: Input) -> None:
    """Refuse a model that is not of the log-risks of these variables."""
    if model.exponentiated or (model.names and not model.logarithmic):
        raise ValueError(
            Message(
                "the model is of the risk itself, and this method needs one of its logarithm: "
                "take it from {}",
                Either("lognormal.fit", "jaxpck fit --method lognormal"),
            )
        )
    require_same_variables(model, given.data, given.latent.design is not None)
    review_terms(model, given.latent.design)


def as_counts(data: Counts | Sequence[Data]) -> Counts:
    """Check the user's counts, or combine a list of data sets into one table."""
    return combined(data) if isinstance(data, list | tuple) else require_counts("lognormal", data)


def by_row(parts: Counts | Sequence[Data], covariates: Any, support: Any) -> tuple[Any, Any]:
    """Stack the covariates and the supports of a list of data sets, to match their one table."""
    if not isinstance(parts, list | tuple):
        return covariates, support
    sizes = [len(sites_of(part).points) for part in parts]
    if isinstance(covariates, list | tuple) and len(covariates) == len(parts) < sum(sizes):
        covariates = _stacked_covariates(covariates, sizes)
    if isinstance(support, Support) and len(support) != sum(sizes):
        if sizes.count(len(support)) != 1:
            raise ValueError("give a list with a support or None for each data set")
        support = [support if size == len(support) else None for size in sizes]
    if isinstance(support, list | tuple):
        if len(support) != len(parts):
            raise ValueError(f"support must have an entry for each of the {len(parts)} data sets")
        support = stacked_supports(support, [concrete(x.coords) for x in parts], parts[0].crs)
    return covariates, support


def _stacked_covariates(tables: Sequence[Any], sizes: list[int]) -> Any:
    """Join the data sets' covariates, into a data frame if all are pandas objects."""
    if [0 if x is None else len(x) for x in tables] != sizes:
        raise ValueError(
            f"each data set needs the covariates at its own rows, of which they have {sizes}"
        )
    if not all(hasattr(x, "iloc") for x in tables):
        arrays = [as_numbers("covariates", x) for x in tables]
        return numpy_for(arrays).concatenate(arrays)
    import pandas as pd

    return pd.concat(tables, ignore_index=True)


def _require_usable(data: Counts, family: DensityFamily, areas: Areas | None) -> None:
    """Refuse any feature of the counts that a variable's family cannot have."""
    kinds, bounds = family.kinds_of(len(data.names)), known(data.at_most)
    for a, (kind, rows) in enumerate(zip(kinds, sites_of(data).seen, strict=True)):
        require_family(kind.name, "joint counts", data.joint is not None)
        if bounds is not None and data.at_most is not None:
            require_family(kind.name, "censored counts", not np.isnan(bounds[:, a]).all())
        if areas is not None:
            # A variable at points may stand beside Poisson counts by area.
            by_area = areas.sizes[concrete(rows)].max() > 1
            require_family(kind.name, "a support", by_area or Poisson not in kinds)
    if bounds is None and data.at_most is not None and not any(kind.whole for kind in kinds):
        require_family(kinds[0].name, "censored counts")


def _without_stray_bounds(data: Counts, family: DensityFamily) -> Counts:
    """The counts, marked as invalid if a traced bound censors a variable that is not whole."""
    whole = having(family, len(data.names), "whole")
    if data.at_most is None or is_concrete(data.at_most) or whole.all():
        return data
    return invalid_if(((data.at_most > data.counts) & ~whole).any(), data)


def _pooling_keys(data: Counts, family: DensityFamily, columns: Numbers | None) -> Numbers | None:
    """Keys that differ between any two rows that cannot be replaced by their sum."""
    numbers = np.arange(1, len(data.counts) + 1)[:, None]
    if not having(family, len(data.names), "additive").all():
        return numbers
    if data.at_most is None:
        return columns
    if not is_concrete(data.at_most, columns):
        return numbers
    keys = numbers * ~np.isnan(data.at_most).all(axis=1, keepdims=True)
    return keys if columns is None else np.hstack([keys, columns])
