"""From counts and a graph to posterior draws."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from .._core.basics.aliases import ArrayLike
from .._core.basics.arrays import as_numbers, is_eager, on_device
from .._core.basics.checks import as_count, as_level, as_names
from .._core.basics.messages import refuse_rows, warn
from .._core.covariates.design import Design, in_user_units
from .._core.covariates.encoding import CovariatesLike
from .._core.data.base import per_cell
from .._core.runtime.devices import require_memory
from .._wording import Either, Message
from ._density import Target
from ._edges import as_edges
from ._graph import Graph
from ._models import BYM2, as_model, as_priors
from ._result import Posterior, arviz, by_chain, worst_mixing
from ._sample import Settings, sample

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


def fit(
    key: Array,
    observed: Any,
    expected: ArrayLike,
    edges: ArrayLike | None,
    model: int | str = 4,
    *,
    covariates: CovariatesLike | None = None,
    priors: "Mapping[str, Distribution] | None" = None,
    names: Sequence[str] | None = None,
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 2000,
    target_accept: float = 0.9,
) -> Posterior:
    """Sample a model of one disease or of two with NUTS, and check the run.

    Counts are Poisson with the mean `expected` times the relative risk. The log relative risk is an
    intercept, any covariates' terms, and the model's random effects. A poor run gives a warning.

    Args:
        key: a JAX random key.
        observed: `(n,)` or `(n, 2)` counts, NaN where missing.
        expected: expected counts of the same shape, as from `expected_counts`.
        edges: `(e, 2)` row numbers of neighbouring areas. Models 1 and 2 do not use them.
        model: for two diseases a number from 1 to 8, or a name such as "correlated-car". For one
            disease the default stands for "bym2", which is its only model.
        covariates: `(n,)`, `(n, k)` or a data frame. Each disease has its own coefficients.
        priors: NumPyro distributions by parameter name, in place of the defaults, which for two
            diseases are those of Martínez-Bello et al. The priors of the intercept and the slopes
            apply to standardised covariates.
        names: the diseases' names; by default the columns of `observed`, if it is a data frame.
        chains: the number of chains, at least 2.
        warmup: the iterations of each chain that tune the sampler, and are discarded.
        draws: the iterations of each chain that are kept, at least 10.
        target_accept: the acceptance probability that NUTS aims for. Raise it towards 1 if draws
            diverge.

    Returns:
        A `Posterior` with `chains * draws` draws.
    """
    if not is_eager(key, observed, expected, edges):
        raise ValueError("bayes.fit checks its run on the host, so it cannot be under jit or vmap")
    if (shape := np.shape(observed))[1:] not in ((), (1,), (2,)) or not shape or shape[0] < 3:
        raise ValueError(
            f"observed must have shape (n,) or (n, 2), for three areas or more, got {shape}"
        )
    own = [observed.name] if getattr(observed, "name", None) else getattr(observed, "columns", None)
    observed = as_numbers("observed", observed).reshape(shape[0], -1)
    names = as_names(own if names is None else names, observed.shape[1])
    observed, expected = check_counts(observed, expected, names)
    _review_totals(observed, expected, names)
    design, columns = None, None
    if covariates is not None:
        rows = tuple(np.flatnonzero(~np.isnan(column)) for column in observed.T)
        design, columns = Design.at_sites("covariates", covariates, len(observed), rows, names)
    target = prepare(observed, expected, edges, as_model(model, len(names)), columns, priors)
    settings = Settings(as_count("warmup", warmup), float(as_level(target_accept, "target_accept")))
    chains, draws = as_count("chains", chains, least=2), as_count("draws", draws, least=10)
    kept = 3 * 8 * observed.size * chains * draws  # the log-risks, the risks and the effects
    remedy = Message("ask for fewer `chains` or `draws`")
    require_memory(kept, f"{chains:,} chains of {draws:,} draws", remedy)
    arviz()  # if it is missing, say so before the run
    found, diverged, steps = sample(key, target, chains, draws, settings)
    parameters = {name: x.reshape(-1, *x.shape[2:]) for name, x in found.parameters.items()}
    flat = np.concatenate(
        [x.reshape(chains, draws, -1) for x in by_chain(parameters, chains).values()], axis=2
    )
    checks = (*worst_mixing(found.log_risk), *worst_mixing(flat), diverged.sum(), steps.mean())
    labels = "rhat", "ess", "parameter_rhat", "parameter_ess", "divergences", "steps"
    if design is not None:
        joined = np.concatenate([parameters["intercept"][..., None], parameters["slopes"]], axis=2)
        joined = np.asarray(in_user_units(on_device(joined), design))
        parameters |= {"intercept": joined[..., 0], "slopes": joined[..., 1:]}
    result = Posterior(
        np.exp(found.log_risk).reshape(-1, *observed.shape),
        None if found.shared is None else found.shared.reshape(-1, len(observed)),
        parameters,
        dict(zip(labels, map(float, checks), strict=True)),
        target.model,
        observed,
        expected,
        names,
        ("intercept", *(design.names if design else ())),
        chains,
    )
    if result.problems:
        warn(
            Message(
                "POOR RUN of model {}: {}. Do not rely on it: raise `draws` and `warmup`, and "
                "for divergences `target_accept`.",
                result.model,
                "; ".join(result.problems),
            )
        )
    return result


def prepare(
    observed: np.ndarray,
    expected: np.ndarray,
    edges: ArrayLike | None,
    model: int,
    columns: Array | None,
    priors: "Mapping[str, Distribution] | None",
) -> Target:
    """Build the sampler's target from checked counts. A graph in several parts gives a warning."""
    edges = as_edges([] if edges is None else edges, len(observed))
    if model > 2 and not len(edges):
        raise ValueError(
            f"model {model} needs edges between neighbouring areas, and there are none"
        )
    graph = Graph.of(edges, len(observed), model in (7, 8), model == BYM2)
    islands, parts = len(observed) - int(np.sum(graph.sizes)), len(graph.sizes)
    if model > 2 and (islands or parts > 1):
        warn(
            f"the graph has {parts} connected parts and {islands} islands. An island's effect is "
            "independent" + ", and each part has a level of its own" * (model < 7 and parts > 1)
        )
    seen = ~np.isnan(observed)
    counts, exposed = (np.where(seen, x, 0).T for x in (observed, expected))
    # The sampler's coordinates come from a Gaussian approximation to the likelihood, taken at risks
    # that are shrunk towards the overall one.
    overall = counts.sum(axis=1, keepdims=True) / exposed.sum(axis=1, keepdims=True)
    risk = overall * (counts + 1) / (exposed * overall + 1)
    information = risk * exposed
    working = np.log(risk) + counts / np.where(information > 0, information, 1) - 1
    return Target(
        on_device(counts),
        on_device(exposed),
        None if columns is None else columns.T,
        graph,
        as_priors(model, priors),
        on_device(information),
        on_device(working),
        model,
    )


