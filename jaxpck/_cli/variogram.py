"""`jaxpck variogram`."""

from argparse import Namespace
from dataclasses import replace

from .._atomic import replacing
from .._io.write_table import TEXT, write_csv
from .inputs import read_data
from .modelling import detrend, estimate
from .outputs import check_target


def run(args: Namespace) -> None:
    """Print the empirical variograms, and write them as a table or a picture."""
    check_target(args, "out", [*TEXT, ".png", ".svg", ".pdf"])
    sites, data = read_data(args)
    vario = estimate(args, sites, detrend(args, sites, data)[1])
    if not vario.relative:
        vario = replace(vario, gamma=vario.gamma * args.per**2, noise=vario.noise * args.per**2)
    print(vario)
    if not args.out:
        return
    with replacing(args.out) as scratch:
        if args.out.suffix.lower() in TEXT:
            write_csv(scratch, [vario.to_frame()])
        else:
            from .report import variogram_figure

            variogram_figure(vario, None, 1).savefig(scratch)
    print(f"Wrote the variograms to {args.out}")
