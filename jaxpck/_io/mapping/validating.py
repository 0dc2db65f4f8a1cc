"""A fit's cross-validation as the commands show it: beside the overall mean, and with a verdict."""

from typing import NamedTuple

import numpy as np

from ..._core.basics.text import tabulate
from ..._core.checks.baseline import overall_mean, overall_rate
from ..._core.checks.folds import FOLDS, split
from ..._core.checks.verdict import Verdict, verdict_on
from ..._core.data.base import sites_of
from ..._core.predictors.predictor import Predictor, model_of, scoring_of
from ..._core.results.validation import CrossValidation

_COLUMNS = {
    "rmse": "RMSE",
    "bias": "bias",
    "deviance": "deviance",
    "msse": "MSSE",
    "coverage": "95% coverage",
    "log_score": "log score",
    "crps": "CRPS",
}


class Validation(NamedTuple):
    """The cross-validation of a fit's first variable, beside that of the overall mean.

    Attributes:
        overall: the scores of the baseline, which predicts the overall mean everywhere.
        own: the scores of the fit.
        forward: whether later times were forecast from earlier ones.
    """

    fitted: Predictor
    overall: CrossValidation
    own: CrossValidation
    forward: bool

    @staticmethod
    def of(
        fitted: Predictor,
        folds: int | None = None,
        seed: int = 0,
        hold_out: str | None = None,
        blocks: bool = False,
        refit: bool = False,
    ) -> "Validation":
        """Cross-validate a fit and the overall mean on the same folds.

        The arguments are those of `cross_validate`. With censored counts, the baseline is one rate
        fitted to all the rows.
        """
        own = fitted.cross_validate(
            0, folds, seed=seed, hold_out=hold_out, blocks=blocks, refit=refit
        )
        data, scoring, forward = fitted.data, scoring_of(fitted, 0, seed), hold_out == "future"
        if own.censored is not None and np.any(own.censored):
            return Validation(fitted, overall_rate(data, scoring, own.rows), own, forward)  # type: ignore[arg-type]
        folds = FOLDS if folds is None and refit and not forward else folds
        labels = split(folds, sites_of(data), 0, seed, hold_out, blocks)
        overall = overall_mean(data, labels, scoring, own.rows if forward else None)
        return Validation(fitted, overall, own, forward)

    def verdict(self) -> Verdict:
        """The verdict of all the checks."""
        model, family = model_of(self.fitted), scoring_of(self.fitted, 0, 0).family.name
        latent = model is not None and model.logarithmic
        return verdict_on(
            self.own, self.overall, self.fitted.data, family if latent else None, self.forward
        )

    def table(self, per: float) -> str:
        """The scores of the overall mean and of the fit as text, with rates per `per`."""
        return score_table({"overall mean": self.overall, "this model": self.own}, per)


def score_table(results: dict[str, CrossValidation], per: float) -> str:
    """A line of scores for each method. The RMSE and the bias are of rates per `per`."""
    rows: list[list[str | float]] = [["method", *_COLUMNS.values()]]
    for name, result in results.items():
        scores = {
            x: float(y) * (per if x in ("rmse", "bias") else 1) for x, y in result.scores.items()
        }
        rows.append([name, *(scores.get(x, "-") for x in _COLUMNS)])
    return tabulate(rows)
