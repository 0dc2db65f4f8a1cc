"""Simulation of Poisson counts, of which two variables may have cases in common."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.aliases import ArrayLike
from .._core.basics.arrays import as_numbers, epsilon, is_concrete, on_device
from .._core.basics.messages import refuse_rows
from .._core.data.base import per_cell

_LARGE = 64.0
_TERMS = 144  # ten standard deviations above _LARGE


def counts(
    key: Array, risk: ArrayLike, exposure: ArrayLike, joint_risk: ArrayLike | None = None
) -> tuple[Array, Array | None]:
    """Draw Poisson counts with the mean `exposure * risk`, and their joint counts.

    Each pair of variables shares a Poisson count with mean `joint_risk` times the smaller exposure,
    which is part of both counts (Kawamura 1973). A NaN risk gives a NaN count.

    Args:
        key: a JAX random key.
        risk: `(n,)` or `(n, p)` cases per unit of exposure, the joint risks included.
        exposure: the population at risk: a scalar, `(n,)` or `(n, p)`.
        joint_risk: the risk of being a case of both variables. It is a scalar or `(n,)` for two
            variables, otherwise `(n, p, p)`, of which the upper triangle is read.

    Returns:
        The counts, with the shape of `risk`, and the joint counts, as `Counts` takes them. Those
        are `(n,)` for a scalar or `(n,)` joint risk, `(n, p, p)` otherwise, and None without one.
    """
    risk = as_numbers("risk", risk)
    if risk.ndim not in (1, 2):
        raise ValueError(f"risk must have shape (n,) or (n, p), got {risk.shape}")
    cells = risk.reshape(len(risk), -1)
    (n, p), exposure = cells.shape, per_cell("exposure", exposure, cells.shape)
    shared = np.zeros((n, p, p)) if joint_risk is None else as_numbers("joint_risk", joint_risk)
    one_pair = p == 2 and shared.shape in ((), (n,))
    if not one_pair and shared.shape != (n, p, p):
        raise ValueError(f"joint_risk must have shape ({n}, {p}, {p}), or ({n},) for two variables")
    shared = shared.reshape(-1, 1, 1) + np.zeros((n, 2, 2), shared.dtype) if one_pair else shared
    for name, values in {
        "risk": cells,
        "exposure": exposure,
        "joint_risk": shared.reshape(n, -1),
    }.items():
        if is_concrete(values):
            bad = (values < 0) | np.isinf(values)
            refuse_rows(
                bad, values, name, [""] * values.shape[1], "must be finite and not negative"
            )
    total, joint, over = _draw(key, on_device(cells), on_device(exposure), on_device(shared))
    if is_concrete(over):
        rule = "must be at least the sum of the variable's joint risks"
        refuse_rows(np.asarray(over), np.asarray(cells), "risk", [""] * p, rule)
    return total.reshape(risk.shape), None if joint_risk is None else joint[
        :, 0, 1
    ] if one_pair else joint


@jax.jit
def _draw(key: Array, risk: Array, exposure: Array, shared: Array) -> tuple[Array, Array, Array]:
    """Draw the counts and the joint counts, and flag the risks that their joint risks exceed."""
    p = risk.shape[1]
    a, b = np.triu_indices(p, 1)
    member = np.eye(p, dtype=risk.dtype)[a] + np.eye(p, dtype=risk.dtype)[b]
    both = jnp.minimum(exposure[:, a], exposure[:, b]) * shared[:, a, b]
    own = exposure * risk - (both[:, :, None] * member).sum(axis=1)
    over = own < -16 * epsilon(own) * exposure * risk
    drawn = poisson(
        key, jnp.concatenate([jnp.where(over, jnp.nan, jnp.maximum(own, 0)), both], axis=1)
    )
    joint = jnp.zeros_like(shared).at[:, a, b].set(drawn[:, p:])
    joint += joint.mT
    return drawn[:, :p] + joint.sum(axis=2), joint, over


def poisson(key: Array, mean: Array) -> Array:
    """Draw Poisson counts, as floats. `jax.random.poisson` works in float32 and is wrong at 1e6."""
    return poisson_quantile(
        jax.random.normal(key, mean.shape, mean.dtype), jax.lax.stop_gradient(mean)
    )


def poisson_quantile(w: Array, mean: Array) -> Array:
    """The Poisson quantile at the probability of the normal score `w`.

    Small means sum the probabilities. Large ones use the expansion of Giles (2016), whose
    error falls as `mean^-1.5`. Neither has a loop that depends on the data.
    """
    root, square = jnp.sqrt(jnp.maximum(mean, _LARGE)), w * w
    skew = 1 / 3 + square / 6 - w * (1 / 36 + square / 72) / root
    skew += (-8 / 405 + square * (7 / 810 + square / 270)) / root**2
    whole = jnp.floor(mean)
    expanded = jnp.maximum(whole + jnp.floor(mean - whole + root * w + skew), 0)
    small, u = jnp.minimum(mean, _LARGE), jnp.where(mean < _LARGE, jax.scipy.special.ndtr(w), 0)

    def term(
        state: tuple[Array, Array, Array], reciprocal: Array
    ) -> tuple[tuple[Array, Array, Array], None]:
        mass, below, count = state
        # Once a term is lost in the sum's rounding, the sum will never reach u.
        count += (below < u) & (mass > epsilon(mass) * below)
        mass *= small * reciprocal
        return (mass, below + mass, count), None

    # Large means pass through the loop too, or XLA repeats the expansion at each use of a count.
    first = jnp.exp(-small)
    count = jnp.where(mean >= 0, jnp.where(mean < _LARGE, 0, expanded), jnp.nan)
    reciprocals = 1 / np.arange(1, _TERMS + 1, dtype=first.dtype)
    return jax.lax.scan(term, (first, first, count), reciprocals, unroll=8)[0][2]
