"""A fit's estimates, with their standard errors and 95% intervals."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array
from scipy.special import expit

from ..basics.arrays import namespace, safe_sqrt, to_host
from ..basics.text import MANY_VARIABLES, tabulate
from ..covariates.design import Design
from ..model.lmc import LMC, estimation_of, factor_count
from ..model.reported import reported
from ..model.space_time import factors_of
from ..model.structures import Nugget, label_of
from ..runtime.programs import light
from .validation import Z95

if TYPE_CHECKING:
    import pandas as pd

_EVERY = "all"  # stands for the variable in the row of a parameter that all variables share
_STRONGEST, _COLUMNS = 10, 4  # correlations and terms in a table, if the variables are many
# The map from the scale of a standard error back to that of the estimate, and its derivative.
_Scale = tuple[Callable[[float], float], Callable[[float], float]]
_PLAIN: _Scale = (lambda x: x, lambda x: 1)
_LOG: _Scale = (np.exp, np.exp)
_FISHER: _Scale = (np.tanh, lambda x: np.cosh(x) ** -2)
_POWER: _Scale = (lambda x: 1 + expit(x), lambda x: expit(x) * expit(-x))
_RATIOS = {"binomial": "odds ratio", "gaussian": ""}


class Means(NamedTuple):
    """The coefficients of the variables' means.

    Attributes:
        coefficients: `(p, 1 + k)` intercepts and coefficients of the design's standardised columns.
        covariance: `(p, 1 + k, 1 + k)` covariance of each variable's coefficients; None if unknown.
        design: the design of the `k` columns; None for constant means.
    """

    coefficients: Any
    covariance: Any
    design: Design | None


class Row(NamedTuple):
    """One parameter of a summary, with its standard error and its 95% bounds.

    The error and the bounds are NaN for what was given, or fitted without calibration.
    """

    variable: str
    term: str
    estimate: float
    standard_error: float
    lower: float
    upper: float


class Summary(NamedTuple):
    """The table of a fit's estimates.

    Attributes:
        rows: the coefficients of the means, and then the parameters of the model.
        log_likelihood: the model's log-likelihood, if it has one.
        parameters: the number of parameters, for the AIC.
        ratios: the rate ratio or the odds ratio that a slope stands for, by the index of its row.
        names: the variables' names.
    """

    rows: list[Row]
    log_likelihood: float | None
    parameters: int
    ratios: dict[int, Row]
    names: tuple[str, ...]

    @staticmethod
    def of(
        model: LMC, means: Means | None, names: tuple[str, ...], known: bool, has_link: bool
    ) -> "Summary":
        """The summary of a concrete model and of its means.

        Args:
            known: whether the means were given, and not estimated.
            has_link: whether the means' coefficients are on the scale of a family's link.
        """
        model, means = to_host((model, means))
        with np.errstate(all="ignore"):
            own = list(_covariances(model, names))
            slopes = list(_coefficients(means, names) if means else ())
            families = dict(zip(names, estimation_of(model).families(len(names)), strict=True))
            ratios = dict(_ratios(slopes, families) if has_link else ())
        found = estimation_of(model).log_likelihood
        count = sum(not row.term.startswith("total ") for row in own)
        count += _free_loadings(model)
        count += len(names) * (1 + len(estimation_of(model).terms)) * (not known)
        likelihood = None if found is None else float(found)
        return Summary([*slopes, *own], likelihood, count, ratios, names)

    def to_frame(self, greatest: Callable[[], float]) -> "pd.DataFrame":
        """The rows as a data frame, with the log-likelihood and the AIC as its `attrs`.

        Args:
            greatest: gives the log-likelihood's maximum.
        """
        import pandas as pd

        frame = pd.DataFrame(self.rows)
        if self.ratios:
            ratios = pd.DataFrame(self.ratios.values(), list(self.ratios))
            frame["ratio"], frame["ratio_lower"], frame["ratio_upper"] = (
                ratios[name] for name in ("estimate", "lower", "upper")
            )
        if self.log_likelihood is not None:
            aic = 2 * (self.parameters - greatest())
            frame.attrs = {"log_likelihood": self.log_likelihood, "aic": aic}
        return frame

    def __str__(self) -> str:
        last = "" if self.log_likelihood is None else f"\nLog-likelihood {self.log_likelihood:.2f}"
        if len(self.names) <= MANY_VARIABLES:
            return f"Estimates\n{_long_table([*self.rows, *self.ratios.values()])}{last}"
        pairs = [
            x for x in self.rows if x.term.endswith(" correlation") and x.variable not in self.names
        ]
        own = [x for x in self.rows if x.variable in self.names]
        totals = sorted(pairs[-math.comb(len(self.names), 2) :], key=lambda x: -abs(x.estimate))
        shared = [x for x in self.rows if x.variable == _EVERY and x not in own]
        return (
            f"Estimates, with standard errors in brackets\n{_wide_tables(own, self.names)}\n"
            f"Scales, and the {_STRONGEST} strongest of {len(totals):,} correlations\n"
            f"{_long_table([*shared, *totals[:_STRONGEST]])}{last}"
        )


def _long_table(rows: list[Row]) -> str:
    """A printed table with a line for each row."""
    header = ["term", "variable", "estimate", "standard error", "95% from", "to"]
    cells = [[r.term, r.variable, *("-" if np.isnan(x) else x for x in r[2:])] for r in rows]
    return tabulate([header, *cells])


def _wide_tables(rows: list[Row], names: tuple[str, ...]) -> str:
    """Tables with a line for each variable, and a column for each of a few terms."""
    cells = {
        (x.variable, x.term): f"{x.estimate:.3g}"
        + ("" if np.isnan(x.standard_error) else f" ({x.standard_error:.2g})")
        for x in rows
    }
    terms, tables = list(dict.fromkeys(x.term for x in rows)), []
    for start in range(0, len(terms), _COLUMNS):
        some = terms[start : start + _COLUMNS]
        lines = [[name, *(cells.get((name, x), "-") for x in some)] for name in names]
        tables.append(tabulate([["variable", *some], *lines]))
    return "\n".join(tables)


def _free_loadings(model: LMC) -> int:
    """The number of a low-rank model's loadings, less the rotations of factors with no scale."""
    rank = factor_count(model)
    alike = sum(isinstance(x, Nugget) for x in model.structures[len(model.structures) - rank :])
    return rank * model.sills.shape[-1] - math.comb(alike, 2)


