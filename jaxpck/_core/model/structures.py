"""Covariance structures: correlation as a function of distance."""

import abc
from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..basics.aliases import ArrayLike
from ..basics.arrays import (
    as_numbers,
    float_dtype,
    is_concrete,
    namespace,
    on_device,
    on_host_if_concrete,
)
from ..basics.checks import as_positive
from ..space.geometry import length
from .matern import matern

_MAX_NU = 50


def _as_scale(value: ArrayLike | None) -> Array | None:
    return None if value is None else on_device(as_positive("scale", value))


def _as_angle(value: ArrayLike | None) -> Array | None:
    angle = None if value is None else as_numbers("angle", value)
    if angle is not None and (angle.ndim or (is_concrete(angle) and not abs(angle) <= 360)):
        raise ValueError(f"angle must be one number of degrees clockwise from north, got {value!r}")
    return None if angle is None else on_device(angle)


def _as_ratio(value: ArrayLike | None) -> Array | None:
    ratio = None if value is None else as_positive("ratio", value)
    if ratio is not None and is_concrete(ratio) and ratio > 1:
        raise ValueError(f"ratio is the short axis over the long one, so at most 1, got {value!r}")
    return None if ratio is None else on_device(ratio)


class Structure(eqx.Module):
    """A correlation function. Subclass it and write `correlation` to add one.

    Args:
        scale: the distance at which `r = 1` in `correlation`; gstat calls it `range`. It may be
            left out of a structure that is to be fitted.
        angle: the direction of the long axis of a geometric anisotropy in the plane, in degrees
            clockwise from north, as in gstat. `scale` holds along it.
        ratio: the short axis over the long one, above 0 and at most 1, so that `scale * ratio`
            holds across `angle`. Anisotropy needs both `angle` and `ratio`.
    """

    scale: Any = eqx.field(default=None, converter=_as_scale)
    angle: Any = eqx.field(default=None, converter=_as_angle, kw_only=True)
    ratio: Any = eqx.field(default=None, converter=_as_ratio, kw_only=True)

    def __check_init__(self) -> None:
        if (self.angle is None) != (self.ratio is None):
            raise ValueError("anisotropy needs both angle and ratio")

    @abc.abstractmethod
    def correlation(self, r: Array) -> Array:
        """The correlation at scaled distances.

        Args:
            r: `distance / scale`, of any shape.

        Returns:
            Correlations with the shape of `r`; 1 at `r = 0`.
        """

    @property
    def practical_range(self) -> Array:
        """The distance where the correlation falls to 0.05, or to 0 if it gets there."""
        if self.scale is None:
            raise ValueError(f"{type(self).__name__} has no scale yet: give one, or fit it")
        return self.scale * self._reach()

    def _reach(self) -> Array | float:
        """The practical range at scale 1."""
        return _find_reach(self)

    def _at(self, h: Array) -> Array:
        """The correlation at distance `h`."""
        assert self.scale is not None
        return self.correlation(h * (1 / self.scale))

    def _at_lags(self, lags: Sequence[Array], h: Array | None = None) -> Array:
        """The correlation at `lags`, one array for each axis; `h` is their length, if known."""
        return self._at(self._distance(lags, h))

    def _distance(self, lags: Sequence[Array], h: Array | None = None) -> Array:
        """The length of the lags, after any anisotropy has stretched the short axis."""
        if self.ratio is None:
            return length(lags) if h is None else h
        xp, (east, north, *up) = namespace(self.angle), lags
        sin, cos = xp.sin(xp.radians(self.angle)), xp.cos(xp.radians(self.angle))
        across = east * (cos / self.ratio) - north * (sin / self.ratio)
        return length([east * sin + north * cos, across, *up])

    def _label(self) -> str:
        return type(self).__name__


def changed(structure: Structure, **fields: Array) -> Structure:
    """A copy of the structure with these fields replaced, by values that may be traced."""
    return eqx.tree_at(
        lambda s: [getattr(s, name) for name in fields],
        structure,
        list(fields.values()),
        is_leaf=lambda x: x is None,
    )


def correlation_at(structure: Structure, h: Array) -> Array:
    """A structure's correlation at distances `h`, along the long axis of any anisotropy."""
    return structure._at(h)


def correlation_at_lags(
    structure: Structure, lags: Sequence[Array], h: Array | None = None
) -> Array:
    """A structure's correlation at `lags`, an array an axis; `h` is their length, if known."""
    return structure._at_lags(lags, h)


def distance_at_lags(structure: Structure, lags: Sequence[Array]) -> Array:
    """The distance along a structure's long axis that has the same correlation as these lags."""
    return structure._distance(lags)


def kinks_of(structure: Structure) -> list[Array]:
    """The distances above 0 at which a correlation may not be smooth: where it ends, if it does."""
    if isinstance(structure, OnGlobe):
        return kinks_of(structure.inner)
    if is_built_in(structure):
        return [structure.scale] * isinstance(structure, Spherical)
    with jax.ensure_compile_time_eval():
        end = _find_reach(structure, end=True)
    return [structure.scale * (on_host_if_concrete(end))]


def is_built_in(structure: Structure) -> bool:
    """Whether a structure is one of this module's, as opposed to a user's own subclass."""
    return type(getattr(structure, "inner", structure)).__module__ == __name__


