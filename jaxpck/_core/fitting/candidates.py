"""The structures that the data may add to a default model, or put in the place of one of its own.

The choice is by backward elimination, on a part of the data: a model with all the additions is
fitted first, so that the lack of one cannot hide another. Likelihood-ratio tests then decide on
each change in turn. Structures that the user gives are never changed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..basics.arrays import (
    diagonal,
    is_concrete,
    namespace,
    on_device,
    on_host_if_concrete,
    to_device,
    without_gradient,
)
from ..data.sites import YEAR, Sites
from ..families.family import Family
from ..inference.estimate import choose
from ..inference.priors import Prior, prior_for, usual_scale
from ..model.lmc import LMC, with_parts
from ..model.markov import is_common
from ..model.space_time import Seasonal, SpaceTime, StructurePart, map_factors
from ..model.structures import Exponential, Matern, Nugget, Structure, changed
from ..neighborhoods.neighbors import Nearest, is_far
from ..results.estimates import Choices
from ..solvers.choice import Sample, layout_for_fit, layout_for_trials, solver_for

_MANY_TIMES = 8  # the fewest times for which a smooth temporal main effect is tried
_MANY_VALUES = 5000  # in space alone, below which a plain model is as good


class Defaults(tuple[Structure, ...]):
    """Default structures with some that the user has added, which the data may still change."""


class Change(NamedTuple):
    """A candidate structure, its name in reports, and the index of any that it would replace."""

    name: str
    structure: Structure
    replaces: int | None = None


class Candidates(NamedTuple):
    """Whether a fit's structures are open to change: in time, and in space alone."""

    in_time: bool = False
    in_space: bool = False

    @staticmethod
    def of(structures: Sequence[Structure] | None, neighbors: int | Nearest | None) -> "Candidates":
        """The changes of model that a fit may try, given the user's `structures` and `neighbors`.

        Only default structures are open to change. In space alone they are so only in a fit for
        distant sites as group means.
        """
        default = structures is None or isinstance(structures, Defaults)
        return Candidates(default, default and is_far(neighbors))

    def changes(self, model: LMC, sites: Sites) -> list[Change]:
        """The changes to a starting model that these sites can tell anything about."""
        if sites.frame.clock:
            return _in_time(model.structures, sites) if self.in_time else []
        wanted = self.in_space and sites.size > _MANY_VALUES
        return _in_space(model.structures, sites) if wanted else []


def _in_time(structures: Sequence[Structure], sites: Sites) -> list[Change]:
    """The candidates with time: a smooth temporal main effect, a term for each place, a season."""
    if sites.panel is None:
        return []
    (times, series), found = sites.panel.rows.shape, []
    if times >= _MANY_TIMES:
        common = list(map(is_common, structures)).index(True)
        found.append(Change("a smooth temporal main effect", SpaceTime(None, Matern()), common))
    if times > 2 and sites.size > 2 * series:
        found.append(Change("a term of each place's own", SpaceTime(Nugget(), Exponential())))
    seasonal = any(isinstance(getattr(s, "time", None), Seasonal) for s in structures)
    if sites.has_seasons and not seasonal:
        found.append(Change("a yearly season", SpaceTime(None, Seasonal(YEAR))))
    return found


def _in_space(structures: Sequence[Structure], sites: Sites) -> list[Change]:
    """The candidates in space alone: anisotropy on a plane, and a second, smoother structure."""
    planar = sites.frame.places == 2  # on the globe there are three axes, and north turns
    turned = {"angle": 30.0, "ratio": 0.8} if planar else {}
    second = Change("a second, smoother structure", Matern(**turned))  # type: ignore[arg-type]
    if not planar or structures[-1].ratio is not None:
        return [second]
    return [Change("anisotropy", Exponential(**turned), len(structures) - 1), second]


class StartingModel(NamedTuple):
    """A starting model before its structures are chosen, with the arguments of its `prior_for`.

    Attributes:
        unit: `(p,)` typical standard deviations of the field.
        length: the distance that scales the priors of the ranges; with time, `(2,)` that and a lag.
    """

    model: LMC
    family: Family
    unit: Array
    length: Array

    def chosen(
        self, candidates: Candidates, sites: Sites, sample: Sample, most: int
    ) -> tuple[Prior, Choices | None]:
        """The prior of the structures that the data choose, and a record of that choice.

        Under `jit` the shapes are fixed, so the structures that are not chosen stay, with no sill.

        Args:
            most: the number of values that one block may have.
        """
        if not (changes := candidates.changes(self.model, sites)):
            return prior_for(*self), None
        model, own = self._with_candidates(changes), len(self.model.structures)
        sharing = sum(not isinstance(s, Nugget) for s in self.model.structures)
        prior = prior_for(model, self.family, self.unit, self.length, sharing)
        toggles = np.eye(len(changes), len(model.structures), own, bool)
        for toggle, change in zip(toggles, changes, strict=True):
            toggle[[] if change.replaces is None else change.replaces] = True
        layout = layout_for_trials(sites, sample, layout_for_fit(sites, sample, most, model))
        first = np.array([True] * own + [x.replaces is None for x in changes])
        prior = choose(prior, solver_for(sample, layout), first, toggles)
        used: Any = on_host_if_concrete(prior.used)
        choices = Choices(tuple(x.name for x in changes), to_device(used[own:]))
        return prior.only(used) if is_concrete(used) else prior, choices

    def _with_candidates(self, changes: list[Change]) -> LMC:
        """The model with the changes' structures too, at their priors' scales."""
        length, sills = on_host_if_concrete(without_gradient((self.length, self.model.sills)))

        def started(factor: StructurePart) -> Structure:
            return changed(factor.structure, scale=on_device(usual_scale(factor, length)))

        added = map_factors(started, [x.structure for x in changes])
        xp, small = namespace(sills), diagonal(sills).mean(axis=0) / 2
        sills = xp.concatenate([sills, xp.stack([xp.diag(small)] * len(added))])
        return with_parts(self.model, [*self.model.structures, *added], on_device(sills))
