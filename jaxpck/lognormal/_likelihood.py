"""`log_likelihood` for the log-Gaussian model."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from .._core.basics.aliases import ArrayLike
from .._core.basics.arrays import (
    as_numbers,
    is_concrete,
    namespace,
    on_device,
)
from .._core.covariates.design import Design
from .._core.covariates.encoding import CovariatesLike
from .._core.data.base import Data, host_table
from .._core.data.counts import Counts
from .._core.inference.likelihood import (
    TOO_LARGE_FOR_A_LIKELIHOOD,
    checked_likelihood,
)
from .._core.methods.from_all import require_room
from .._core.model.lmc import LMC, factor_count
from .._core.runtime.programs import light
from .._core.solvers.choice import markovian
from ._family import Families, chosen_family
from ._input import Input, as_counts, by_row, require_latent


def log_likelihood(
    model: LMC,
    data: Counts | Sequence[Data],
    coefficients: ArrayLike,
    *,
    covariates: CovariatesLike | Sequence[CovariatesLike] | None = None,
    family: Families | None = None,
    dispersion: ArrayLike | None = None,
    power: ArrayLike | None = None,
) -> Array:
    """Compute the marginal log-likelihood of counts, by Laplace's approximation.

    All the constants are included. The function works under `jit` and `vmap`, and has derivatives
    of any order in the model, the coefficients, the family's parameters, the covariates, the
    exposures and the sites. It factorises one matrix of all the counts, or for places that recur in
    time runs a Kalman filter.

    Args:
        model: the `LMC` of the log-risks, such as the `model` of a `LogCokriger`.
        data: the `Counts`, which may be censored but may not have joint counts. Or a list of
            `Counts` and `Measurements`, each at its own sites.
        coefficients: `(p, 1 + k)` coefficients of each variable's mean log-risk, intercept first,
            in the covariates' own units, as `fitted.coefficients` has them.
        covariates: `(n,)` or `(n, k)` numbers, a data frame, whose text columns are categories, or
            a `Formula`. Each mean log-risk is linear in them. A list of data sets takes a list of
            arrays or data frames.
        family: the distribution of the counts: one name as in `fit`, or one for each variable. By
            default it is the one that the model was fitted with, or else "poisson".
        dispersion: the dispersion of the negative binomial or the Tweedie family, above 0: one
            number or `(p,)`. By default it is the fitted one. A negative binomial count of mean
            `mu` has the variance `mu + dispersion * mu**2`.
        power: the power of the Tweedie family, between 1 and 2: one number or `(p,)`. By default it
            is the fitted one.

    Returns:
        The log-likelihood, a scalar. Traced counts, exposures or covariates that are not valid give
        NaN.
    """
    data, covariates = as_counts(data), by_row(data, covariates, None)[0]
    chosen = chosen_family(model, data, family, dispersion, power)
    given = Input.of(data, covariates, chosen)
    require_latent(model, given)
    if data.joint is not None:
        raise ValueError("with joint counts the method has no likelihood: leave them out")
    counts, design, _, _ = latent = given.latent
    require_room(
        counts, markovian(model), advice=TOO_LARGE_FOR_A_LIKELIHOOD, rank=factor_count(model)
    )
    values = _as_coefficients(coefficients, len(data.names), design)
    value = latent.log_likelihood(model, chosen, _standardised(values, design))
    return checked_likelihood(value, model, host_table(counts))


def _as_coefficients(value: ArrayLike, p: int, design: Design | None) -> Array:
    """Check the user's coefficients, and return them as `(p, 1 + k)`."""
    terms, values = (
        ("intercept", *(design.names if design else ())),
        as_numbers("coefficients", value),
    )
    if values.shape != (p, len(terms)):
        raise ValueError(
            f"coefficients must have shape ({p}, {len(terms)}), a row for each variable and the "
            f"columns {', '.join(terms)}; got {values.shape}"
        )
    if is_concrete(values) and not np.isfinite(values).all():
        raise ValueError(f"coefficients must be finite, got {value!r}")
    return on_device(values)


@light()
def _standardised(coefficients: Array, design: Design | None) -> Array:
    """The coefficients of a design's standardised columns, from those of the covariates."""
    if design is not None:
        intercepts, slopes = coefficients[:, 0], coefficients[:, 1:]
        parts = intercepts + slopes @ design.centre, slopes * design.spread
        coefficients = namespace(slopes).column_stack(parts)
    return coefficients
