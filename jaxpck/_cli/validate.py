"""`jaxpck validate`."""

import numpy as np

from .._atomic import replacing
from .._io.reading.table import some_of
from .modelling import obtain, read_input
from .options import Options
from .wording import Messages


def run(options: Options, messages: Messages) -> None:
    """Print cross-validation scores, and write each held-out prediction."""
    table, per = read_input(options, messages), options.per
    from .._io.mapping.summaries import compare, score_table
    from .._io.writing.predictions import write_beside

    results = compare(
        fitted := obtain(options, table), options.folds, options.seed, options.hold_out
    )
    kind = "Leave-one-out" if options.folds is None else f"{options.folds}-fold"
    ways = {None: "", "places": " by place", "future": ""}
    kind = "Forward" if options.hold_out == "future" else kind
    subject = fitted.data.names[0] + ways[options.hold_out]
    print(f"\n{kind} cross-validation of {subject}\n{score_table(results, per)}")
    if options.out:
        found = results["this model"]
        scales = {"observed": per, "mean": per, "variance": per**2, "standardized": 1}
        columns = {name: np.asarray(getattr(found, name)) * scale for name, scale in scales.items()}
        columns |= {} if found.censored is None else {"censored": np.asarray(found.censored)}
        with replacing(options.out) as scratch:
            write_beside(scratch, some_of(table, np.asarray(found.rows)), columns)
        print(f"Wrote the held-out predictions to {options.out}")
