"""What the user says about the input files: which columns hold what, and how to read them."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from .formats import TIFF

if TYPE_CHECKING:
    from .cells import Role

Names = tuple[str, ...]


@dataclass(frozen=True)
class Columns:
    """The keywords of `io.read`, which are the command line's input flags."""

    counts: Names = ()
    rates: Names = ()
    values: Names = ()
    exposure: Names = ()
    per: float | None = None
    error_variance: Names = ()
    joint: Names = ()
    covariates: Names = ()
    categorical: Names = ()
    coords: Names = ()
    crs: object = None
    key: Names = ()
    support: str | None = None
    support_population: str | None = None
    layer: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if stray := set(self.categorical) - set(self.covariates):
            raise ValueError(f"categorical= {' '.join(stray)} must also be among covariates=")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', got {self.decimal!r}")
        if self.support is None and self.support_population:
            raise ValueError("support_population= needs support=")
        if self.support is not None:
            is_table = self.support != "polygons" and Path(self.support).suffix.lower() not in TIFF
            if is_table != bool(self.support_population):
                raise ValueError("support_population= goes with a table of points, which needs it")

    @property
    def names(self) -> Names:
        """Of the variables."""
        return self.counts or self.rates or self.values

    @property
    def scales(self) -> Names:
        """The exposures or the error variances."""
        return self.exposure or self.error_variance

    @property
    def roles(self) -> dict[str, "Role"]:
        """What each column of numbers holds."""
        kinds: list[tuple[Names, Role]] = [
            (self.exposure, "exposure"),
            (self.error_variance + self.values, "value"),
            (self.rates, "rate"),
            (self.counts + self.joint, "count"),
        ]
        return {name: role for names, role in kinds for name in names}

    def require_variables(self) -> None:
        """Refuse columns that do not make one set of counts or values, or none."""
        p, counted = len(self.names), self.counts or self.rates
        if sum(map(bool, (self.counts, self.rates, self.values))) > 1:
            raise ValueError("give only one of counts=, rates= and values=")
        if self.rates and self.per is None:
            raise ValueError("rates= needs per=, such as per=100000: it sets how noisy they are")
        if self.per is not None and not self.rates:
            raise ValueError("per= goes with rates=. To scale results, give it to io.write")
        if counted and (self.error_variance or not (self.exposure or self.support_population)):
            given = "rates=" if self.rates else "counts="
            raise ValueError(f"{given} needs exposure=, and takes no error_variance=")
        if not counted and (self.exposure or self.joint):
            raise ValueError("exposure= and joint= go with counts=, not with values=")
        if self.error_variance and not self.values:
            raise ValueError("error_variance= needs values=")
        if len(self.scales) not in (0, 1, p):
            given = "exposure=" if counted else "error_variance="
            raise ValueError(f"{given} takes one column, or one for each of the {p} variables")
        if self.joint and len(self.joint) != (pairs := p * (p - 1) // 2):
            raise ValueError(f"joint= takes one column for each pair of counts=, here {pairs}")
