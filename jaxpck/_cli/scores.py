"""Cross-validation beside the overall mean, as the commands show it."""

from .._core.predictors.predictor import Predictor
from .._core.results.validation import CrossValidation, overall_mean
from .._core.runtime.text import tabulate


def score_table(results: dict[str, CrossValidation], per: float) -> str:
    """The scores of each method."""
    rows: list[list[str | float]] = [["method", "RMSE", "bias", "deviance", "MSSE", "95% coverage"]]
    for name, result in results.items():
        s = {key: float(value) for key, value in result.scores.items()}
        rows.append(
            [
                name,
                per * s["rmse"],
                per * s["bias"],
                s.get("deviance", "-"),
                s["msse"],
                s["coverage"],
            ]
        )
    return tabulate(rows)


def compare(
    cokriger: Predictor, folds: int | None = None, seed: int = 0
) -> dict[str, CrossValidation]:
    """Cross-validation of the target, beside that of the overall mean on the same folds."""
    return {
        "overall mean": overall_mean(cokriger.data, folds, seed),
        "this model": cokriger.cross_validate(0, folds, seed=seed),
    }
