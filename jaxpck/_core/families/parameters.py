"""The dispersions and the powers of a family, as free parameters of order 1.

A dispersion is the noise's squared coefficient of variation at some reference mean, and its
parameter is the logarithm of that coefficient. For the Tweedie family the reference is the mean at
which the starting family has a coefficient of 1. So the parameters do not depend on the unit of the
amounts, and hardly on each other. A power's parameter is a logit between its two limits.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np
from jax import Array

from ..basics.aliases import Numbers
from ..basics.arrays import namespace, special
from .family import Family

FamilyT = TypeVar("FamilyT", bound=Family)
LEAST_POWER, MOST_POWER = 1.01, 1.99
_FIRST_POWER = 1.5


def having(family: Family, p: int, trait: str) -> np.ndarray:
    """A `(p,)` mask of the variables whose family has a trait, such as "dispersed"."""
    return np.array([getattr(kind, trait, False) for kind in family.kinds_of(p)])


def fitted_parameters(family: Family) -> tuple[Numbers, Numbers]:
    """The dispersions and the powers of the variables that have them."""
    return _values_with_trait(family, family.dispersion, "dispersed"), _values_with_trait(
        family, family.power, "powered"
    )


def _values_with_trait(family: Family, values: Array | None, trait: str) -> Numbers:
    """The entries of `(p,)` values for the variables whose family has a trait; empty for None."""
    if values is None:
        return np.zeros(0, np.float32)
    return values[np.flatnonzero(having(family, len(values), trait))]


def started(family: FamilyT, dispersion: Array, typical: Array) -> FamilyT:
    """The family with starting values for its dispersions and powers, if it has any.

    Args:
        dispersion: `(p,)` starting dispersions, for the variables whose family has no power.
        typical: `(p,)` mean observations. A Tweedie family starts with the power 1.5, and with a
            coefficient of variation of 1 at this mean.
    """
    xp, p = namespace(dispersion, typical), len(dispersion)
    dispersed, powered = having(family, p, "dispersed"), having(family, p, "powered")
    dispersion = xp.where(powered, xp.abs(typical) ** (2 - _FIRST_POWER), dispersion) * dispersed
    power = xp.full_like(dispersion, _FIRST_POWER) * powered
    return replace(
        family,
        dispersion=dispersion if dispersed.any() else None,
        power=power if powered.any() else None,
    )


def free_parameters(family: Family) -> tuple[Array, Array]:
    """The unconstrained parameters of a starting family: for its dispersions, and its powers."""
    xp, (dispersion, power) = namespace(family), fitted_parameters(family)
    if family.dispersion is not None and family.power is not None:
        dispersion = _values_with_trait(
            family, xp.where(family.power > 0, 1, family.dispersion), "dispersed"
        )
    share = ((power - LEAST_POWER) / (MOST_POWER - LEAST_POWER)).clip(0.01, 0.99)
    return xp.log(dispersion) / 2, special(share).logit(share)


def with_free_parameters(start: Family, free: Array) -> Family:
    """The family that unconstrained parameters stand for; the inverse of `free_parameters`.

    Args:
        start: the starting family, which fixes the reference mean of a Tweedie dispersion.
        free: the parameters of the dispersions, followed by those of the powers.
    """
    if start.dispersion is None:
        return start
    xp, p = namespace(start, free), len(start.dispersion)
    dispersed, powered = (
        np.eye(p, dtype=free.dtype)[having(start, p, trait)] for trait in ("dispersed", "powered")
    )
    dispersion = xp.exp(2 * free[: len(dispersed)]) @ dispersed
    if start.power is None:
        return replace(start, dispersion=dispersion)
    share = special(free).expit(free[len(dispersed) :])
    power = (LEAST_POWER + (MOST_POWER - LEAST_POWER) * share) @ powered
    unit = xp.where(start.power > 0, start.dispersion, 1) ** ((2 - power) / (2 - start.power))
    return replace(start, dispersion=dispersion * unit, power=power)
