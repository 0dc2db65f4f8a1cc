"""The starting model for data with times: the priors' median scales, and equal sills."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from ..._wording import Message
from ..basics.arrays import (
    is_concrete,
    namespace,
    on_device,
    on_host_if_concrete,
    without_gradient,
)
from ..basics.checks import as_positive
from ..data.base import Data, host_table, sites_of
from ..data.observations import Observations
from ..data.sites import Sites
from ..data.spacing import name_strays
from ..inference.priors import typical_length, usual_scale
from ..model.lmc import LMC, as_structures
from ..model.space_time import SpaceTime, StructurePart, map_factors, require_fitting
from ..model.structures import Exponential, Nugget, Structure, changed
from ..runtime.programs import light
from ..solvers.choice import Markovian
from ..space.geometry import require_directions
from ..variography.defaults import Binning


def usual_products(nugget: bool = True) -> list[Structure]:
    """The default structures with time: the two main effects, and their interaction."""
    sides = (Exponential(), None), (None, Exponential()), (Exponential(), Exponential())
    return [*[Nugget()] * nugget, *(SpaceTime(*x) for x in sides)]


def planned_structures(
    structures: Sequence[Structure] | None, exponentiated: bool = False
) -> Markovian:
    """The structures by which the size of a filter is judged before a fit."""
    return None if exponentiated else as_structures(structures or usual_products())


def timed_start(
    data: Data,
    structures: Sequence[Structure] | None,
    binning: Binning,
    exponentiated: bool = False,
) -> tuple[LMC, Array]:
    """A starting model, and the `(2,)` lengths in space and time that scale the ranges' priors."""
    chosen = as_structures(structures or usual_products())
    shaped, lengths = at_usual_scales(chosen, sites_of(data), binning)
    variances = on_host_if_concrete(without_gradient(_variances(host_table(data))))
    sills = [namespace(variances).diag(variances) / len(chosen)] * len(chosen)
    return LMC(shaped, sills, exponentiated=exponentiated), lengths


def at_usual_scales(
    structures: Sequence[Structure], sites: Sites, binning: Binning
) -> tuple[tuple[Structure, ...], Array]:
    """The structures, with each missing scale at its prior's median; and the priors' `length`."""
    require_fitting(structures, timed := bool(sites.frame.clock))
    name_strays(sites)
    if binning.anisotropic:
        require_directions("anisotropy", sites.frame, sites.points)
    lengths = on_host_if_concrete(_lengths(sites.points, timed))
    if is_concrete(lengths) and not np.all(lengths):
        said = "a fit with `time=` needs rows at two places and at two times, or more"
        raise ValueError(Message(said if timed else "a fit needs rows at two places, or more"))
    if binning.max_distance is not None:
        given = as_positive("max_distance", binning.max_distance)
        lengths = namespace(lengths, given).stack([given, lengths[1]]) if timed else given

    def started(factor: StructurePart) -> Structure:
        s, fields = factor.structure, {}
        if s.scale is None:
            fields["scale"] = on_device(without_gradient(usual_scale(factor, lengths)))
        if binning.anisotropic and factor.axis != "time" and s.ratio is None:
            fields |= {"angle": on_device(30.0), "ratio": on_device(0.8)}
        return changed(s, **fields) if fields else s

    return map_factors(started, structures), on_device(lengths)


_lengths = light("timed")(typical_length)


@light()
def _variances(table: Observations) -> Array:
    """The `(p,)` variances of the detrended values, less their noise but by at most 90%."""
    xp, flat = namespace(table.values), table.detrended().values
    variances = table.average(xp.square(flat - table.average(flat)))
    return xp.maximum(variances - table.typical_noise(), variances / 10)
