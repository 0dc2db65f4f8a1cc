"""The weak priors of a calibrated fit, which is REML with priors (maximum a posteriori).

A standard deviation is exponential, a correlation beta, a range log-normal, a loading normal, and a
Tweedie power logit-normal. The mode is taken in the model's unconstrained form, where these
densities vanish at a variance of 0 and at a correlation of 1. Parameters are measured from their
priors' modes, so each is of order 1.

The data say no more about a field that the variables share if there are more of them. So their
priors must not add up on it. With `R` a structure's `p x p` correlations, let

    g = log det R / (2 (p - 1)),

which is the mean, over the variables from the second on, of the log of the share of a standard
deviation that the earlier ones leave unexplained. It does not grow with `p`. The correlations have
the log prior `2 b g`, for the beta's shape `b`.
The exponential priors are of the standard deviations times `exp(g (1 - 2 / p))`, so that they bear
fully on each variable's own part, and on the shared part only as two variables would.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import (
    diagonal,
    epsilon,
    namespace,
    on_host_if_concrete,
    outer,
    to_device,
    without_gradient,
)
from ..data.sites import Sites
from ..families.family import Family
from ..families.parameters import free_parameters, having, with_free_parameters
from ..model.lmc import LMC, factor_count, with_parts, with_sills
from ..model.loadings import compact_sills
from ..model.space_time import Seasonal, SpaceTime, StructurePart, is_main_effect
from ..model.structures import Nugget, reach_of
from ..model.unconstrained import Coding, Unconstrained, log_cosh
from ..runtime.programs import light

TYPICAL = 0.5  # standard deviation of a log-risk, or of a risk over its mean
_RANGE = 0.5  # the median practical range, over the variogram's last distance
_APART = 3.0  # ratio of the median ranges of two structures
# The standard deviation of a main effect's log scale, where any other's is 1. The data hold only
# one draw of such an effect, so a tighter prior would decide its scale.
_MAIN_SPREAD = 2.0
_BETA = 1.5  # both shapes of the prior of two variables' correlation, from -1 to 1
# The priors of a factor's loadings add up on its size. That helps a map of a few dozen variables,
# and with more it would shrink their correlations, so beyond so many the priors widen.
_MOST_PULLING = 40
_NUGGET = 0.5  # a nugget's typical standard deviation, over the variable's
_LEAST_NUGGET = 0.6  # machine epsilon to this power is a nugget's least share of the variance


class Prior(eqx.Module):
    """The prior of a model's parameters, followed by those of the family's.

    A parameter is an entry of the model's unconstrained form, or one of the family's
    `free_parameters`, less its value at the prior's mode.

    Attributes:
        coding: the map between vectors and models like the starting one. A structure's anisotropy
            is fitted if it has one there.
        family: the family, with its starting parameters.
        mode: the unconstrained values at the prior's mode.
        start: the parameters that a search starts from: the starting model's, drawn towards 0.
        used: `(k,)` flags for the structures that count, while they are being chosen. The others
            keep a sill that is lost in rounding.
    """

    coding: Coding
    family: Family
    mode: Array
    start: Array
    used: Array | None = None

    def decode(self, params: Array) -> tuple[LMC, Family]:
        """The model and the family that the parameters stand for."""
        vector, size = self.mode + params, self.coding.size
        model = self.coding.decode(self.coding.split(vector[:size]))
        if self.used is not None:
            factors = jnp.where(self.used, 1, epsilon(params) ** 2).astype(params.dtype)
            model = with_sills(model, model.sills * factors[:, None, None])
        # Without this least nugget, the likelihood of a smooth field would be that of rounding.
        own = _nuggets(model)[:, None, None] * np.eye(model.sills.shape[-1], dtype=params.dtype)
        least = own * epsilon(params) ** _LEAST_NUGGET * model.sills.sum(axis=0)
        model = with_sills(model, model.sills + least)
        return model, with_free_parameters(self.family, vector[size:])

    def penalty(self, params: Array) -> tuple[Array, Array]:
        """The penalty `-2 (log prior - log prior at its mode)`, and its gradient."""
        normal, exponential, beta = self._kinds

        def fall(params: Array) -> Array:
            logs = exponential * self._own_parts(params)
            linked = 4 * beta * log_cosh(params) / max(self._variables - 1, 1)
            return (normal * params**2 + 2 * (jnp.expm1(logs) - logs) + linked).sum()

        return jax.value_and_grad(fall)(params)

    def precision(self, params: Array) -> Array:
        """The prior's precision, which adds to the information's diagonal at the posterior mode.

        There the likelihood's slope is the opposite of the prior's. That adds curvature too,
        since a covariance is not linear in these parameters.
        """
        normal, exponential, beta = self._kinds
        grown, p = jnp.abs(jnp.expm1(exponential * self._own_parts(params))), self._variables
        # The power of `1 - r^2` by which the prior vanishes as a partial correlation nears 1.
        power = (beta + (beta > 0) * (p - 2) / 2).astype(beta.dtype) / max(p - 1, 1)
        return normal + exponential + grown + 2 * power * (1 + jnp.tanh(params) ** 2)

    def _own_parts(self, params: Array) -> Array:
        """The parameters, with `g (1 - 2 / p)` added to each log standard deviation."""
        p, size, coding = self._variables, self.coding.size, self.coding
        if p <= 2 or factor_count(coding.like):
            return params
        parts = coding.split(params[:size])
        g = -log_cosh(parts.correlations).sum(axis=1, keepdims=True) / (p - 1)
        moved = parts._replace(deviations=parts.deviations + g * (1 - 2 / p))
        return jnp.concatenate([moved.flat(), params[size:]])

    @property
    def _variables(self) -> int:
        return self.coding.like.sills.shape[-1]

    def of_model(self) -> Array:
        """The parameters of the starting model itself, if the family has no dispersion."""
        return self.coding.encode().flat() - self.mode

    def unrepeated(self, repetition: Array) -> Array:
        """The share of each parameter's information that the blocks do not count twice.

        It is below 1 only for the spatial and the temporal main effect.

        Args:
            repetition: `(2,)` mean numbers of blocks that hold a given location, and a given time.
        """
        structures = self.coding.like.structures
        shares = [jnp.ones_like(repetition[0])] * (len(structures) + 1)
        for k, s in enumerate(structures):
            if isinstance(s, SpaceTime) and is_main_effect(s):
                shares[k] = 1 / repetition[int(s.space is None)]
        return jnp.stack(shares)[self.owners]

    @property
    def owners(self) -> np.ndarray:
        """The index of the structure that each parameter belongs to; -1 for the family's."""
        numbers, (own, p), (linked, pairs) = (
            np.arange(len(self.coding.like.sills)),
            *self.coding.shapes[2:],
        )
        shapes = np.array([factor.owner for factor in self.coding.factors], int)
        sills = numbers[:own].repeat(p), numbers[-linked:].repeat(pairs)
        owners = np.concatenate([shapes, shapes[self.coding.turned].repeat(2), *sills])
        return np.pad(owners, (0, len(self.mode) - len(owners)), constant_values=-1)

    def only(self, used: np.ndarray) -> "Prior":
        """The prior of only those structures that the `(k,)` mask `used` keeps."""
        like, kept = self.coding.like, np.append(used, True)[self.owners]
        structures = [s for s, wanted in zip(like.structures, used, strict=True) if wanted]
        sills, mode, start = on_host_if_concrete((like.sills, self.mode, self.start))
        model = with_parts(like, structures, sills[used])
        return to_device(Prior(Coding(model), self.family, mode[kept], start[kept]))

    @property
    def _kinds(self) -> np.ndarray:
        """The kind of each parameter's prior, as three rows with a column for each parameter.

        The rows hold the precision of a normal prior, 1 for an exponential prior, and the shape of
        a partial correlation's beta prior. They are 0 for a prior of another kind.
        """
        model, p = self.coding.like, self.coding.like.sills.shape[-1]
        normal, exponential = [1, 0, 0], [0, 1, 0]
        # The factors together have a mean variance of 1, as a full model's structures about do.
        precision = factor_count(model) * min(1, _MOST_PULLING / p)
        linking = [precision, 0, 0] if precision else [0, 0, _BETA]
        own = (having(self.family, p, trait).sum() for trait in ("dispersed", "powered"))
        sizes = *map(math.prod, self.coding.shapes), *own
        each = [normal, normal, exponential, linking, exponential, normal]
        kinds = np.repeat(np.array(each, self.mode.dtype), sizes, axis=0).T
        for j, factor in enumerate(self.coding.factors):
            if is_main_effect(self.coding.like.structures[factor.owner]):
                kinds[0, j] = 1 if isinstance(factor.structure, Seasonal) else _MAIN_SPREAD**-2
        return kinds


