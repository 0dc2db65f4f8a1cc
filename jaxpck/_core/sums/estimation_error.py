"""The variance that the error in a fitted model adds to a sum of its predictions.

With `a` the dual weights and `w` a target's kriging weights, a change of the covariance moves that
target's prediction by `dc' a - w' dK a`. A sum of predictions thus has a gradient `g` in the
model's parameters, whose covariance `V` is the inverse of their average information. Estimating
them adds `g' V g` to the sum's mean squared error (Kackar and Harville 1984). The kriging variance
at the estimates is too small by as much again, so the term counts twice (Prasad and Rao 1990).
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..data.sites import Sites
from ..families.gaussian import KnownNoise
from ..inference.priors import Prior, prior_around
from ..model.lmc import LMC, oriented, unoriented
from ..runtime.linalg import inverse_root
from ..runtime.programs import program
from ..systems.solver import System, field_covariance
from ..systems.standardised import Standardised


class Sensitivity(NamedTuple):
    """The sensitivity of a factorised system to the `n` parameters of its model.

    Attributes:
        prior: the prior, which codes a model as a vector of parameters.
        axes: the frame's axes if the sites are on the globe, or else None.
        params: `(n,)` coded parameters of the fitted model.
        dual: `(N,)` dual weights `a`.
        pushed: `(N, n)` columns `L^-1 dK a`, one for each parameter.
        root: `(n, n)` square root of the parameters' covariance `V`.
    """

    prior: Prior
    axes: Array | None
    params: Array
    dual: Array
    pushed: Array
    root: Array

    @staticmethod
    def of(model: LMC, system: System, sites: Sites) -> "Sensitivity":
        """The sensitivity of a system whose values are at points, under its standardised model."""
        prior, size = prior_around(unoriented(model), KnownNoise(), sites), len(system.live)
        return _sensitivity(prior, sites.frame.axes, system, work=10 * size**2, order=size)

    def direct_slopes(
        self, problem: Standardised, system: System, targets: Array, weights: Array, variable: int
    ) -> Array:
        """The `(n,)` slopes `dc' a` of a weighted sum of standardised predictions at `targets`."""

        def total(params: Array) -> Array:
            model = _model(self.prior, self.axes, params)
            sills = system.sills_with(model, variable)
            reach = replace(problem, model=model).reach(system.points, targets, sills)
            return self.dual @ reach @ weights

        return jax.grad(total)(self.params)

    def standard_gradient(self, direct: Array, whitened: Array) -> Array:
        """The gradients `root' g` of sums of predictions. The squared length of each is `g' V g`.

        Args:
            direct: `(sums, n)` each sum's `direct_slopes`.
            whitened: `(sums, N)` each sum's kriging weights `w`, as `L' w`.
        """
        return (direct - whitened @ self.pushed) @ self.root


def _model(prior: Prior, axes: Array | None, params: Array) -> LMC:
    return oriented(prior.decode(params)[0], axes)


@program(doing="estimating the uncertainty")
def _sensitivity(prior: Prior, axes: Array | None, system: System) -> Sensitivity:
    """Differentiate `K a` in each parameter, and invert the average information, prior added."""
    params, dual = prior.of_model(), system.back_solve(system.residual)

    def push(direction: Array) -> Array:
        def product(params: Array) -> Array:
            return field_covariance(_model(prior, axes, params), system.points, system.sizes) @ dual

        return jax.jvp(product, (params,), (direction,))[1] * system.live

    pushed = system.whiten(jax.lax.map(push, jnp.eye(len(params), dtype=params.dtype)).T)
    free = pushed - system.drift @ (system.drift.T @ pushed)
    root = inverse_root(free.T @ free / 2 + jnp.diag(prior.precision(params)))
    return Sensitivity(prior, axes, params, dual, pushed, root)
