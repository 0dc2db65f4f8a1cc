"""The parameters of a model as its summary lists them, which is how their errors are stored."""

from typing import Any

import numpy as np

from ..basics.aliases import Numbers
from ..basics.arrays import diagonal, epsilon, namespace, outer
from .lmc import LMC
from .space_time import factors_of


def reported(model: LMC, rank: int, dispersion: Numbers, power: Numbers) -> Any:
    """The vector of parameters that a summary lists, on scales where errors are nearly normal.

    In order, it holds:

    - the log scale of each of `factors_of`, and its log ratio and its angle if it has them;
    - the log sills, `(k + 1, p)` with their total last;
    - the correlations of each pair of variables, likewise, as Fisher's z;
    - the log dispersions, and the logits of the powers less 1.

    A model with `rank` shared factors has no sills or correlations listed for those, and no
    correlations for its own nugget.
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
