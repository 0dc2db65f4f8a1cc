"""From the model flags to a variogram, a model and a cokriger."""

from argparse import Namespace
from typing import Any

from .. import areal, nonparametric
from .._core.data.base import Data, sites_of
from .._core.data.counts import Counts
from .._core.data.design import coefficient_table
from .._core.fitting.fit_lmc import fit_lmc
from .._core.methods.drift import drift_table
from .._core.model.lmc import LMC, is_anisotropic
from .._core.model.structures import Structure
from .._core.neighborhoods.neighbors import Nearest
from .._core.predictors.linear import condition
from .._core.predictors.predictor import Predictor
from .._core.runtime.messages import warn
from .._core.space.crs import distance_unit, reproject
from .._core.variography.defaults import default_variogram
from .._core.variography.variogram import Variogram
from ..areal._support import some_areas
from ..io import _TYPES, load_model
from ..lognormal import LogCokriger
from ..lognormal import _fit as log
from ..trend import Trend, TrendCokriger, fit_trend
from ..trend._likelihood import refine
from .inputs import Sites, support_of
from .parser import BINS
from .wording import without_wkt

MAX_GLOBAL = 5000
_UNSUITED = {
    "poisson": ("bandwidth",),
    "lognormal": ("family", "support", "bandwidth", "values", "likelihood", "block"),
    "kernel": (
        "family",
        "support",
        "model",
        "structures",
        "covariates",
        "anisotropic",
        "likelihood",
        "block",
    ),
}


def settle_method(args: Namespace) -> None:
    """Read any model file, take its method unless one is named, and refuse unsuited flags."""
    args.saved = load_model(args.model) if getattr(args, "model", None) else None
    args.method = args.method or (
        "lognormal" if args.saved and args.saved.logarithmic else "poisson"
    )
    for flag in _UNSUITED[args.method]:
        if getattr(args, flag, None):
            raise ValueError(f"--{flag} does not go with --method {args.method}")
    binned = args.bins != BINS or args.max_distance
    if binned and (args.saved or args.method == "kernel") and not getattr(args, "report", None):
        warn("--bins and --max-distance have no effect here: no variogram is fitted")
    if args.saved and args.anisotropic and not is_anisotropic(args.saved):
        raise ValueError(f"{args.model} is isotropic: give --anisotropic to jaxpck fit")
    if args.saved and not args.support:
        args.anisotropic = is_anisotropic(args.saved)  # for the report's variograms
    if args.likelihood and (args.saved or not (args.covariates and (args.counts or args.rates))):
        raise ValueError("--likelihood needs --counts with --covariates, and no --model")


def detrend(args: Namespace, sites: Sites, data: Data) -> tuple[Trend | None, Data]:
    """The trend of counts with covariates, and the data that the variogram is of."""
    if not (args.covariates and isinstance(data, Counts)):
        return None, data
    trend = fit_trend(data, sites.covariates, args.family or "negative_binomial")
    return trend, trend.residuals(data, sites.covariates)


def estimate(args: Namespace, sites: Sites, data: Data) -> Variogram:
    """The empirical variogram."""
    if sites.support is not None:
        return areal.variogram(data, sites.support, args.bins, args.max_distance)
    return default_variogram(data, **_bins(args))


def obtain(args: Namespace, sites: Sites, data: Data) -> tuple[Trend | None, LMC, Data]:
    """The trend if there is one, the model, and the data that the model is of."""
    if args.method == "lognormal":
        return None, _obtain_log_model(args, sites, data), data
    trend, residuals = detrend(args, sites, data)
    model = (
        _saved_model(args, data)
        or fit_lmc(estimate(args, sites, residuals), _structures(args)).model
    )
    if args.likelihood:
        assert trend is not None and isinstance(data, Counts)
        trend, model = refine(data, sites.covariates, trend, model, args.likelihood)
        residuals = trend.residuals(data, sites.covariates)
    return trend, model, residuals


def coefficients(
    args: Namespace, sites: Sites, data: Data, trend: Trend | None, model: LMC
) -> str | None:
    """The table of the mean's coefficients, if the method has any."""
    if args.method == "lognormal":
        assert isinstance(data, Counts)
        neighbors = 16 if sum(map(len, sites_of(data).rows)) > MAX_GLOBAL else None
        fitted = log.condition(model, data, neighbors, covariates=sites.covariates)
        return f"Mean log-risk\n{coefficient_table(fitted.terms, data.names, fitted.coefficients)}"
    if args.values and args.covariates:
        return drift_table(model, data, MAX_GLOBAL)
    return None if trend is None else str(trend)


