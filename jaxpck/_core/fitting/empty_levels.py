"""Levels of a category that have no case, such as a year in which nothing was caught.

With a flat prior, the log-risk of such a level has no posterior: it runs to minus infinity.
Jeffreys's prior for its rate has the density `exp(x / 2)` in the log-risk `x`, which is the factor
that half a case adds to a Poisson likelihood. So that half is shared out over the level's rows by
their exposure. The level's upper bound is then near 3 over its exposure: the rule of three.

Counts that are all censored from one side set no level either, and a prior would decide the map
there alone. Such a level is refused.
"""

import re

import numpy as np
from jax import Array

from ..._wording import Message, Rows
from ..basics.arrays import divide, is_concrete, namespace, on_device, without_gradient
from ..basics.flags import Flag, flag_where
from ..covariates.design import Design
from ..data.counts import (
    Counts,
    invalid_if,
    measured_variables,
    upper_bounds,
    usable_counts,
    with_added_cases,
)
from ..runtime.programs import light


def with_empty_levels_filled(data: Counts, design: Design, columns: Array) -> Counts:
    """The counts with half a case in each level that has none, and a flag that names the level.

    A level is where a column that takes two values has the higher, or where all the columns of one
    category have the lower.
    """
    categories = [re.sub(r"=.*|\[.*?\]", "", name) for name in design.names]
    groups = list(dict.fromkeys(categories))
    levels = _levels(without_gradient(columns), on_device(np.equal.outer(categories, groups)))
    if is_concrete(levels) and not np.asarray(levels).any():
        return data
    empty, added, unbounded = _half_cases(data, levels)
    labels = [
        *(f"the level {x}" for x in design.names),
        *(f"the first level of {x}" for x in groups),
    ]
    if not is_concrete(unbounded):
        data = invalid_if(unbounded.any(), data)
    elif len(found := np.argwhere(np.asarray(unbounded))):
        level, a = found[0]
        raise ValueError(
            Message(
                "{} has only counts of {!r} that are censored from one side, so its risk cannot be "
                "estimated. Merge it with another level: {}",
                *(labels[level], data.names[a], Rows(np.flatnonzero(np.asarray(levels)[:, level]))),
            )
        )
    flag_where(
        Flag.LEVEL_WITHOUT_CASES,
        empty,
        lambda level, a: Message(
            "{} has no case of {!r}, so its risk is known only to be low. It is given half a case, "
            "as by Jeffreys's prior: {}",
            *(labels[level], data.names[a], Rows(np.flatnonzero(np.asarray(levels)[:, level]))),
        ),
    )
    return (
        data
        if is_concrete(empty) and not np.asarray(empty).any()
        else with_added_cases(data, added)
    )


@light()
def _levels(columns: Array, groups: Array) -> Array:
    """The `(n, levels)` indicators of each column's level, then of each category's first.

    Args:
        groups: `(k, categories)` indicators of the category that each column belongs to.
    """
    xp, high, low = (
        namespace(columns),
        columns == columns.max(axis=0),
        columns == columns.min(axis=0),
    )
    binary = (high != low).all(axis=0)
    first = (~(low & binary)).astype(groups.dtype) @ groups == 0
    return xp.hstack([high & binary, first]).astype(groups.dtype)


@light()
def _half_cases(data: Counts, levels: Array) -> tuple[Array, Array, Array]:
    """Find the levels that have no case, and share half a case out over the rows of each.

    Returns:
        A `(levels, p)` mask of the levels with no case, the `(n, p)` cases to be added, and a
        `(levels, p)` mask of the levels whose counts are all censored from one side.
    """
    (counts, exposure, _), bounds = usable_counts(data), upper_bounds(data)
    exact, closed = (
        exposure * x for x in ((1, 1) if bounds is None else (bounds < 0, bounds < np.inf))
    )
    seen, sizes = (levels.T @ exposure > 0) & ~measured_variables(data), levels.T @ exact
    empty = seen & (levels.T @ counts == 0)
    unbounded = (empty & (sizes == 0)) | (seen & (levels.T @ closed == 0))
    return empty, exact * (levels @ divide(empty.astype(sizes.dtype) / 2, sizes)), unbounded
