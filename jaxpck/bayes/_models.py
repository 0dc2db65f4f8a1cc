"""The nine models, each as a few independent fields with loadings on the diseases.

Models 1 to 8 and their priors are those of Martínez-Bello et al., here called the paper. `W` is the
adjacency matrix, and the diagonal `D` holds its row sums.
"""

import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.basics.arrays import on_device
from .._extras import require

if TYPE_CHECKING:
    from numpyro.distributions import Distribution
    from numpyro.distributions.transforms import Transform

MODELS = (
    "independent",
    "correlated",
    "independent-car",
    "correlated-car",
    "shared",
    "shared-car",
    "gmcar-first-given-second",
    "gmcar-second-given-first",
    "bym2",
)
BYM2 = 9  # for one disease; the others are for two

# Each hyperparameter's number of entries, and a value to start from.
_SHARED = {"sigma": (2, 0.5), "sigma_shared": (1, 0.5), "gamma": (1, 1.0)}
_GMCAR = {"sigma": (2, 0.5), "kappa": (2, 0.7), "eta": (2, 0.0)}
_OWN, _JOINT = {"precision": (2, 4.0)}, {"precision_matrix": (3, 0.0)}
_BYM2 = {"sigma": (1, 0.5), "phi": (1, 0.5)}
_HYPER = [_OWN, _JOINT, _OWN, _JOINT, _SHARED, _SHARED, _GMCAR, _GMCAR, _BYM2]
_RANGES = {"kappa": (-0.9999, 0.9999), "eta": (-np.inf, np.inf), "phi": (0, 1)}


class Field(NamedTuple):
    """Gaussian random effects `x`, one for each area, with the precision `Q / sigma^2`.

    Attributes:
        kind: "iid" for `Q = I`, "intrinsic" for `D - W` or "proper" for `D - kappa W`.
        sigma: the scale of the effects.
        loadings: by the index of a disease, the multiple of `x` that is added to its log-risk.
        kappa: the spatial dependence of a proper field; otherwise 1.
        spill: a disease, and the multiple of `W x` that is added to its log-risk; or None.
    """

    kind: str
    sigma: Array
    loadings: dict[int, Array | float]
    kappa: Array | float = 1.0
    spill: tuple[int, Array] | None = None


class _Wishart(NamedTuple):
    """A 2 x 2 Wishart prior, up to a constant, without the LAPACK calls that NumPyro's makes."""

    degrees: Array
    rate: Array

    def log_prob(self, x: Array) -> Array:
        determinant = x[0, 0] * x[1, 1] - x[0, 1] ** 2
        return ((self.degrees - 3) * jnp.log(determinant) - (self.rate * x).sum()) / 2


def as_model(value: object, diseases: int = 2) -> int:
    """The number of a model given by number or by name. For one disease, 4 stands for BYM2."""
    number = MODELS.index(value) + 1 if isinstance(value, str) and value in MODELS else value
    if (
        isinstance(number, bool)
        or not isinstance(number, numbers.Integral)
        or not 0 < int(number) <= BYM2
    ):
        raise ValueError(
            f"model must be a number from 1 to 9 or one of {list(MODELS)}, got {value!r}"
        )
    if diseases == 1 and value == 4:
        return BYM2
    if (number == BYM2) != (diseases == 1):
        raise ValueError(
            f"bym2 is the model for one disease, and the others are for two: {value!r}"
        )
    return int(number)


def as_priors(model: int, given: "Mapping[str, Distribution] | None") -> "dict[str, Distribution]":
    """A model's default priors by name, with those that are `given` checked and put in place.

    The paper states its normal priors by their variance, hence the square roots.
    """
    dist = require("numpyro.distributions")
    location = dist.Normal(0.0, 10.0 if model in (7, 8) else 1000**0.5)
    paper = {
        "intercept": location,
        "slopes": location,
        "precision": dist.Gamma(0.01, 0.01),
        "precision_matrix": _Wishart(on_device(2.0), on_device(np.eye(2) / 5)),
        "sigma": dist.Uniform(0.0, 10.0),
        "sigma_shared": dist.Uniform(0.0, 10.0),
        "gamma": dist.HalfNormal(10.0),
        "kappa": dist.Uniform(0.0, 0.99),
        "eta": dist.Normal(0.0, 10**0.5),
    }
    if model == BYM2:  # a standard deviation above 1 has the chance 0.01
        paper |= {"sigma": dist.Exponential(np.log(100.0).item()), "phi": dist.Uniform(0.0, 1.0)}
    priors = {name: paper[name] for name in ["intercept", "slopes", *_HYPER[model - 1]]}
    for name, prior in (given or {}).items():
        if name not in priors:
            raise ValueError(f"model {model} has the priors {list(priors)}, and no {name!r}")
        if not isinstance(prior, dist.Distribution):
            raise TypeError(f"the prior of {name} must be a NumPyro distribution, got {prior!r}")
        _require_suitable(name, prior, _HYPER[model - 1].get(name, (1 if model == BYM2 else 2,))[0])
        priors[name] = prior
    return priors


