"""The greatest likelihood that a model's structures can reach, which Akaike's criterion needs.

A calibrated fit stops at the mode of the restricted likelihood times the priors. The plain
likelihood is lower there than at its own maximum, the more so the more covariates there are, so an
AIC that was taken there would count against every covariate twice.
"""

import numpy as np
from jax import Array

from ..basics.arrays import on_device
from ..data.base import Data, host_table, sites_of
from ..data.sites import Sites
from ..families.family import DensityFamily, Family
from ..families.gaussian import KnownNoise
from ..inference.estimate import maximise
from ..inference.likelihood import (
    count_log_likelihood,
    gaussian_deviance,
    gaussian_log_likelihood,
)
from ..inference.priors import prior_around
from ..inference.samples import gaussian_sample
from ..model.lmc import LMC, factor_count, unlabelled
from ..solvers.choice import has_whole_likelihood, layout_of_all, markovian, solver_for
from ..solvers.composite import Composite
from ..solvers.dense import Nodes
from .latent import LatentData
from .units import standard_model


def gaussian_likelihoods(
    model: LMC, data: Data, means: Array | None, nodes: Nodes | None
) -> tuple[Array, Array] | None:
    """The log-likelihood of Gaussian values at a model, and its maximum over models like it.

    None if the values are too many for one matrix or one filter.
    """
    if not has_whole_likelihood(sites := sites_of(data), markovian(model), factor_count(model)):
        return None
    scaled = gaussian_sample(model, host_table(data), sites.drift, means, nodes)
    layout = layout_of_all(
        sites, scaled.sample, sites.size, markovian(model), rank=factor_count(model)
    )
    own = gaussian_deviance(scaled, layout)
    least = _least_deviance(scaled.model, KnownNoise(), sites, solver_for(scaled.sample, layout))
    own, greatest = (gaussian_log_likelihood(x, scaled.spread, data) for x in (own, least))
    return own, on_device(np.fmax(own, greatest))


def laplace_likelihoods(
    model: LMC, family: DensityFamily, coefficients: Array, given: LatentData
) -> tuple[Array, Array] | None:
    """The Laplace log-likelihood of counts at a model, and its maximum over models like it.

    None if the counts have no such likelihood. With censored counts the maximum is that of the
    closer approximation by which they are fitted.
    """
    if not given.has_likelihood(model):
        return None
    counts, solver = given.as_observed(model)
    least = _least_deviance(
        standard_model(unlabelled(model), given.units), family, sites_of(counts), solver
    )
    own = given.log_likelihood(model, family, coefficients)
    greatest = count_log_likelihood(least, family, counts)
    return own, greatest if counts.at_most is not None else on_device(np.fmax(own, greatest))


def _least_deviance(model: LMC, family: Family, sites: Sites, solver: Composite) -> Array:
    """The least deviance, or NaN if it is not found. The prior only sets the search's start."""
    found = maximise(prior_around(model, family, sites), solver, calibrated=False)
    return found.deviance if found.converged else on_device(np.nan)
