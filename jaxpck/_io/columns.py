"""The user's description of the input files: which columns hold what, and how to read them."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._limits import require_timeless
from .._wording import Argument, Message
from .formats import RasterName
from .ranges import Range

if TYPE_CHECKING:
    from .sheets.cells import Role

Names = tuple[str, ...]
WEEKS = ["iso", "mmwr", "52"]
PERIODS = ["day", "week", "month", "quarter", "year"]
# The keywords that may name a range of columns, as first:last.
RANGED = "counts", "rates", "values", "exposure", "expected", "error_variance"


def is_number(text: str) -> bool:
    """Whether a text is a plain number, as an exposure may be in place of a column's name."""
    return bool(re.fullmatch(r"-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text))


@dataclass(frozen=True)
class Columns:
    """The keywords of `io.read`, which are also the command line's input flags.

    `io.read` documents each of them. Here a keyword that names columns is always a tuple.
    """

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
    expected: Names = ()
    strata: Names = ()
    disease: Names = ()
    formula: str | None = None
    time: Names = ()
    fill_zeros: bool = False
    forecast: int = 0
    weeks: str | None = None
    suppressed: str | None = None
    cases: bool = False
    period: str | None = None

    def __post_init__(self) -> None:
        if self.formula is not None:
            from .._core.covariates.formula import columns_in

            used = columns_in(self.formula)
            if unused := [name for name in self.terms if name not in used]:
                raise ValueError(
                    Message(
                        "the covariate {!r} is not in `formula=`, which reads {}", unused[0], used
                    )
                )
            added = [name for name in used if name not in self.terms]
            object.__setattr__(self, "covariates", (*self.covariates, *added))
        if stray := set(self.categorical) - {*self.terms, *self.covariates}:
            raise ValueError(
                Message("`categorical=` {} must also be among `covariates=`", " ".join(stray))
            )
        if len(self.time) > 2 or (self.time and not (self.names or self.cases)):
            raise ValueError(
                Message("`time=` takes one column, or a year and a week or month, and variables")
            )
        if (self.fill_zeros or self.forecast) and not self.time:
            raise ValueError(Message("`fill_zeros=` and `forecast=` need `time=`"))
        if self.weeks is not None and not self.time:
            raise ValueError(Message("`weeks=` needs `time=`"))
        if self.weeks not in (None, *WEEKS):
            raise ValueError(Message("`weeks` must be one of {}, got {!r}", WEEKS, self.weeks))
        if self.fill_zeros and (self.values or self.strata or (self.disease and not self.cases)):
            raise ValueError(
                Message("`fill_zeros=` goes with none of `values=`, `strata=` and `disease=`")
            )
        if not isinstance(self.forecast, int) or self.forecast < 0:
            raise ValueError(
                Message("`forecast=` must be a whole number of steps, got {!r}", self.forecast)
            )
        self._require_published()
        require_timeless("a support", self.time and self.support)
        if self.decimal not in (None, ".", ","):
            raise ValueError(Message("`decimal` must be '.' or ',', got {!r}", self.decimal))
        if self.support is None and self.support_population:
            raise ValueError(Message("`support_population=` needs `support=`"))
        if self.support is not None:
            is_table = self.support != "polygons" and not RasterName.of(self.support)
            if is_table != bool(self.support_population):
                raise ValueError(
                    Message("`support_population=` goes with a table of points, which needs it")
                )

    def _require_published(self) -> None:
        """Refuse keywords that do not go with suppressed counts, or with a list of cases."""
        if self.suppressed is not None and self.suppressed_range is None:
            said = "`suppressed=` takes a range of counts such as 1-9 or <10, got {!r}"
            raise ValueError(Message(said, self.suppressed))
        if self.suppressed is not None and (not self.counts or self.joint):
            raise ValueError(Message("`suppressed=` goes with `counts=`, and takes no `joint=`"))
        if self.cases and (self.names or self.strata or self.joint):
            raise ValueError(
                Message(
                    "`cases=True` makes the counts itself, so it goes with none of `counts=`, "
                    "`rates=`, `values=`, `strata=` and `joint=`"
                )
            )
        if self.period is not None and not (self.cases and len(self.time) == 1):
            raise ValueError(Message("`period=` needs `cases=True`, and one column in `time=`"))
        if self.period not in (None, *PERIODS):
            raise ValueError(Message("`period` must be one of {}, got {!r}", PERIODS, self.period))

    @property
    def suppressed_range(self) -> Range | None:
        """The range of counts that a word or a symbol in a cell stands for, if one was given."""
        return None if self.suppressed is None else Range.of(self.suppressed)

    @property
    def absent(self) -> Range | None:
        """The range of counts that a missing row stands for; None if it is 0 or unobserved."""
        return None if self.fill_zeros else self.suppressed_range

    @property
    def wanted(self) -> list[str]:
        """The named columns by which a file's header and its layer are found."""
        named = *self.coords, *self.roles, *self.strata, *self.disease[:1]
        numbers = [x for x in self.exposure if is_number(x)]  # a row of data might match these
        ends = [end for x in self.ranges for end in x.split(":")]
        return [x for x in (*named, *ends, *self.key, *self.time) if x not in numbers]

    @property
    def ranges(self) -> Names:
        """The names that may each stand for a range of columns, as `first:last` does."""
        return tuple(x for field in RANGED for x in getattr(self, field) if ":" in x)

    @property
    def names(self) -> Names:
        """The columns of the variables: the counts, the rates or the values."""
        return self.counts or self.rates or self.values

    @property
    def scales(self) -> Names:
        """The columns of exposures, of expected counts or of error variances, as given."""
        return self.exposure or self.expected or self.error_variance

    @property
    def relative(self) -> bool:
        """Whether risks are relative to expected counts, given or computed from strata."""
        return bool(self.expected or self.strata)

    @property
    def rasters(self) -> dict[str, RasterName]:
        """The covariates that are raster files, keyed by their entries in `covariates`."""
        found = {text: RasterName.of(text) for text in self.covariates}
        return {text: x for text, x in found.items() if x}

    @property
    def terms(self) -> Names:
        """The covariates' names."""
        return tuple(self.rasters[x].name if x in self.rasters else x for x in self.covariates)

    @property
    def categories(self) -> set[str]:
        """The names of the covariates that are said to be categories."""
        return {self.rasters[x].name if x in self.rasters else x for x in self.categorical}

    @property
    def roles(self) -> dict[str, "Role"]:
        """The role of each column of variables or scales, such as "count", by its name."""
        kinds: list[tuple[Names, Role]] = [
            (self.exposure + self.expected, "exposure"),
            (self.error_variance + self.values, "value"),
            (self.rates, "rate"),
            (self.counts + self.joint, "count"),
        ]
        return {name: role for names, role in kinds for name in names}

    def require_long(self) -> None:
        """Refuse what does not go with expected counts, strata or a column of diseases."""
        for name in ("expected", "strata", "disease"):
            if getattr(self, name) and (not self.counts or self.joint):
                raise ValueError(
                    Message("{} goes with `counts=`, and takes no `joint=`", Argument(name, ""))
                )
        if self.expected and self.exposure:
            raise ValueError(Message("give either `exposure=` or `expected=`"))
        if self.strata and not self.exposure:
            raise ValueError(
                Message("`strata=` needs `exposure=`, in one file with it and the counts")
            )
        if self.disease and len(self.counts) > 1:
            raise ValueError(
                Message("with `disease=`, `counts=` is the one column that holds them all")
            )

    def require_variables(self) -> None:
        """Refuse columns that do not make one set of counts or values, or none."""
        p, counted = len(self.names), self.counts or self.rates
        if sum(map(bool, (self.counts, self.rates, self.values))) > 1:
            raise ValueError(Message("give only one of `counts=`, `rates=` and `values=`"))
        if self.rates and self.per is None:
            raise ValueError(
                Message("`rates=` needs `per=`, such as `per=100000`: it sets how noisy they are")
            )
        if self.per is not None and not self.rates:
            raise ValueError(
                Message("`per=` goes with `rates=`. To scale results, give it to io.write")
            )
        self.require_long()
        scaled = self.exposure or self.expected or self.support_population
        if counted and (self.error_variance or not scaled):
            given = Argument("rates" if self.rates else "counts", "")
            raise ValueError(Message("{} needs `exposure=`, and takes no `error_variance=`", given))
        if not counted and (self.exposure or self.joint):
            raise ValueError(
                Message("`exposure=` and `joint=` go with `counts=`, not with `values=`")
            )
        if self.error_variance and not self.values:
            raise ValueError(Message("`error_variance=` needs `values=`"))
        if len(self.scales) not in (0, 1, p):
            name = "expected" if self.expected else "exposure" if counted else "error_variance"
            rule = "{} takes one column, or one for each of the {} variables"
            raise ValueError(Message(rule, Argument(name, ""), p))
        if self.joint and len(self.joint) != (pairs := p * (p - 1) // 2):
            raise ValueError(
                Message("`joint=` takes one column for each pair of `counts=`, here {}", pairs)
            )
