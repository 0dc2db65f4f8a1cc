"""The estimate of any model, by REML with priors (maximum a posteriori).

`maximise` minimises the deviance of `objective`, plus REML's term and the priors' penalty, by
Newton's method. `choose` compares sets of structures by the same search. A search ends at a small
*decrement* `g' H^-1 g`, for the gradient `g` and the curvature `H`.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from ..basics.arrays import (
    constant,
    divide,
    epsilon,
    namespace,
    on_device,
    outer,
    without_gradient,
)
from ..families.family import Family
from ..runtime.fixed_point import Solution, implicit, solve_by_elimination
from ..runtime.linalg import inverse_root, solve_positive
from ..runtime.programs import light, program
from ..solvers.composite import Composite
from ..solvers.solver import Values
from .newton import Evaluation, newton
from .objective import (
    RIDGE,
    Directions,
    Point,
    Step,
    as_latent,
    as_start,
    average_information,
    total_score,
    with_directions,
)
from .posterior import first_latent, pseudo_at
from .priors import TYPICAL, Prior

_CONVERGED = 100  # the decrement at which a fit ends, in machine epsilons
_ROUGH = 2e-3  # the decrement at which a search for the likelihood's own maximum ends
_COSTLY = 0.05  # that of a costly search, whose last step is then under a fifth of a standard error
_LOOSEST_MODE, _LOOSEST_COSTLY_MODE = 0.03, 0.4  # the loosest tolerances of a posterior mode
_ROUGHLY_CHOSEN = 0.3  # the decrement at which the trial of a structure ends
_LEVEL = 0.05  # the significance level of the test of a structure


class Maximum(NamedTuple):
    """The result of a search. If it has not `converged`, the point is its finite start.

    Attributes:
        point: the estimated model, family and coefficients.
        params: the estimates as the unconstrained parameters of the `Prior`.
        deviance: the deviance there, without REML's term and the priors.
        misfit: `(p,)` mean squares of the standardised leave-one-out errors.
        steps: the number of steps that the search took.
        modes: `(blocks, N)` most probable latent values, from which a posterior can start.
        shape_information: the information in any Tweedie dispersions and powers, at the estimates.
    """

    point: Point
    params: Array
    deviance: Array
    misfit: Array
    steps: Array
    converged: Array
    modes: Array | None = None
    shape_information: Array | None = None


class _ByProducts(NamedTuple):
    """The by-products of one evaluation: the blocks' posteriors, and parts of their `Score`."""

    modes: Array
    deviance: Array
    restriction: Array
    misfit: Array
    shape_information: Array | None


class _Objective(eqx.Module):
    """The function that is minimised, of the prior's parameters followed by the coefficients'.

    Attributes:
        origin, basis: the coefficients are `origin + basis @ their parameters`, and a unit of any
            of those moves the latent values by about 1.
        calibrated: 1 for the restriction and the priors, and 0 for the plain likelihood.
    """

    solver: Composite
    prior: Prior
    origin: Array
    basis: Array
    calibrated: Array

    def point(self, params: Array) -> tuple[Point, Directions]:
        """The `Point` that the parameters stand for, and its model's and family's derivatives."""
        own, shift = jnp.split(params, [len(self.prior.mode)])
        model, family, directions = with_directions(self.prior, own)
        return Point(model, family, self.origin + self.basis @ shift), directions

    def __call__(self, params: Array, last: _ByProducts, length: Array | float) -> Evaluation:
        """Evaluate the objective, its gradient and its curvature, as `newton` asks.

        Args:
            last: the by-products at the best point so far, from whose modes the loops start.
            length: the length of the step from there, which sets the modes' tolerance.
        """
        point, directions = self.point(params)
        # A mode is found more exactly as the steps shorten; with correlated noise, more slowly.
        wanted = length * (1 if self.solver.values.noise is None else 0.03)
        loosest = _LOOSEST_COSTLY_MODE if self.solver.is_costly else _LOOSEST_MODE
        tolerance = jnp.clip(wanted, epsilon(params) ** 0.45, loosest)
        step = Step(point, directions, self.calibrated / len(self.solver), tolerance)
        score, modes = total_score(self.solver, step, self.basis, last.modes)
        own, shift = jnp.split(params, [size := len(self.prior.mode)])
        penalty, slope = (self.calibrated * x for x in self.prior.penalty(own))
        # Without a prior, a variance that runs to 0 has its curvature from its slope alone.
        plain = jnp.abs(score.gradient[:size]) + RIDGE
        added = jnp.where(self.calibrated > 0, 2 * self.prior.precision(own), plain)
        # The adjoint cancels much of the cross derivative where an effect is common to all places.
        crossed = not _has_latent_series(self.prior.family, self.solver)
        curvature = average_information(score.products, size, crossed)
        if score.shape_information is not None:
            curvature += jnp.pad(2 * score.shape_information, (0, len(shift)))
        held = epsilon(params) ** 0.6 * shift  # holds a coefficient that no value sees
        return Evaluation(
            score.deviance + score.restriction + penalty + held @ shift,
            score.gradient + jnp.concatenate([slope, 2 * held]),
            curvature + jnp.diag(jnp.pad(added, (0, len(shift)))),
            _ByProducts(
                modes, score.deviance, score.restriction, score.misfit, score.shape_information
            ),
        )

    def search(
        self, start: Array, modes: Array, tolerance: Array | float
    ) -> tuple[Solution, Array]:
        """Run `newton` from the parameters `start` and the latent values `modes`."""
        zeros = jnp.zeros(self.solver.values.p, start.dtype)
        # A Gaussian deviance is quadratic in the coefficients, so any step in those is safe.
        limited = len(self.prior.mode if self.prior.family.gaussian else start)
        size = len(self.prior.mode)
        shapes = None if self.prior.family.power is None else jnp.zeros((size, size), start.dtype)
        blank = _ByProducts(as_start(self.solver.values, modes), zeros[0], zeros[0], zeros, shapes)
        # The correlations of effects that are common to all places lie in narrow, curved valleys.
        persistent = _has_latent_series(self.prior.family, self.solver)
        return newton(self, start, blank, tolerance, limited, persistent)


