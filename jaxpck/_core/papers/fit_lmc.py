"""Weighted least-squares fit of a linear model of coregionalisation."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._limits import require_timeless
from ..._wording import Either, Message
from ..basics.aliases import ArrayLike
from ..basics.arrays import (
    divide,
    is_concrete,
    is_eager,
    on_device,
    outer,
    power_of_two,
    to_host,
    without_gradient,
)
from ..basics.checks import as_count, require_type
from ..basics.flags import can_report
from ..basics.status import Status, first_failure, is_one_result, raise_on_failure
from ..model.lmc import LMC, as_structures, labelled
from ..model.space_time import require_fitting
from ..model.structures import Exponential, Nugget, Structure, changed, reach_of
from ..runtime.chunks import pad_with
from ..runtime.optimize import Minimum, minimize
from ..runtime.programs import program
from ..runtime.progress import waiting
from ..variography.variogram import Variogram, averaging_of
from .bin_weights import Bins, as_weights, require_information, standard_bins
from .review import review
from .rough_sills import interior, rough_sills, scale_candidates
from .shape_params import Shapes, from_shape_params, major_axis_first, scale_params, with_scales
from .sill_factors import Pattern, as_fixed_sills, from_params, to_params

if TYPE_CHECKING:
    import optax

# A fitted practical range lies between these multiples of the first and the last distance.
_SHORTEST, _LONGEST = 1.0, 10.0
_LONGEST_START = 2.0  # a likelihood lengthens a scale more readily than it shortens one


_BINS = 15  # bins are padded to this times a power of two, so that compiled programs are shared


class FitResult(eqx.Module):
    """The result of `fit_lmc`: a model fitted by least squares, and how the fit went.

    Attributes:
        model: the fitted `LMC`. Its sills are NaN unless `status` is 0.
        loss: `sum(weights * (gamma - model.variogram(distance))**2)`, free of units.
        steps: the number of steps that the optimiser took.
        status: a `Status` code, which is 0 if the fit converged.
        weights: `(bins, p, p)`, the weights in `loss`, standardisation included.
    """

    model: LMC
    loss: Array
    steps: Array
    status: Array
    weights: Array

    def __repr__(self) -> str:
        if not is_one_result(self, self.status):
            return eqx.tree_pformat(self)
        ending = Status(int(self.status)).name
        return (
            f"{self.model!r}\nloss {float(self.loss):.4g} after {self.steps} steps, status {ending}"
        )


@waiting("fitting")
def fit_lmc(
    vario: Variogram,
    structures: Sequence[Structure] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    *,
    weights: str | ArrayLike = "pairs/distance",
    fixed_scales: bool | Sequence[bool] = False,
    fixed_sills: ArrayLike | None = None,
    fixed_anisotropy: bool = False,
    exponentiated: bool = False,
    max_steps: int | None = None,
) -> FitResult:
    """Fit a linear model of coregionalisation to variograms, by weighted least squares.

    All the sill matrices and scales are fitted together. Each variable is standardised first, and
    each sill matrix is a product `L L'`, so it is positive semi-definite at every step. Starting
    values come from a search over the scales; a scale that a structure already has is one more
    candidate. A pseudo cross variogram has a free intercept, and so says nothing of the cross
    nugget, which is 0.

    Args:
        vario: the empirical `Variogram`, from `variogram`.
        structures: the `k` covariance structures. By default a `Nugget` and an `Exponential`; for
            areas, no `Nugget`.
        optimizer: any optax optimiser; by default a damped Newton method.
        weights: the bins' weights: "pairs/distance", "pairs" (gstat's `fit.method` 1),
            "pairs/distance^2" (7), "equal" (6), or an array `(bins,)` or `(bins, p, p)`.
        fixed_scales: True to keep every structure's scale, or one flag for each structure.
        fixed_sills: `(k, p, p)` sills to keep, with NaN for those to be fitted.
        fixed_anisotropy: keep the structures' angles and ratios. Otherwise, from variograms in
            three or more directions, they are fitted with their scales.
        exponentiated: fit the covariance `exp(C) - 1`, for residuals from a trend.
        max_steps: the most steps that the optimiser may take; by default 300 for Newton's method
            and 50,000 for another optimiser.

    Returns:
        A `FitResult`, whose `model` can be given to `condition`.

    Examples:
        >>> result = pck.fit_lmc(pck.variogram(data), [pck.Nugget(), pck.Spherical()])
        >>> result.model.sills.shape
        (2, 2, 2)
    """
    require_type("vario", vario, Variogram, "the result of variogram(data)")
    require_timeless("a fit to variograms", vario.lag is not None)
    chosen = chosen_structures(structures, averaging_of(vario) is not None)
    require_fitting(chosen, False)
    free = _free_scales(chosen, fixed_scales)
    values, held = as_fixed_sills(fixed_sills, chosen, len(vario.names), vario.pseudo)
    weights = as_weights(weights, vario.gamma.shape)
    scheme, array = (weights, None) if isinstance(weights, str) else (None, weights)
    limit = None if max_steps is None else as_count("max_steps", max_steps)
    if is_concrete(vario):
        require_information(vario)
    if exponentiated and not vario.relative:
        raise ValueError(
            "exp(C) - 1 is the covariance of a field of mean 1: fit it to a trend's residuals"
        )
    plan = _Plan(
        Shapes(free, _free_anisotropy(vario, chosen, free, fixed_anisotropy)),
        held,
        scheme,
        optimizer,
        limit,
        bool(exponentiated),
    )
    result, bounds, curves = _run(vario, chosen, values, array, plan)
    raise_on_failure(result.status)
    if can_report(result):
        review(vario, result.model, curves, bounds)
    return result


def rough_lmc(
    vario: Variogram, structures: Sequence[Structure] | None, exponentiated: bool = False
) -> tuple[LMC, Array]:
    """A start for a likelihood: the best model in `fit_lmc`'s grid search over the scales.

    Returns:
        The model, and its `(bins, p, p)` variograms in the bins.
    """
    chosen = chosen_structures(structures, averaging_of(vario) is not None)
    free = _free_scales(chosen, False)
    values, held = as_fixed_sills(None, chosen, len(vario.names), vario.pseudo)
    if is_concrete(vario):
        require_information(vario)
    shapes = Shapes(free, _free_anisotropy(vario, chosen, free, False))
    plan = _Plan(shapes, held, "pairs/distance", None, None, bool(exponentiated), start_only=True)
    result, _, curves = _run(without_gradient(vario), chosen, values, None, plan)
    return result.model, curves


def chosen_structures(
    structures: Sequence[Structure] | None, areas: bool = False
) -> tuple[Structure, ...]:
    """The given structures, or by default a nugget and an exponential.

    For `areas` the default has no nugget, which would put the differences between the areas at
    their support points, where no map shows them.
    """
    default = [Exponential()] if areas else [Nugget(), Exponential()]
    return as_structures(default if structures is None else structures)


class _Plan(NamedTuple):
    """The static settings of a least-squares fit, for which its program is compiled.

    Attributes:
        held: which entries of the sills are fixed.
        scheme: the name of the weighting scheme; None if the weights are an array.
        start_only: whether to stop after the grid search for a start.
    """

    shapes: Shapes
    held: Pattern
    scheme: str | None
    optimizer: "optax.GradientTransformation | None"
    max_steps: int | None
    exponentiated: bool
    start_only: bool = False


class _LossInputs(NamedTuple):
    """The inputs of the loss besides the parameters, in standard units.

    Attributes:
        sills: `(k, p, p)` values of the fixed sills, and 0 elsewhere.
        log_bounds: `(2, free)` bounds on the logarithms of the fitted scales.
    """

    bins: Bins
    structures: tuple[Structure, ...]
    sills: Array
    log_bounds: Array


def _unpack(
    plan: _Plan, params: Array, target: _LossInputs
) -> tuple[tuple[Structure, ...], Array, Array]:
    """Decode the parameters into the structures, their unit variograms and their sills."""
    lengths, factors = params[: plan.shapes.size], params[plan.shapes.size :]
    structures = from_shape_params(plan.shapes, target.structures, target.log_bounds, lengths)
    unit = target.bins.basis(structures)
    height = _height(unit)
    return structures, unit, from_params(factors, target.sills * height, plan.held) / height


def _height(unit: Array) -> Array:
    """The `(k, 1, 1)` mean of each structure's unit variogram over the bins.

    The parameters stand for a sill times this height. That straightens the valley along which a
    long scale trades off against its sill.
    """
    return unit.mean(axis=(1, 2, 3))[:, None, None]


def _curves(plan: _Plan, unit: Array, sills: Array, bins: Bins) -> Array:
    """The model's `(bins, p, p)` variograms, from the `unit` variograms and the sills."""
    fitted = (sills[:, None] * unit).sum(axis=0)
    if not plan.exponentiated:
        return fitted
    units = outer(bins.spread)
    return -jnp.exp(sills.sum(axis=0) * units) * jnp.expm1(-fitted * units) / units


