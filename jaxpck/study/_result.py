"""The results of a study, and their Monte Carlo errors."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._core.basics.text import tabulate


@dataclass(frozen=True)
class Estimate:
    """A mean over replicates, its Monte Carlo standard error, and the replicates' spread."""

    mean: np.ndarray
    standard_error: np.ndarray
    standard_deviation: np.ndarray


@dataclass(frozen=True, repr=False)
class Study:
    """Every replicate's result.

    Attributes:
        results: what the function returns, as NumPy arrays with replicates first.
        failed: `(replicates,)`. Failed replicates stay in `results`.
    """

    results: Any
    failed: np.ndarray

    def summary(self) -> Any:
        """An `Estimate` in place of each array of `results`, over the replicates that stood."""
        if (count := np.count_nonzero(~self.failed)) < 2:
            raise ValueError(
                f"a summary needs two replicates, and {count} of {len(self.failed)} stood"
            )

        def estimate(values: np.ndarray) -> Estimate:
            kept = values[~self.failed].astype(float)
            spread = kept.std(axis=0, ddof=1)
            return Estimate(kept.mean(axis=0), spread / count**0.5, spread)

        return jax.tree.map(estimate, self.results)

    def __repr__(self) -> str:
        title = f"Study of {len(self.failed):,} replicates, {self.failed.sum():,} failed"
        if np.count_nonzero(~self.failed) < 2:
            return title
        rows: list[list[Any]] = [["result", "mean", "standard error"]]
        for path, found in jax.tree.leaves_with_path(self.summary()):
            numbers = (
                [f"array{found.mean.shape}", ""]
                if found.mean.ndim
                else [found.mean, found.standard_error]
            )
            rows.append(
                [jax.tree_util.keystr(path, simple=True, separator=".") or "value", *numbers]
            )
        return f"{title}\n{tabulate(rows)}"
