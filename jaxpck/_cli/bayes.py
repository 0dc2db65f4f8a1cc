"""`jaxpck bayes`: sample Bayesian models of areas and their neighbours, and compare them."""

from typing import TYPE_CHECKING

import numpy as np

from .. import io
from .._atomic import replacing_all
from .._extras import require
from .._io.formats import DRIVERS
from .._io.reading.sites import open_input
from .._io.reading.table import source_of
from .options import Options
from .wording import Messages

if TYPE_CHECKING:
    from ..bayes import Posterior


def run(options: Options, messages: Messages) -> None:
    """Sample the models, compare them, and write the best one's results."""
    models, table, observed, expected = read_input(options)
    messages.cite(table)
    require("numpyro")
    import jax

    from .. import bayes
    from .._io.reading.graph import find_edges

    edges = find_edges(table, options.edges, options.neighbors) if models[-1] > 2 else None
    given = {
        name: getattr(options, name) for name in ("chains", "warmup", "draws", "target_accept")
    }
    given |= {"covariates": table.covariates, "names": source_of(table).columns.counts}
    fits = {}
    for model in models:
        key = jax.random.key(options.seed)
        fits[model] = bayes.fit(key, observed, expected, edges, model, **given)
        print(f"{fits[model]}\n", flush=True)
    best = models[0]
    if len(models) > 1:
        scores = bayes.compare(fits)
        best = scores["checks_pass"].idxmax()
        print(f"{scores.round(1).to_string()}\nResults are from model {best}.")
    _write(options, table, fits[best])


def read_input(options: Options) -> tuple[list[int], io.Table, np.ndarray, np.ndarray]:
    """The models' numbers, the areas, and their observed and expected counts."""
    tables = open_input(options.tables, options.columns)
    from .._io.reading.graph import read_areas

    return read_areas(
        tables,
        options.columns,
        options.models,
        edges=bool(options.edges),
        drawn=bool(options.map or (options.out and options.out.suffix.lower() in DRIVERS)),
    )


def _write(options: Options, table: io.Table, fitted: "Posterior") -> None:
    """Write a posterior's table and its map, as far as the options ask for them."""
    from .._io.writing.predictions import write_beside

    outputs = list(filter(None, (options.out, options.map)))
    with replacing_all(outputs) as scratch:
        if options.out:
            columns = {name: cells.to_numpy() for name, cells in fitted.to_frame().items()}
            write_beside(scratch[options.out], table, columns)
        if options.map:
            from .. import plot
            from ..plot._axes import PLAIN, new_figure
            from ..plot._figure import arrange, save

            figure, axes = new_figure(2 * len(fitted.names) + (fitted.shared is not None), 2, 4.8)
            places = table.coords if table.shapes is None else table.shapes
            plot.relative_risks(fitted, places, axes, crs=table.crs)
            if len(fitted.names) == 1:
                axes[0].set_title(options.title or "Relative risk", parse_math=False)
                axes[1].set_title("Probability above 1")
                arrange(figure, axes)
            elif options.title:
                figure.suptitle(options.title, **PLAIN)
            save(figure, scratch[options.map])
    for path in outputs:
        print(f"Wrote {path}")
