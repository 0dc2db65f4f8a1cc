"""The maps of any number of a low-rank model's variables, for little more than the cost of one.

At a target, the values explain an `r x r` part `E` of the factors' covariance. Finding `E` takes
nearly all the work, and serves every variable. Let `x` be the target's terms, `c` the factors'
correlations between it and the sites, `a` the dual weights, and `Z` the map from factors to values.
For a variable with the loadings `l`, let `V` be the covariance of its coefficients `beta`, and `g`
the covariance of those with its kriged share of the factors. Then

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
from .system import FactorSystem, factor_correlations, unit_correlations


class FactorSurface(eqx.Module):
    """A function from `t` targets to the `(t, v)` standardised moments of `v` variables.

    The model has `r` factors at `m` sites, and each mean has `k` drift terms besides its constant.

    Attributes:
        points: `(d, m)` sites.
        variable: `(v,)` numbers of the variables.
        loadings: `(r, v)` loadings of the variables on the factors.
        root, signs: `(r, m, w)` and `(w,)`; `E` is the signed sum of the outer products of the `w`
            columns of `c' root`. The root is None if only the mean is wanted.
        linear: `(r, m, v, 2 + k)` weights of `c`: first in the mean, then in `g`.
        at_sites: `(m, v, 3 + k)` what the nugget adds to the mean, to `g` and to `l' E l`, for a
            target that lies at a site.
        beta: `(v, 1 + k)` coefficients of the means.
        covariance: `(v, 1 + k, 1 + k)` covariances `V` of those coefficients.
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
        """Build the surface of the `(v,)` variables, with their variances if `variance` is true."""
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
        """The factors' `(r, n, t)` correlations between `(d, n)` sites and `t` targets."""
        return factor_correlations(self.problem.support, self.problem.model, points, targets)

    def moments(
        self, targets: Array, linear: Array, explained: Array | None, points: Array, at_sites: Array
    ) -> Moments:
        """Assemble the `(t, v)` standardised means and variances by the module's formula.

        Args:
            linear: `(t, v, 2 + k)` products of `c` with the weights `self.linear`.
            explained: `(r, r, t)` matrices `E`, or None for the mean alone.
            points, at_sites: the attributes of these names, for at least all the sites at which a
                target may lie.
        """
        problem = self.problem
        hits = unit_correlations(Nugget(), problem.support, problem.model, points, targets)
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
