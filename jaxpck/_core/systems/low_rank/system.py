"""The kriging system of a low-rank model, in which `p` variables share `r` factors.

A target of variable `a` covaries with the values through the factors, by `Z c l_a`. Here `c` holds
its correlations with the `m` sites, `l_a` is the variable's loadings, and `Z` maps factors to
values. A target at a site also shares the nugget of that site's *cell*, which is one variable at
one place. `S` is the values' covariance, noise included; `F`, `R` and `beta` are as in
`systems/solver`.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from ...basics.arrays import diagonal, epsilon, outer
from ...basics.status import Status, first_failure
from ...model.lmc import LMC, factor_count, with_parts
from ...model.structures import Nugget, Structure
from ...model.support import AtPoints
from ...runtime.linalg import inverse_root, solve_positive
from ...solvers.low_rank.solver import LowRank, LowRankInverse
from ..solver import Factorised, Projection, substitute
from ..standardised import Standardised


class FactorSystem(Factorised):
    """The factorised kriging system of all the values of a low-rank model.

    Attributes:
        inverse: the inverse `S^-1` of the values' covariance.
        lever: `(m, p, q)` columns `S^-1 F R^-T`, which allow for the estimated means.
        dual: `(m, p, 1)` dual weights `S^-1 (z - F beta)`.
    """

    inverse: LowRankInverse
    lever: Array
    dual: Array

    @staticmethod
    def of(solver: LowRank, ordinary: bool) -> "FactorSystem":
        """Factorise the values of a solver to which `Solver.under` has given a model."""
        values = solver.values
        inverse = solver.inverse(jnp.ones_like(values.observed))
        # Known means have terms of 0.
        root = inverse_root(inverse.products(values.terms), epsilon(values.terms) ** 2)
        lever = solver.by_site(inverse.times(values.terms) @ root)
        return FactorSystem(root[0], root.T, ordinary, inverse, lever, lever).with_observed(
            values.observed
        )

    def with_observed(self, observed: Array) -> "FactorSystem":
        """The system for other `(m p,)` values with the same noise, without factorising again."""
        values = self.inverse.solver.by_site(observed)
        projected = jnp.tensordot(self.lever, values, 2 * [[0, 1]])
        dual = self.inverse.times(values) - self.lever @ projected
        return replace(self, beta=projected[:, 0] @ self.drift_inverse, dual=dual)

    @property
    def solver(self) -> LowRank:
        """The low-rank solver that holds the values, the sites and the model."""
        return self.inverse.solver

    @property
    def projection(self) -> LowRankInverse:
        """The REML projection `S^-1 - lever lever'`, which allows for the estimated means."""
        return replace(self.inverse, lever=self.lever)

    @property
    def dimensions(self) -> int:
        return len(self.solver.points)

    @property
    def size(self) -> int:
        return self.solver.order

    def status(self, problem: Standardised) -> Array:
        """The status of the factorisation."""
        return first_failure(
            (~problem.is_valid(), Status.INVALID_INPUT),
            (~jnp.isfinite(self.inverse.log_determinant), Status.NOT_POSITIVE_DEFINITE),
            (~(epsilon(self.dual) * jnp.abs(self.dual).max() < 1e-3), Status.ILL_CONDITIONED),
        )

    def project(self, problem: Standardised, variable: int, targets: Array) -> Projection:
        solver, collapse = self.solver, self.inverse.collapse
        given = problem.support, problem.model, solver.points, targets
        factors = jnp.asarray(solver.loadings)[:, variable, None, None] * factor_correlations(
            *given
        )
        nugget = solver.nugget[variable] * unit_correlations(Nugget(), *given)
        weights = collapse.weights[:, variable]
        leverage = collapse.loadings[:, :, variable].T * weights
        collapsed = (collapse.roots[..., None] * factors[:, None]).sum(axis=0)
        v = self.inverse.whitened(collapsed + leverage[..., None] * nugget)
        alone = (weights - jnp.square(leverage).sum(axis=0))[:, None] * nugget
        columns = jnp.concatenate([self.dual, self.lever], axis=-1)
        linear = jnp.tensordot(solver.on_factors(columns), factors, 2 * [[0, 1]])
        linear += collapse.cell_sums(columns[:, variable]).T @ nugget
        return Projection((v, alone), (v, nugget), linear)

    def error_covariance(self, problem: Standardised, targets: Array) -> Array:
        """`(t, p, p)` covariances of the variables' prediction errors, in the user's units."""
        collapse, model = self.inverse.collapse, problem.model
        variables = jnp.arange(len(problem.spread), dtype=jnp.int32)
        _, found, gaps = jax.vmap(lambda a: substitute(problem, self, a, targets))(variables)
        at_site = unit_correlations(Nugget(), problem.support, model, self.solver.points, targets)
        weights, nugget = collapse.weights, self.solver.nugget
        leverage = jnp.einsum("it,ika->tka", at_site, collapse.loadings * weights[:, None]) * nugget
        own = (at_site.T @ weights * nugget**2)[:, None] * jnp.eye(len(nugget), dtype=nugget.dtype)
        explained = jnp.einsum("aut,but->tab", *2 * found.left[:1]) + own - leverage.mT @ leverage
        covariance = problem.sills() - explained + jnp.einsum("aut,but->tab", gaps, gaps)
        return covariance * outer(problem.spread * jnp.sqrt(problem.inflation))

    def held_out(self, variable: int, folds: Array) -> tuple[Array, Array]:
        """Cross-validate one variable's values in closed form, as in `systems/hold_out`.

        Args:
            folds: `(folds, width)` sites of each fold's values, padded with -1.

        Returns:
            The `(folds, width)` standardised errors, observed minus predicted, and their variances,
            which include the values' own noise.
        """
        solver, collapse = self.solver, self.inverse.collapse
        places = collapse.at_values(jnp.arange(len(self.dual), dtype=jnp.int32))
        precision, weights = collapse.precision[:, variable], collapse.weights[:, variable]
        shares = 1 + 0 * precision if collapse.shares is None else collapse.shares[:, variable]
        leverage = collapse.loadings[:, :, variable].T * weights
        root = (leverage[..., None] * self.inverse.root).sum(axis=0)[places] * shares[:, None]
        alone = (weights - jnp.square(leverage).sum(axis=0))[places] * shares
        live = solver.values.live.reshape(len(precision), -1)[:, variable]

        def fold(sites: Array) -> tuple[Array, Array]:
            used, lever = (sites >= 0) & live[sites], self.lever[sites, variable]
            identity = jnp.eye(len(sites), dtype=root.dtype)
            within = precision[sites, None] * (identity - shares[sites])
            local = (within + alone[sites, None] * shares[sites]) * (
                places[sites, None] == places[sites]
            )
            block = local + root[sites] @ root[sites].T - lever @ lever.T
            inverse = solve_positive(jnp.where(outer(used), block, identity), identity)
            return inverse @ (self.dual[sites, variable, 0] * used), diagonal(inverse)

        return jax.vmap(fold)(folds)


def unit_correlations(
    structure: Structure, support: AtPoints, model: LMC, points: Array, targets: Array
) -> Array:
    """One structure's `(m, t)` correlations of `(d, m)` points with targets of this support."""
    ones = jnp.ones_like(points[:1])
    return support.reach(with_parts(model, [structure], ones), points, targets, ones, False)


def factor_correlations(support: AtPoints, model: LMC, points: Array, targets: Array) -> Array:
    """The `(r, m, t)` correlations of each of a model's factors, between points and targets."""
    factors = model.structures[-factor_count(model) :]
    return jnp.stack([unit_correlations(x, support, model, points, targets) for x in factors])
