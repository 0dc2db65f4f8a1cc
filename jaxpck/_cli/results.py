"""Predictions as the columns that the command line writes."""

import numpy as np
import pandas as pd

from .._core.prediction import Prediction


def result_columns(prediction: Prediction, per: float) -> dict[str, np.ndarray]:
    """Mean, variance and the 95% interval, per `per` units of exposure."""
    lower, upper = prediction.interval(0.95)
    columns = {
        "mean": prediction.mean,
        "variance": prediction.variance,
        "lower": lower,
        "upper": upper,
    }
    return {
        name: np.asarray(values) * (per**2 if name == "variance" else per)
        for name, values in columns.items()
    }


def beside(sites: pd.DataFrame, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """The sites' own columns, then the results. An own column never gives way to a result."""
    names: list[str] = []
    for name in sites.columns:
        while name in names or name in columns:
            name += "_input"
        names.append(name)
    return sites.set_axis(names, axis=1).assign(**{k: v.ravel() for k, v in columns.items()})
