"""The steps that every calibrated fit shares: its blocks, its search and its uncertainty."""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._wording import Either, Message
from ..basics.aliases import PyTree
from ..basics.arrays import constant
from ..basics.flags import Flag, Flags, flag_where
from ..basics.status import Status, first_failure, negation, raise_on_failure
from ..data.sites import Sites
from ..inference.estimate import Maximum, maximise
from ..inference.priors import Prior
from ..inference.uncertainty import Uncertainty, assess, assessing_ahead
from ..model.lmc import LMC, estimation_of
from ..results.estimates import Choices, FitRecord
from ..solvers.blocks import Blocks
from ..solvers.choice import (
    Layout,
    Sample,
    few_blocks,
    layout_for_fit,
    leaves_values_out,
    solver_for,
)
from ..solvers.panels import Panels
from ..solvers.repetition import repetition

_NO_MAXIMUM = Message(
    "The likelihood's maximum was not found. Use fewer `structures`, or add {} to a smooth one.",
    Either("a Nugget", "a nugget"),
)


class Fit(NamedTuple):
    """A fitted model, and how its fit went. If `status` is a failure, the sills are NaN.

    Attributes:
        status: the `Status` code of the fit.
        steps: the number of steps that the search took.
        log_likelihood: the log-likelihood at the estimates, or None if the fit did not work it out.
        choices: which candidate structures were kept, if the data were to choose among them.
    """

    model: LMC
    status: Array
    steps: Array
    log_likelihood: Array | None = None
    choices: Choices | None = None

    @staticmethod
    def given(model: LMC) -> "Fit":
        """The `Fit` of a model that took no search, with any likelihood that it has on record."""
        zero = constant(np.int32(0))  # type: ignore[arg-type]
        return Fit(model, zero, zero, estimation_of(model).log_likelihood)

    def record(self, flags: Flags) -> FitRecord:
        """The fit's likelihood, steps and flags, which a fitted object keeps for its estimates."""
        return FitRecord(self.log_likelihood, self.steps, flags.bits(), self.choices)


class Calibration(NamedTuple):
    """A finished search by REML with priors, with what the estimates' uncertainty needs.

    Attributes:
        maximum: the estimates.
        prior: the prior under which they were found.
        layout: the blocks of the composite likelihood.
        dense: if the layout is of filters, the dense blocks that `assess` also takes.
        repetition: `(2,)` mean numbers of blocks that hold a location, and a time; or None.
    """

    maximum: Maximum
    prior: Prior
    layout: Layout
    dense: Blocks | None
    repetition: Array | None

    @staticmethod
    def of(
        prior: Prior, sites: Sites, sample: Sample, most: int, assessed: Sample | None
    ) -> "Calibration":
        """Estimate the parameters, in one block if the sample has no more than `most` values.

        Args:
            assessed: a sample like the one that `uncertainty` will get, if it is to be called.
                Its program is then compiled in the background during the search.
        """
        layout = blocks_to_fit(sites, sample, most, prior.coding.like, prior)
        repeated, solver = repetition(sites, layout), solver_for(sample, layout)
        dense = few_blocks(sites, sample) if isinstance(layout, Panels) else None
        ahead: AbstractContextManager[None] = nullcontext()
        if assessed is not None:
            blocks = None if dense is None else solver_for(assessed, dense)
            ahead = assessing_ahead(prior, solver_for(assessed, layout), repeated, blocks)
        with ahead:
            return Calibration(maximise(prior, solver), prior, layout, dense, repeated)

    def uncertainty(self, sample: Sample) -> Uncertainty:
        """The uncertainty of the estimates, from Gaussian values or pseudo-observations."""
        solver = solver_for(sample, self.layout)
        dense = None if self.dense is None else solver_for(sample, self.dense)
        params, shapes = self.maximum.params, self.maximum.shape_information
        return assess(self.prior, params, solver, self.repetition, dense, shapes)


def blocks_to_fit(sites: Sites, sample: Sample, most: int, model: LMC, *others: PyTree) -> Layout:
    """The blocks of `layout_for_fit`. If they leave values out, the flag `SAMPLED` says so."""
    layout = layout_for_fit(sites, sample, most, model, *others)
    flag_where(
        Flag.SAMPLED,
        leaves_values_out(sites, layout),
        lambda: (
            f"the model is fitted to {len(layout.rows)} blocks of sites, spread over the "
            "region. The map uses all the data."
        ),
    )
    return layout


def search_status(converged: Array, valid: Array, advice: str = _NO_MAXIMUM) -> Array:
    """The status of a search on input that may not be `valid`. An eager failure is raised.

    Args:
        advice: the error's message, if the search has not converged.
    """
    status = first_failure(
        (negation(valid), Status.INVALID_INPUT), (negation(converged), Status.NOT_CONVERGED)
    )
    raise_on_failure(status, advice)
    return status
