"""The family that the user's arguments, or a fitted model, give to each variable."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from .._core.basics.aliases import ArrayLike
from .._core.basics.arrays import as_numbers, is_concrete, numpy_for, on_device
from .._core.basics.checks import as_choice, require_type
from .._core.data.base import Data
from .._core.data.counts import measured_variables
from .._core.families.family import DensityFamily
from .._core.families.mixed import family_named
from .._core.families.parameters import having
from .._core.families.registry import FAMILIES, MEASURED
from .._core.model.lmc import LMC, estimation_of
from .._wording import Argument, Message

Families = str | Sequence[str]


def family_names(family: Families, data: Data) -> tuple[str, ...]:
    """The name of each variable's family. A list may leave out the measurements."""
    measured = measured_variables(data).tolist()
    given = list(family) if isinstance(family, list | tuple | np.ndarray) else [family]
    counted = measured.count(False)
    if len(given) == len(measured) > counted:
        for name, own, variable in zip(given, measured, data.names, strict=True):
            if own and name != MEASURED:
                said = "{!r} is a measurement, so its `family` is {!r}, and not {!r}"
                raise ValueError(Message(said, variable, MEASURED, name))
        given = [name for name, own in zip(given, measured, strict=True) if not own]
    if len(given) not in (1, counted):
        said = "`family` must be one name, or one for each of {}, got {}"
        raise ValueError(Message(said, ", ".join(map(repr, data.names)), len(given)))
    names = iter(given * (counted // len(given)))
    return tuple(
        MEASURED if own else str(as_choice("family", next(names), FAMILIES)) for own in measured
    )


def chosen_family(
    model: LMC,
    data: Data,
    family: Families | None,
    dispersion: ArrayLike | None,
    power: ArrayLike | None,
) -> DensityFamily:
    """The family with its parameters: as the user names them, or else as the model records them."""
    require_type("model", model, LMC, "an LMC, such as lognormal.fit(data).model")
    if (p := model.sills.shape[-1]) != len(data.names):
        raise ValueError(f"the model has {p} variables and the data have {len(data.names)}")
    fitted = estimation_of(model)
    if family is None:
        family = [name for name in fitted.families(p) if name != MEASURED]
        family = family if len(set(family)) > 1 else family[0]
    names = family_names(family, data)
    if fitted.family is not None and names != fitted.families(p):
        was, now = (" ".join(x[:1] if len(set(x)) == 1 else x) for x in (fitted.families(p), names))
        raise ValueError(
            Message("the model was fitted with {}, and not {}", Argument("family", was), now)
        )
    bare = family_named(names)
    dispersion = fitted.dispersion if dispersion is None else dispersion
    power = fitted.power if power is None else power
    return family_named(
        names,
        _parameter("dispersion", dispersion, having(bare, p, "dispersed")),
        _parameter("power", power, having(bare, p, "powered")),
    )


# For each parameter: the families that have it, its open interval, and that interval in words.
_PARAMETERS = {
    "dispersion": ("a negative binomial or Tweedie family needs", 0, np.inf, "above 0"),
    "power": ("the Tweedie family needs", 1, 2, "between 1 and 2"),
}


def _parameter(name: str, value: ArrayLike | None, own: np.ndarray) -> Array | None:
    """Check a family's parameter, and return it as `(p,)`, with 0 for variables that lack it.

    Args:
        own: `(p,)`, true for the variables whose family has this parameter.
    """
    owners, low, high, interval = _PARAMETERS[name]
    if own.any() != (value is not None):
        raise ValueError(f"{owners} a {name}, and no other has one")
    if value is None:
        return None
    values = as_numbers(name, value)
    fits = values.shape in ((), own.shape)
    if not fits or (is_concrete(values) and not ((values > low) & (values < high) | ~own).all()):
        raise ValueError(f"{name} must be one number {interval}, or {len(own)}, got {values}")
    return on_device(numpy_for(values).where(own, values, 0))
