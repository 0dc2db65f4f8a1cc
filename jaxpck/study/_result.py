"""The results of a study, and their Monte Carlo errors."""

from dataclasses import dataclass

import jax
import numpy as np

from .._core.basics.aliases import PyTree
from .._core.basics.text import tabulate


@dataclass(frozen=True)
class Estimate:
    """A Monte Carlo estimate of one result, whose shape each of the arrays has.

    Attributes:
        mean: the mean over the replicates.
        standard_error: the Monte Carlo standard error of that mean.
        standard_deviation: the sample standard deviation of the replicates.
    """

    mean: np.ndarray
    standard_error: np.ndarray
    standard_deviation: np.ndarray


@dataclass(frozen=True, repr=False)
class Study:
    """The results of every replicate of a study. Make one with `study.run`.

    Attributes:
        results: what the function returns, as NumPy arrays with a leading axis of replicates.
        failed: `(replicates,)` flags of the replicates that failed. They stay in `results`.
    """

    results: PyTree
    failed: np.ndarray

    def summary(self) -> PyTree:
        """Average the replicates that did not fail, of which there must be two or more.

        Returns:
            The structure of `results`, with an `Estimate` in place of each array.
        """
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
        rows: list[list[str | float]] = [["result", "mean", "standard error"]]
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
