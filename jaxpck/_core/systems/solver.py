"""The kriging system, factorised once for any number of targets.

With `K = L L'` the covariance of the data, noise included, `F` the drift, `G = L^-1 F`
and `G'G = R R'`, the values `z` give a target with covariances `c`, drift `f` and `v = L^-1 c`

    mean = f' beta + v' (L^-1 z - G beta)
    variance = C(0) - |v|^2 + |R^-1 (f - G'v)|^2

where `beta` is the generalised least-squares mean. This solves (27) of Payares-Garcia
et al. (2023) without forming the bordered matrix, which is indefinite.

A system's `N` values stand in *slots*, variable by variable. A slot is *live* if it holds an
observed value, and is otherwise padding, which lets systems of different sizes share a compiled
program. A target is a column: its `d` coordinates, followed by any drift terms. All quantities are
in the units of a `Standardised` problem, unless a docstring says otherwise.
"""

import abc
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import diagonal, epsilon, outer, to_host
from ..basics.status import Status, first_failure
from ..data.observations import Observations, members_of, variables_of
from ..model.lmc import LMC, covariance_between, with_sills
from ..model.support import AtPoints, OverBlocks, without_nugget
from ..runtime.linalg import JITTER, cholesky, solve_lower, transposed_product
from ..runtime.programs import MOST_UNROLLED
from .standardised import Standardised


class Projection(NamedTuple):
    """The part of the field at `m` targets that a system's values explain.

    Attributes:
        left, right: tuples of `(length, m)` arrays. The inner products of their pairs add up to
            `c' K^-1 c`, for the targets' covariances `c` with the values.
        linear: `(1 + q, m)` products `[L^-1 z - G beta, G R^-T]' v`. The first row is the kriged
            residual, and the others give the error of the estimated mean.
    """

    left: tuple[Array, ...]
    right: tuple[Array, ...]
    linear: Array

    def with_own(self, other: "Projection") -> Array:
        """The `(m,)` terms `c' K^-1 c` between each target and its counterpart in `other`."""
        return sum((a * b).sum(axis=0) for a, b in zip(self.left, other.right, strict=True))  # type: ignore[return-value]

    def with_all(self, other: "Projection") -> Array:
        """The `(m, n)` terms `c' K^-1 c` between these targets and all `n` of `other`."""
        return sum(a.T @ b for a, b in zip(self.left, other.right, strict=True))  # type: ignore[return-value]


class Factorised(eqx.Module):
    """Interface of a factorised kriging system, whose means have `q` coefficients in all.

    Attributes:
        beta: `(q,)` generalised least-squares coefficients of the means.
        drift_inverse: the `(q, q)` matrix `R^-1`; the covariance of `beta` is `R^-T R^-1`.
        ordinary: whether the means are estimated. If they are known, this is simple kriging.
    """

    beta: Array
    drift_inverse: Array
    ordinary: bool = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def dimensions(self) -> int:
        """The number of a point's coordinates, time included. A target's drift follows them."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of covariances that one target needs, which measures work and memory."""

    @abc.abstractmethod
    def project(self, problem: Standardised, variable: int, targets: Array) -> Projection:
        """The `Projection` of one variable at `(d, m)` targets."""

    def target_drift(self, variable: int, targets: Array) -> tuple[Array, Array]:
        """The targets' estimated mean `f' beta`, and their scaled drift `R^-1 f`.

        The last axis has the length `m`, or 1 if the mean is constant. Both are 0 if it is known.
        """
        terms = len(targets) - self.dimensions + 1
        if not self.ordinary:
            return 0 * self.beta[:1], 0 * self.drift_inverse[:, :1]
        own = jnp.vstack([self.beta, self.drift_inverse])
        own = own.reshape(len(own), -1, terms)[:, variable]
        total = own[:, :1] if terms == 1 else own[:, :1] + own[:, 1:] @ targets[self.dimensions :]
        return total[0], total[1:]


