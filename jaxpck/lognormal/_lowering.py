"""Negative binomial maps whose held-out predictions add up to the counts.

The mean risk `exp(m + v / 2)` takes the log-risk to be normal. Where a species is absent from
much of a region, and cannot be more than abundant elsewhere, it is skewed to the left instead.
The absences then set `v`, and the mean is too high where it matters. So `m` is lowered by a
multiple of `v`, as far as leave-one-out predictions exceed the counts by more than chance.
"""

from dataclasses import replace

import numpy as np
from jax import Array

from .._core.basics.arrays import divide, namespace
from .._core.basics.flags import Flag, flag_where
from .._core.data.base import row_table_of
from .._core.results.validation import HeldOut, as_folds
from .._core.runtime.programs import light
from ._cokriger import Latent

_CHANCE = 2.5  # standard errors
_STEPS = 8


def lowered(latent: Latent) -> tuple[Latent, Array]:
    """The back end with each variable's multiple of `v` taken off, and those multiples."""
    field, names = latent.field, latent.counts.names
    held = [field.hold_out(a, as_folds(None, field.sites, a, 0)) for a in range(len(names))]
    lowering, ratios, lowers = _lowering(latent, held)
    flag_where(
        Flag.LOWERED,
        lowers,
        lambda a: (
            f"the log-risk of {names[a]!r} is not normal: its held-out predictions added up "
            f"to {np.asarray(ratios)[a]:.2f} times its counts. To mend that, it is lowered by "
            f"{np.asarray(lowering)[a]:.2f} times its variance."
        ),
    )
    field = replace(field, problem=replace(field.problem, lowering=lowering))
    return replace(latent, field=field), lowering


@light()
def _lowering(latent: Latent, held: list[HeldOut]) -> tuple[Array, Array, Array]:
    """The multiples, each variable's predicted over observed total, and which are lowered."""
    xp, table, found = namespace(held), row_table_of(latent.counts), []
    for a, (rows, own) in enumerate(zip(table.rows, held, strict=True)):
        # The only count of a category cannot be predicted, and a radius may hold no site.
        known = (own.variance >= 0) & (own.variance < 10 * latent.field.problem.spread[a] ** 2)
        mean, variance = (xp.where(known, x, 0) for x in own[:2])
        exposure = table.weight[rows, a] * known
        expected = exposure * latent.at_rows(own._replace(mean=mean, variance=variance), a)[0]
        counts = exposure * table.values[rows, a]
        excess = xp.log(expected.sum() / counts.sum())
        chance = _CHANCE**2 * xp.square(expected - counts).sum() / expected.sum() ** 2
        goal = xp.log(expected.sum()) - xp.maximum(excess - divide(chance, excess), 0) * (
            excess > 0
        )
        multiple = 0 * excess
        for _ in range(_STEPS):  # Newton's, on a convex function
            parts = expected * xp.exp(-multiple * variance)
            multiple += divide((xp.log(parts.sum()) - goal) * parts.sum(), (parts * variance).sum())
        found.append(xp.stack([multiple.clip(0, 1), xp.exp(excess)]))
    lowering, ratios = xp.stack(found, axis=1)
    return lowering, ratios, lowering > 0
