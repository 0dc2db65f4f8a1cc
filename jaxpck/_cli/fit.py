"""`jaxpck fit`: fit a model, and save it for later runs."""

from .. import io
from .._atomic import replacing_all
from .modelling import obtain, read_input, write_correlations
from .options import Options
from .wording import Messages


def run(options: Options, messages: Messages) -> None:
    """Fit a model, print it and save it."""
    fitted = obtain(options, read_input(options, messages))
    assert hasattr(fitted, "model")  # this command has no --method kernel
    if (aic := fitted.summary().attrs.get("aic")) is not None:
        print(f"AIC {aic:.2f}")
    with replacing_all([x for x in (options.out, options.correlations) if x]) as scratch:
        if options.out:
            io.save_model(fitted.model, scratch[options.out])
        if options.correlations:
            write_correlations(fitted, scratch[options.correlations])
    for what, path in [("model", options.out), ("correlations", options.correlations)]:
        if path:
            print(f"Wrote the {what} to {path}")
