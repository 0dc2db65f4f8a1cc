"""The checks that need nothing but the flags, and the choices of method that depend on them."""

from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from .._io.columns import Columns, Names
from .._io.formats import (
    DRIVERS,
    PICTURES,
    RASTERS,
    STRUCTURES,
    TABLES,
    TEXT,
    RasterName,
    model_content,
    require_writable,
)
from .._io.periods import Period
from .._limits import (
    ONLY_FOR_FAMILIES,
    require_allowed,
    require_family,
    require_timeless,
)
from .options import Options

_OUTPUTS: dict[str, dict[str, Names]] = {
    "predict": {
        "out": (*RASTERS, *TABLES, *PICTURES),
        "map": PICTURES,
        "index": TEXT,
        "correlations": (*TEXT, *PICTURES),
        "report": (".html",),
    },
    "fit": {"out": (".json",), "correlations": (*TEXT, *PICTURES)},
    "variogram": {"out": (*TEXT, *PICTURES)},
    "validate": {"out": TEXT},
    "bayes": {"out": TABLES, "map": PICTURES},
}
_NO_EFFECT = {
    "poisson": ("bandwidth",),
    "lognormal": ("bandwidth", "likelihood"),
    "kernel": ("family", "model", "structures", "likelihood", "no_calibrate", "correlations"),
}


def checked_options(flags: Mapping[str, Any]) -> Options:
    """Check the parsed flags and make options of them. No table is read, nor JAX imported."""
    given: dict[str, Any] = {
        k: tuple(v) if isinstance(v, list) else v for k, v in flags.items() if v is not None
    }
    reading = {x.name: given.pop(x.name) for x in fields(Columns) if x.name in given}
    if "per" in reading:
        if "values" in reading:
            raise ValueError("--per goes with --counts or --rates, not with --values")
        given["per"] = reading["per"] if "rates" in reading else reading.pop("per")
    options = Options(columns=Columns(**reading), **given)
    if options.model and "method" not in given:
        options = replace(options, method=model_content(options.model)["method"])
    elif "method" not in given and options.command != "variogram":
        linear = {*options.family} <= {"poisson"} or (options.has_trend and options.trend_family)
        options = (
            replace(options, is_method_free=True)
            if linear
            else replace(options, method="lognormal")
        )
    options = options.for_factors(options.rank) if options.rank else options
    if options.command == "bayes":
        _check_bayes(options)
    elif options.tables:
        _check_limits(options)
        _check_model(options)
        _check_time(options)
        _check_targets(options)
    _check_files(options)
    return options


def for_censored_counts(options: Options) -> Options:
    """The options with the log-Gaussian method, unless a flag has chosen or excludes it."""
    chosen = replace(options, method="lognormal") if options.is_method_free else options
    return chosen if _is_allowed(chosen) else options


def may_choose_rank(options: Options) -> bool:
    """Whether no flag has chosen a model, or needs one that has no factors."""
    columns = options.columns
    named = (
        options.model,
        options.structures,
        options.season,
        options.no_calibrate,
        options.likelihood,
    )
    if options.rank is not None or any((*named, columns.joint, columns.support)):
        return False
    return _is_allowed(options.for_factors(1))


def _is_allowed(options: Options) -> bool:
    """Whether the method goes with the other flags."""
    try:
        _check_limits(options)
        _check_model(options)
    except ValueError:
        return False
    return True


def _check_limits(options: Options) -> None:
    columns = options.columns
    features = {
        "measurements": columns.values,
        "joint counts": columns.joint,
        "covariates": columns.covariates,
        "a support": columns.support,
        "other families": options.family and not options.trend_family,
        "totals": options.zones or options.index,
        "time": columns.time,
        "anisotropy": options.anisotropic,
        "shared factors": options.rank,
        "block means": options.block,
        "block means with covariates": options.block and columns.covariates,
    }
    for feature, wanted in features.items():
        require_allowed(options.predictor, feature, wanted)
        if feature in ONLY_FOR_FAMILIES and options.method == "lognormal":
            # The target's family decides, except that points may stand beside Poisson areas.
            beside = feature == "a support" and "poisson" in options.family
            require_family(
                "poisson" if beside else (*options.family, "poisson")[0], feature, wanted
            )


def _check_model(options: Options) -> None:
    for flag in _NO_EFFECT[options.method]:
        if getattr(options, flag):
            raise ValueError(f"--{flag} does not go with --method {options.method}")
    if options.family and not options.has_trend and options.method != "lognormal":
        raise ValueError("--family needs --method lognormal, or --counts with --covariates")
    if options.no_calibrate and options.model:
        raise ValueError("--no-calibrate does not go with --model: give it to jaxpck fit")
    if options.refit and options.model:
        raise ValueError("--refit does not go with --model, which is taken as it is")
    if options.blocks and options.hold_out == "future":
        raise ValueError("--blocks holds out regions, so it does not go with --hold-out future")
    if options.rank is not None and options.model:
        raise ValueError("--rank does not go with --model: give it to jaxpck fit")
    if options.rank and options.season:
        raise ValueError("--rank does not go with --season: give its factors with --structures")
    if options.likelihood and (options.model or options.predictor != "trend"):
        raise ValueError(
            "--likelihood needs --counts with --covariates, and no --model or --support"
        )
    sides = [x for text in options.structures for x in text.split("/", bool(options.columns.time))]
    for text in sides:
        name, _, shape = text.lower().partition(":")
        seasonal = name == "seasonal" and Period.of(shape)
        if options.columns.time and (seasonal or text.lower() == "constant"):
            continue
        if name not in STRUCTURES or (shape and name not in ("matern", "powered_exponential")):
            raise ValueError(
                f"--structures takes {', '.join(STRUCTURES)}, the last two as in matern:2.5; got "
                f"{text!r}"
            )


