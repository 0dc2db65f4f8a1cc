"""Negative binomial maps whose held-out predictions add up to the counts.

The mean risk `exp(m + v / 2)` takes the log-risk to be normal. Where a species is absent from
much of a region, and cannot be more than abundant elsewhere, it is skewed to the left instead.
The absences then set `v`, and the mean is too high where it matters. So `m` is lowered by a
multiple of `v`, as far as leave-one-out predictions exceed the counts by more than chance.
"""

from dataclasses import replace

import numpy as np
from jax import Array

from .._core.basics.arrays import divide, is_concrete, namespace
from .._core.basics.messages import warn
from .._core.data.base import row_table_of
from .._core.results.validation import HeldOut, as_folds
from .._core.runtime.programs import light
from ._cokriger import Latent

_CHANCE = 2.5  # standard errors
_STEPS = 8


def lowered(latent: Latent) -> tuple[Latent, Array]:
    """The method with the multiple that suits each variable, and those."""
    field, names = latent.field, latent.counts.names
    held = [field.hold_out(a, as_folds(None, field.sites, a, 0)) for a in range(len(names))]
    lowering, ratios = _lowering(latent, held)
    if is_concrete(lowering):
        for name, found, ratio in zip(names, np.asarray(lowering), np.asarray(ratios), strict=True):
            if found:
                warn(
                    f"the log-risk of {name!r} is not normal: its held-out predictions added up to "
                    f"{ratio:.2f} times its counts. To mend that, it is lowered by {found:.2f} "
                    "times its variance."
                )
    field = replace(field, problem=replace(field.problem, lowering=lowering))
    return replace(latent, field=field), lowering


@light()
def _lowering(latent: Latent, held: list[HeldOut]) -> tuple[Array, Array]:
    """And the ratios of the predictions' sums to the counts', before it."""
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
    return lowering, ratios
