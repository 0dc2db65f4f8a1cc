"""The variogram estimators, each given by the terms that it sums over pairs of sites.

A *pass* is one run of the loop over pairs, which sums three terms in each bin. The four estimators
for counts are those of De Oliveira (2013), extended to cross variograms.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from ..basics.arrays import divide, epsilon, namespace, safe_sqrt
from ..data.observations import Observations


class VariablePair(NamedTuple):
    """Two variables at the sites of a variogram, as arrays with an entry for each site.

    Attributes:
        size: one over the site's exposure relative to the mean; 1 for an unweighted estimator.
        a, b: the values of the two variables.
        noise: the covariance of their noise.
    """

    size: Array
    a: Array
    b: Array
    noise: Array


Terms = Callable[[VariablePair, VariablePair, Array], tuple[Array, Array, Array]]


def differences(i: VariablePair, j: VariablePair, h: Array) -> tuple[Array, Array, Array]:
    """The terms of a pair: its weighted product of differences less noise, `2 w`, and distance."""
    weight = 1 / (i.size + j.size)
    return weight * ((i.a - j.a) * (i.b - j.b) - i.noise - j.noise), 2 * weight, h


def _regressors(i: VariablePair, j: VariablePair) -> tuple[Array, Array, Array]:
    """The response `V` and the regressors `u_1` and `u_2` of De Oliveira (2013), equation (13)."""
    xp = namespace(i)
    n, m = 1 / i.size, 1 / j.size
    response = (n * i.a - m * j.a) * (n * i.b - m * j.b) - n * n * i.noise - m * m * j.noise
    return response, 2 * n * m, xp.square(n - m)


def first_regressor(i: VariablePair, j: VariablePair, h: Array) -> tuple[Array, Array, Array]:
    """The terms of the regression estimator's first pass: `u_1 V`, `u_1^2` and the distance."""
    response, first, _ = _regressors(i, j)
    return first * response, first * first, h


def second_regressor(i: VariablePair, j: VariablePair, _: Array) -> tuple[Array, Array, Array]:
    """The terms of the regression estimator's second pass: `u_2 V`, `u_2^2` and `u_1 u_2`."""
    response, first, second = _regressors(i, j)
    return second * response, second * second, first * second


PASSES: dict[str, tuple[Terms, ...]] = {
    "weighted": (differences,),
    "unweighted": (differences,),
    "regression": (first_regressor, second_regressor),
    "christensen": (differences,),
}


def columns(
    table: Observations, rows: Array, a: Array, b: Array, used: Array, estimator: str
) -> tuple[VariablePair, Array]:
    """The variables `a` and `b` at these rows, and the mask of the `used` rows that have both."""
    xp = namespace(table.values)
    typical = table.weight.sum(axis=0) / table.observed.sum(axis=0)
    exposure = safe_sqrt(table.weight[rows, a] / typical[a]) * safe_sqrt(
        table.weight[rows, b] / typical[b]
    )
    live, noise = used & (exposure > 0), table.noise[rows, a, b]
    if estimator == "christensen":
        noise = xp.full_like(noise, divide((noise * live).sum(), live.sum(dtype=noise.dtype)))
    weighted = estimator in ("weighted", "regression")
    size = xp.where(live & weighted, divide(1.0, exposure), 1)
    return VariablePair(size, table.values[rows, a], table.values[rows, b], noise), live


def gamma(sums: list[Array]) -> Array:
    """The semivariance in each bin, from the sums of each of an estimator's passes."""
    xp = namespace(sums)
    top, bottom = sums[0][:2]
    if len(sums) == 1:
        return divide(top, bottom)
    # With equal exposures the second regressor vanishes, and the first stands alone.
    response, square, product = sums[1][:3]
    share = divide(product, square)
    apart = bottom - share * product
    both = (square > epsilon(top) * bottom) & (apart > 100 * epsilon(top) * bottom)
    return xp.where(both, divide(top - share * response, apart), divide(top, bottom))