def _require_suitable(name: str, prior: "Distribution", size: int) -> None:
    """Refuse a prior whose shape or support does not suit the parameter of `size` entries."""
    if name == "precision_matrix":
        shapes, fits = "(2, 2)", prior.shape() == prior.event_shape == (2, 2)
    else:
        shapes = "()" + " or (2,)" * (size == 2)
        fits = not prior.event_shape and prior.batch_shape in ((), (size,))
    if not fits:
        raise ValueError(f"the prior of {name} must have the shape {shapes}, got {prior.shape()}")
    if name == "precision_matrix":
        return
    low, high = (
        getattr(prior.support, f"{end}_bound", x)
        for end, x in [("lower", -np.inf), ("upper", np.inf)]
    )
    if name in ("intercept", "slopes"):
        if np.isfinite([low, high]).any():
            raise ValueError(f"the prior of {name} must allow every number, as a Normal does")
    elif np.min(low) < (allowed := _RANGES.get(name, (0, np.inf)))[0] or np.max(high) > allowed[1]:
        raise ValueError(f"the prior of {name} must lie between {allowed[0]} and {allowed[1]}")


def starting_point(model: int, priors: "dict[str, Distribution]") -> Array:
    """Unconstrained hyperparameters at moderate values, or in the middle of their priors."""
    if model in (2, 4):
        return on_device([-0.7, 0, -0.7])
    parts = [
        _constrain(priors[name]).inv(on_device(np.full(size, start)))
        for name, (size, start) in _HYPER[model - 1].items()
    ]
    return jnp.nan_to_num(jnp.concatenate(parts), posinf=0, neginf=0)


def _constrain(prior: "Distribution") -> "Transform":
    """The bijection from the real line to a prior's support."""
    return require("numpyro.distributions").biject_to(prior.support)


def hyperparameters(
    model: int, priors: "dict[str, Distribution]", free: Array
) -> tuple[list[Field], dict[str, Array], Array]:
    """Turn the unconstrained hyperparameters `free` into a model's fields.

    Returns:
        The fields, the hyperparameters by name, and the log prior density of `free`, with its
        Jacobian.
    """
    if model in (2, 4):
        return _correlated("iid" if model == 2 else "intrinsic", priors["precision_matrix"], free)
    values, density, used = {}, jnp.zeros((), free.dtype), 0
    for name, (size, _) in _HYPER[model - 1].items():
        part, transform = free[used : used + size], _constrain(priors[name])
        value, used = transform(part), used + size
        density += (
            priors[name].log_prob(value) + transform.log_abs_det_jacobian(part, value)
        ).sum()
        values[name] = value if size > 1 else value[0]
    if model == BYM2:
        shares = {"intrinsic": values["phi"], "iid": 1 - values["phi"]}
        fields = [Field(k, values["sigma"] * jnp.sqrt(x), {0: 1.0}) for k, x in shares.items()]
        return fields, values, density
    if model in (1, 3):
        values = {"sigma": values["precision"] ** -0.5}
    kind = "iid" if model in (1, 5) else "proper" if model > 6 else "intrinsic"
    own = [Field(kind, values["sigma"][a], {a: 1.0}) for a in (0, 1)]
    if model in (5, 6):
        loadings = {0: values["gamma"], 1: 1 / values["gamma"]}
        own.insert(0, Field("intrinsic", values["sigma_shared"], loadings))
    if model > 6:
        child, (sigma, kappa, eta) = model - 7, (values[name] for name in _GMCAR)
        parent = 1 - child
        own = [
            Field(
                kind, sigma[parent], {parent: 1.0, child: eta[0]}, kappa[parent], (child, eta[1])
            ),
            Field(kind, sigma[child], {child: 1.0}, kappa[child]),
        ]
    return own, values, density


def _correlated(
    kind: str, prior: "Distribution", free: Array
) -> tuple[list[Field], dict[str, Array], Array]:
    """The result of `hyperparameters` for models 2 and 4, whose diseases are correlated.

    The second disease's effects are `slope` times the first's, plus their own. `free` holds the
    first's log deviation, that slope, and the log deviation of the second's own effects.
    """
    first, slope, rest = jnp.exp(free[0]), free[1], jnp.exp(free[2])
    precision = jnp.array([[(rest / first) ** 2 + slope**2, -slope], [-slope, 1]]) / rest**2
    second = jnp.hypot(slope * first, rest)
    return (
        [Field(kind, first, {0: 1.0, 1: slope}), Field(kind, rest, {1: 1.0})],
        {"sigma": jnp.stack([first, second]), "rho": slope * first / second},
        prior.log_prob(precision) - 2 * free[0] - 4 * free[2],
    )


def field_count(model: int) -> int:
    """The number of a model's fields."""
    return 3 if model in (5, 6) else 2
