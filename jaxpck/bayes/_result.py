"""Posterior draws, their summaries, and the checks of the run."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from scipy.special import gammaln, xlogy

from .._core.basics.arrays import on_device
from .._core.basics.checks import as_level
from .._core.basics.text import tabulate
from .._core.results.summary import Row
from .._extras import require
from ..simulate._counts import poisson
from ._models import MODELS

if TYPE_CHECKING:
    import pandas as pd
    from arviz import InferenceData

_RHAT, _ESS = 1.01, 400


def arviz() -> ModuleType:
    """Import ArviZ, without the notice of its next version that importing it gives."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return require("arviz")


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """Draws from one model, chain after chain, as NumPy arrays. Make one with `bayes.fit`.

    Attributes:
        relative_risk: `(draws, n, diseases)` ratios of the mean count to the expected count.
        shared: `(draws, n)` shared component of models 5 and 6, on the log scale; else None.
        parameters: the draws of "intercept", "sigma" and the model's other parameters. One that
            each disease has lists them in the order of `names`.
        diagnostics: the largest "rhat" and the least "ess" (bulk) of the relative risks, the same
            of the parameters as "parameter_rhat" and "parameter_ess", the number of "divergences",
            and the mean number of leapfrog "steps".
        model: the model's number, from 1 to 9.
        observed, expected: the `(n, diseases)` counts that were fitted.
        names: the diseases' names.
        terms: the names of the `coefficients`.
        chains: the number of chains.
    """

    relative_risk: np.ndarray
    shared: np.ndarray | None
    parameters: dict[str, np.ndarray]
    diagnostics: dict[str, float]
    model: int
    observed: np.ndarray
    expected: np.ndarray
    names: tuple[str, ...]
    terms: tuple[str, ...]
    chains: int

    @property
    def coefficients(self) -> np.ndarray:
        """`(draws, diseases, 1 + k)` coefficients of the log relative risk, intercept first."""
        intercept = self.parameters["intercept"][..., None]
        return np.concatenate(
            [intercept, self.parameters.get("slopes", intercept[..., :0])], axis=2
        )

    @property
    def correlation(self) -> np.ndarray:
        """`(draws,)` correlation of the two log relative risks across the areas."""
        if len(self.names) == 1:
            raise ValueError("a correlation needs two diseases")
        logs = np.log(self.relative_risk)
        logs -= logs.mean(axis=1, keepdims=True)
        return logs.prod(axis=2).mean(axis=1) / logs.std(axis=1).prod(axis=1)

    @property
    def problems(self) -> list[str]:
        """Why the run should not be trusted; empty if it passed every check."""
        found, notes = self.diagnostics, []
        for prefix, what in [("", "a relative risk"), ("parameter_", "a parameter")]:
            if not (rhat := found[f"{prefix}rhat"]) < _RHAT:
                notes.append(f"{what} has an R-hat of {rhat:.3f}, which should be under {_RHAT}")
            if not (ess := found[f"{prefix}ess"]) >= _ESS:
                notes.append(f"{what} has {ess:.0f} effective draws, and should have {_ESS}")
        return notes + [f"{found['divergences']:.0f} draws diverged"] * bool(found["divergences"])

    def to_frame(self, *, level: float = 0.95) -> "pd.DataFrame":
        """Summarise the relative risks, area by area.

        Args:
            level: the probability of the equal-tailed credible intervals.

        Returns:
            A pandas frame with a row for each area. Each disease has the columns `<name>_mean`,
            `<name>_lower` and `<name>_upper` of its relative risk, `<name>_exceedance` for the
            probability that this is above 1, and `<name>_fitted` for the mean count. Models 5 and 6
            add `shared`, the mean of the shared component.
        """
        import pandas as pd

        tail, columns = (1 - float(as_level(level))) / 2, dict[str, np.ndarray]()
        for a, name in enumerate(self.names):
            risk = self.relative_risk[:, :, a]
            (lower, upper), mean = np.quantile(risk, [tail, 1 - tail], axis=0), risk.mean(axis=0)
            own = {
                "mean": mean,
                "lower": lower,
                "upper": upper,
                "exceedance": (risk > 1).mean(axis=0),
            }
            own["fitted"] = mean * self.expected[:, a]
            columns |= {f"{name}_{label}": values for label, values in own.items()}
        return pd.DataFrame(
            columns | ({} if self.shared is None else {"shared": self.shared.mean(axis=0)})
        )

    def predict_counts(self, key: Array) -> np.ndarray:
        """Draw counts from the posterior predictive distribution, also where they were missing.

        Args:
            key: a JAX random key.

        Returns:
            `(draws, n, diseases)` Poisson counts, one for each draw of a relative risk.
        """
        return np.asarray(jax.jit(poisson)(key, on_device(self.relative_risk * self.expected)))

    def to_arviz(self) -> "InferenceData":
        """The draws as ArviZ's `InferenceData`, with the log-likelihood of each observed count."""
        draws = self.parameters | {"relative_risk": self.relative_risk}
        draws |= {} if self.shared is None else {"shared": self.shared}
        groups = draws, {"observed": log_likelihood(self, self.relative_risk)}
        posterior, likelihood = (by_chain(group, self.chains) for group in groups)
        return arviz().from_dict(posterior=posterior, log_likelihood=likelihood)

    def summary(self) -> "pd.DataFrame":
        """Tabulate the coefficients and the other parameters.

        Returns:
            A pandas frame with the columns of any fit's `summary`. The estimate is the posterior
            mean, the standard error is the posterior standard deviation, and the bounds hold the
            central 95% of the draws.
        """
        import pandas as pd

        return pd.DataFrame(list(self._rows()))

    def _rows(self) -> Iterator[Row]:
        def row(variable: str, term: str, draws: np.ndarray) -> Row:
            bounds = np.quantile(draws, [0.025, 0.975])
            return Row(variable, term, *map(float, (draws.mean(), draws.std(), *bounds)))

        for name, own in zip(self.names, self.coefficients.swapaxes(0, 1), strict=True):
            yield from (row(name, *x) for x in zip(self.terms, own.T, strict=True))
        others = {k: x for k, x in self.parameters.items() if k not in ("intercept", "slopes")}
        others |= {"correlation of log risks": self.correlation} if self.names[1:] else {}
        for term, draws in others.items():
            if draws.ndim == 1:
                yield row("all", term, draws)
            elif term == "eta":
                yield from map(row, ["all"] * 2, ["eta: own area", "eta: neighbours"], draws.T)
            else:
                yield from map(row, self.names, [term] * 2, draws.T)

    def __repr__(self) -> str:
        rows: list[list[str | float]] = [["term", "variable", "mean", "2.5%", "97.5%"]]
        rows += [[x.term, x.variable, x.estimate, x.lower, x.upper] for x in self._rows()]
        (draws, n, _), found = self.relative_risk.shape, self.diagnostics
        verdict = "POOR RUN: " + "; ".join(self.problems) if self.problems else "The checks pass."
        return (
            f"Model {self.model} ({MODELS[self.model - 1]}) of {n} areas, {draws:,} draws in "
            f"{self.chains} chains\n{tabulate(rows)}\nRelative risks: R-hat at most "
            f"{found['rhat']:.3f}, at least {found['ess']:,.0f} effective draws. {verdict}"
        )


def log_likelihood(posterior: Posterior, risk: np.ndarray) -> np.ndarray:
    """The Poisson log-likelihood of each observed count, at `(..., n, diseases)` relative risks."""
    seen = ~np.isnan(posterior.observed) & (posterior.expected > 0)
    counts, mean = posterior.observed[seen], risk[..., seen] * posterior.expected[seen]
    return xlogy(counts, mean) - mean - gammaln(counts + 1)


def by_chain(draws: dict[str, np.ndarray], chains: int) -> dict[str, np.ndarray]:
    """Split the first axis of each array of draws into `(chains, draws)`."""
    return {name: x.reshape(chains, -1, *x.shape[1:]) for name, x in draws.items()}


def worst_mixing(draws: np.ndarray) -> tuple[float, float]:
    """The largest rank-normalised R-hat and the least bulk ESS of `(chains, draws, ...)`."""
    az, series = arviz(), np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
    with np.errstate(all="ignore"):  # a chain that never moved gives NaN, which fails the check
        rhat, ess = np.array([[az.rhat(x), az.ess(x)] for x in map(np.ascontiguousarray, series)]).T
    return float(rhat.max()), float(ess.min())
