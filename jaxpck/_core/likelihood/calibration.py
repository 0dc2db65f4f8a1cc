"""The calibrated model of values with known noise, from a rough variogram to its uncertainty."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ..._wording import Either, Message
from ..basics.arrays import is_concrete, namespace, on_device, outer, to_host
from ..basics.messages import warn
from ..basics.status import JaxpckError, Status
from ..data.base import Data, host_table, is_relative, sites_of
from ..data.counts import review_proportions
from ..data.observations import Observations
from ..fitting.first_model import first_model
from ..fitting.review import review
from ..model.estimation import Estimation
from ..model.lmc import LMC, labelled, unlabelled, with_estimation
from ..model.structures import Structure, reach_of
from ..runtime.programs import light
from ..space.crs import distance_unit
from ..variography.defaults import Binning, default_variogram
from ..variography.influence import dominant_sites
from ..variography.variogram import Variogram
from .gaussian import maximise, standard_patches
from .layouts import exact_size, for_calibration
from .patches import Nodes
from .priors import Parameters
from .recurrence import recurrence
from .timed_start import timed_start
from .uncertainty import assess, assessing_ahead

_ONE_PATCH = 1000  # values
_LONGEST = 10  # last distances of the variogram; a longer range is not told from a trend
_COPY = 1e-6  # 1 less a correlation


def or_least_squares(calibrate: bool, first: Callable[[], LMC], second: Callable[[], LMC]) -> LMC:
    """The `first` model if it is wanted and can be found, and otherwise the `second`."""
    if calibrate:
        try:
            return first()
        except JaxpckError as error:
            warn("the model is fitted to the variograms, and is not calibrated. " + str(error))
    return second()


class Start(NamedTuple):
    """A rough model, the `length` of `Parameters`, and whether to fit anisotropy.

    Without time it came from a variogram, and has its curves there.
    """

    model: LMC
    length: Array
    turn: bool
    vario: Variogram | None = None
    curves: Array | None = None

    @staticmethod
    def at(model: LMC, vario: Variogram, curves: Array) -> "Start":
        """From a fit to that variogram."""
        edges = to_host(vario.edges) if is_concrete(vario.edges) else vario.edges
        return Start(model, on_device(edges[-1]), vario.direction is not None, vario, curves)

    @staticmethod
    def of(
        data: Data,
        structures: Sequence[Structure] | None,
        binning: Binning,
        exponentiated: bool = False,
    ) -> "Start":
        """From the data's own variogram."""
        if sites_of(data).frame.clock:
            start = Start(
                *timed_start(data, structures, binning, exponentiated), binning.anisotropic
            )
        else:
            vario = default_variogram(data, binning, rough=True)
            model, curves = first_model(vario, structures, exponentiated)
            start = Start.at(model, vario, curves)
        for note in dominant_sites(data):
            warn(note)
        review_proportions(data)
        return start


def calibrated(
    start: Start,
    data: Data,
    means: Array | None,
    nodes: Nodes | None = None,
    columns: Any = None,
    final: bool = True,
) -> LMC:
    """The most probable model. A traced fit that fails has NaN for its sills.

    Args:
        columns: terms of the means, if they are not the data's drift.
        final: False leaves out the uncertainty and the warnings.
    """
    table, sites = host_table(data), sites_of(data)
    if is_concrete(table):
        _refuse_copies(to_host(table), data.names)
    columns = table.drift if columns is None else columns
    most = exact_size(nodes, _ONE_PATCH)
    layout, sampled = for_calibration(sites, most, table, columns, means, start)
    model, patches, spread, unit = standard_patches(
        unlabelled(start.model), table, columns, means, layout, nodes
    )
    parameters = Parameters(model, unit, start.length, bool(start.turn), recurrence(sites, layout))
    with assessing_ahead(parameters, None, patches, layout, final):
        model, params, deviance, found = maximise(
            parameters, patches, layout.sizes, **layout.cost(20, nodes)
        )
    if is_concrete(found) and not found and to_host(table).valid:
        raise JaxpckError(Status.NOT_CONVERGED, NO_MAXIMUM)
    model = _restored(model, spread, found)
    model = labelled(model, data.names, distance_unit(data.crs), is_relative(data))
    clock = sites.frame.clock
    if not final:
        return with_estimation(model, Estimation(clock=clock)) if clock else model
    errors, inflation = assess(parameters, params, None, patches, layout)
    exact = not (table.counted or sampled or len(layout.rows[0]) > 1)
    likelihood = _log_likelihood(deviance, spread, table.weight) if exact else None
    terms = sites.design.names if sites.design else ()
    if start.vario is not None and is_concrete(model, start):
        review(start.vario, model, np.asarray(start.curves), _endless(model, start.vario))
    return with_estimation(
        model, Estimation(inflation, errors, log_likelihood=likelihood, terms=terms, clock=clock)
    )


NO_MAXIMUM = Message(
    "The likelihood's maximum was not found. Use fewer `structures`, or add {} to a smooth one.",
    Either("a Nugget", "a nugget"),
)


def _refuse_copies(table: Observations, names: tuple[str, ...]) -> None:
    """A combination of variables that is constant would make any range seem endless."""
    for group in [*combinations(range(len(names)), 2), range(len(names))]:
        values = table.values[:, group][table.observed[:, group].all(axis=1)].astype(float)
        if len(values) > 4 * len(group) and len(group) > 1 and np.ptp(values, axis=0).all():
            lowest = np.linalg.eigvalsh(np.corrcoef(values.T))[0]
            if lowest < _COPY:
                listed = ", ".join(repr(names[a]) for a in group)
                raise JaxpckError(
                    Status.NOT_CONVERGED, f"Of {listed}, one follows exactly from the rest."
                )


@light()
def _restored(model: LMC, spread: Array, found: Array) -> LMC:
    sills = namespace(spread).where(found, model.sills * outer(spread), np.nan)
    return eqx.tree_at(lambda m: m.sills, model, sills)


@light()
def _log_likelihood(deviance: Array, spread: Array, weight: Array) -> Array:
    xp = namespace(spread)
    return -(deviance + ((weight > 0) * xp.log(2 * np.pi * spread**2)).sum()) / 2


def _endless(model: LMC, vario: Variogram) -> dict[int, float]:
    """For `review`: the structures whose range is as good as at an upper bound."""
    longest = _LONGEST * np.asarray(vario.edges)[-1]
    return {
        index: 1.0
        for index, s in enumerate(model.structures)
        if s.scale is not None and float(s.scale) * float(reach_of(s)) > longest
    }
