"""`jaxpck fit`."""

from .. import io
from .modelling import obtain, read_input
from .options import Options
from .wording import Messages


def run(options: Options, messages: Messages) -> None:
    """Fit a model, print it and save it."""
    fitted = obtain(options, read_input(options, messages))
    assert hasattr(fitted, "model")  # this command has no --method kernel
    if (aic := fitted.summary().attrs.get("aic")) is not None:
        print(f"AIC {aic:.2f}")
    if options.out:
        io.save_model(fitted.model, options.out)
        print(f"Wrote the model to {options.out}")
