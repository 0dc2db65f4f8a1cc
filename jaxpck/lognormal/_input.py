"""The checks of the counts, the model and the family that the log-Gaussian functions share."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.basics.arrays import (
    as_numbers,
    is_concrete,
    namespace,
    on_device,
)
from .._core.basics.checks import as_choice, require_type
from .._core.covariates.design import Design
from .._core.data.base import is_relative, kept_apart, sites_of, with_sites
from .._core.data.counts import Counts, invalid_if, require_counts
from .._core.families.family import CountFamily
from .._core.families.registry import FAMILIES, family_class
from .._core.fitting.empty_levels import with_empty_levels_filled
from .._core.fitting.latent import LatentData
from .._core.model.lmc import (
    LMC,
    estimation_of,
)
from .._core.neighborhoods.neighbors import Nearest, is_far
from .._core.predictors.linear import require_same_variables, require_solvable, review_terms
from .._core.solvers.choice import Markovian
from .._limits import require_allowed, require_family
from .._wording import Argument, Either, Message
from ..areal._areas import Areas
from ..areal._fit import arrange
from ..areal._support import Support

_MATRICES = 7  # N x N arrays that the search for a posterior holds at once


class Input(NamedTuple):
    """Checked counts: as the user gave them, and as the engine takes them.

    Attributes:
        latent: its counts are at the areas' centres, if there is a support.
    """

    data: Counts
    latent: LatentData
    support: Support | None
    areas: Areas | None

    @staticmethod
    def of(
        data: Counts, covariates: Any, family: CountFamily, support: Support | None = None
    ) -> "Input":
        require_counts("lognormal", data)
        require_allowed(
            "lognormal", "a drift", sites_of(data).design is not None or is_relative(data)
        )
        require_family(family.name, "joint counts", data.joint is not None)
        require_family(family.name, "a support", support is not None)
        data = family.reviewed(data)
        design, columns, areas, counts, rows = None, None, None, data, len(data.counts)
        if support is not None:
            if data.joint is not None:
                raise ValueError("joint counts by area need the linear method: leave them out")
            support, areas, counts, _ = arrange(data, support)  # type: ignore[assignment]
        if covariates is not None:
            seen = sites_of(data).seen
            design, columns = Design.at_sites("covariates", covariates, rows, seen, data.names)
            if not is_concrete(columns):
                counts = invalid_if(~jnp.isfinite(columns).all(), counts)
                design, columns = jax.tree.map(
                    lambda x: jnp.where(jnp.isfinite(x), x, 1), (design, columns)
                )
        counts = kept_apart(counts, columns if family.additive else np.arange(rows)[:, None])
        if areas is not None:
            data = with_sites(data, replace(sites_of(counts), points=sites_of(data).points))
        nodes = None if areas is None else areas.nodes
        return Input(data, LatentData(counts, design, columns, nodes), support, areas)

    def ready(self, neighbors: int | Nearest | None, structures: Markovian) -> "Input":
        """The input for a posterior, which must fit in memory and have a case in every level."""
        counts, design, columns, _ = self.latent
        require_solvable(counts, neighbors, structures, _MATRICES)
        require_allowed(
            "areal", "distant sites as group means", self.areas is not None and is_far(neighbors)
        )
        if design is None or columns is None:
            return self
        counts = with_empty_levels_filled(counts, design, columns)
        return self._replace(latent=self.latent._replace(counts=counts))


def require_latent(model: LMC, given: Input) -> None:
    """Refuse a model that is not of these counts' latent field."""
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


def chosen_family(model: LMC, name: str | None, dispersion: Any) -> CountFamily:
    """The family that is named, or else that which the model was fitted with."""
    require_type("model", model, LMC, "an LMC, such as lognormal.fit(data).model")
    fitted, p = estimation_of(model), model.sills.shape[-1]
    kind = family_class(as_choice("family", name or fitted.family or "poisson", FAMILIES))
    if fitted.family not in (None, kind.name):
        raise ValueError(
            Message(
                "the model was fitted with {}, and not {}", Argument("family", fitted.family), name
            )
        )
    dispersion = fitted.dispersion if dispersion is None else as_numbers("dispersion", dispersion)
    if kind.dispersed != (dispersion is not None):
        raise ValueError("the negative binomial family needs a dispersion, and no other has one")
    if dispersion is None:
        return kind()
    usable = not is_concrete(dispersion) or all(0 < x < np.inf for x in np.ravel(dispersion))
    if dispersion.shape not in ((), (p,)) or not usable:
        raise ValueError(f"dispersion must be one number above 0, or {p}, got {dispersion}")
    return kind(on_device(namespace(dispersion).broadcast_to(dispersion, (p,))))