@light("sharing")
def prior_for(
    model: LMC, family: Family, unit: Array, length: Array, sharing: int | None = None
) -> Prior:
    """The prior of models like this one, from which a search starts.

    Args:
        unit: `(p,)` typical standard deviations.
        length: the variogram's last distance; with time, `(2,)` that and its last lag.
        sharing: the number of structures that share that variance; by default all but nuggets.
    """
    xp, coding, nuggets = namespace(unit), Coding(model), _nuggets(model)
    shares = np.where(nuggets, _NUGGET, (sharing or max(int(np.sum(~nuggets)), 1)) ** -0.5)
    units, sills = shares.astype(unit.dtype)[:, None] * unit, coding.like.sills
    (scales, turns), medians = coding.encode_shapes(), _log_medians(coding, length)
    spread = xp.sqrt(xp.maximum(diagonal(sills), 0) + (units / 2) ** 2)
    correlations = (sills / outer(spread))[:, *np.tril_indices(len(unit), -1)].clip(-1, 1)
    deviations = xp.minimum(xp.log(spread / units), 1)
    if rank := factor_count(model):
        units, deviations = units[:-rank], deviations[:-rank]
        correlations = compact_sills(sills, rank)[-rank:]
    mode = Unconstrained(
        medians, xp.zeros_like(turns), xp.log(units), xp.zeros_like(correlations)
    ).flat()
    start = Unconstrained(0.7 * (scales - medians), turns / 2, deviations, correlations).flat()
    if family.dispersion is not None:
        roots, powers = free_parameters(family)
        mode = xp.concatenate([mode, xp.full_like(roots, np.log(TYPICAL)), 0 * powers])
        start = xp.concatenate([start, roots - math.log(TYPICAL), powers])
    return Prior(coding, family, mode, without_gradient(xp.nan_to_num(start)))


