"""A variogram made ready for fitting: standardised, with a weight for each bin."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._wording import Either, Message
from ..basics.aliases import ArrayLike
from ..basics.arrays import as_numbers, diagonal, divide, is_concrete, on_device, outer
from ..model.structures import Structure, correlation_at, correlation_at_lags
from ..variography.variogram import Averaging, Variogram, averaging_of

_SECTOR = np.polynomial.legendre.leggauss(3)
SCHEMES: dict[str, Callable[[Array, Array], Array]] = {
    "pairs": lambda pairs, h: pairs,
    "pairs/distance": lambda pairs, h: pairs / h,
    "pairs/distance^2": lambda pairs, h: pairs / h**2,
    "equal": lambda pairs, h: jnp.ones_like(pairs),
}


class Bins(NamedTuple):
    """A variogram's `(bins, p, p)` values in standard units. Empty bins have weight 0.

    Every entry is finite, in the empty bins too.

    Attributes:
        gamma: the semivariances, over the products of the variables' `spread`.
        distance: each bin's mean distance, over `length`.
        weights: the least-squares weights, which sum to 1 on average over the direct variograms.
        spread: `(p,)` standard deviation of each variable, noise included.
        length: the largest distance, which is the unit of `distance`.
        angles: `(3, bins, 1, 1)` Gauss nodes across each bin's sector of directions, in radians;
            None if the variogram has no directions.
        pseudo: `(p, p)` mask of the pseudo cross variograms, which have a free intercept; None if
            there is none.
        averaging: for areas, how a point model is averaged in each bin, in the unit of `distance`.
    """

    gamma: Array
    distance: Array
    weights: Array
    spread: Array
    length: Array
    angles: Array | None
    pseudo: Array | None
    averaging: Averaging | None

    def basis(self, structures: Sequence[Structure]) -> Array:
        """The unit variogram of each structure, `(k, bins, p, p)`, averaged over the sectors."""
        if self.averaging is not None:
            return jnp.stack([self.averaging.basis(structure) for structure in structures])

        def correlation(structure: Structure) -> Array:
            if structure.ratio is None or self.angles is None:
                return correlation_at(structure, self.distance)
            lags = [self.distance * part(self.angles) for part in (jnp.sin, jnp.cos)]
            return sum(
                w / 2 * x
                for w, x in zip(
                    _SECTOR[1].tolist(), correlation_at_lags(structure, lags), strict=True
                )
            )  # type: ignore[return-value]

        return jnp.stack([1 - correlation(structure) for structure in structures])

    def without_intercept(self, curves: Array) -> Array:
        """Subtract the weighted mean from each pseudo cross variogram in `(..., bins, p, p)`."""
        if self.pseudo is None:
            return curves
        level = divide(
            (self.weights * curves).sum(axis=-3, keepdims=True), self.weights.sum(axis=0)
        )
        return curves - self.pseudo * level


def as_weights(weights: str | ArrayLike, shape: tuple[int, ...]) -> str | Array:
    """Check `fit_lmc`'s weights: a scheme's name, or an array that broadcasts to `shape`."""
    if isinstance(weights, str):
        if weights not in SCHEMES:
            raise ValueError(f"weights must be an array or one of {list(SCHEMES)}, got {weights!r}")
        return weights
    array = as_numbers("weights", weights)
    if array.shape not in (shape[:1], shape):
        raise ValueError(f"weights must have shape {shape[:1]} or {shape}, got {array.shape}")
    if is_concrete(array) and ((array < 0).any() or not (array > 0).any()):
        raise ValueError("weights must not be negative, and not all 0")
    return on_device(array.reshape(len(array), *(shape[1:] if array.ndim > 1 else (1, 1))))


def standard_bins(vario: Variogram, weights: str | Array) -> Bins:
    """Standardise a variogram and weight its bins, so that no variable swamps another."""
    used = vario.pairs > 0
    gamma, distance = jnp.where(used, vario.gamma, 0), jnp.where(used, vario.distance, 0)
    level = diagonal(divide((vario.pairs * gamma).sum(axis=0), vario.pairs.sum(axis=0)))
    spread, length = jnp.sqrt(jnp.maximum(level, 0) + vario.noise), distance.max()
    distance = jnp.where(used, distance / length, 1)
    raw = SCHEMES[weights](vario.pairs, distance) if isinstance(weights, str) else weights
    raw = jnp.where(used, raw, 0)
    total = diagonal(raw.sum(axis=0)).mean()
    angles, pseudo = None, np.zeros(gamma.shape[1:], bool)
    if vario.direction is not None:
        across = (vario.tolerance * _SECTOR[0]).astype(gamma.dtype)
        angles = jnp.radians(vario.direction + across[:, None])[..., None, None]
    for a, b in vario.pseudo:
        pseudo[a, b] = pseudo[b, a] = True
    if (averaging := averaging_of(vario)) is not None:
        averaging = averaging._replace(distances=averaging.distances / length)
    return Bins(
        gamma / outer(spread),
        distance,
        raw / total,
        spread,
        length,
        angles,
        jnp.asarray(pseudo) if vario.pseudo else None,
        averaging,
    )


def require_information(vario: Variogram) -> None:
    """Refuse a concrete variogram that cannot determine a model."""
    used, gamma = np.asarray(vario.pairs) > 0, np.asarray(vario.gamma)
    for a, name in enumerate(vario.names):
        if (count := used[:, a, a].sum()) < 2:
            raise ValueError(
                Message(
                    "too few sites to fit a variogram: {!r} has pairs in {} of {} bins. Raise "
                    "`max_distance`{}.",
                    name,
                    count,
                    len(used),
                    Either(", add sites, or give an LMC yourself", " or add sites"),
                )
            )
        if not np.nanmax(np.abs(gamma[:, a, a])) and not np.asarray(vario.noise)[a]:
            raise ValueError(f"{name!r} is constant, so it has no variogram to fit")
