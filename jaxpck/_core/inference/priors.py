"""The weak priors of a calibrated fit.

A standard deviation is exponential, a correlation matrix LKJ, and a range log-normal. The mode is
taken in the model's unconstrained form, where these densities vanish at a variance of 0 and at a
correlation of 1. Parameters are measured from their priors' modes, so each is of order 1.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import diagonal, epsilon, outer
from ..families.family import Family
from ..model.lmc import LMC, with_sills
from ..model.space_time import Factor, Seasonal, SpaceTime
from ..model.structures import Nugget, reach_of
from ..model.unconstrained import Coding, Unconstrained, log_cosh

TYPICAL = 0.5  # standard deviation of a log-risk, or of a risk over its mean
_RANGE = 0.5  # the median practical range, over the variogram's last distance
_APART = 3.0  # ratio of the median ranges of two structures
_LKJ = 1.5
_NUGGET = 0.5  # a nugget's typical standard deviation, over the variable's
_LEAST_NUGGET = 0.6  # power of epsilon


class Prior(eqx.Module):
    """The prior of a model's parameters, followed by those of the family's dispersions.

    A dispersion is a variance, and its parameter is the log of its root over `TYPICAL`.

    Attributes:
        coding: of the starting model. A structure's anisotropy is fitted if it has one there.
        family: with the starting dispersions.
        unit: `(p,)` typical standard deviations.
        length: the variogram's last distance; with time, `(2,)` that and its last lag.
    """

    coding: Coding
    family: Family
    unit: Array
    length: Array

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.coding.size + len(self.unit) * (self.family.dispersion is not None)

    def start(self) -> Array:
        """Parameters near the starting model's, and drawn towards the priors' modes."""
        sills, units = self.coding.like.sills, self._units
        scales, turns = self.coding.encode_shapes()
        spread = jnp.sqrt(jnp.maximum(diagonal(sills), 0) + (units / 2) ** 2)
        correlations = (sills / outer(spread))[:, *np.tril_indices(len(self.unit), -1)]
        parts = Unconstrained(
            0.7 * (scales - self._log_medians),
            turns / 2,
            jnp.minimum(jnp.log(spread / units), 1),
            jnp.clip(correlations, -1, 1),
        )
        return self._joined(parts)

    def encode(self) -> Array:
        """The parameters of the starting model itself."""
        scales, turns, deviations, correlations = self.coding.encode()
        deviations -= jnp.log(self._units)
        return self._joined(
            Unconstrained(scales - self._log_medians, turns, deviations, correlations)
        )

    def decode(self, params: Array) -> tuple[LMC, Family]:
        """The model and the family that the parameters stand for."""
        (scales, turns, deviations, correlations), dispersions = self._split(params)
        deviations += jnp.log(self._units)
        model = self.coding.decode(
            Unconstrained(scales + self._log_medians, turns, deviations, correlations)
        )
        # Without this least nugget, the likelihood of a smooth field would be that of rounding.
        least = epsilon(params) ** _LEAST_NUGGET * model.sills.sum(axis=0)
        own = self._nuggets[:, None, None] & np.eye(len(self.unit), dtype=bool)
        model = with_sills(model, model.sills + own * least)
        if self.family.dispersion is None:
            return model, self.family
        return model, type(self.family)((TYPICAL * jnp.exp(dispersions)) ** 2)

    def penalty(self, params: Array) -> Array:
        """Twice the fall of the log prior from its mode."""
        parts, dispersions = self._split(params)
        deviations = jnp.concatenate([parts.deviations.ravel(), dispersions])
        normal = jnp.square(parts.scales).sum() + jnp.square(parts.turns).sum()
        exponential = 2 * (jnp.expm1(deviations) - deviations).sum()
        return normal + exponential + 4 * (self._powers * log_cosh(parts.correlations)).sum()

    def precision(self, params: Array) -> Array:
        """What the prior adds to the diagonal of the information, at the posterior's mode.

        There the likelihood's slope is the opposite of the prior's. That adds curvature too,
        since a covariance is not linear in these parameters.
        """
        (scales, turns, deviations, correlations), dispersions = self._split(params)
        parts = Unconstrained(
            jnp.ones_like(scales),
            jnp.ones_like(turns),
            1 + jnp.abs(jnp.expm1(deviations)),
            2 * self._powers * (1 + jnp.tanh(correlations) ** 2),
        )
        return jnp.concatenate([parts.flat(), 1 + jnp.abs(jnp.expm1(dispersions))])

    def unrepeated(self, repetition: Array) -> Array:
        """The share of each parameter's information that blocks with this `repetition` do not
        count twice. It is below 1 for the spatial and the temporal main effect."""
        structures, p = self.coding.like.structures, len(self.unit)
        shares = [jnp.ones_like(repetition[0])] * len(structures)
        for k, s in enumerate(structures):
            if isinstance(s, SpaceTime) and (s.time is None or s.space is None):
                shares[k] = 1 / repetition[int(s.space is None)]
        owners = np.array([factor.owner for factor in self.coding.factors], int)
        sills = (np.arange(len(shares)).repeat(n) for n in (p, p * (p - 1) // 2))
        own = jnp.stack(shares)[
            np.concatenate([owners, owners[self.coding.turned].repeat(2), *sills])
        ]
        return jnp.pad(own, (0, self.size - len(own)), constant_values=1)

    def _split(self, params: Array) -> tuple[Unconstrained, Array]:
        return self.coding.split(params[: self.coding.size]), params[self.coding.size :]

    def _joined(self, parts: Unconstrained) -> Array:
        if (dispersion := self.family.dispersion) is None:
            return parts.flat()
        return jnp.concatenate([parts.flat(), jnp.log(dispersion / TYPICAL**2) / 2])

    @property
    def _nuggets(self) -> np.ndarray:
        return np.array([isinstance(s, Nugget) for s in self.coding.like.structures])

    @property
    def _log_medians(self) -> Array:
        """The logs of the scales' prior medians. Structures of one kind go from short to long."""
        structures, factors = self.coding.like.structures, self.coding.factors
        kinds = [(jax.tree.structure(structures[x.owner]), x.axis) for x in factors]
        steps = [kinds[:j].count(x) - (kinds.count(x) - 1) / 2 for j, x in enumerate(kinds)]
        medians = [
            _APART**step * usual_scale(factor, self.length)
            for factor, step in zip(factors, steps, strict=True)
        ]
        return jnp.log(jnp.array(medians, self.unit.dtype))

    @property
    def _units(self) -> Array:
        """The `(k, p)` prior means of the structures' standard deviations."""
        shares = np.where(self._nuggets, _NUGGET, max(int(np.sum(~self._nuggets)), 1) ** -0.5)
        return shares.astype(self.unit.dtype)[:, None] * self.unit

    @property
    def _powers(self) -> np.ndarray:
        """The power of `1 - r^2` in the LKJ density of each partial correlation's z."""
        p = len(self.unit)
        return (_LKJ + (p - 2 - np.tril_indices(p, -1)[1]) / 2).astype(self.unit.dtype)


def usual_scale(factor: Factor, length: Array) -> Array:
    """The prior median of a structure's scale, unless there are others of its kind."""
    s, length = factor.structure, length[int(factor.axis == "time")] if factor.axis else length
    return _RANGE * (s.period if isinstance(s, Seasonal) else length) / reach_of(s)
