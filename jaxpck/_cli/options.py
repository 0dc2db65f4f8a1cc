"""The parsed flags as one frozen value. `option_checks` makes it, and refuses bad combinations."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from .._io.columns import Columns, Names, is_number
from .._io.formats import (
    DRIVERS,
    RASTERS,
    SCALES,
    RasterName,
    model_content,
    rises,
)
from .._io.periods import Period
from .._limits import (
    TREND_FAMILIES,
)
from .flags.method import BINS


@dataclass(frozen=True)
class Options:
    """The value of each flag by its name, or its default where the command has no such flag.

    Attributes:
        columns: the flags that say how the input is read.
        method: the method that `--method` names, or that the model file or the family implies.
            Otherwise it is "poisson".
        is_method_free: whether the method is only that default, so that the data may change it.
        rank: 0 for a full model, and None to leave the choice to the number of variables.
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
    family: Names = ()
    is_method_free: bool = False
    likelihood: str | None = None
    no_calibrate: bool = False
    anisotropic: bool = False
    bins: int = BINS
    max_distance: float | None = None
    neighbors: int | None = None
    bandwidth: float | None = None
    season: Period | None = None
    rank: int | None = None
    correlations: Path | None = None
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
    each: str | None = None
    all_variables: bool = False
    hold: Names = ()
    index: Path | None = None
    title: str | None = None
    legend: str | None = None
    map: Path | None = None
    breaks: Names = ()
    borders: Path | None = None
    times: Names = ()
    series: str | None = None
    # validate and study
    folds: int | None = None
    hold_out: str | None = None
    blocks: bool = False
    refit: bool = False
    replicates: int = 0
    # bayes
    edges: Path | None = None
    models: Names = ()
    chains: int = 0
    warmup: int = 0
    draws: int = 0
    target_accept: float = 0

    @property
    def on_grid(self) -> bool:
        """Whether the result is for the cells of a grid."""
        if self.resolution or self.grid_crs or RasterName.of(self.weights):
            return True
        if self.at or self.out is None or self.command != "predict":
            return bool(RasterName.of(self.at))
        return self.out.suffix.lower() in RASTERS

    def for_factors(self, rank: int) -> "Options":
        """The options with a rank. Counts then take the log-Gaussian method, if it is free."""
        is_free = self.is_method_free and not self.columns.values
        return replace(self, rank=rank, method="lognormal" if is_free else self.method)

    @property
    def latent_families(self) -> tuple[object, ...]:
        """The families that `--family` names, or else the model file's; none for the default."""
        saved = model_content(self.model).get("estimation") if self.model else None
        stored = saved.get("family") if isinstance(saved, dict) else None
        return self.family or (
            tuple(stored) if isinstance(stored, list) else (stored,) * bool(stored)
        )

    @property
    def trend_family(self) -> str | None:
        """The family that is named, if it is one that the regression of a trend can have."""
        names = set(self.family)
        return names.pop() if len(names) == 1 and names <= set(TREND_FAMILIES) else None

    @property
    def held(self) -> dict[str, str]:
        """The values of `--hold` as text, by their covariates."""
        terms = sorted(self.columns.terms, key=len, reverse=True)  # a name may hold an equals sign
        found: dict[str, str] = {}
        for text in self.hold:
            name = next((x for x in terms if text.startswith(f"{x}=")), None)
            if name is None or name in found or name == self.each:
                raise ValueError(
                    "--hold takes NAME=VALUE once for each of some covariates, other than that of "
                    f"--each. The covariates are {list(self.columns.terms)}; got {text!r}"
                )
            found[name] = text[len(name) + 1 :]
        return found

    @property
    def colour_breaks(self) -> str | tuple[float, ...] | None:
        """The value of `--breaks`, as the pictures take it."""
        if len(self.breaks) <= 1 and {*self.breaks} <= {*SCALES}:
            return self.breaks[0] if self.breaks else None
        if not all(map(is_number, self.breaks)) or not rises(tuple(map(float, self.breaks))):
            raise ValueError(
                f"--breaks takes one of {', '.join(SCALES)}, or numbers that rise; "
                f"got {' '.join(self.breaks)}"
            )
        return tuple(map(float, self.breaks))

    @property
    def zone_file(self) -> Path | None:
        """The file that `--zones` names, or None if it names a column."""
        path = Path(self.zones or "")
        return (
            path
            if path.is_file() or path.suffix.lower() in (*DRIVERS, ".shp", ".parquet")
            else None
        )

    @property
    def has_trend(self) -> bool:
        """Whether counts have covariates. The covariates of measurements are a drift instead."""
        return bool(self.columns.covariates and not self.columns.values)

    @property
    def predictor(self) -> str:
        """The name, in the table of limits, of what is to be fitted."""
        if self.method != "poisson":
            return self.method
        return "areal" if self.columns.support else "trend" if self.has_trend else "poisson"
