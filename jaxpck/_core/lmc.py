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
from .crs import distance_unit, require_plane
from .geometry import lags, length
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
        relative: whether it is the covariance of risk over a trend, or of its logarithm.
        exponentiated: make the covariance `exp(C) - 1`, that of a log-Gaussian field of
            mean 1 (De Oliveira 2013). The sills are then those of its logarithm.
        logarithmic: whether it is the covariance of log-risks, for `jaxpck.lognormal`.
    """

    structures: tuple[Structure, ...]
    sills: Array
    names: tuple[str, ...] | None = eqx.field(static=True)
    distance_unit: str | None = eqx.field(static=True)
    relative: bool = eqx.field(static=True)
    exponentiated: bool = eqx.field(static=True)
    logarithmic: bool = eqx.field(static=True)

    def __init__(
        self,
        structures: Sequence[Structure],
        sills: Any,
        names: Sequence[str] | None = None,
        *,
        distance_unit: str | None = None,
        relative: bool = False,
        exponentiated: bool = False,
        logarithmic: bool = False,
    ) -> None:
        if logarithmic and exponentiated:
            raise ValueError("a logarithmic model cannot be exponentiated")
        self.logarithmic = bool(logarithmic)
        self.relative, self.exponentiated = bool(relative), bool(exponentiated)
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

    def covariance(self, h: Any, direction: Any = None) -> Array:
        """The covariance at distances `h`, with shape `h.shape + (p, p)`.

        An anisotropic model needs the `direction`, in degrees clockwise from north.
        """
        if direction is None and self._anisotropic:
            raise ValueError("the model is anisotropic: give a direction, in degrees from north")
        h = on_device(as_numbers("h", h))[..., None, None]
        angle = jnp.radians(
            on_device(as_numbers("direction", 0 if direction is None else direction))
        )[..., None, None]
        return self._at_lags([h * jnp.sin(angle), h * jnp.cos(angle)], self.sills)

    def variogram(self, h: Any, direction: Any = None) -> Array:
        """`covariance(0) - covariance(h)`."""
        return self._total(self.sills) - self.covariance(h, direction)

    @property
    def _anisotropic(self) -> bool:
        return any(structure.ratio is not None for structure in self.structures)

    def _of_logarithm(self, relative: bool) -> "LMC":
        return LMC(
            self.structures,
            self.sills,
            self.names,
            distance_unit=self.distance_unit,
            relative=relative,
            logarithmic=True,
        )

    def _total(self, sills: Array) -> Array:
        """The covariance at distance 0."""
        return self._link(sills.sum(axis=0))

    def _link(self, total: Array) -> Array:
        return jnp.expm1(total) if self.exponentiated else total

    def _between(self, a: Array, b: Array, sills: Any) -> Array:
        """Covariances `(m, n)` of points `(d, m)` and `(d, n)`; `sills[k]` broadcasts."""
        return self._at_lags(lags(a, b), sills)

    def _at_lags(self, apart: Sequence[Array], sills: Any) -> Array:
        h = length(apart)
        terms = [
            sills[k] * structure._at_lags(apart, h) for k, structure in enumerate(self.structures)
        ]
        return self._link(sum(terms[1:], terms[0]))

    def _require_usable(self, crs: str | None, dimensions: int) -> None:
        """Refuse coordinates that the scales and angles do not apply to."""
        if self.distance_unit not in (None, unit := distance_unit(crs)):
            raise ValueError(
                f"the model's distance unit is {self.distance_unit} and the data's is "
                f"{unit or 'unknown'}: give the CRS that the model was fitted in"
            )
        if self._anisotropic:
            require_plane("anisotropy", crs, dimensions)

    def _require_linear(self) -> None:
        if self.exponentiated:
            raise ValueError(
                "a field with covariance exp(C) - 1 is log-Gaussian: simulate its logarithm, from C"
            )

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.sills) != 3:
            return eqx.tree_pformat(self)
        sills = np.asarray(self.sills, float)
        spread = np.sqrt(sills.sum(axis=0).diagonal())
        sills = np.where(np.abs(sills) < 1e-9 * np.outer(spread, spread), 0, sills)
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
            label = structure._label()
            if structure.ratio is not None:
                label += f", ratio {float(structure.ratio):.3g}, "
                label += f"{float(structure.angle):.0f} degrees clockwise from north"
            rows.append([label, *lengths, *(sill[ab] for ab in pairs)])
        rows.append(["total sill", "", "", *(sills.sum(axis=0)[ab] for ab in pairs)])
        unit = f"; distance unit: {self.distance_unit}" if self.distance_unit else ""
        subject = " of exp(C) - 1" * self.exponentiated + " of the log-risk" * self.logarithmic
        return f"LMC{subject}, with partial sills by structure{unit}\n{tabulate(rows)}"


def as_structures(structures: Sequence[Structure] | Structure) -> tuple[Structure, ...]:
    """A tuple of at least one structure."""
    result = tuple(structures) if isinstance(structures, Sequence) else (structures,)
    if not result or not all(isinstance(structure, Structure) for structure in result):
        raise TypeError(
            f"structures must be a list such as [Nugget(), Exponential()], got {structures!r}"
        )
    return result
