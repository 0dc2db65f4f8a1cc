"""What a fit by likelihood leaves with its model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jax import Array

from ..basics.arrays import diagonal, epsilon, namespace, outer
from .space_time import factors_of

if TYPE_CHECKING:
    from .lmc import LMC


class Estimation(eqx.Module):
    """All that the same map and the same summary need, besides the covariance.

    Attributes:
        inflation: `(p,)` factors on the kriging variances, for the error in the parameters.
            It and `errors` are None unless the fit was calibrated.
        errors: standard errors of what is `reported`.
        dispersion, power: `(p,)` parameters of the families; 0 for a variable that has none.
        lowering: `(p,)`; a latent mean is lowered by this multiple of its variance.
        log_likelihood: of the data that were fitted, if they have one.
        family: if the model is of a latent field, the name of its family; or one name for each
            variable, if they differ.
        terms: the names of the covariates in the mean.
        clock: whether the data's times were of the kind "number" or "date".
    """

    inflation: Array | None = None
    errors: Array | None = None
    dispersion: Array | None = None
    power: Array | None = None
    lowering: Array | None = None
    log_likelihood: Array | None = None
    family: str | tuple[str, ...] | None = eqx.field(static=True, default=None)
    terms: tuple[str, ...] = eqx.field(static=True, default=())
    clock: str | None = eqx.field(static=True, default=None)

    def families(self, p: int) -> tuple[str, ...]:
        """The name of each variable's family, which is Poisson's unless one is recorded."""
        return self.family if isinstance(self.family, tuple) else (self.family or "poisson",) * p


def recorded_family(names: Sequence[str]) -> str | tuple[str, ...]:
    """The `Estimation.family` of variables with these families."""
    return names[0] if len(set(names)) == 1 else tuple(names)


def reported(model: "LMC", rank: int, dispersion: Any, power: Any) -> Any:
    """The parameters that a summary lists, on scales where their errors are nearly normal.

    They are each factor's log scale, and its log ratio and angle if it has them; the log
    sills, `(k + 1, p)` with their total last; the correlations of each pair likewise, as
    Fisher's z; the log dispersions; and the logits of the powers less 1. A model with `rank`
    factors has no sills or correlations listed for those, and no correlations for its own nugget.
    """
    xp, shapes = namespace(model.sills), []
    for s, *_ in factors_of(model.structures):
        shapes += [xp.log(s.scale)]
        shapes += [] if s.ratio is None else [xp.log(s.ratio), s.angle]
    total = model.sills.sum(axis=0, keepdims=True)
    sills = xp.concatenate([model.sills[: len(model.sills) - rank], total])
    variances, pairs = diagonal(sills), np.triu_indices(sills.shape[-1], 1)
    correlations = (sills / outer(xp.sqrt(variances)))[:, *pairs].clip(-1, 1)
    if rank:  # one factor with no nugget gives correlations of 1, which have no z
        correlations = correlations[-1:].clip(epsilon(sills) - 1, 1 - epsilon(sills))
    parts = xp.log(variances).ravel(), xp.arctanh(correlations).ravel()
    own = xp.log(dispersion), xp.log((power - 1) / (2 - power))
    return xp.concatenate([xp.asarray(shapes, sills.dtype), *parts, *own])