class System(Factorised):
    """A kriging system of `N` values and `q` drift terms, factorised as one dense matrix.

    Attributes:
        points: `(d, N)` site of each value.
        live: `(N,)` flags; a slot that is not live is padding, and has no effect.
        upper: `(N, N)` upper Cholesky factor `L'`.
        drift: `(N, q)` whitened drift `G R^-T`, whose columns are orthonormal.
        residual: `(N,)` whitened residual `L^-1 z - G beta`.
        sizes: how many of the slots belong to each variable.
    """

    points: Array
    live: Array
    upper: Array
    drift: Array
    residual: Array
    sizes: tuple[int, ...] = eqx.field(static=True)

    @property
    def dimensions(self) -> int:
        return len(self.points)

    @property
    def size(self) -> int:
        return len(self.live)

    def project(self, problem: Standardised, variable: int, targets: Array) -> Projection:
        v = _whitened_covariances(problem, self, variable, targets)
        linear = transposed_product(jnp.column_stack([self.residual, self.drift]), v)
        return Projection((v,), (v,), linear)

    def span(self, variable: int) -> slice:
        """The slots of one variable."""
        return slice(sum(self.sizes[:variable]), sum(self.sizes[: variable + 1]))

    def resized(self, sizes: tuple[int, ...]) -> "System":
        """A copy on the host with `sizes` slots; each variable gains or loses final padding."""
        old, count = to_host(self), sum(sizes)
        kept = np.minimum(sizes, self.sizes)
        source, goal = (
            np.concatenate(
                [start + np.arange(n) for start, n in zip(np.cumsum(x) - x, kept, strict=True)]
            )
            for x in (self.sizes, sizes)
        )

        def moved(x: Any) -> Any:
            result = np.zeros((count, *x.shape[1:]), x.dtype)
            result[goal] = x[source]
            return result

        upper: Any = np.eye(count, dtype=old.upper.dtype)
        upper[np.ix_(goal, goal)] = old.upper[np.ix_(source, source)]
        live, drift, residual = map(moved, (old.live, old.drift, old.residual))
        points = moved(old.points.T).T
        return replace(
            old, points=points, live=live, upper=upper, drift=drift, residual=residual, sizes=sizes
        )

    def sills_with(self, model: LMC, variable: int | Array) -> Array:
        """`(k, N)` partial sills between each slot and a target variable."""
        return _by_slot(model.sills[:, variable], self.sizes) * self.live

    def whiten(self, columns: Array) -> Array:
        """Return `L^-1 columns`, by forward substitution."""
        return solve_lower(self.upper.T, columns)

    def back_solve(self, columns: Array) -> Array:
        """Return `L^-T columns`, by back substitution."""
        return solve_lower(self.upper.T, columns, transpose=True)


class Slots(NamedTuple):
    """The `N` values of a system before it is factorised, variable by variable.

    Attributes:
        points: `(d, N)` site of each value.
        values: `(N,)` standardised values.
        noise: `(p, N)` covariance of a value's noise with that of each variable in its row.
        rows: `(N,)` rows of the table, or -1 for padding.
        drift: `(k, N)` drift terms besides the constant, or None.
    """

    points: Array
    values: Array
    noise: Array
    rows: Array
    drift: Array | None

    @staticmethod
    def at(table: Observations, rows: Array, sizes: tuple[int, ...]) -> "Slots":
        """Gather the values at `(N,)` rows of a table: `sizes[0]` of variable 0, and so on."""
        variables, safe = (
            variables_of(sizes),
            jnp.maximum(rows, 0),
        )
        rows = jnp.where(table.observed[safe, variables], rows, -1)
        return Slots(
            table.points[safe].T,
            table.values[safe, variables],
            table.noise[safe, variables].T,
            rows,
            None if table.drift is None else table.drift[safe].T,
        )


