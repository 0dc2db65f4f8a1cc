"""The variogram estimators, as what each asks the one loop over pairs to add up.

The four for counts are those of De Oliveira (2013), extended to cross variograms.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from ..basics.arrays import divide, epsilon, namespace, safe_sqrt
from ..data.observations import Observations


class VariablePair(NamedTuple):
    """Two variables at the sites of a variogram. `size` is one over the relative exposure."""

    size: Array
    a: Array
    b: Array
    noise: Array


Terms = Callable[[VariablePair, VariablePair, Array], tuple[Array, Array, Array]]


def differences(i: VariablePair, j: VariablePair, h: Array) -> tuple[Array, Array, Array]:
    """The weighted product of differences less its noise, the weight, and the distance."""
    weight = 1 / (i.size + j.size)
    return weight * ((i.a - j.a) * (i.b - j.b) - i.noise - j.noise), 2 * weight, h


def _regressors(i: VariablePair, j: VariablePair) -> tuple[Array, Array, Array]:
    """`V`, `u_1` and `u_2` of De Oliveira's (13)."""
    xp = namespace(i)
    n, m = 1 / i.size, 1 / j.size
    response = (n * i.a - m * j.a) * (n * i.b - m * j.b) - n * n * i.noise - m * m * j.noise
    return response, 2 * n * m, xp.square(n - m)


def first_regressor(i: VariablePair, j: VariablePair, h: Array) -> tuple[Array, Array, Array]:
    """`u_1 V`, `u_1^2` and the distance."""
    response, first, _ = _regressors(i, j)
    return first * response, first * first, h


def second_regressor(i: VariablePair, j: VariablePair, _: Array) -> tuple[Array, Array, Array]:
    """`u_2 V`, `u_2^2` and `u_1 u_2`."""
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
    """The columns at these rows, and which of the `used` ones have both variables."""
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
    """The estimate from each pass's sums."""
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