def _level_curves(
    plan: _Plan, structures: tuple[Structure, ...], unit: Array, sills: Array, bins: Bins
) -> Array:
    """The model's variograms with each nugget made constant over the bins.

    For areas a nugget's share varies with their sizes, which would look like spatial structure.
    """
    nugget = np.array([isinstance(s, Nugget) for s in structures])[:, None, None, None]
    used = bins.weights > 0
    level = divide((unit * used).sum(axis=1, keepdims=True), used.sum(axis=0, dtype=unit.dtype))
    return _curves(plan, jnp.where(nugget, level, unit), sills, bins)


def _misfit(plan: _Plan, unit: Array, sills: Array, bins: Bins) -> Array:
    """The weighted sum of squared differences between the model's and the empirical variograms."""
    gaps = bins.without_intercept(_curves(plan, unit, sills, bins) - bins.gamma)
    return (bins.weights * jnp.square(gaps)).sum()


def _loss(plan: _Plan, params: Array, target: _LossInputs) -> Array:
    return _misfit(plan, *_unpack(plan, params, target)[1:], target.bins)


def _run(
    vario: Variogram, given: tuple[Structure, ...], values: Array, array: Array | None, plan: _Plan
) -> tuple[FitResult, Array, Array]:
    """Call `_fit` without labels and with padded bins, so that its compiled program is shared."""
    count, averaging = len(vario.gamma), averaging_of(vario)
    labels: dict[str, Any] = {"names": (), "edges": None, "distance_unit": None}
    bare = replace(vario, sampled=False, relative=False, **labels)
    length = _BINS * power_of_two(-(-count // _BINS))
    if padded := length > count and averaging is None and is_eager(vario, given, array):
        bare, array = to_host((bare, array))
        parts = {x: getattr(bare, x) for x in ("gamma", "distance", "pairs", "direction")}
        parts, array = jax.tree.map(lambda x: pad_with(x, length), (parts, array))
        bare = replace(bare, **parts)
    work = 0 if averaging is None else 1000 * averaging.weights.size
    result, bounds, curves = _fit(
        bare, given, values, array, plan, work=work if plan.optimizer is None else math.inf
    )
    model = labelled(result.model, vario.names, vario.distance_unit, vario.relative)
    weights, curves = (
        on_device(np.asarray(x)[:count]) if padded else x for x in (result.weights, curves)
    )
    return replace(result, model=model, weights=weights), bounds, curves


@program("plan", doing="fitting the variograms")
def _fit(
    vario: Variogram, given: tuple[Structure, ...], values: Array, array: Any, plan: _Plan
) -> tuple[FitResult, Array, Array]:
    """Find a start, and minimise the weighted squares from it.

    Args:
        values: `(k, p, p)` fixed sills, and 0 elsewhere.
        array: the bins' weights, if the plan names no scheme.

    Returns:
        The result; for each structure 1 or -1 if its scale is at its upper or lower bound, or else
        0; and the `(bins, p, p)` fitted variograms.
    """
    bins = standard_bins(vario, plan.scheme or array)
    scaled = [i for i, structure in enumerate(given) if structure.scale is not None]
    structures = with_scales(
        given, scaled, jnp.array([given[i].scale for i in scaled], values.dtype) / bins.length
    )
    units = outer(bins.spread)
    target = _LossInputs(bins, structures, values / units, _log_bounds(plan, structures, bins))
    start = _start(plan, jax.lax.stop_gradient(target))
    found = Minimum(start, jnp.int32(0), jnp.array(True))
    if not plan.start_only:
        found = minimize(partial(_loss, plan), start, target, plan.optimizer, plan.max_steps)
    structures, unit, sills = _unpack(plan, found.params, target)
    loss, curves = (
        _misfit(plan, unit, sills, bins),
        _level_curves(plan, structures, unit, sills, bins),
    )
    status = first_failure(
        (~jnp.isfinite(loss), Status.INVALID_INPUT), (~found.converged, Status.NOT_CONVERGED)
    )
    fitted = list(given)
    for i in plan.shapes.free:
        fitted[i] = changed(structures[i], scale=structures[i].scale * bins.length)
        fitted[i] = major_axis_first(fitted[i]) if i in plan.shapes.turned else fitted[i]
    sills = jnp.where(status == 0, jnp.where(np.array(plan.held), values, sills * units), jnp.nan)
    model = LMC(fitted, sills, exponentiated=plan.exponentiated)
    result = FitResult(model, loss, found.steps, status, bins.weights / units / units)
    positions = jnp.sin(found.params[: len(plan.shapes.free)])  # from -1 to 1 between the bounds
    owners = np.eye(len(given), dtype=positions.dtype)[:, list(plan.shapes.free)]
    return result, owners @ (jnp.sign(positions) * (jnp.abs(positions) > 0.999)), curves * units


def _log_bounds(plan: _Plan, structures: tuple[Structure, ...], bins: Bins) -> Array:
    """`(2, free)` bounds on the log scales, widened to hold any scale that was given."""
    longest = _LONGEST_START if plan.start_only else _LONGEST
    ranges = jnp.log(jnp.array([_SHORTEST * bins.distance.min(), longest]))
    columns = []
    for structure in (structures[index] for index in plan.shapes.free):
        low, high = ranges - jnp.log(reach_of(structure))
        own = low if structure.scale is None else jnp.log(structure.scale)
        columns.append([jnp.minimum(low, own), jnp.maximum(high, own)])
    return jnp.array(columns, ranges.dtype).reshape(-1, 2).T


def _start(plan: _Plan, target: _LossInputs) -> Array:
    """The starting parameters: the best of a grid of scales and angles, each with rough sills."""
    low, high = target.log_bounds
    fractions = jnp.asarray(scale_candidates(target.structures, plan.shapes.free), low.dtype)
    own = [target.structures[index].scale for index in plan.shapes.free]
    if own and all(scale is not None for scale in own):
        fractions = jnp.vstack([(jnp.log(jnp.array(own)) - low) / (high - low), fractions])

    turns: list[list[float]] = [[]]
    if plan.shapes.turned:
        turns = [[angle, -0.3] * len(plan.shapes.turned) for angle in np.arange(6) * np.pi / 6]
    lengths = jnp.repeat(scale_params(fractions), len(turns), axis=0)
    candidates = (
        jnp.hstack([lengths, np.tile(np.array(turns, low.dtype), (len(fractions), 1))])
        if turns[0]
        else lengths
    )

    def attempt(params: Array) -> tuple[Array, Array]:
        unit = target.bins.basis(
            from_shape_params(plan.shapes, target.structures, target.log_bounds, params)
        )
        sills, loss = rough_sills(unit, target.bins, np.array(plan.held), target.sills)
        if plan.exponentiated:
            size = jnp.maximum(
                (jnp.diagonal(sills.sum(axis=0)) * target.bins.spread**2).max(), 1e-3
            )
            sills *= jnp.log1p(size) / size
        return sills * _height(unit), loss

    sills, losses = jax.vmap(attempt)(candidates)
    best = jnp.argmin(losses)
    return jnp.concatenate([candidates[best], to_params(interior(sills[best]), plan.held)])


def _free_anisotropy(
    vario: Variogram, structures: tuple[Structure, ...], free: tuple[int, ...], fixed: bool
) -> tuple[int, ...]:
    """The indices of the structures whose anisotropy is fitted."""
    count = 0 if vario.direction is None else len(vario.direction) // (len(vario.edges) - 1)
    if not count and any(structure.ratio is not None for structure in structures):
        remedy = Either("variogram(data, directions=[0, 45, 90, 135])", "--anisotropic")
        raise ValueError(Message("an anisotropic structure needs {}", remedy))
    if count in (1, 2) and free and not fixed:
        remedy = Either("; or set fixed_anisotropy")
        raise ValueError(
            Message("anisotropy needs three or more directions to be fitted{}", remedy)
        )
    return free if count and not fixed else ()


def _free_scales(
    structures: tuple[Structure, ...], fixed: bool | Sequence[bool]
) -> tuple[int, ...]:
    """The indices of the structures whose scale is fitted, from the user's `fixed_scales`."""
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
