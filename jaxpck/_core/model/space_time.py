"""Structures in space and time.

A *factor* here is a part of a structure that has a scale: a plain structure, or the spatial or the
temporal side of a `SpaceTime` product. The shared factors of a low-rank model are another thing.
"""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..._wording import Message
from ..basics.aliases import ArrayLike
from ..basics.arrays import on_device
from ..basics.checks import as_positive
from .structures import Nugget, Structure, correlation_at, correlation_at_lags, label_of


class Seasonal(Structure):
    """A periodic correlation for the `time` of a `SpaceTime`.

    The correlation is `exp(-r^2)`, where `r = period sin(pi lag / period) / (pi scale)`. It is
    `Gaussian` at short lags, and 1 again after every `period`, which is not fitted. Both `period`
    and `scale` are in the unit of the times, which for dates is the day.
    """

    period: Array = eqx.field(default=None)

    def __init__(self, period: ArrayLike, scale: ArrayLike | None = None) -> None:
        self.angle = self.ratio = None
        self.scale, self.period = scale, on_device(as_positive("period", period))

    def correlation(self, r: Array) -> Array:
        return jnp.exp(-r * r)

    def _at(self, h: Array) -> Array:
        return super()._at(jnp.sin(h * (jnp.pi / self.period)) * (self.period / jnp.pi))

    def _label(self) -> str:
        return f"Seasonal(period={float(self.period):g})"


class SpaceTime(Structure):
    """The product of a structure in `space` and one in `time`. Either may be None, for a constant.

    `SpaceTime(Exponential(), None)` is a spatial main effect, `SpaceTime(None, Exponential())` a
    temporal one, and `SpaceTime(Exponential(), Exponential())` their interaction.
    """

    space: Structure | None = eqx.field(default=None)
    time: Structure | None = eqx.field(default=None)

    def __init__(self, space: Structure | None = None, time: Structure | None = None) -> None:
        given = [x for x in (space, time) if x is not None]
        if not given or any(not isinstance(x, Structure) or type(x) is SpaceTime for x in given):
            raise TypeError("SpaceTime takes a structure for space, for time, or for both")
        if isinstance(space, Seasonal) or (time is not None and time.ratio is not None):
            raise ValueError("only time can be Seasonal, and only space anisotropic")
        self.scale = self.angle = self.ratio = None
        self.space, self.time = space, time

    def correlation(self, r: Array) -> Array:
        """Raise a `TypeError`: a product has two lags, so no single `r` gives its correlation."""
        raise TypeError("a SpaceTime has two lags: use LMC.covariance(h, time=)")

    @property
    def practical_range(self) -> Array:
        """Raise a `ValueError`: `space` and `time` each have a range, and the product has none."""
        raise ValueError("a SpaceTime has two ranges: ask its .space or its .time")

    def _at_lags(self, lags: Sequence[Array], h: Array | None = None) -> Array:
        *apart, lag = jnp.broadcast_arrays(*lags)
        near = 1 if self.space is None else correlation_at_lags(self.space, apart)
        return near * (1 if self.time is None else correlation_at(self.time, abs(lag)))  # type: ignore[return-value]

    def _label(self) -> str:
        return " x ".join("constant" if x is None else label_of(x) for x in (self.space, self.time))


class StructurePart(NamedTuple):
    """A plain structure, or one side of a `SpaceTime`.

    Attributes:
        owner: the index of the model's structure that this is part of.
        axis: "space" or "time" in a product, and otherwise empty.
    """

    structure: Structure
    owner: int
    axis: str


def factors_of(structures: Sequence[Structure]) -> list[StructurePart]:
    """The plain structures and the sides of products, in order, without the scaleless nuggets."""
    found = []
    for owner, s in enumerate(structures):
        sides = {"space": s.space, "time": s.time} if isinstance(s, SpaceTime) else {"": s}
        found += [StructurePart(x, owner, axis) for axis, x in sides.items() if x is not None]
    return [x for x in found if not isinstance(x.structure, Nugget)]


def map_factors(
    function: Callable[[StructurePart], Structure], structures: Sequence[Structure]
) -> tuple[Structure, ...]:
    """The structures, with each part that `factors_of` lists replaced by `function` of it."""
    result = list(structures)
    for factor in factors_of(structures):
        _, owner, axis = factor
        new = function(factor)
        result[owner] = eqx.tree_at(attrgetter(axis), result[owner], new) if axis else new
    return tuple(result)


def has_time(structures: Sequence[Structure]) -> bool:
    """Whether any structure is a `SpaceTime`, so that the model is for data with times."""
    return any(isinstance(s, SpaceTime) for s in structures)


def is_main_effect(structure: Structure) -> bool:
    """Whether a structure is constant in time, or the same at all places."""
    return isinstance(structure, SpaceTime) and (structure.space is None or structure.time is None)


def require_fitting(structures: Sequence[Structure], timed: bool) -> None:
    """Refuse structures that do not suit the data, which have times if `timed` is true."""
    plain = [x.structure for x in factors_of(structures) if not x.axis]
    if timed and plain:
        name = type(plain[0]).__name__
        raise ValueError(
            Message(
                "with `time=`, a structure says how it goes on in time. In place of {}(...), give "
                "SpaceTime({}(...), None) for a lasting pattern, or SpaceTime(space, time)",
                name,
                name,
            )
        )
    if not timed and (has_time(structures) or any(isinstance(x, Seasonal) for x in plain)):
        raise ValueError(Message("the model is of space and time, so the sites need `time=`"))
