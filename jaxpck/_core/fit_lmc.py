"""Weighted least-squares fit of a linear model of coregionalisation."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import as_numbers, full_precision, is_concrete, on_device, outer
from .bin_weights import Bins, as_weights, require_information, standardise
from .checks import as_count, require_semidefinite, require_type
from .fit_review import review
from .fit_start import basis, interior, rough_sills, scale_candidates, with_scales
from .lmc import LMC, as_structures
from .optimize import minimize
from .sill_factors import Pattern, from_params, to_params
from .status import Status, first_failure, raise_on_failure
from .structures import Exponential, Nugget, Structure
from .variogram import Variogram

if TYPE_CHECKING:
    import optax

# A fitted practical range lies between these multiples of the first and the last distance.
_SHORTEST, _LONGEST = 1.0, 10.0


class FitResult(eqx.Module):
    """A fitted model, and how the fit went.

    Attributes:
        model: the `LMC`. Its sills are NaN unless `status` is 0.
        loss: `sum(weights * (gamma - model.variogram(distance))**2)`, free of units.
        steps: optimiser steps taken.
        status: a `Status` code.
        weights: `(bins, p, p)`, the weights in `loss`, standardisation included.
    """

    model: LMC
    loss: Array
    steps: Array
    status: Array
    weights: Array

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.status):
            return eqx.tree_pformat(self)
        ending = Status(int(self.status)).name
        return (
            f"{self.model!r}\nloss {float(self.loss):.4g} after {self.steps} steps, status {ending}"
        )


def fit_lmc(
    vario: Variogram,
    structures: Sequence[Structure] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    weights: Any = "pairs/distance",
    fixed_scales: bool | Sequence[bool] = False,
    fixed_sills: Any = None,
    max_steps: int | None = None,
) -> FitResult:
    """Fit all sill matrices and scales together, by weighted least squares.

    Each variable is standardised first, and each sill matrix is a product `L L'`, so
    it is positive semi-definite at every step. Starting values come from a search over
    the scales; a scale that a structure already has is one more candidate.

    Args:
        vario: from `variogram`.
        structures: by default a `Nugget` and an `Exponential`.
        optimizer: any optax optimiser; by default a damped Newton method.
        weights: "pairs/distance", "pairs" (gstat's `fit.method` 1), "pairs/distance^2"
            (7), "equal" (6), or an array `(bins,)` or `(bins, p, p)`.
        fixed_scales: True to keep every structure's scale, or one flag a structure.
        fixed_sills: `(k, p, p)` sills to keep, with NaN for those to be fitted.
        max_steps: by default 300 for Newton's method and 50,000 for another optimiser.
    """
    require_type("vario", vario, Variogram, "the result of variogram(data)")
    chosen = as_structures([Nugget(), Exponential()] if structures is None else structures)
    free = _free_scales(chosen, fixed_scales)
    values, held = _as_fixed_sills(fixed_sills, len(chosen), len(vario.names))
    weights = as_weights(weights, vario.gamma.shape)
    scheme, array = (weights, None) if isinstance(weights, str) else (None, weights)
    limit = None if max_steps is None else as_count("max_steps", max_steps)
    if is_concrete(vario):
        require_information(vario)
    plan = _Plan(free, held, scheme, optimizer, limit)
    result, position = _fit(vario, chosen, values, array, plan)
    raise_on_failure(result.status)
    if is_concrete(result):
        review(vario, result.model, dict(zip(free, np.asarray(position), strict=True)))
    return result


class _Plan(NamedTuple):
    """What is static in a fit."""

    free: tuple[int, ...]
    held: Pattern
    scheme: str | None
    optimizer: Any
    max_steps: int | None


class _Target(NamedTuple):
    """What the loss depends on besides the parameters, in standard units."""

    bins: Bins
    structures: tuple[Structure, ...]
    sills: Array
    log_bounds: Array


def _unpack(
    plan: _Plan, params: Array, target: _Target
) -> tuple[tuple[Structure, ...], Array, Array]:
    """The structures, their unit variograms and their sills.

    A scale is the sine of its parameter, so a bound is reached at a smooth minimum.
    """
    angles, factors = params[: len(plan.free)], params[len(plan.free) :]
    low, high = target.log_bounds
    scales = jnp.exp(low + (high - low) * (1 + jnp.sin(angles)) / 2)
    structures = with_scales(target.structures, plan.free, scales)
    unit = basis(structures, target.bins.distance)
    height = _height(unit)
    return structures, unit, from_params(factors, target.sills * height, plan.held) / height


def _height(unit: Array) -> Array:
    """Sills are fitted as multiples of their structure's mean height over the bins.

    That straightens the valley along which a long scale trades off against its sill.
    """
    return unit.mean(axis=(1, 2, 3))[:, None, None]


def _loss(plan: _Plan, params: Array, target: _Target) -> Array:
    _, unit, sills = _unpack(plan, params, target)
    fitted = (sills[:, None] * unit).sum(axis=0)
    return (target.bins.weights * jnp.square(fitted - target.bins.gamma)).sum()


@partial(jax.jit, static_argnames="plan")
@full_precision
def _fit(
    vario: Variogram, given: tuple[Structure, ...], values: Array, array: Any, plan: _Plan
) -> tuple[FitResult, Array]:
    """The result, and where each fitted scale lies between its bounds, from -1 to 1."""
    bins = standardise(vario, plan.scheme or array)
    scaled = [i for i, structure in enumerate(given) if structure.scale is not None]
    structures = with_scales(
        given, scaled, jnp.array([given[i].scale for i in scaled]) / bins.length
    )
    units = outer(bins.spread)
    target = _Target(bins, structures, values / units, _log_bounds(plan, structures, bins))
    start = _start(plan, jax.lax.stop_gradient(target))
    found = minimize(partial(_loss, plan), start, target, plan.optimizer, plan.max_steps)
    structures, _, sills = _unpack(plan, found.params, target)
    loss = _loss(plan, found.params, target)
    status = first_failure(
        (~jnp.isfinite(loss), Status.INVALID_INPUT), (~found.converged, Status.NOT_CONVERGED)
    )
    scales = jnp.array([structures[i].scale for i in plan.free]) * bins.length
    sills = jnp.where(status == 0, jnp.where(np.array(plan.held), values, sills * units), jnp.nan)
    model = LMC(
        with_scales(given, plan.free, scales), sills, vario.names, distance_unit=vario.distance_unit
    )
    result = FitResult(model, loss, found.steps, status, bins.weights / units / units)
    return result, jnp.sin(found.params[: len(plan.free)])


def _log_bounds(plan: _Plan, structures: tuple[Structure, ...], bins: Bins) -> Array:
    """`(2, free)` bounds on the log scales, widened to hold any scale that was given."""
    ranges = jnp.log(jnp.array([_SHORTEST * bins.distance.min(), _LONGEST]))
    columns = []
    for structure in (structures[index] for index in plan.free):
        low, high = ranges - jnp.log(structure._reach())
        own = low if structure.scale is None else jnp.log(structure.scale)
        columns.append([jnp.minimum(low, own), jnp.maximum(high, own)])
    return jnp.array(columns, ranges.dtype).reshape(-1, 2).T


def _start(plan: _Plan, target: _Target) -> Array:
    low, high = target.log_bounds
    fractions = jnp.asarray(scale_candidates(target.structures, plan.free), low.dtype)
    own = [target.structures[index].scale for index in plan.free]
    if own and all(scale is not None for scale in own):
        fractions = jnp.vstack([(jnp.log(jnp.array(own)) - low) / (high - low), fractions])

    def attempt(fraction: Array) -> tuple[Array, Array]:
        structures = with_scales(
            target.structures, plan.free, jnp.exp(low + (high - low) * fraction)
        )
        unit = basis(structures, target.bins.distance)
        sills, loss = rough_sills(unit, target.bins, np.array(plan.held), target.sills)
        return sills * _height(unit), loss

    sills, losses = jax.vmap(attempt)(fractions)
    best = jnp.argmin(losses)
    angles = jnp.arcsin(jnp.clip(2 * fractions[best] - 1, -0.999, 0.999))
    return jnp.concatenate([angles, to_params(interior(sills[best]), plan.held)])


def _free_scales(structures: tuple[Structure, ...], fixed: Any) -> tuple[int, ...]:
    flags = np.asarray(fixed)
    if flags.dtype != bool or flags.shape not in ((), (len(structures),)):
        raise ValueError(
            f"fixed_scales must be True, False or {len(structures)} flags, got {fixed!r}"
        )
    free = []
    for index, structure in enumerate(structures):
        if isinstance(structure, Nugget):
            continue
        if not np.broadcast_to(flags, len(structures))[index]:
            free.append(index)
        elif structure.scale is None:
            raise ValueError(f"fixed_scales holds a {type(structure).__name__} that has no scale")
    return tuple(free)


def _as_fixed_sills(value: Any, k: int, p: int) -> tuple[Array, Pattern]:
    """The fixed values, 0 elsewhere, and which they are."""
    sills = np.full((k, p, p), np.nan) if value is None else as_numbers("fixed_sills", value)
    if not is_concrete(sills):
        raise ValueError("fixed_sills must be concrete, since it decides what is fitted")
    if p == 1 and sills.shape == (k,):
        sills = sills[:, None, None]
    if sills.shape != (k, p, p) or not np.array_equal(sills, sills.swapaxes(1, 2), equal_nan=True):
        raise ValueError(
            f"fixed_sills must be {k} symmetric {p} x {p} matrices, got {sills.tolist()}"
        )
    held = ~np.isnan(sills)
    for a in range(p):
        # A variable with no variance in a structure has no covariance there either.
        absent = (sills[:, a, a] == 0)[:, None] & ~held[:, a]
        sills = np.where(absent[:, :, None] & (np.arange(p) == a), 0, sills)
        sills = np.where(absent[:, None, :] & (np.arange(p) == a)[:, None], 0, sills)
    held = ~np.isnan(sills)
    for a in range(p):
        for b in range(a + 1):
            block = sills[:, [a, b]][:, :, [a, b]]
            known = ~np.isnan(block).any(axis=(1, 2), keepdims=True)
            require_semidefinite("fixed_sills", np.where(known, block, 0))
    pattern = tuple(tuple(map(tuple, matrix)) for matrix in held.tolist())
    return on_device(np.nan_to_num(sills)), pattern
