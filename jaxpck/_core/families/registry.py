"""The families of counts, by name. The command line reads this list before JAX is loaded."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .family import CountFamily

FAMILIES = {
    "poisson": f"{__package__}.poisson:Poisson",
    "negative_binomial": f"{__package__}.negative_binomial:NegativeBinomial",
    "binomial": f"{__package__}.binomial:Binomial",
    "tweedie": f"{__package__}.tweedie:Tweedie",
}
MEASURED = "gaussian"  # the family of measurements that stand beside counts


def family_class(name: str) -> "type[CountFamily]":
    """The class of the family with this name."""
    return resolve_name(f"{__package__}.gaussian:Measured" if name == MEASURED else FAMILIES[name])
