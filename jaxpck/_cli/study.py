"""`jaxpck study`: the simulation study of Payares-Garcia et al. (2023), run again."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import study
from .._atomic import check_output, replacing
from .._io.mapping.summaries import study_table
from .._io.writing.tables import write_csv
from ..study import _paper as paper
from .options import Options
from .wording import Messages

SCORES = ("error", "mspe", "coverage", "correlation", "negative")
METHODS = {"poisson": paper.poisson_cokriging, "ordinary": paper.ordinary_cokriging}


def scenarios() -> Iterator[tuple[str, str, str, float, float | None]]:
    """Each scenario's table, method, populations, rho and latent correlation."""
    for rho in (0.001, 0.2, 0.4, 0.6, 0.8, 1.0):
        for population in paper.POPULATIONS[:3]:
            yield "1", "poisson", population, rho, None
    for table, population in [("2", "skewed"), ("tiny", "tiny")]:
        for method in METHODS:
            yield table, method, population, 0.6, None
    for latent in (0.0, 0.2, 0.4, 0.6, 0.8, 0.95):
        yield "latent", "poisson", "uniform", 0.6, latent


def run(options: Options, _: Messages) -> None:
    """Run every scenario on the same random numbers, resuming from earlier checkpoints."""
    assert options.out is not None
    options.out.mkdir(parents=True, exist_ok=True)
    check_output(options.out / "tables.csv")
    rows, figure = [], None
    for table, method, population, rho, latent in scenarios():
        sills = paper.SILLS if latent is None else paper.latent_sills(latent)
        scenario = paper.Scenario(
            np.array(rho), np.int32(paper.POPULATIONS.index(population)), sills
        )
        name = (
            f"{method}-{population}-{rho}-{latent}-{options.seed}-{32 if options.float32 else 64}"
        )
        found = study.run(
            METHODS[method],
            options.replicates,
            options.seed,
            args=(scenario,),
            checkpoint=options.out / "checkpoints" / name,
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
    print(study_table(rows, SCORES))
    with replacing(options.out / "tables.csv") as scratch:
        write_csv(scratch, [pd.DataFrame(rows)])
    assert figure is not None
    with replacing(options.out / "variograms.png") as scratch:
        figure.savefig(scratch, dpi=100)
    print(
        f"\nMeans (standard errors) of {options.replicates:,} replicates. "
        f"Wrote them to {options.out}"
    )


def _figure(summary: dict[str, study.Estimate]) -> Figure:
    """The paper's Figure 3: the estimated direct and cross variograms beside the true ones."""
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
