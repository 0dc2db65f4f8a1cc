"""`jaxpck fit`."""

from argparse import Namespace

from ..io import save_model
from .inputs import read_counts
from .modelling import obtain_model
from .outputs import check_target


def run(args: Namespace) -> None:
    """Fit a model, print it and save it."""
    check_target(args, "out", [".json"])
    model = obtain_model(args, read_counts(args)[1])
    print(model)
    if args.out:
        save_model(model, args.out)
        print(f"Wrote the model to {args.out}")