def maximise(prior: Prior, solver: Composite, calibrated: bool = True) -> Maximum:
    """Estimate the model, the family's dispersions and the coefficients together.

    The result has derivatives of any order in the solver's data and in the prior.

    Args:
        prior: the priors, with the model's structures, the family and the search's start.
        solver: the observations, in the blocks of a composite likelihood.
        calibrated: True for REML with the priors. False maximises the plain likelihood, and only
            far enough for the deviance to be right.
    """
    first = _StartingValues.of(*without_gradient((prior.family, solver)))
    tolerance = _CONVERGED * epsilon(first.latent) if calibrated else _ROUGH
    tolerance = _COSTLY if solver.is_costly else tolerance
    return _maximise(prior, solver, first, on_device([calibrated, tolerance]), **solver.cost(20))


def _has_latent_series(family: Family, solver: Composite) -> bool:
    """Whether the values are series in time, of a family that needs Laplace's approximation."""
    return solver.blocks.steps_in_time > 1 and not family.gaussian


class _StartingValues(NamedTuple):
    """The values that a search starts from.

    Attributes:
        latent: `(blocks, N)` first guesses of the latent values.
        origin: `(q,)` starting coefficients.
        basis: `(q, q)` directions in which the coefficients are searched.
        counts: `(p,)` numbers of values of each variable.
    """

    latent: Array
    origin: Array
    basis: Array
    counts: Array

    @staticmethod
    def of(family: Family, solver: Composite) -> "_StartingValues":
        in_time = _has_latent_series(family, solver)
        return _first_values(family, solver.values, first_latent(family, solver), in_time)


@program(doing="maximising the likelihood")
def _maximise(prior: Prior, solver: Composite, first: _StartingValues, settings: Array) -> Maximum:
    (guess, origin, basis, counts), (calibrated, tolerance) = first, settings
    objective = _Objective(solver.prepared(), prior, origin, basis, calibrated)
    fixed = jax.lax.stop_gradient(objective)
    start = jnp.pad(fixed.prior.start, (0, len(origin)))
    (params, extra, converged), steps = fixed.search(start, guess, tolerance)
    found = Solution(params, extra.deviance, converged)
    params, deviance, _ = implicit(_gradient, solve_by_elimination, found, (objective, extra))
    misfit = divide(extra.misfit, counts)
    return Maximum(
        objective.point(params)[0],
        params[: len(prior.mode)],
        deviance,
        misfit,
        steps,
        converged,
        as_latent(solver.values, extra.modes),
        extra.shape_information,
    )


