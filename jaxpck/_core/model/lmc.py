"""The linear model of coregionalisation."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._wording import Message
from ..basics.aliases import ArrayLike, Numbers
from ..basics.arrays import (
    as_numbers,
    full_precision,
    is_concrete,
    namespace,
    on_device,
    without_gradient,
)
from ..basics.checks import as_names, require_semidefinite
from ..basics.text import MANY_VARIABLES, tabulate
from ..space.crs import distance_unit
from ..space.geometry import Frame, lags, length, require_directions
from .estimation import Estimation
from .loadings import compact_sills, has_low_rank
from .space_time import StructurePart, factors_of, has_time, map_factors, require_fitting
from .structures import Nugget, OnGlobe, Structure, correlation_at_lags, label_of, reach_of


class LMC(eqx.Module):
    """A linear model of coregionalisation: `C_ab(h) = sum_k sills[k, a, b] * correlation_k(h)`.

    A model that `fit` found also records how uncertain it is, and widens the prediction variances
    to match. `LMC(model.structures, model.sills)` is the same covariance, taken as known.

    Args:
        structures: `k` structures, each with its scale.
        sills: `(k, p, p)` partial sills, each matrix positive semi-definite, in the squared units
            of the rates or values. `(k,)` will do for one variable.
        names: the variables' names. A fitted model has them, and is refused for data that hold the
            same names in another order.
        distance_unit: the unit of the scales. A model fitted to data with a CRS has it, and is
            refused for data in another unit.
        relative: whether the model is of the risk divided by a trend, or of that ratio's logarithm.
        exponentiated: make the covariance `exp(C) - 1`, that of a log-Gaussian field of mean 1 (De
            Oliveira 2013). The sills are then those of its logarithm.
        logarithmic: whether it is the covariance of log-risks, for `jaxpck.lognormal`.

    Examples:
        >>> model = pck.LMC([pck.Nugget(), pck.Exponential(5.0)], [0.2, 1.0])
        >>> model.covariance([0.0, 5.0]).shape
        (2, 1, 1)
        >>> round(float(model.covariance(5.0)[0, 0]), 3)  # exp(-1)
        0.368
    """

    structures: tuple[Structure, ...]
    sills: Array
    names: tuple[str, ...] | None = eqx.field(static=True)
    distance_unit: str | None = eqx.field(static=True)
    relative: bool = eqx.field(static=True)
    exponentiated: bool = eqx.field(static=True)
    logarithmic: bool = eqx.field(static=True)
    _estimation: Estimation | None
    _factors: int = eqx.field(static=True)

    def __init__(
        self,
        structures: Sequence[Structure],
        sills: Numbers | Sequence[ArrayLike],
        names: Sequence[str] | None = None,
        *,
        distance_unit: str | None = None,
        relative: bool = False,
        exponentiated: bool = False,
        logarithmic: bool = False,
    ) -> None:
        if logarithmic and exponentiated:
            raise ValueError("a logarithmic model cannot be exponentiated")
        self.logarithmic, self._estimation, self._factors = bool(logarithmic), None, 0
        self.relative, self.exponentiated = bool(relative), bool(exponentiated)
        self.distance_unit = distance_unit
        self.structures = as_structures(structures)
        require_fitting(self.structures, has_time(self.structures))
        for structure, *_ in factors_of(self.structures):
            if structure.scale is None:
                raise ValueError(f"{type(structure).__name__} needs a scale to be part of an LMC")
        sills, k = as_numbers("sills", sills), len(self.structures)
        if sills.shape == (k,):
            sills = sills[:, None, None]
        if sills.ndim != 3 or len(sills) != k or sills.shape[1] != sills.shape[2]:
            raise ValueError(
                f"sills must have shape ({k}, p, p), one matrix a structure, got {sills.shape}"
            )
        if is_concrete(sills):
            require_semidefinite("sills", sills)
        self.sills = on_device(sills)
        self.names = None if names is None else as_names(names, sills.shape[1])

    def covariance(
        self, h: ArrayLike, direction: ArrayLike | None = None, *, time: ArrayLike = 0.0
    ) -> Array:
        """The direct and cross covariances at some distances.

        Args:
            h: distances, of any shape, in the unit of the scales.
            direction: degrees clockwise from north. An anisotropic model needs it.
            time: the time lag, for a model of space and time. It broadcasts with `h`.

        Returns:
            Covariances of shape `h.shape + (p, p)`, in the units of the sills.
        """
        if direction is None and is_anisotropic(self):
            raise ValueError("the model is anisotropic: give a direction, in degrees from north")
        h = on_device(as_numbers("h", h))[..., None, None]
        angle = jnp.radians(
            on_device(as_numbers("direction", 0 if direction is None else direction))
        )[..., None, None]
        lag = [on_device(as_numbers("time", time))[..., None, None]] * has_time(self.structures)
        return covariance_at(self, [h * jnp.sin(angle), h * jnp.cos(angle), *lag], self.sills)

    def variogram(
        self, h: ArrayLike, direction: ArrayLike | None = None, *, time: ArrayLike = 0.0
    ) -> Array:
        """The direct and cross semivariances at some distances: `covariance(0) - covariance(h)`.

        Args:
            h: distances, of any shape, in the unit of the scales.
            direction: degrees clockwise from north. An anisotropic model needs it.
            time: the time lag, for a model of space and time. It broadcasts with `h`.

        Returns:
            Semivariances of shape `h.shape + (p, p)`, in the units of the sills.
        """
        return total_sill(self, self.sills) - self.covariance(h, direction, time=time)

    def unconstrained(self) -> tuple[Array, Callable[[Array], "LMC"]]:
        """The model as a flat vector, and a function that turns any such vector into a valid model.

        This is the form for an optimiser or a sampler. The vector holds the log scales, two numbers
        for each anisotropy, the log standard deviations by structure and variable, and each
        structure's partial correlations as Fisher's z. A model that was fitted with a `rank` keeps
        it, and has its loadings in place of the correlations.

        Returns:
            The vector, and the function from a vector to an `LMC`. The function is a pytree. Its
            models keep this one's names, fixed shapes and families with their parameters, and are
            taken as known.
        """
        from .unconstrained import Coding  # which builds on this module

        fitted = self._estimation
        kept = fitted and replace(
            fitted, inflation=None, errors=None, lowering=None, log_likelihood=None
        )
        coding = Coding(with_estimation(self, kept))
        return full_precision(coding.encode)().flat(), coding

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.sills) != 3:
            return eqx.tree_pformat(self)
        sills = np.asarray(self.sills, float)
        spread = np.sqrt(sills.sum(axis=0).diagonal())
        sills = np.where(np.abs(sills) < 1e-9 * np.outer(spread, spread), 0, sills)
        totals = np.concatenate([sills, sills.sum(axis=0, keepdims=True)])
        labels, totals = _sill_columns(totals, as_names(self.names, sills.shape[1]), self._factors)
        timed = has_time(self.structures)
        header = ["space x time", "scale", "in time"] if timed else []
        rows: list[list[str | float]] = [
            [*(header or ["structure", "scale", "practical range"]), *labels]
        ]
        for structure, sill in zip(self.structures, totals, strict=False):
            lengths: list[str | float] = ["-", "-"]
            label = label_of(structure)
            for factor, _, axis in factors_of([structure]):
                lengths[axis == "time"] = scale = float(factor.scale)
                if not timed:
                    lengths[1] = scale * float(reach_of(factor))
                if factor.ratio is not None:
                    label += f", ratio {float(factor.ratio):.3g}, "
                    label += f"{float(factor.angle):.0f} degrees clockwise from north"
            rows.append([label, *lengths, *sill])
        rows.append(["total sill", "", "", *totals[-1]])
        unit = f"; distance unit: {self.distance_unit}" if self.distance_unit else ""
        unit += "; time unit: day" * (estimation_of(self).clock == "date")
        subject = (
            " of exp(C) - 1" * self.exponentiated
            + f" of the {latent_name(self)}" * self.logarithmic
        )
        subject += f", of rank {self._factors}" * bool(self._factors)
        return f"LMC{subject}, with partial sills by structure{unit}\n{tabulate(rows)}"


def _sill_columns(
    sills: np.ndarray, names: Sequence[str], rank: int
) -> tuple[list[str], np.ndarray]:
    """The labels and the columns of a printout: each variable's sills, and then each pair's.

    With many variables or a low rank, the columns are the least, the median and the greatest sill.
    """
    if rank or len(names) > MANY_VARIABLES:
        variances = sills.diagonal(axis1=1, axis2=2)
        return ["least", "median", "greatest"], np.quantile(variances, [0, 0.5, 1], axis=1).T
    pairs = [(a, a) for a in range(len(names))] + list(combinations(range(len(names)), 2))
    labels = [names[a] if a == b else f"{names[a]} x {names[b]}" for a, b in pairs]
    return labels, sills[:, *np.transpose(pairs)]


def is_anisotropic(model: LMC) -> bool:
    return any(x.structure.ratio is not None for x in factors_of(model.structures))


def estimation_of(model: LMC) -> Estimation:
    """The record of a model's fit; an empty one for a model that was given."""
    return model._estimation or Estimation()


