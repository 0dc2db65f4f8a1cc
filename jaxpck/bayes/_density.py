"""The posterior density, in coordinates in which NUTS mixes.

Large counts pin an effect, which calls for a centred form; a small variance squeezes it,
which calls for a non-centred one. Maps have both. So each effect is written as its rough
conditional mean plus its rough conditional deviation times a sampled number, as in Kleppe
(2019). The change of variables is exact, however rough those two are.

An intrinsic field is sampled without its constraint, and the mean of each component is
then taken out. Those means get a normal density of their own, which leaves the rest as it is.

An intrinsic field says nothing of how one component's level compares with another's. So the
intercept is the level of the largest, and each other one has an offset from it for each disease.
Those other components are called *detached*. A *point* is a position of the sampler.
"""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ._graph import Graph, neighbour_sums, quadratic_form
from ._models import Field, hyperparameters

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Point = dict[str, Array]

# An offset's normal prior puts a component's risk within a factor of 7 of the largest one's.
_OFFSET_DEVIATION = 1.0


class Draw(NamedTuple):
    """The model's quantities at one point of the sampler.

    Attributes:
        log_risk: `(n, diseases)` log relative risks.
        shared: `(n,)` shared component of models 5 and 6; otherwise None.
        parameters: the coefficients and the hyperparameters, by name.
        spare: for each intrinsic field, the means of its components, in standard units.
        offsets: `(2, detached)` levels of the detached components above the largest, or None.
    """

    log_risk: Array
    shared: Array | None
    parameters: dict[str, Array]
    spare: list[Array]
    offsets: Array | None


class Target(eqx.Module):
    """The sampler's target distribution: a model with its priors and its data.

    Attributes:
        counts, expected: `(diseases, n)` observed and expected counts, both 0 where unobserved.
        columns: `(k, n)` standardised covariates, or None.
        graph: the areas' adjacency graph.
        priors: the prior distributions, by name.
        information, working: `(diseases, n)` precision and working response of a Gaussian
            approximation to the likelihood of each log relative risk.
        model: the model's number.
    """

    counts: Array
    expected: Array
    columns: Array | None
    graph: Graph
    priors: "dict[str, Distribution]"
    information: Array
    working: Array
    model: int = eqx.field(static=True)

    @property
    def terms(self) -> int:
        """The number of coefficients of each disease, the intercept included."""
        return 1 + (0 if self.columns is None else len(self.columns))

    @property
    def detached(self) -> int:
        """The number of components that have an offset."""
        return len(self.graph.sizes) - 1 if 3 <= self.model <= 6 else 0


