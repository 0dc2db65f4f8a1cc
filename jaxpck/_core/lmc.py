"""The linear model of coregionalisation."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import as_numbers, is_concrete, on_device
from .checks import as_names, require_semidefinite
from .geometry import distances
from .structures import Nugget, Structure
from .text import tabulate


class LMC(eqx.Module):
    """The covariance `C_ab(h) = sum_k sills[k, a, b] * correlation_k(h)`.

    Args:
        structures: `k` structures, each with its scale.
        sills: `(k, p, p)` partial sills, each matrix positive semi-definite, in the
            squared units of the rates or values. `(k,)` will do for one variable.
        names: the variables' names. A fitted model has them, and is refused for data
            that hold the same names in another order.
        distance_unit: of the scales. A model fitted to data with a CRS has it, and is
            refused for data in another unit.
    """

    structures: tuple[Structure, ...]
    sills: Array
    names: tuple[str, ...] | None = eqx.field(static=True)
    distance_unit: str | None = eqx.field(static=True)

    def __init__(
        self,
        structures: Sequence[Structure],
        sills: Any,
        names: Sequence[str] | None = None,
        *,
        distance_unit: str | None = None,
    ) -> None:
        self.distance_unit = distance_unit
        self.structures = as_structures(structures)
        for structure in self.structures:
            if structure.scale is None and not isinstance(structure, Nugget):
                raise ValueError(f"{type(structure).__name__} needs a scale to be part of an LMC")
        sills, k = as_numbers("sills", sills), len(self.structures)
        if sills.shape == (k,):
            sills = sills[:, None, None]
        if sills.ndim != 3 or len(sills) != k or sills.shape[1] != sills.shape[2]:
            raise ValueError(
                f"sills must have shape ({k}, p, p), one matrix a structure, got {sills.shape}"
            )
        if is_concrete(sills):
            require_semidefinite("sills", sills)
        self.sills = on_device(sills)
        self.names = None if names is None else as_names(names, sills.shape[1])

    def covariance(self, h: Any) -> Array:
        """The covariance at distances `h`, with shape `h.shape + (p, p)`."""
        h = jnp.abs(on_device(as_numbers("h", h)))[..., None, None]
        return self._combine(h, self.sills)

    def variogram(self, h: Any) -> Array:
        """`covariance(0) - covariance(h)`."""
        return self.covariance(0.0) - self.covariance(h)

    def _between(self, a: Array, b: Array, sills: Any) -> Array:
        """Covariances `(m, n)` of points `(d, m)` and `(d, n)`; `sills[k]` broadcasts."""
        return self._combine(distances(a, b), sills)

    def _combine(self, h: Array, sills: Any) -> Array:
        terms = [sills[k] * structure._at(h) for k, structure in enumerate(self.structures)]
        return sum(terms[1:], terms[0])

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.sills) != 3:
            return eqx.tree_pformat(self)
        sills = np.asarray(self.sills)
        names = as_names(self.names, sills.shape[1])
        pairs = sorted(
            combinations_with_replacement(range(len(names)), 2), key=lambda ab: ab[0] != ab[1]
        )
        labels = [names[a] if a == b else f"{names[a]} x {names[b]}" for a, b in pairs]
        rows: list[list[Any]] = [["structure", "scale", "practical range", *labels]]
        for structure, sill in zip(self.structures, sills, strict=True):
            lengths: list[Any] = ["-", "-"]
            if structure.scale is not None:
                scale = float(structure.scale)
                lengths = [scale, scale * float(structure._reach())]
            rows.append([structure._label(), *lengths, *(sill[ab] for ab in pairs)])
        rows.append(["total sill", "", "", *(sills.sum(axis=0)[ab] for ab in pairs)])
        unit = f"; distance unit: {self.distance_unit}" if self.distance_unit else ""
        return f"LMC, with partial sills by structure{unit}\n" + tabulate(rows)


def as_structures(structures: Sequence[Structure] | Structure) -> tuple[Structure, ...]:
    """A tuple of at least one structure."""
    result = tuple(structures) if isinstance(structures, Sequence) else (structures,)
    if not result or not all(isinstance(structure, Structure) for structure in result):
        raise TypeError(
            f"structures must be a list such as [Nugget(), Exponential()], got {structures!r}"
        )
    return result
