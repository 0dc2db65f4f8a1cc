"""The record that a fit by likelihood stores with its model."""

from collections.abc import Sequence

import equinox as eqx
from jax import Array


class Estimation(eqx.Module):
    """A fit's results besides the covariance, which its map and its summary need.

    Attributes:
        inflation: `(p,)` factors on the kriging variances, for the error in the parameters. It and
            `errors` are None unless the fit was calibrated.
        errors: standard errors of the parameters, in the order and on the scales of `reported`.
        dispersion, power: `(p,)` parameters of the families; 0 for a variable that has none.
        lowering: `(p,)` multiples of its variance by which a predicted latent mean is lowered.
        log_likelihood: the log-likelihood of the data that were fitted, if they have one.
        family: if the model is of a latent field, the name of its family; or one name for each
            variable, if they differ.
        terms: the names of the covariates in the mean.
        clock: the kind of the data's times, "number" or "date"; None without time.
    """

    inflation: Array | None = None
    errors: Array | None = None
    dispersion: Array | None = None
    power: Array | None = None
    lowering: Array | None = None
    log_likelihood: Array | None = None
    family: str | tuple[str, ...] | None = eqx.field(static=True, default=None)
    terms: tuple[str, ...] = eqx.field(static=True, default=())
    clock: str | None = eqx.field(static=True, default=None)

    def families(self, p: int) -> tuple[str, ...]:
        """The name of each variable's family, which is Poisson's unless one is recorded."""
        return self.family if isinstance(self.family, tuple) else (self.family or "poisson",) * p


def recorded_family(names: Sequence[str]) -> str | tuple[str, ...]:
    """The `Estimation.family` of variables with these families: one name if they all agree."""
    return names[0] if len(set(names)) == 1 else tuple(names)