def terms_at(args: Namespace, sites: Sites, kept: Any = slice(None)) -> dict[str, Any]:
    """The keyword that `predict` needs for the covariates at these sites, if any."""
    frame = sites.covariates
    return {} if frame is None else {"covariates" if args.counts else "drift": frame[kept]}


def block_of(args: Namespace) -> dict[str, Any]:
    """The keyword that `predict` needs for block means, if they are asked for."""
    return {"block": args.block} if args.block else {}


def targets_at(args: Namespace, sites: Sites, places: Sites, kept: Any = slice(None)) -> Any:
    """What `predict` takes for these places: their support if they are areas, or else points."""
    if places is sites and sites.support is not None:
        return some_areas(sites.support, kept)
    if sites.support is not None and places.polygons is not None:
        return support_of(args, places, sites, kept)
    return reproject(places.coords[kept], places.crs, sites.crs)


def unit(args: Namespace) -> str:
    """What rates are per, in words."""
    return f"per {args.per:,.10g} of {(args.exposure or ['population'])[0]}"


def subject(args: Namespace) -> str:
    """What is predicted, in words."""
    return f"risk of {args.counts[0]}" if args.counts else f"value of {args.values[0]}"


def _obtain_log_model(args: Namespace, sites: Sites, data: Data) -> LMC:
    assert isinstance(data, Counts)
    means = log.Means.of(data, sites.covariates)
    return (
        _saved_model(args, data) or log.estimate(data, _structures(args), means, **_bins(args))[0]
    )


def _bins(args: Namespace) -> dict[str, Any]:
    return {"bins": args.bins, "max_distance": args.max_distance, "anisotropic": args.anisotropic}


def evidence(
    args: Namespace, sites: Sites, fitted: Predictor
) -> tuple[Variogram, LMC | None, float]:
    """The variogram to draw, the model to draw through it, and the factor for their rates."""
    if isinstance(fitted, LogCokriger):
        vario = log.log_variogram(
            fitted.data, log.Means(fitted._design, fitted._columns), **_bins(args)
        )
        return vario, fitted.model, 1
    if isinstance(fitted, TrendCokriger):
        return estimate(args, sites, fitted.residual.data), fitted.model, 1
    return estimate(args, sites, fitted.data), getattr(fitted, "model", None), args.per


def _saved_model(args: Namespace, data: Data) -> LMC | None:
    if (model := args.saved) is None:
        return None
    if model.distance_unit is None and (length := distance_unit(data.crs)):
        warn(
            "the model was fitted without a CRS, and its scales are taken to be in the unit "
            f"{length}"
        )
    if model.names and set(model.names) != set(data.names) and len(model.names) == len(data.names):
        warn(
            f"the model was fitted to {', '.join(model.names)}, and is used for "
            f"{', '.join(data.names)}"
        )
    return model


def _structures(args: Namespace) -> list[Structure] | None:
    return args.structures and [_structure(name) for name in args.structures]


def _structure(text: str) -> Structure:
    name, _, shape = text.lower().partition(":")
    if name not in _TYPES or (shape and name not in ("matern", "powered_exponential")):
        raise ValueError(
            f"--structures takes {', '.join(_TYPES)}, the last two as in matern:2.5; got {text!r}"
        )
    return _TYPES[name](None, float(shape)) if shape else _TYPES[name]()


def obtain_cokriger(args: Namespace, sites: Sites, data: Data, on_grid: bool = False) -> Predictor:
    """With the neighbours asked for; otherwise with all the data, as long as that is quick."""
    cokriger: Predictor
    if args.method == "kernel":
        cokriger = nonparametric.fit(data, args.bandwidth, args.neighbors)
        print(without_wkt(str(cokriger)))
        return cokriger
    neighbors = None if args.neighbors is None else Nearest(args.neighbors)
    if neighbors is None and (size := sum(map(len, sites_of(data).rows))) > MAX_GLOBAL:
        sharing = ", shared between nearby cells" if on_grid and sites.support is None else ""
        print(
            f"{size:,} values are too many for a global solve: using the 16 nearest "
            f"neighbors{sharing}."
        )
        neighbors = Nearest(16, shared=on_grid)
    trend, model, residuals = obtain(args, sites, data)
    if args.method == "lognormal":
        assert isinstance(data, Counts)
        cokriger = log.condition(model, data, neighbors, covariates=sites.covariates)
    elif sites.support is not None:
        cokriger = areal.condition(model, data, sites.support, neighbors)
    else:
        kriger = condition(model, residuals, neighbors)
        cokriger = kriger if trend is None else TrendCokriger(trend, kriger)
    print(without_wkt(str(cokriger)))
    return cokriger