def factorize(problem: Standardised, slots: Slots, sizes: tuple[int, ...]) -> System:
    """Factorise the kriging system of values at points, after the problem's `revision` if any."""
    field = field_covariance(problem.model, slots.points, sizes)
    if problem.revision is not None:
        slots = problem.revision(problem, slots, field, sizes)
    return factorize_matrix(field + noise_covariance(slots, sizes), slots, sizes, problem.ordinary)


def factorize_averaged(
    problem: Standardised, slots: Slots, sizes: tuple[int, ...], correlations: Array
) -> System:
    """Factorise the system of means over areas, with these `(k, N, N)` correlations."""
    sills = _by_slot(problem.model.sills, sizes)
    total = noise_covariance(slots, sizes)
    for sill, correlation in zip(sills, correlations, strict=True):
        total += _by_pair(sill, sizes) * correlation
    return factorize_matrix(total, slots, sizes, problem.ordinary)


def factorize_matrix(
    covariance: Array, slots: Slots, sizes: tuple[int, ...], ordinary: bool
) -> System:
    """Factorise a system, given the `(N, N)` covariance of its values, noise included."""
    live, membership = slots.rows >= 0, members_of(sizes, slots.values.dtype)
    factor = cholesky(padded(covariance, slots.rows))
    # Known means have one drift term of zeros: jaxlib 0.10 miscompiles this with empty arrays.
    drift: Any = membership if ordinary else 0 * membership[:1]
    if slots.drift is not None:
        terms = jnp.vstack([jnp.ones_like(slots.values), slots.drift])
        drift = (membership[:, None] * terms).reshape(-1, len(live))
    whitened = solve_lower(factor, (jnp.vstack([slots.values, drift]) * live).T).T
    basis, inverse = _orthonormalise(
        whitened[1:], 0 if slots.drift is None else 100 * epsilon(whitened)
    )
    residual, beta = detrend(whitened[0], basis.T, inverse)
    return System(beta, inverse, ordinary, slots.points, live, factor.T, basis.T, residual, sizes)


def detrend(whitened: Array, drift: Array, drift_inverse: Array) -> tuple[Array, Array]:
    """Generalised least squares: the whitened residual and `beta`, from the values `L^-1 z`."""
    projected = (drift.T * whitened).sum(axis=1, keepdims=True)
    return whitened - (drift.T * projected).sum(axis=0), (drift_inverse * projected).sum(axis=0)


def _by_slot(values: Array, sizes: tuple[int, ...]) -> Array:
    """Repeat `(..., p)` values for each variable's slots, which gives `(..., N)`.

    It takes a matrix product because XLA stores the result of one, and not that of a gather.
    """
    return jnp.matmul(values, members_of(sizes, values.dtype), precision="highest")


def _by_pair(by_variable: Array, sizes: tuple[int, ...]) -> Array:
    """Repeat the rows of a `(p, N)` array for each variable's slots, which gives `(N, N)`.

    It uses no gather, so that XLA builds a matrix in one pass.
    """
    members = members_of(sizes, by_variable.dtype)
    if len(sizes) > MOST_UNROLLED:
        return jnp.matmul(members.T, by_variable, precision="highest")
    terms = [member[:, None] * row for member, row in zip(members, by_variable, strict=True)]
    return sum(terms[1:], terms[0])


def field_covariance(model: LMC, points: Array, sizes: tuple[int, ...]) -> Array:
    """The `(N, N)` covariance, without noise, of a system's values at these `(d, N)` points."""
    sills = [_by_pair(sill, sizes) for sill in _by_slot(model.sills, sizes)]
    return covariance_between(model, points, points, sills)


def noise_covariance(slots: Slots, sizes: tuple[int, ...]) -> Array:
    """The `(N, N)` covariance of the noise, which links only values in one row of the table."""
    return jnp.where(slots.rows[:, None] == slots.rows, _by_pair(slots.noise, sizes), 0)


