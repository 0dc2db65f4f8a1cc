"""`jaxpck study`: the simulation study of Payares-Garcia et al. (2023), run again."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import study
from .._atomic import replacing
from .._core.runtime.text import tabulate
from .._io.write_table import write_csv
from ..study import _paper as paper

SCORES = ("error", "mspe", "coverage", "correlation", "negative")
METHODS = {"poisson": paper.poisson_cokriging, "ordinary": paper.ordinary_cokriging}


def scenarios() -> Iterator[tuple[str, str, str, float, float | None]]:
    """The table, method, populations, rho and latent correlation of each."""
    for rho in (0.001, 0.2, 0.4, 0.6, 0.8, 1.0):
        for population in paper.POPULATIONS[:3]:
            yield "1", "poisson", population, rho, None
    for table, population in [("2", "skewed"), ("tiny", "tiny")]:
        for method in METHODS:
            yield table, method, population, 0.6, None
    for latent in (0.0, 0.2, 0.4, 0.6, 0.8, 0.95):
        yield "latent", "poisson", "uniform", 0.6, latent


def run(args: Namespace) -> None:
    """Run every scenario on the same random numbers, resuming from earlier checkpoints."""
    args.out.mkdir(parents=True, exist_ok=True)
    rows, figure = [], None
    for table, method, population, rho, latent in scenarios():
        sills = paper.SILLS if latent is None else paper.latent_sills(latent)
        scenario = paper.Scenario(
            np.array(rho), np.int32(paper.POPULATIONS.index(population)), sills
        )
        name = f"{method}-{population}-{rho}-{latent}-{args.seed}-{32 if args.float32 else 64}"
        found = study.run(
            METHODS[method],
            args.replicates,
            args.seed,
            args=(scenario,),
            checkpoint=args.out / "checkpoints" / name,
        )
        summary = found.summary()
        row = {
            "table": table,
            "method": method,
            "population": population,
            "rho": rho,
            "latent": latent,
        }
        for score in SCORES:
            row |= {score: summary[score].mean, f"{score}_se": summary[score].standard_error}
        rows.append(row | {"failed": found.failed.sum()})
        if (table, population, rho) == ("1", "Poisson", 0.6):
            figure = _figure(summary)
    print(_as_text(rows))
    with replacing(args.out / "tables.csv") as scratch:
        write_csv(scratch, [pd.DataFrame(rows)])
    assert figure is not None
    with replacing(args.out / "variograms.png") as scratch:
        figure.savefig(scratch, dpi=100)
    print(f"\nMeans (standard errors) of {args.replicates:,} replicates. Wrote them to {args.out}")


def _as_text(rows: list[dict[str, Any]]) -> str:
    labels = ["table", "method", "population", "rho", "latent"]
    lines = [[*labels, *SCORES, "failed"]]
    for row in rows:
        scores = [f"{row[score]:.3f} ({row[f'{score}_se']:.3f})" for score in SCORES]
        lines.append(
            [*("-" if row[k] is None else str(row[k]) for k in labels), *scores, str(row["failed"])]
        )
    return tabulate(lines)


def _figure(summary: dict[str, study.Estimate]) -> Figure:
    """The paper's Figure 3."""
    figure, h = Figure(figsize=(11, 3.6), layout="constrained"), np.linspace(0, 8, 100)
    panels = {"target": (0, 0), "related count": (1, 1), "cross": (0, 1)}
    for ax, (title, (a, b)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        gamma, distance = summary["gamma"], summary["distance"].mean[:, a, b]
        ax.plot(h, paper.true_variogram(h)[:, a, b], color="C3", label="true")
        ax.errorbar(
            distance,
            gamma.mean[:, a, b],
            gamma.standard_deviation[:, a, b],
            fmt="o",
            capsize=3,
            label="estimate: mean and standard deviation",
        )
        ax.set(title=title, xlabel="distance", ylabel="semivariance")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