def choose(prior: Prior, solver: Composite, used: np.ndarray, toggles: np.ndarray) -> Prior:
    """Try changes to the structures in turn, and keep those that the likelihood allows.

    Each is judged by the ratio of the restricted likelihoods, at the 5% level. A structure is
    dropped unless it is significant, and is replaced only if its replacement is. A replacement that
    adds no parameter counts as adding one.

    Args:
        used: `(k,)` flags for the structures to start with.
        toggles: `(changes, k)` flags for the structure that each change takes away, and for any
            later one that takes its place.

    Returns:
        The prior whose `used` flags the chosen structures, and which starts at their estimates.
    """
    fixed, solver = without_gradient((replace(prior, used=constant(used)), solver))
    first = _StartingValues.of(fixed.family, solver)
    levels = on_device(chdtri(np.arange(len(prior.mode) + 1).clip(1), _LEVEL))
    trials = np.vstack([0 * toggles[:1], toggles]).astype(bool)
    sources = np.stack([_sources(prior.owners, x, len(first.origin)) for x in trials])
    start, chosen = _choose(fixed, solver, first, (trials, sources), levels, **solver.cost(60))
    return replace(prior, start=start, used=chosen)


def _sources(owners: np.ndarray, toggle: np.ndarray, coefficients: int) -> np.ndarray:
    """The index of the parameter whose value each of a trial's parameters starts from.

    That is its own index, except that a replacement takes over the old structure's scale and sills.
    """
    sources = np.arange(len(owners) + coefficients, dtype=np.int32)
    if toggle.sum() == 2:
        old, new = (np.flatnonzero(owners == k) for k in np.flatnonzero(toggle))
        sources[new[0]], sources[new[1 - len(old) :]] = old[0], old[1:]
    return sources


@program(doing="choosing the model")
def _choose(
    prior: Prior,
    solver: Composite,
    first: _StartingValues,
    trials: tuple[Array, Array],
    levels: Array,
) -> tuple[Array, Array]:
    """Run the trials of `choose` in turn. Returns the best parameters and the structures used.

    Args:
        trials: each trial's toggles, and its `_sources`. The first trial changes nothing.
        levels: the critical values of chi-squared, by the number of parameters that change.
    """
    one, size = jnp.ones((), levels.dtype), len(prior.mode)
    objective = _Objective(solver.prepared(), prior, first.origin, first.basis, one)

    def counting(used: Array) -> Array:
        return jnp.append(used, True)[prior.owners]

    def trial(best: Any, change: tuple[Array, Array]) -> tuple[Any, None]:
        (before, params, modes, least), (toggle, sources) = best, change
        used = before ^ toggle
        tried = replace(objective, prior=replace(prior, used=used))
        (params, extra, converged), _ = tried.search(params[sources], modes, _ROUGHLY_CHOSEN)
        deviance = extra.deviance + extra.restriction
        added = counting(used).sum() - counting(before).sum()
        kept = converged & (deviance + jnp.where(added < 0, -1, 1) * levels[abs(added)] < least)
        found = used, params, extra.modes, deviance
        return jax.tree.map(partial(jnp.where, kept), found, best), None

    latent = as_start(solver.values, first.latent)
    start = prior.used, jnp.pad(prior.start, (0, len(first.origin))), latent, one * jnp.inf
    used, params, _, _ = jax.lax.scan(trial, start, trials)[0]
    assert used is not None
    return params[:size], used


def _gradient(params: Array, given: tuple[_Objective, _ByProducts]) -> tuple[Array, Array]:
    """The equation that the estimates solve, with the deviance as its by-product."""
    objective, last = given
    found = objective(params, last, 0.0)
    return found.gradient, found.extra.deviance


@light("evenly")
def _first_values(family: Family, values: Values, latent: Array, evenly: bool) -> _StartingValues:
    """The weighted least-squares coefficients of a first guess, and a basis that whitens `X`.

    Args:
        evenly: gives all values one weight. That suits guesses at each time's own level, since a
            quiet time tells as much about the mean as a busy one.
    """
    xp = namespace(values.terms)
    terms, counts = values.terms.reshape(latent.size, -1), values.members.sum(axis=(0, 1))
    sizes = xp.maximum(counts, 1).repeat(terms.shape[1] // values.p)
    basis = inverse_root(
        terms.T @ terms / outer(xp.sqrt(sizes)), RIDGE / 100 + 100 * epsilon(terms)
    )
    noise = xp.square(pseudo_at(family, values, latent).deviation).reshape(-1, 1)
    weight = 1 / (TYPICAL**2 + (0 if evenly else noise))
    white = terms @ basis
    information = white.T @ (weight * white) + RIDGE * xp.eye(len(basis), dtype=basis.dtype)
    origin = basis @ solve_positive(information, white.T @ (weight * latent.reshape(-1, 1)))
    return _StartingValues(latent, origin[:, 0], basis, counts)