def with_estimation(model: LMC, estimation: Estimation | None) -> LMC:
    """A copy of the model with this record of its fit, or with none."""
    object.__setattr__(result := copy.copy(model), "_estimation", estimation)
    return result


def factor_count(model: LMC) -> int:
    """The number of a low-rank model's shared factors, which are its last structures; or 0."""
    return model._factors


def with_factors(model: LMC, count: int) -> LMC:
    """A copy of the model whose last `count` structures are marked as shared factors, unchecked."""
    object.__setattr__(result := copy.copy(model), "_factors", count)
    return result


def nugget_and_loadings(model: LMC) -> tuple[Array, Array]:
    """A low-rank model's `(p,)` own nuggets, which may be 0, and its `(r, p)` loadings."""
    compact = compact_sills(model.sills, rank := model._factors)
    return compact[:-rank].sum(axis=0), compact[-rank:]


def has_nugget(model: LMC) -> bool:
    return any(isinstance(s, Nugget) for s in model.structures)


def is_calibrated(model: LMC) -> bool:
    """Whether the model widens its prediction variances for the error in its parameters."""
    return estimation_of(model).inflation is not None


def latent_name(model: LMC) -> str:
    """The name of a logarithmic model's latent scale, such as "log-risk" or "log-odds"."""
    links = {"binomial": "log-odds", "gaussian": "value"}
    families = estimation_of(model).families(model.sills.shape[-1])
    return " and ".join(dict.fromkeys(links.get(name, "log-risk") for name in families))


