"""`jaxpck variogram`: the empirical direct and cross variograms of the input."""

from dataclasses import replace

from .._atomic import replacing
from .._io.formats import TEXT
from .._io.writing.tables import write_csv
from .modelling import detrend, read_input
from .options import Options
from .wording import Messages


def run(options: Options, messages: Messages) -> None:
    """Print the empirical variograms, and write them as a table or a picture."""
    table = read_input(options, messages)
    from .. import areal
    from .._io.mapping.summaries import variogram_for_fit

    data = detrend(options, table)[1] if options.has_trend else table.data
    assert data is not None
    bins = options.bins, options.max_distance
    if table.support is None:
        vario = variogram_for_fit(data, *bins, anisotropic=options.anisotropic)
    else:
        vario = areal.variogram(data, table.support, *bins, anisotropic=options.anisotropic)
    if not vario.relative:
        scale = options.per**2
        vario = replace(vario, gamma=vario.gamma * scale, noise=vario.noise * scale)
    print(vario)
    if not options.out:
        return
    with replacing(options.out) as scratch:
        if options.out.suffix.lower() in TEXT:
            write_csv(scratch, [vario.to_frame()])
        else:
            from ..plot._figure import save
            from ..plot._report import variogram_figure

            save(variogram_figure(vario, None, 1), scratch)
    print(f"Wrote the variograms to {options.out}")