def evaluate(target: Target, point: Point) -> tuple[Array, Draw]:
    """The log posterior density at a point, up to a constant, and the `Draw` that it stands for.

    `point["hyper"]` holds the coefficients and then the unconstrained hyperparameters, and
    `point["effects"]` a row for each field. If components are detached, `point["offsets"]` has a
    row for each disease.
    """
    graph, split = target.graph, len(target.counts) * target.terms
    beta = point["hyper"][:split].reshape(-1, target.terms)
    fields, parameters, density = hyperparameters(
        target.model, target.priors, point["hyper"][split:]
    )
    intercept, levels = list(beta[:, 0]), list(beta[:, :1])
    if target.columns is not None:
        levels = list(beta[:, :1] + (beta[:, 1:, None] * target.columns).sum(axis=1))
        parameters["slopes"] = beta[:, 1:]
        density += target.priors["slopes"].log_prob(beta[:, 1:].T).sum()
    offsets = _rough_offsets(target, point["offsets"], beta[:, 0]) if target.detached else None
    if offsets is not None:
        levels = [x + _on_detached(graph, own) for x, own in zip(levels, offsets, strict=True)]
    effects, spare = [], []
    for index, (field, white) in enumerate(zip(fields, point["effects"], strict=True)):
        mean, deviation = _conditional(target, field, fields[index + 1 :], levels)
        x, shift = mean + deviation * white, jnp.zeros((), white.dtype)
        rank = len(x) - (len(graph.sizes) if field.kind == "intrinsic" else 0)
        density += jnp.log(deviation).sum() - rank * jnp.log(field.sigma)
        scaled = x if graph.scale is None else x * jnp.sqrt(graph.scale)
        square = (
            (x * x).sum() if field.kind == "iid" else quadratic_form(graph, field.kappa, scaled)
        )
        density -= square / field.sigma**2 / 2
        if field.kind == "proper":
            density += graph.log_determinant(field.kappa) / 2
        if field.kind == "intrinsic":
            means = graph.component_sums(x) / graph.sizes
            units = jnp.sqrt(graph.component_sums(deviation**2)) / graph.sizes
            spare.append(means / units)
            density -= (spare[-1] ** 2 / 2 + jnp.log(units)).sum()
            # The intercept takes up the largest component's mean, so that the effects which
            # the counts pin do not move with it.
            x, shift = x - graph.by_area(means), means[0]
            if offsets is not None:  # and the offsets take up the other means
                for a, loading in field.loadings.items():
                    step = loading * (means[1:] - shift)
                    levels[a] += _on_detached(graph, step)
                    offsets = offsets + jnp.where(jnp.arange(2)[:, None] == a, step, 0)
        for a, loading in field.loadings.items():
            levels[a], intercept[a] = (
                levels[a] + loading * (x + shift),
                intercept[a] + loading * shift,
            )
        if field.spill is not None:
            levels[field.spill[0]] += field.spill[1] * neighbour_sums(graph, x)
        effects.append(x)
    log_risk, parameters["intercept"] = jnp.stack(levels), jnp.stack(intercept)
    density += target.priors["intercept"].log_prob(parameters["intercept"]).sum()
    if offsets is not None:
        density -= jnp.square(offsets / _OFFSET_DEVIATION).sum() / 2
    # The Poisson log-likelihood less its value near the mode, which is too large for float32.
    gains = target.counts * (log_risk - target.working + 1) - target.expected * jnp.exp(log_risk)
    shared = effects[0] if len(effects) == 3 else None
    return density + gains.sum(), Draw(log_risk.T, shared, parameters, spare, offsets)


def _rough_offsets(target: Target, white: Array, intercept: Array) -> Array:
    """The detached components' offsets: a rough conditional mean, plus `white` deviations."""
    sums = jax.vmap(target.graph.component_sums)
    precision = sums(target.information)[:, 1:] + _OFFSET_DEVIATION**-2
    pull = sums(target.information * (target.working - intercept[:, None]))[:, 1:]
    return pull / precision + white * jax.lax.rsqrt(precision)


def _on_detached(graph: Graph, values: Array) -> Array:
    """Give each area its detached component's value; 0 in the largest component and on islands."""
    return graph.by_area(jnp.pad(values, (1, 0)))


def _degree(graph: Graph, field: Field) -> Array | float:
    """The diagonal of a field's precision matrix when its `sigma` is 1."""
    if field.kind == "iid":
        return 1.0
    return graph.degree if graph.scale is None else graph.degree * graph.scale


def _conditional(
    target: Target, field: Field, later: list[Field], levels: list[Array]
) -> tuple[Array, Array]:
    """The rough conditional mean and standard deviation of each of a field's effects.

    The neighbours' effects are taken as 0 and the counts as Gaussian. `levels` are the log-risks so
    far, and the `later` fields count as added noise.
    """
    pull: Array | float
    precision, pull = _degree(target.graph, field) / field.sigma**2, 0.0
    for a, loading in field.loadings.items():
        weight = target.information[a]
        for other in (other for other in later if a in other.loadings):
            weight = weight / (1 + weight * (other.sigma**2 / _degree(target.graph, other)))
        precision += loading**2 * weight
        pull += loading * weight * (target.working[a] - levels[a])
    deviation = jax.lax.rsqrt(precision)
    return pull * deviation**2, deviation