def check_counts(
    observed: ArrayLike, expected: ArrayLike, names: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Validate the observed and the expected counts, and return `(n, diseases)` copies of both."""
    observed = as_numbers("observed", observed)
    expected, rule = (
        per_cell("expected", expected, observed.shape),
        "must be finite and not negative",
    )
    refuse_rows((observed < 0) | np.isinf(observed), observed, "observed", names, rule)
    bad = (expected < 0) | np.isinf(expected) | (np.isnan(expected) & ~np.isnan(observed))
    refuse_rows(bad, expected, "expected", names, rule)
    refuse_rows(
        (observed > 0) & (expected == 0),
        observed,
        "observed",
        names,
        "must be 0 where none is expected",
    )
    return observed.copy(), expected.copy()


def _review_totals(observed: np.ndarray, expected: np.ndarray, names: tuple[str, ...]) -> None:
    """Refuse a disease with no cases, and warn if its total is ten times off the expected one."""
    for name, total, due in zip(
        names,
        np.nansum(observed, axis=0),
        np.nansum(expected * (observed >= 0), axis=0),
        strict=True,
    ):
        if total == 0:
            raise ValueError(f"{name!r} has no cases, so its risk cannot be mapped")
        if not 0.1 < total / due < 10:
            warn(
                Message(
                    "{!r} has {:,.0f} cases and {:,.0f} expected, so its relative risks "
                    "will be far from 1. {}.",
                    name,
                    total,
                    due,
                    Either(
                        "For populations, use expected_counts", "Give populations with --exposure"
                    ),
                )
            )