def _check_time(options: Options) -> None:
    if not options.columns.time:
        for flag in ("season", "times", "series", "hold_out"):
            if getattr(options, flag):
                raise ValueError(f"--{flag.replace('_', '-')} needs --time")
        return
    require_timeless("block means", options.block)
    require_timeless("a pseudo-likelihood", options.likelihood)
    if options.each:
        raise ValueError("--time makes a map for each time, so it does not go with --each")
    if options.season and options.model:
        raise ValueError("--season does not go with --model: give it to jaxpck fit")
    if options.series and not options.columns.key:
        raise ValueError("--series needs --key, the column that names the places")
    for text in map(str.lower, options.structures):
        if ("/" not in text and text != "nugget") or text == "constant/constant":
            raise ValueError(
                "with --time, --structures takes nugget, and products for space and time such as "
                f"exponential/constant; got {text!r}"
            )


def _check_targets(options: Options) -> None:
    columns, out = options.columns, (options.out or Path()).suffix.lower()
    if options.at and options.grid_crs:
        raise ValueError("--at gives the targets, so it does not go with --grid-crs")
    if RasterName.of(options.weights) and (options.at or options.resolution or options.grid_crs):
        raise ValueError(
            "a raster in --weights is summed over its own cells, so it goes with none of --at, "
            "--resolution and --grid-crs"
        )
    rasters = [x.name for x in columns.rasters.values()]
    if options.each and (options.each not in columns.terms or options.each in rasters):
        raise ValueError(
            f"--each takes a column in --covariates or --formula, got {options.each!r}"
        )
    plain = set(columns.terms) - {*rasters, options.each, *options.held}
    if options.on_grid and plain:
        raise ValueError(
            f"a grid has no {sorted(plain)[0]!r}: give that covariate as a raster, fix it with "
            "--hold, or list the cells with it in a file for --at"
        )
    if options.all_variables and (options.zones or options.index):
        raise ValueError(
            "--zones and --index sum one variable, so they do not go with --all-variables"
        )
    drawn = options.map or options.report or out in PICTURES
    if (options.colour_breaks or options.borders) and not drawn:
        raise ValueError("--breaks and --borders are for a picture: add --map or --report")
    if options.weights and not (options.zones or options.index):
        raise ValueError("--weights goes with --zones or --index")
    if options.zones and not options.zone_file and out in DRIVERS:
        raise ValueError(f"zones from a column have no shapes for a {out} file")
    if options.zones and out in PICTURES:
        raise ValueError("--zones gives a table: write that to --out, and the picture to --map")
    if columns.relative and (options.per != 1 or "binomial" in options.latent_families):
        raise ValueError("relative risks go with neither --per nor the binomial family")
    if options.zones and options.out and options.out.suffix.lower() in RASTERS:
        raise ValueError("--zones gives a row for each zone, so --out cannot be a raster")
    if options.zones and (options.per != 1 and not options.columns.rates):
        raise ValueError("--zones gives sums of weight times risk, which --per does not apply to")


def _check_bayes(options: Options) -> None:
    columns = options.columns
    columns.require_long()
    if len(columns.counts) > 2:
        raise ValueError("--counts takes one disease or two")
    if len(columns.scales) not in {
        len(columns.counts),
        len(columns.counts) if columns.expected else 1,
    }:
        raise ValueError("--expected takes a column for each count, and --exposure one or as many")
    if (options.edges or columns.strata) and not columns.key:
        raise ValueError("--edges and --strata need --key, the column that names the areas")


def _check_files(options: Options) -> None:
    """Require that every input exists, and that every output is writable and is not an input."""
    support = options.columns.support
    inputs = [
        *options.tables,
        *filter(None, [options.mask, options.model, options.edges, options.borders]),
        *(x.path for x in options.columns.rasters.values()),
        *(x.path for x in map(RasterName.of, (options.at, options.weights)) if x),
        *filter(None, [None if RasterName.of(options.at) else options.at]),
    ]
    if support and support != "polygons":
        inputs.append(named.path if (named := RasterName.of(support)) else Path(support))
    inputs += [options.zone_file] if options.zone_file else []
    for path in inputs:
        path.stat()
    outputs: list[Path] = []
    for flag, suffixes in _OUTPUTS.get(options.command, {}).items():
        if (out := getattr(options, flag)) is not None:
            if out.resolve() in outputs:
                raise ValueError(f"--{flag} {out} is another output too: choose another name")
            outputs.append(out.resolve())
            require_writable(f"--{flag}", out, suffixes)
            if out.exists() and any(map(out.samefile, inputs)):
                raise ValueError(f"--{flag} {out} is an input file: choose another name")