def prior_around(model: LMC, family: Family, sites: Sites) -> Prior:
    """A prior in the units of a model's own variances, for one that was fitted earlier."""
    return prior_for(model, family, *_units(model.sills, sites.points, bool(sites.frame.clock)))


@light("timed")
def _units(sills: Array, points: Array, timed: bool) -> tuple[Array, Array]:
    return namespace(sills).sqrt(diagonal(sills.sum(axis=0))), typical_length(points, timed)


def typical_length(points: Array, timed: bool) -> Array:
    """A third of the diagonal of the sites' bounding box, which scales the priors of ranges.

    With time the result is `(2,)`: that length, and a third of the time that the data cover.
    """
    xp, widths = namespace(points), namespace(points).ptp(points, axis=0) / 3
    return xp.stack([xp.linalg.norm(widths[:-1]), widths[-1]]) if timed else xp.linalg.norm(widths)


def _nuggets(model: LMC) -> np.ndarray:
    """A `(k,)` mask of the nuggets. A factor is never one, even with no spatial correlation."""
    own = len(model.structures) - factor_count(model)
    return np.array([isinstance(s, Nugget) and k < own for k, s in enumerate(model.structures)])


def _log_medians(coding: Coding, length: Array) -> Array:
    """The logs of the scales' prior medians.

    Structures of one kind go from short to long, unless they are a low-rank model's factors, which
    have no order.
    """
    structures = coding.like.structures
    kinds = [(jax.tree.structure(structures[x.owner]), x.axis) for x in coding.factors]
    steps = [kinds[:j].count(x) - (kinds.count(x) - 1) / 2 for j, x in enumerate(kinds)]
    steps = [0.0] * len(steps) if factor_count(coding.like) else steps
    medians = [usual_scale(factor, length) for factor in coding.factors]
    xp = namespace(length, medians)
    return xp.log(
        xp.asarray([_APART**s * x for s, x in zip(steps, medians, strict=True)], length.dtype)
    )


def usual_scale(factor: StructurePart, length: Array) -> Array:
    """The prior median of a structure's scale, unless there are others of its kind."""
    s, length = factor.structure, length[int(factor.axis == "time")] if factor.axis else length
    reach = on_host_if_concrete(reach_of(s))
    return _RANGE * (s.period if isinstance(s, Seasonal) else length) / reach
