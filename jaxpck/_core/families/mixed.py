"""Data whose variables have different families, such as counts beside measurements."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..basics.aliases import Numbers
from ..basics.arrays import namespace
from .family import CountFamily, DensityFamily
from .registry import family_class


class Mixed(DensityFamily):
    """A family for each variable. Its methods take arrays whose last axis is the variable.

    A variable whose family has no dispersion, or no power, has 0 in its place.

    Attributes:
        kinds: the class of each variable's family.
    """

    kinds: tuple[type[CountFamily], ...] = eqx.field(static=True, kw_only=True)

    def kinds_of(self, p: int) -> tuple[type[CountFamily], ...]:
        return self.kinds

    def one(self, variable: int) -> CountFamily:
        return _built(self.kinds[variable], super().one(variable))

    def at(self, variables: Numbers) -> "Selected":
        xp, parameters = namespace(self, variables), super().at(variables)
        members, masks = [], []
        for kind in dict.fromkeys(self.kinds):
            numbers = np.flatnonzero([x is kind for x in self.kinds])
            masks.append(own := (xp.asarray(variables)[..., None] == numbers).any(axis=-1))
            usable = jax.tree.map(lambda x, own=own: xp.where(own, x, 1.5), parameters)
            members.append(_built(kind, usable))
        return Selected(members=tuple(members), masks=tuple(masks))

    def wrapped(self, wrap: Callable[[Any], DensityFamily]) -> DensityFamily:
        return self._by_column.wrapped(wrap)

    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        return self._by_column.deviance(y, n, x)

    def constant(self, y: Array, n: Array) -> Array:
        return self._by_column.constant(y, n)

    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        return self._by_column.first_guess(y, n, level)

    def link(self, rate: Array) -> Array:
        return self._by_column.link(rate)

    @property
    def _by_column(self) -> "Selected":
        return self.at(np.arange(len(self.kinds), dtype=np.int32))


class Selected(DensityFamily):
    """Observations that each follow one of several families, as `Mixed.at` gives them.

    Attributes:
        members: the distinct families.
        masks: for each member, a mask of the observations that follow it.
    """

    members: tuple[DensityFamily, ...] = eqx.field(kw_only=True)
    masks: tuple[Array, ...] = eqx.field(kw_only=True)

    def wrapped(self, wrap: Callable[[Any], DensityFamily]) -> "Selected":
        return Selected(members=tuple(map(wrap, self.members)), masks=self.masks)

    def deviance(self, y: Array, n: Array, x: Array) -> Array:
        return self._each("deviance", y=y, n=n, x=x)

    def constant(self, y: Array, n: Array) -> Array:
        return self._each("constant", y=y, n=n)

    def slope_and_weight(
        self, y: Array, n: Array, x: Array, variance: Array | None
    ) -> tuple[Array, Array]:
        return self._each("slope_and_weight", y=y, n=n, x=x, variance=variance)

    def expected_deviance(self, y: Array, n: Array, x: Array, variance: Array) -> Array:
        return self._each("expected_deviance", y=y, n=n, x=x, variance=variance)

    def laplace_term(self, y: Array, n: Array, x: Array) -> Array:
        return self._each("laplace_term", y=y, n=n, x=x)

    def first_guess(self, y: Array, n: Array, level: Array) -> Array:
        return self._each("first_guess", y=y, n=n, level=level)

    def link(self, rate: Array) -> Array:
        return self._each("link", rate=rate)

    def _each(self, method: str, **given: Array | None) -> Any:
        """Call a method of every member, and keep for each observation its own member's result.

        Elsewhere a member is given harmless numbers, so that no NaN reaches a gradient.
        """
        xp = namespace(self, given)
        harmless = {"y": 1, "n": 2, "x": 0, "variance": 0, "level": 0, "rate": 0.5}

        def result(member: DensityFamily, own: Array) -> Array | tuple[Array, Array]:
            seen = (x if x is None else xp.where(own, x, harmless[k]) for k, x in given.items())
            return jax.tree.map(lambda x: xp.where(own, x, 0), getattr(member, method)(*seen))

        found = map(result, self.members, self.masks)
        return reduce(lambda a, b: jax.tree.map(xp.add, a, b), found)


def _built(kind: type[CountFamily], source: DensityFamily) -> CountFamily:
    """A family of the class `kind`, with whichever of the `source`'s parameters it takes."""
    return kind(
        source.dispersion if kind.dispersed else None, source.power if kind.powered else None
    )


def family_named(
    names: Sequence[str], dispersion: Array | None = None, power: Array | None = None
) -> DensityFamily:
    """The family of `p` variables, from each one's family name and any `(p,)` parameters."""
    kinds = tuple(map(family_class, names))
    if len(set(kinds)) == 1:
        return kinds[0](dispersion, power)
    return Mixed(dispersion, power, kinds=kinds)