def _row(variable: str, term: str, value: float, error: float, scale: _Scale = _PLAIN) -> Row:
    """The row of an estimate whose `value` and standard `error` are on a transformed `scale`.

    The error is carried back by the delta method, and the Wald bounds by the transformation itself.
    """
    back, slope = scale
    numbers = (
        back(value),
        slope(value) * error,
        back(value - Z95 * error),
        back(value + Z95 * error),
    )
    return Row(variable, term, *map(float, numbers))


def _coefficients(means: Means, names: tuple[str, ...]) -> Iterator[Row]:
    """The rows of each variable's intercept and slopes, in the covariates' own units."""
    terms = "intercept", *(means.design.names if means.design else ())
    for name, values, errors in zip(names, *to_host(coefficients_with_errors(means)), strict=True):
        for term, value, error in zip(terms, values, errors, strict=True):
            yield _row(name, term, value, error)


def _ratios(slopes: list[Row], families: dict[str, str]) -> Iterator[tuple[int, Row]]:
    """The factor by which one unit of a covariate changes a rate, or the odds."""
    for number, (variable, term, value, error, *_) in enumerate(slopes):
        label = _RATIOS.get(families[variable], "rate ratio")
        # One column of a spline or a polynomial has no meaning of its own.
        if label and term != "intercept" and not re.search(r"\[\d+\]", term):
            yield number, _row(variable, f"{term} {label}", value, error, _LOG)


@light()
def coefficients_with_errors(means: Means) -> tuple[Array, Array]:
    """The `(p, 1 + k)` coefficients in the covariates' own units, and their standard errors."""
    coefficients, covariance, design = means
    xp = namespace(coefficients)
    change = xp.eye(coefficients.shape[1], dtype=coefficients.dtype)
    if design is not None:
        slopes = change[1:] / design.spread[:, None]
        change = xp.vstack([change[0] - design.centre @ slopes, slopes])
    if covariance is None:
        return coefficients @ change.T, xp.full_like(coefficients, np.nan)
    return coefficients @ change.T, safe_sqrt((change @ covariance * change).sum(axis=-1))


def _covariances(model: LMC, names: tuple[str, ...]) -> Iterator[Row]:
    """The rows of a model's scales, sills, correlations and family, in the order of `reported`."""
    estimation, plain = estimation_of(model), [label_of(s) for s in model.structures]
    labels = [
        x + f" {plain[: i + 1].count(x)}" * (Counter(plain)[x] > 1) for i, x in enumerate(plain)
    ]
    terms: list[tuple[str, str, _Scale]] = []
    for s, owner, axis in factors_of(model.structures):
        label = labels[owner]
        terms += [(_EVERY, f"{label} {axis} scale".replace("  ", " "), _LOG)]
        terms += [(_EVERY, f"{label} ratio", _LOG), (_EVERY, f"{label} angle", _PLAIN)] * (
            s.ratio is not None
        )
    pairs = [f"{a} x {b}" for a, b in combinations(names, 2)]
    rank = factor_count(model)
    listed = [*labels[: len(labels) - rank], "total"]
    terms += [(x, f"{label} sill", _LOG) for label in listed for x in names]
    listed = listed[-1:] if rank else listed
    terms += [(x, f"{label} correlation", _FISHER) for label in listed for x in pairs]
    own = [np.zeros(0) if x is None else x for x in (estimation.dispersion, estimation.power)]
    for numbers, term, scale in zip(own, ("dispersion", "power"), (_LOG, _POWER), strict=True):
        terms += [(names[a], term, scale) for a in np.flatnonzero(numbers)]
    values = reported(model, rank, *(x[x != 0] for x in own)).astype(float)
    known = estimation.errors is not None and estimation.errors.shape == values.shape
    errors = estimation.errors if known else np.nan * values
    for (variable, term, scale), value, error in zip(terms, values, errors, strict=True):  # type: ignore[arg-type]
        if rank or len(labels) > 1 or not term.startswith("total "):
            yield _row(variable, term, value, error, scale)