def padded(covariance: Array, rows: Array) -> Array:
    """A covariance with its jitter, and with a row of the identity for each slot of padding."""
    identity = jnp.eye(len(rows), dtype=bool)
    covariance = jnp.where(identity, covariance * (1 + JITTER * epsilon(covariance)), covariance)
    return jnp.where(jnp.minimum(rows[:, None], rows) >= 0, covariance, identity)


def _orthonormalise(drift: Array, tolerance: float) -> tuple[Array, Array]:
    """Return `R^-1 G'` and `R^-1` from the whitened drift `G'`, by modified Gram-Schmidt.

    A row that is zero or follows from the others, as can happen in a neighbourhood, drops out. A
    target for which that term matters then gets a huge variance.
    """
    terms, count = drift.shape
    is_drift = np.arange(count + terms) < count

    def step(work: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        """Normalise one row, and take its part out of the rest."""
        index, negligible = item
        row = jax.lax.dynamic_index_in_dim(work, index, keepdims=False)
        square = jnp.square(row[:count]).sum()
        dropped = jnp.where(is_drift, 0, row * epsilon(row) ** -0.25)
        scaled = row * jax.lax.rsqrt(jnp.where(square <= negligible, 1, square))
        unit = jnp.where(square <= negligible, dropped, scaled)
        return work - (work[:, :count] * unit[:count]).sum(axis=1, keepdims=True) * unit, unit

    work = jnp.concatenate([drift, np.eye(terms, dtype=drift.dtype)], axis=1)
    items = jnp.arange(terms, dtype=jnp.int32), tolerance * jnp.square(drift).sum(axis=1)
    units = jax.lax.scan(step, work, items, unroll=terms <= MOST_UNROLLED)[1]
    return units[:, :count], units[:, count:]


def check(problem: Standardised, system: System, dual: Array) -> Array:
    """The status of a system with dual weights `K^-1 (z - F beta)`."""
    # The jitter acts like noise. If it moves the data visibly, it is what sets the map.
    shift = JITTER * epsilon(dual) * jnp.abs(dual).max()
    return first_failure(
        (~problem.is_valid(), Status.INVALID_INPUT),
        (~jnp.isfinite(diagonal(system.upper)).all(), Status.NOT_POSITIVE_DEFINITE),
        (~(shift <= 1e-3 * problem.plausible.max()), Status.ILL_CONDITIONED),
    )


def is_ill_conditioned(problem: Standardised, residual: Array) -> Array:
    """Whether a system is singular but for its jitter, judged by its whitened residual.

    The residual of such a system grows as one over the square root of the jitter.
    """
    root = epsilon(residual) ** 0.5
    return root * jnp.abs(residual).max() > max(100 * root, 1e-3) * problem.plausible.max()


def moments(
    problem: Standardised,
    system: Factorised,
    variable: int,
    targets: Array,
    linear: Array,
    explained: Array,
) -> tuple[Array, Array]:
    """The standardised kriging mean and variance at `m` targets, by the module's formula.

    Args:
        linear: `(1 + q, m)` products of `v` with the residual and the drift, as in `Projection`.
        explained: `(m,)` explained variances `|v|^2`.
    """
    level, target = system.target_drift(variable, targets)
    gaps = jnp.square(target - linear[1:])
    # XLA fuses a few additions into the map's own loop, which it does not do with a reduction.
    mean_error = sum(gaps) if len(gaps) <= MOST_UNROLLED else gaps.sum(axis=0)
    return level + linear[0], problem.sill(variable, variable) - explained + mean_error


def solve(
    problem: Standardised, system: Factorised, variable: int, targets: Array
) -> tuple[Array, Array]:
    """The standardised mean and variance at `(d, m)` targets of any support, by substitution."""
    if isinstance(blocks := problem.support, OverBlocks) and blocks.of_exponential:
        return _solve_exponential(problem, system, variable, targets, blocks)
    return substitute(problem, system, variable, targets)[0]


def substitute(
    problem: Standardised, system: Factorised, variable: int, targets: Array
) -> tuple[tuple[Array, Array], Projection, Array]:
    """Krige the field at `(d, m)` targets, and keep the parts that give their errors' covariances.

    Returns:
        The standardised mean and variance; the targets' `Projection`; and the `(q, m)` *gap*
        `g = R^-1 (f - G'v)`, whose squared length is the variance added by estimating the means.
    """
    found = system.project(problem, variable, targets)
    own = moments(problem, system, variable, targets, found.linear, found.with_own(found))
    return own, found, system.target_drift(variable, targets)[1] - found.linear[1:]


def _solve_exponential(
    problem: Standardised, system: Factorised, variable: int, targets: Array, blocks: OverBlocks
) -> tuple[Array, Array]:
    """The moments of the normal number whose exponential matches a block's mean of `exp(field)`.

    With posterior means `m` and covariances `C` at the nodes, node `i` adds `w_i exp(m_i +
    (C_ii + nugget) / 2)` to that mean, and two nodes add their product times `exp(C_ij) - 1`
    to its variance.
    """
    model, spread = problem.model, problem.spread[variable]
    smooth = with_sills(model, without_nugget(model, model.sills))
    at_nodes = replace(problem, model=smooth, support=AtPoints())
    level, target = system.target_drift(variable, targets)
    left, right, linear = jax.vmap(
        lambda offset: system.project(at_nodes, variable, blocks.moved(targets, offset))
    )(blocks.offsets.T)
    gap, prior = target - linear[:, 1:], blocks.among_nodes(model, variable, variable)
    pairs = zip((*left, -gap), (*right, gap), strict=True)
    joint = prior - sum(jnp.einsum("inm,jnm->mij", *pair) for pair in pairs)
    nugget = model.sills[:, variable, variable].sum() - prior[0, 0]
    # These two act at the nodes, so what `restore` will do with them is undone at the end.
    inflation, lowering = problem.inflation[variable], problem.lowering[variable]
    joint, nugget = joint * inflation, nugget * inflation
    logs = (level + linear[:, 0]).T + spread * (diagonal(joint) + nugget) * (0.5 - lowering)
    total = jax.nn.logsumexp(spread * logs, axis=1, b=blocks.weights, keepdims=True)
    shares = blocks.weights * jnp.exp(spread * logs - total)
    variance = jnp.log1p((outer(shares) * jnp.expm1(spread**2 * joint)).sum(axis=(1, 2)))
    return (total[:, 0] - variance * (0.5 - lowering)) / spread, variance / spread**2 / inflation


def weights(problem: Standardised, system: System, variable: int, targets: Array) -> Array:
    """The `(m, N)` kriging weights of the standardised values, for `(d, m)` targets."""
    whitened = _whitened_covariances(problem, system, variable, targets)
    shortfall = system.target_drift(variable, targets)[1] - system.drift.T @ whitened
    return system.back_solve(whitened + system.drift @ shortfall).T


def _whitened_covariances(
    problem: Standardised, system: System, variable: int, targets: Array
) -> Array:
    """The `(N, m)` columns `v = L^-1 c`, for the targets' covariances `c` with the values."""
    return system.whiten(
        problem.reach(system.points, targets, system.sills_with(problem.model, variable))
    )


def error_covariance(problem: Standardised, system: Factorised, targets: Array) -> Array:
    """`(m, p, p)` covariances of the variables' prediction errors, in the user's units."""
    variables = jnp.arange(len(problem.spread), dtype=jnp.int32)
    _, found, gaps = jax.vmap(lambda a: substitute(problem, system, a, targets))(variables)
    pairs = zip((*found.left, -gaps), (*found.right, gaps), strict=True)
    explained = sum(jnp.einsum("aum,bum->mab", *pair) for pair in pairs)
    return (problem.sills() - explained) * outer(problem.spread * jnp.sqrt(problem.inflation))
