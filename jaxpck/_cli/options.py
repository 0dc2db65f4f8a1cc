"""The parsed flags as one frozen value, and all that is refused from them alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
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
    model_content,
    require_writable,
)
from .._limits import REFUSED_BY_FAMILY, require_allowed, require_family
from .parser import BINS

_OUTPUTS: dict[str, dict[str, Names]] = {
    "predict": {"out": (*RASTERS, *TABLES), "report": (".html",)},
    "fit": {"out": (".json",)},
    "variogram": {"out": (*TEXT, *PICTURES)},
    "validate": {"out": TEXT},
    "bayes": {"out": TABLES, "map": PICTURES},
}
_NO_EFFECT = {
    "poisson": ("bandwidth",),
    "lognormal": ("bandwidth", "likelihood"),
    "kernel": ("family", "model", "structures", "likelihood", "no_calibrate"),
}


@dataclass(frozen=True)
class Options:
    """Each flag by its name, with its default where a command lacks it.

    Attributes:
        columns: the flags that say how the input is read.
        method: the one that was named, or else the model file's or the family's, or "poisson".
    """

    command: str
    float32: bool = False
    tables: tuple[Path, ...] = ()
    columns: Columns = field(default_factory=Columns)
    per: float = 1.0
    out: Path | None = None
    seed: int = 0
    # The model
    method: str = "poisson"
    model: Path | None = None
    structures: Names = ()
    family: str | None = None
    likelihood: str | None = None
    no_calibrate: bool = False
    anisotropic: bool = False
    bins: int = BINS
    max_distance: float | None = None
    neighbors: int | None = None
    bandwidth: float | None = None
    # predict
    at: Path | None = None
    resolution: float | None = None
    block: float | None = None
    grid_crs: str | None = None
    mask: Path | None = None
    zones: str | None = None
    weights: str | None = None
    threshold: float | None = None
    report: Path | None = None
    # validate and study
    folds: int | None = None
    replicates: int = 0
    # bayes
    expected: Names = ()
    strata: str | None = None
    edges: Path | None = None
    models: Names = ()
    chains: int = 0
    warmup: int = 0
    draws: int = 0
    target_accept: float = 0
    map: Path | None = None

    @staticmethod
    def of(flags: Mapping[str, Any]) -> "Options":
        """From what the parser found. No table is read, and JAX is not imported."""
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
        elif (
            options.family not in (None, "poisson")
            and "method" not in given
            and options.command != "variogram"
        ):
            latent = options.family == "binomial" or not options.has_trend
            options = replace(options, method="lognormal") if latent else options
        if options.command == "bayes":
            _check_bayes(options)
        elif options.tables:
            _check_limits(options)
            _check_model(options)
            _check_targets(options)
        _check_files(options)
        return options

    @property
    def on_grid(self) -> bool:
        """Whether the result is for the cells of a grid."""
        raster = self.out is not None and self.out.suffix.lower() in RASTERS
        return bool(self.resolution or self.grid_crs or (raster and self.command == "predict"))

    @property
    def zone_file(self) -> Path | None:
        """That of `--zones`, unless this names a column."""
        path = Path(self.zones or "")
        return (
            path
            if path.is_file() or path.suffix.lower() in (*DRIVERS, ".shp", ".parquet")
            else None
        )

    @property
    def has_trend(self) -> bool:
        """Whether counts have covariates. Those of measurements are a drift."""
        return bool(self.columns.covariates and not self.columns.values)

    @property
    def predictor(self) -> str:
        """The name, in the table of limits, of what is to be fitted."""
        if self.method != "poisson":
            return self.method
        return "areal" if self.columns.support else "trend" if self.has_trend else "poisson"


def _check_limits(options: Options) -> None:
    columns = options.columns
    features = {
        "measurements": columns.values,
        "joint counts": columns.joint,
        "covariates": columns.covariates,
        "a support": columns.support,
        "other families": options.family == "binomial",
        "totals": options.zones,
        "anisotropy": options.anisotropic,
        "block means": options.block,
        "block means with covariates": options.block and columns.covariates,
    }
    for feature, wanted in features.items():
        require_allowed(options.predictor, feature, wanted)
        if feature in REFUSED_BY_FAMILY and options.method == "lognormal":
            require_family(options.family or "poisson", feature, wanted)


def _check_model(options: Options) -> None:
    for flag in _NO_EFFECT[options.method]:
        if getattr(options, flag):
            raise ValueError(f"--{flag} does not go with --method {options.method}")
    if options.family and not options.has_trend and options.method != "lognormal":
        raise ValueError("--family needs --method lognormal, or --counts with --covariates")
    if options.no_calibrate and options.model:
        raise ValueError("--no-calibrate does not go with --model: give it to jaxpck fit")
    if options.likelihood and (options.model or options.predictor != "trend"):
        raise ValueError(
            "--likelihood needs --counts with --covariates, and no --model or --support"
        )
    for text in options.structures:
        name, _, shape = text.lower().partition(":")
        if name not in STRUCTURES or (shape and name not in ("matern", "powered_exponential")):
            raise ValueError(
                f"--structures takes {', '.join(STRUCTURES)}, the last two as in matern:2.5; got "
                f"{text!r}"
            )


def _check_targets(options: Options) -> None:
    if options.at and options.on_grid:
        raise ValueError("--at gives sites, so it goes with neither a raster --out nor --grid-crs")
    if options.columns.covariates and options.on_grid:
        raise ValueError("a grid has no covariates: list its cells, with them, in a file for --at")
    if options.weights and not options.zones:
        raise ValueError("--weights goes with --zones")
    if options.zones and options.out and options.out.suffix.lower() in RASTERS:
        raise ValueError("--zones gives a row for each zone, so --out cannot be a raster")
    if options.zones and (options.per != 1 and not options.columns.rates):
        raise ValueError("--zones gives sums of weight times risk, which --per does not apply to")


def _check_bayes(options: Options) -> None:
    scales = options.expected or options.columns.exposure
    if len(scales) not in ((2,) if options.expected else (1, 2)):
        raise ValueError("--expected takes two columns, and --exposure one or two")
    if (options.edges or options.strata) and not options.columns.key:
        raise ValueError("--edges and --strata need --key, the column that names the areas")


def _check_files(options: Options) -> None:
    """Every input exists, and every output can be written and is no input."""
    support = options.columns.support
    inputs = [
        *options.tables,
        *filter(None, [options.at, options.mask, options.model, options.edges]),
    ]
    inputs += [Path(support)] if support and support != "polygons" else []
    inputs += [options.zone_file] if options.zone_file else []
    for path in inputs:
        path.stat()
    for flag, suffixes in _OUTPUTS.get(options.command, {}).items():
        if (out := getattr(options, flag)) is not None:
            require_writable(f"--{flag}", out, suffixes)
            if out.exists() and any(map(out.samefile, inputs)):
                raise ValueError(f"--{flag} {out} is an input file: choose another name")