def total_sill(model: LMC, sills: Array) -> Array:
    """The covariance at distance 0."""
    return linked(model, sills.sum(axis=0))


def linked(model: LMC, total: Array) -> Array:
    """The covariance from the sum `C` of the structures' terms: `exp(C) - 1` if exponentiated."""
    return namespace(total).expm1(total) if model.exponentiated else total


def covariance_between(model: LMC, a: Array, b: Array, sills: Numbers | Sequence[Array]) -> Array:
    """The `(m, n)` covariances of points `(d, m)` with points `(d, n)`; `sills[k]` broadcasts."""
    return covariance_at(model, lags(a, b), sills)


def covariance_at(
    model: LMC, apart: Sequence[Array], sills: Numbers | Sequence[Array], h: Array | None = None
) -> Array:
    """The covariance at lags `apart`, one array for each axis; `h` is their length, if known."""
    h = length(apart) if h is None else h
    terms = [
        sills[k] * correlation_at_lags(structure, apart, h)
        for k, structure in enumerate(model.structures)
    ]
    return linked(model, sum(terms[1:], terms[0]))


def require_usable(model: LMC, frame: Frame, points: Numbers) -> None:
    """Refuse coordinates that the scales and angles do not apply to."""
    if model.distance_unit not in (None, unit := distance_unit(frame.crs)):
        raise ValueError(
            f"the model's distance unit is {model.distance_unit} and the data's is "
            f"{unit or 'unknown'}: give the CRS that the model was fitted in"
        )
    require_fitting(model.structures, bool(frame.clock))
    if (clock := estimation_of(model).clock) not in (None, frame.clock):
        raise ValueError(
            Message("the model was fitted to times that are {}s: give `time=` as those", clock)
        )
    if is_anisotropic(model):
        require_directions("anisotropy", frame, points)


