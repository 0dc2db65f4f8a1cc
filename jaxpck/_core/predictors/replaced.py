"""The check that a fitted object's `model` is still the one that it was conditioned on.

The object's matrices were factorised under that model. Another one, put in its place by
`equinox.tree_at`, would otherwise be silently ignored, and the gradient in it would be 0.
"""

import jax
import numpy as np
from jax import Array

from ..basics.arrays import epsilon, is_concrete, namespace, outer, without_gradient
from ..basics.status import Status, first_failure, first_status
from ..model.lmc import LMC, estimation_of, oriented, unlabelled
from ..runtime.programs import light
from ..systems.standardised import Standardised

_REPLACED = (
    "this object's model has been replaced since it was conditioned on the data. To predict from "
    "another model, or to differentiate in one, call condition(model, fitted.data)"
)


def status_unless_replaced(status: Array, model: LMC, problem: Standardised) -> Array:
    """Return `status` if `model` is the one in the kriging `problem`, and otherwise raise.

    Where the comparison is traced, a difference gives the status `INVALID_INPUT`.
    """
    own, inflation = oriented(unlabelled(model), problem.table.axes), estimation_of(model).inflation
    shapes = [(jax.tree.structure(x), x.sills.shape) for x in (own, problem.model)]
    if shapes[0] != shapes[1] or (is_concrete(problem.model) and not is_concrete(own)):
        raise ValueError(_REPLACED)
    used = problem.model, problem.spread, problem.inflation
    replaced = _differs(*without_gradient((own, inflation, *used)))
    if is_concrete(replaced) and np.asarray(replaced):
        raise ValueError(_REPLACED)
    return first_status(status, first_failure((replaced, Status.INVALID_INPUT)))


@light()
def _differs(
    model: LMC, inflation: Array | None, used: LMC, spread: Array, used_inflation: Array
) -> Array:
    """Whether a model differs by more than rounding from the standardised one that was `used`."""
    xp = namespace(model, used)
    gaps = [
        xp.abs(model.sills / outer(spread) - used.sills).max() / xp.abs(used.sills).max(),
        xp.abs((1 if inflation is None else inflation) - used_inflation).max(),
    ]
    pairs = zip(jax.tree.leaves(model.structures), jax.tree.leaves(used.structures), strict=True)
    gaps += [xp.abs(a - b).max() / xp.abs(b).max() for a, b in pairs]
    return (xp.stack(gaps) > 32 * epsilon(used.sills)).any()
