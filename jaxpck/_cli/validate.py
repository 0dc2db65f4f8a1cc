"""`jaxpck validate`."""

from argparse import Namespace

import numpy as np

from .._atomic import replacing
from .._core.results.export import beside
from .._io.write_table import TEXT, write_csv
from .inputs import read_data
from .modelling import obtain_cokriger, settle_method
from .outputs import check_target
from .scores import compare, score_table


def run(args: Namespace) -> None:
    """Print cross-validation scores, and write each held-out prediction."""
    check_target(args, "out", TEXT)
    settle_method(args)
    sites, data = read_data(args)
    results = compare(obtain_cokriger(args, sites, data), args.folds, args.seed)
    kind = "Leave-one-out" if args.folds is None else f"{args.folds}-fold"
    print(f"\n{kind} cross-validation of {data.names[0]}\n{score_table(results, args.per)}")
    if args.out:
        found = results["this model"]
        scales = {
            "observed": args.per,
            "mean": args.per,
            "variance": args.per**2,
            "standardized": 1,
        }
        columns = {name: np.asarray(getattr(found, name)) * scale for name, scale in scales.items()}
        with replacing(args.out) as scratch:
            write_csv(scratch, [beside(sites.tables.frame().iloc[np.asarray(found.rows)], columns)])
        print(f"Wrote the held-out predictions to {args.out}")
