"""`jaxpck validate`: cross-validate a fit against the overall mean."""

from textwrap import fill

import numpy as np

from .._atomic import replacing
from .._io.reading.table import some_of
from .modelling import obtain, read_input
from .options import Options
from .wording import Messages


def run(options: Options, messages: Messages) -> None:
    """Print cross-validation scores and their verdict, and write each held-out prediction."""
    table, per = read_input(options, messages), options.per
    from .._io.mapping.validating import Validation
    from .._io.writing.predictions import write_beside

    given = options.folds, options.seed, options.hold_out, options.blocks, options.refit
    validation = Validation.of(obtain(options, table), *given)
    print(f"\n{_heading(options, validation.fitted.data.names[0])}\n{validation.table(per)}")
    if not (options.blocks or options.hold_out == "places"):  # their errors are correlated
        verdict = validation.verdict()
        print("\n" + fill(f"{verdict.headline} {verdict.reasons}", 100))
    if options.out:
        found = validation.own
        scales = {"observed": per, "mean": per, "variance": per**2, "standardized": 1}
        columns = {name: np.asarray(getattr(found, name)) * scale for name, scale in scales.items()}
        columns |= {} if found.censored is None else {"censored": np.asarray(found.censored)}
        columns["pit"] = np.asarray(found.pit)
        with replacing(options.out) as scratch:
            write_beside(scratch, some_of(table, np.asarray(found.rows)), columns)
        print(f"Wrote the held-out predictions to {options.out}")


def _heading(options: Options, name: str) -> str:
    """The line that says which kind of cross-validation was run, and of which variable."""
    from .._io.mapping.validating import FOLDS

    folds = FOLDS if options.folds is None and (options.blocks or options.refit) else options.folds
    kind = "Leave-one-out" if folds is None else f"{folds}-fold"
    kind = "Forward" if options.hold_out == "future" else kind
    way = " in spatial blocks" if options.blocks else " by place" * (options.hold_out == "places")
    return (
        f"{kind} cross-validation of {name}{way}" + ", with a new fit for each fold" * options.refit
    )