def require_linear(model: LMC) -> None:
    """Refuse to simulate a Gaussian field from an exponentiated model."""
    if model.exponentiated:
        raise ValueError(
            "a field with covariance exp(C) - 1 is log-Gaussian: simulate its logarithm, from C"
        )


def labelled(
    model: LMC,
    names: tuple[str, ...] | None,
    unit: str | None,
    relative: bool,
    logarithmic: bool = False,
) -> LMC:
    """A copy of the model with other names, distance unit and flags, which are not checked."""
    result = copy.copy(model)
    labels = {
        "names": names,
        "distance_unit": unit,
        "relative": relative,
        "logarithmic": logarithmic,
    }
    for field, value in labels.items():
        object.__setattr__(result, field, value)
    return result


def unlabelled(model: LMC) -> LMC:
    """The model without its labels and its fit's record, so that those cause no recompilation."""
    return with_estimation(labelled(model, None, None, False), None)


def oriented(model: LMC, axes: Array | None) -> LMC:
    """The model with any anisotropy set in the tangent plane of the globe that `axes` give.

    Only the solver's copy of a model is oriented. With no `axes` the model is unchanged.
    """
    if axes is None or not is_anisotropic(model):
        return model
    return with_parts(model, oriented_structures(model.structures, axes), model.sills)


def oriented_structures(
    structures: Sequence[Structure], axes: Array | None
) -> tuple[Structure, ...]:
    """The structures, with any anisotropy set in the plane of a globe's `axes`."""

    def on_globe(factor: StructurePart) -> Structure:
        plain = axes is None or factor.structure.ratio is None
        return factor.structure if plain else OnGlobe(factor.structure, axes)  # type: ignore[arg-type]

    return map_factors(on_globe, structures)


def with_parts(model: LMC, structures: Sequence[Structure], sills: Array) -> LMC:
    """The model with other structures and sills, which are not checked."""
    result = copy.copy(model)
    object.__setattr__(result, "structures", tuple(structures))
    object.__setattr__(result, "sills", sills)
    return result


def finite_stand_in(model: LMC) -> tuple[LMC, Array]:
    """The model with harmless numbers for any that are not finite; and whether all were finite.

    A failed fit has NaN for its sills, which would reach the gradient of a whole batch. The sills
    of a low-rank model must also have kept their form.
    """
    xp = namespace(model)
    finite = xp.isfinite(
        sum(leaf.sum() for leaf in jax.tree.leaves((model.structures, model.sills)))
    )
    if model._factors:
        finite &= has_low_rank(without_gradient(model.sills), model._factors)
    identity = np.eye(model.sills.shape[-1], dtype=model.sills.dtype)
    sills = xp.where(xp.isfinite(model.sills).all(), model.sills, identity)
    return with_sills(jax.tree.map(lambda x: xp.where(xp.isfinite(x), x, 1), model), sills), finite


def with_sills(model: LMC, sills: Array) -> LMC:
    """The model with other sills, which are not checked."""
    return with_parts(model, model.structures, sills)


def unoriented(model: LMC) -> LMC:
    """The model with its plain structures again, after `oriented` has set them on the globe."""

    def plain(factor: StructurePart) -> Structure:
        return factor.structure.inner if isinstance(factor.structure, OnGlobe) else factor.structure

    structures = map_factors(plain, model.structures)
    return with_parts(model, structures, model.sills)


def as_structures(structures: Sequence[Structure] | Structure) -> tuple[Structure, ...]:
    """Check one structure or a sequence of them, and return a tuple of at least one."""
    result = tuple(structures) if isinstance(structures, Sequence) else (structures,)
    if not result or not all(isinstance(structure, Structure) for structure in result):
        raise TypeError(
            f"structures must be a list such as [Nugget(), Exponential()], got {structures!r}"
        )
    return result
