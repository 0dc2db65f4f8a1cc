"""The entry points that lead to a `Cokriger` or a `Prediction`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from .arrays import as_numbers, is_concrete, on_device
from .checks import require_type
from .cokriger import Cokriger
from .data import Data
from .fit_lmc import fit_lmc
from .global_cokriger import condition_globally, require_room
from .influence import dominant_sites
from .lmc import LMC
from .local_cokriger import condition_locally
from .neighbors import Nearest, as_nearest
from .prediction import Prediction
from .status import raise_on_failure, warn
from .structures import Structure
from .variogram import Variogram, most_pairs, variogram
from .vetting import vetted

_MAX_PAIRS = 1_000_000_000
_SAMPLE = 500_000_000
_ROUGH = 50_000_000
MIN_SHARED = 30


def condition(
    model: LMC, data: Data, neighbors: int | Nearest | None = None, *, means: Any = None
) -> Cokriger:
    """Condition a model on data, factorising once for any number of predictions.

    Args:
        model: the covariance of the risks.
        data: `Counts` or `Measurements`.
        neighbors: None for all the data, a number of nearest sites for each variable,
            or a `Nearest`.
        means: `(p,)` known means, for simple cokriging. By default the means are
            unknown: ordinary cokriging.
    """
    means = checked_means(model, data, means)
    cokriger = condition_unchecked(model, data, neighbors, means)
    raise_on_failure(cokriger.status)
    return cokriger


def checked_means(model: LMC, data: Data, means: Any) -> Array | None:
    """The means, once the three are seen to go together."""
    require_type("model", model, LMC, "an LMC, such as fit_lmc(...).model")
    require_type("data", data, Data, "Counts or Measurements")
    if model.logarithmic:
        raise ValueError(
            "the model is of the log-risk: use jaxpck.lognormal.condition, or --method lognormal"
        )
    require_same_variables(model, data, data._relative)
    means = _as_means(means, data)
    if means is not None and data._sites.design is not None:
        raise ValueError("give either known means or a drift, not both")
    return means


def condition_unchecked(
    model: LMC, data: Data, neighbors: int | Nearest | None, means: Array | None
) -> Cokriger:
    """`condition`, for a method that has made its own checks and reads the status."""
    if neighbors is None:
        return condition_globally(model, data, means)
    return condition_locally(model, data, means, as_nearest(neighbors))


def fit(
    data: Data,
    structures: Sequence[Structure] | None = None,
    neighbors: int | Nearest | None = None,
    *,
    means: Any = None,
    anisotropic: bool = False,
) -> Cokriger:
    """`variogram`, `fit_lmc` and `condition` in one call, with their defaults.

    Beyond a billion pairs of sites the variogram rests on a sample, and variables that
    share few sites get pseudo cross variograms; both come with a warning. With
    `anisotropic`, angles and ratios are fitted to variograms in four directions. A model
    whose own errors refute it gets a larger nugget, with a warning.
    """
    require_type("data", data, Data, "Counts or Measurements")
    if neighbors is None:
        require_room(data)
    model = default_model(data, structures, anisotropic=anisotropic)
    return condition(
        vetted(model, data, checked_means(model, data, means)), data, neighbors, means=means
    )


def default_model(
    data: Data,
    structures: Sequence[Structure] | None,
    anisotropic: bool = False,
    exponentiated: bool = False,
) -> LMC:
    """The model that `fit` finds."""
    return fit_lmc(
        default_variogram(data, anisotropic=anisotropic), structures, exponentiated=exponentiated
    ).model


def default_variogram(
    data: Data,
    bins: int = 15,
    max_distance: float | None = None,
    anisotropic: bool = False,
    rough: bool = False,
) -> Variogram:
    """The variogram that `fit` uses. A `rough` one, for a start, samples sooner and is silent."""
    sample, pseudo, notes = None, too_few_shared(data), []
    if (pairs := most_pairs(data)) > (_ROUGH if rough else _MAX_PAIRS) and is_concrete(data._sites):
        sample = _ROUGH if rough else _SAMPLE
        notes.append(
            f"the data have {pairs:.2g} pairs of sites, so the variogram rests on a sample: "
            f"variogram(data, sample={_SAMPLE:_}, seed=0)"
        )
    for a, b in np.argwhere(np.triu(pseudo)):
        notes.append(
            f"{data.names[a]!r} and {data.names[b]!r} share too few sites for a cross "
            "variogram, so the pseudo cross variogram is used"
        )
    for note in () if rough else [*notes, *dominant_sites(data)]:
        warn(note)
    directions = [0, 45, 90, 135] if anisotropic else None
    return variogram(data, bins, max_distance, directions=directions, pseudo=pseudo, sample=sample)


def too_few_shared(data: Data) -> np.ndarray:
    """Pairs of variables that share under `MIN_SHARED` sites, and under half of the rarer's."""
    rows = data._sites.by_place().rows
    if not is_concrete(rows):
        return np.zeros((len(rows),) * 2, bool)
    shared = np.array(
        [[np.isin(a, b).sum() for b in map(np.asarray, rows)] for a in map(np.asarray, rows)]
    )
    return (shared < MIN_SHARED) & (
        2 * shared < np.minimum.outer(shared.diagonal(), shared.diagonal())
    )


def cokrige(
    model: LMC,
    data: Data,
    targets: Any,
    variable: int | str = 0,
    neighbors: int | Nearest | None = None,
    *,
    means: Any = None,
    variance: bool = True,
    drift: Any = None,
    block: Any = None,
) -> Prediction:
    """`condition` and `Cokriger.predict` in one call."""
    return condition(model, data, neighbors, means=means).predict(
        targets, variable, variance, drift=drift, block=block
    )


def require_same_variables(model: LMC, data: Data, relative: bool) -> None:
    """Refuse a model that was made for other data. Those that are `relative` have a trend."""
    if (p := model.sills.shape[-1]) != len(data.names):
        raise ValueError(f"the model has {p} variables and the data have {len(data.names)}")
    model._require_usable(data.crs, data._sites.frame.dimensions)
    if (model.names or model.relative) and model.relative != relative:
        kinds = "the risk itself", "the risk relative to a trend"
        raise ValueError(
            f"the model is of {kinds[model.relative]}, and the data are of {kinds[relative]}: "
            "use it with the covariates that it was fitted with, if any"
        )
    for index, name in enumerate(model.names or ()):
        if name in data.names and data.names[index] != name:
            raise ValueError(
                f"the model's variables are {model.names} and the data's are {data.names}: "
                "put the columns in the model's order"
            )


def _as_means(value: Any, data: Data) -> Array | None:
    """One number serves for all the variables only where each is relative to its own trend."""
    if value is None:
        return None
    means, p = as_numbers("means", value), len(data.names)
    shapes = [(p,), ()] if p == 1 or data._relative else [(p,)]
    if means.shape not in shapes or (is_concrete(means) and not np.isfinite(means).all()):
        raise ValueError(f"means must be {p} finite numbers, one a variable, got {value!r}")
    if data._relative and is_concrete(means) and not ((means > 0.1) & (means < 10)).all():
        raise ValueError(f"means are here of the risk over its trend, so near 1, got {value!r}")
    return on_device(means + np.zeros(p, means.dtype))
