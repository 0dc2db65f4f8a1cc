"""From counts and a graph to posterior draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from .._core.basics.arrays import as_numbers, is_eager, on_device
from .._core.basics.checks import as_count, as_level, as_names
from .._core.basics.messages import refuse_rows, warn
from .._core.covariates.design import Design, in_user_units
from .._core.data.base import per_cell
from .._core.runtime.devices import require_memory
from .._wording import Either, Message
from ._density import Target
from ._edges import as_edges
from ._graph import Graph
from ._models import BYM2, as_model, as_priors
from ._result import Posterior, arviz, by_chain, worst_mixing
from ._sample import Settings, sample


def fit(
    key: Array,
    observed: Any,
    expected: Any,
    edges: Any,
    model: int | str = 4,
    *,
    covariates: Any = None,
    priors: Mapping[str, Any] | None = None,
    names: Sequence[str] | None = None,
    chains: int = 4,
    warmup: int = 1000,
    draws: int = 2000,
    target_accept: float = 0.9,
) -> Posterior:
    """Sample a model of one disease or of two with NUTS, and check the run.

    Args:
        key: a JAX random key.
        observed: `(n,)` or `(n, 2)` counts, NaN where missing.
        expected: of the same shape, as from `expected_counts`.
        edges: `(e, 2)` rows of neighbouring areas. Models 1 and 2 do not use them.
        model: 1 to 8, or its name, such as "correlated-car". One disease gets "bym2".
        covariates: `(n,)`, `(n, k)` or a data frame, with a coefficient for each disease.
        priors: NumPyro distributions by name, in place of the paper's. Those of the
            intercept and the slopes apply to standardised covariates.
        names: of the diseases; by default a data frame's own.
        chains, warmup, draws: the last two are for each chain.
        target_accept: raise it towards 1 if draws diverge.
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
    observed: np.ndarray, expected: np.ndarray, edges: Any, model: int, columns: Any, priors: Any
) -> Target:
    """The sampler's target, from checked counts."""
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
    # Shrunken counts, at which the likelihood is made Gaussian to choose the coordinates.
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


def check_counts(observed: Any, expected: Any, names: tuple[str, ...]) -> tuple[Any, Any]:
    """Checked `(n, diseases)` copies."""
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
