"""`jaxpck fit`."""

from argparse import Namespace

from ..io import save_model
from .inputs import read_data
from .modelling import coefficients, obtain, settle_method
from .outputs import check_target


def run(args: Namespace) -> None:
    """Fit a model, print it and save it."""
    check_target(args, "out", [".json"])
    settle_method(args)
    sites, data = read_data(args)
    trend, model, _ = obtain(args, sites, data)
    print(*filter(None, [coefficients(args, sites, data, trend, model)]), model, sep="\n")
    if args.out:
        save_model(model, args.out)
        print(f"Wrote the model to {args.out}")