def reach_of(structure: Structure) -> Array | float:
    """A structure's practical range at scale 1."""
    return structure._reach()


def label_of(structure: Structure) -> str:
    """The structure's name for a printout, with any fixed shape, as in `Matern(nu=1.5)`."""
    return structure._label()


class OnGlobe(Structure):
    """An anisotropic structure for points on the globe, whose lags have three coordinates.

    Attributes:
        inner: the structure in the plane.
        axes: `(3, 3)` directions of east, north and up, onto which the lags are projected.
    """

    inner: Structure = eqx.field(default=None)
    axes: Array = eqx.field(default=None)

    def __init__(self, inner: Structure, axes: Array) -> None:
        self.scale = self.angle = self.ratio = None
        self.inner, self.axes = inner, axes

    def correlation(self, r: Array) -> Array:
        return self.inner.correlation(r)

    def _at(self, h: Array) -> Array:
        return self.inner._at(h)

    def _distance(self, lags: Sequence[Array], h: Array | None = None) -> Array:
        x, y, z, *more = lags
        return self.inner._distance([a * x + b * y + c * z for a, b, c in self.axes] + more)


@partial(jax.jit, static_argnames="end")
def _find_reach(structure: Structure, end: bool = False) -> Array:
    """The first `r` at which the correlation falls to 0.05; or, with `end`, at which it vanishes.

    Ever finer scans find it, so the correlation need not be monotone, as with a hole effect.
    """
    steps = jnp.linspace(0, 1, 129, dtype=float_dtype())

    def narrow(_: Array, ends: Array) -> Array:
        log_r = ends[0] + steps * (ends[1] - ends[0])
        found = structure.correlation(jnp.exp(log_r))
        above = jnp.cumprod(jnp.abs(found) > 1e-12 if end else found > 0.05).sum()
        return log_r[jnp.clip(above, 1, len(steps) - 1) + jnp.arange(-1, 1)]

    return jnp.exp(jax.lax.fori_loop(0, 8, narrow, jnp.array([-10, 30], steps.dtype)).mean())


class Nugget(Structure):
    """Variation of the field below the shortest distance: 1 at distance 0, else 0."""

    def __init__(self) -> None:
        self.scale = self.angle = self.ratio = None

    def correlation(self, r: Array) -> Array:
        return (r == 0).astype(r.dtype)

    @property
    def practical_range(self) -> Array:
        return on_device(0.0)

    def _at(self, h: Array) -> Array:
        return self.correlation(h)


class Exponential(Structure):
    """The exponential correlation `exp(-r)`, at `r = distance / scale`."""

    def correlation(self, r: Array) -> Array:
        return jnp.exp(-r)

    def _reach(self) -> float:
        return 2.995732273553991  # -log(0.05)


class Spherical(Structure):
    """The spherical correlation `1 - 3r/2 + r^3/2`, at `r = distance / scale`; 0 beyond `r = 1`."""

    def correlation(self, r: Array) -> Array:
        r = jnp.minimum(r, 1)
        return 1 - r * (1.5 - 0.5 * r * r)

    def _reach(self) -> float:
        return 1.0


class Gaussian(Structure):
    """The Gaussian correlation `exp(-r^2)`, at `r = distance / scale`.

    It is so smooth that exact data need a nugget beside it.
    """

    def correlation(self, r: Array) -> Array:
        return jnp.exp(-r * r)


class PoweredExponential(Structure):
    """The powered exponential correlation `exp(-r^power)`, at `r = distance / scale`.

    `power` is above 0 and at most 2, and is not fitted.
    """

    power: Array = eqx.field(default=None)

    def __init__(
        self,
        scale: ArrayLike | None = None,
        power: float | Array = 1.5,
        *,
        angle: ArrayLike | None = None,
        ratio: ArrayLike | None = None,
    ) -> None:
        self.angle, self.ratio = angle, ratio
        power = as_positive("power", power)
        if is_concrete(power) and power > 2:
            raise ValueError(f"power must be at most 2 for a valid covariance, got {power}")
        self.scale, self.power = scale, on_device(power)

    def correlation(self, r: Array) -> Array:
        return jnp.where(r == 0, 1, jnp.exp(-(jnp.where(r == 0, 1, r) ** self.power)))

    def _label(self) -> str:
        return f"PoweredExponential(power={float(self.power):g})"


class Matern(Structure):
    """The Matérn correlation `r^nu K_nu(r) / (2^(nu-1) Gamma(nu))`, at `r = distance / scale`.

    This is gstat's "Mat". The smoothness `nu` is a plain number up to 50, and is not fitted.
    Half-integers have closed forms and are the fastest.
    """

    nu: float = eqx.field(static=True, default=1.5)

    def __init__(
        self,
        scale: ArrayLike | None = None,
        nu: float = 1.5,
        *,
        angle: ArrayLike | None = None,
        ratio: ArrayLike | None = None,
    ) -> None:
        self.angle, self.ratio = angle, ratio
        if not is_concrete(nu) or as_positive("nu", nu) > _MAX_NU:
            raise ValueError(f"nu must be a plain number of at most {_MAX_NU}, got {nu!r}")
        self.scale, self.nu = scale, float(nu)

    def correlation(self, r: Array) -> Array:
        return matern(r, self.nu)

    def _label(self) -> str:
        return f"Matern(nu={self.nu:g})"
