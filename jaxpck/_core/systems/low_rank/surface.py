"""The maps of any number of a low-rank model's variables, for little more than the cost of one.

At a target, the values explain an `r x r` part `E` of the factors' covariance. That takes nearly
all the work, and serves every variable. With `x` the target's terms, `V` the covariance of a
variable's coefficients, and `g` the covariance of those with its kriged share of the factors,

    mean = x' beta + l' c' Z' a
    variance = C(0) - l' E l - 2 x' g + x' V x
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...basics.arrays import own_blocks
from ...model.structures import Nugget
from ..standardised import Standardised
from ..surface import Moments
from .system import FactorSystem, factor_reach, unit_reach


class FactorSurface(eqx.Module):
    """The means and the variances of `v` variables at `t` targets, as `(t, v)` arrays.

    Attributes:
        points: `(d, m)` sites.
        variable: `(v,)` numbers of the variables.
        loadings: `(r, v)`.
        root, signs: `(r, m, c)` and `(c,)`; `E` is the signed sum of the outer products of `c'
            root`. The root is None for the mean alone.
        linear: `(r, m, v, 2 + k)` weights of `c` in the mean, and in `g`.
        at_sites: `(m, v, 3 + k)` what a site's nugget adds to those two, and to `l' E l`.
        beta, covariance: `(v, 1 + k)` coefficients, and `V`.
    """

    problem: Standardised
    points: Array
    variable: Array
    loadings: Array
    root: Array | None
    signs: Array
    linear: Array
    at_sites: Array
    beta: Array
    covariance: Array

    @staticmethod
    def of(
        problem: Standardised, system: FactorSystem, variable: Array, variance: bool
    ) -> "FactorSurface":
        """The surface of some of a system's variables."""
        solver, p = system.solver, len(problem.spread)
        root = system.drift_inverse * system.ordinary
        own = root.reshape(len(root), p, -1)[:, variable]
        dual, lever = (solver.on_factors(x) for x in (system.dual, system.lever))
        dual = jnp.broadcast_to(dual[:, :, None], (*dual.shape[:2], len(variable), 1))
        loadings, nugget = solver.loadings[:, variable], solver.nugget[variable]
        linear = jnp.concatenate([dual, jnp.tensordot(lever, own, 1)], axis=-1)
        crossed = jnp.einsum("iaq,qak->iak", system.lever[:, variable], own)
        cells = jnp.concatenate([system.dual[:, variable], crossed], axis=-1)
        explained, factors = 0 * cells[..., 0], None
        signs = jnp.where(jnp.arange(solver.order + len(root)) < solver.order, 1, -1)
        if variance:
            slopes = system.projection.cell_slopes()
            explained = nugget * slopes.nugget[:, variable]
            explained += 2 * (slopes.loadings[..., variable] * loadings[:, None]).sum(axis=0)
            factors = jnp.concatenate([system.inverse.factor_root(), lever], axis=-1)
        cells = jnp.dstack([system.inverse.collapse.cell_sums(cells), explained])
        return FactorSurface(
            problem.without_table(),
            solver.points,
            variable,
            loadings,
            factors,
            signs,
            linear * loadings[:, None, :, None],
            cells * nugget[:, None],
            system.beta.reshape(p, -1)[variable],
            own_blocks(root.T @ root, p)[variable],
        )

    def __call__(self, targets: Array) -> Moments:
        reach, explained = self.reach(self.points, targets), None
        if self.root is not None:
            white = reach.mT @ self.root
            explained = ((white * self.signs)[:, None] * white).sum(axis=-1)
        linear = jnp.tensordot(reach, self.linear, 2 * [[0, 1]])
        return self.moments(targets, linear, explained, self.points, self.at_sites)

    def reach(self, points: Array, targets: Array) -> Array:
        """The factors' `(r, n, t)` correlations of some of the sites with the targets."""
        return factor_reach(self.problem.support, self.problem.model, points, targets)

    def moments(
        self, targets: Array, linear: Array, explained: Array | None, points: Array, at_sites: Array
    ) -> Moments:
        """The standardised moments, from the `(t, v, 2 + k)` linear parts and `(r, r, t)` of `E`.

        Args:
            points, at_sites: of all the sites at which a target may lie.
        """
        problem = self.problem
        hits = unit_reach(Nugget(), problem.support, problem.model, points, targets)
        added = jnp.tensordot(hits, at_sites, [0, 0])
        linear += added[..., :-1]
        terms = jnp.vstack([jnp.ones_like(targets[:1]), targets[len(self.points) :]]).T[:, None]
        mean = linear[..., 0] + (terms * self.beta).sum(axis=-1)
        if explained is None:
            return mean, None
        pairs = self.loadings[:, None] * self.loadings
        explained = jnp.tensordot(explained, pairs, 2 * [[0, 1]]) + added[..., -1]
        of_mean = terms * (
            (terms[..., None, :] * self.covariance).sum(axis=-1) - 2 * linear[..., 1:]
        )
        sills = jax.vmap(problem.sill)(self.variable, self.variable)
        return mean, sills - explained + of_mean.sum(axis=-1)
