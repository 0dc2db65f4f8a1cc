"""A model as a flat vector, any value of which stands for a valid model.

The vector holds, in this order: the logarithm of each scale; two numbers for each anisotropy; the
logarithms of the standard deviations, by structure and variable; and each structure's partial
correlations, as Fisher's z. An anisotropy is `log(1 / ratio)` times the cosine and the sine of
twice its angle, and its scale is then the geometric mean of the two axes.

In a low-rank model only the own nugget has standard deviations, and the factors' loadings take the
place of the correlations. All the loadings are free, so that no variable comes first.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..basics.arrays import diagonal, epsilon, full_precision, namespace, on_device, outer
from ..runtime.linalg import cholesky
from .lmc import LMC, factor_count, with_parts
from .loadings import compact_sills, full_sills
from .space_time import StructurePart, factors_of, map_factors
from .structures import Structure, changed


class Unconstrained(NamedTuple):
    """The parts of a model's unconstrained vector.

    Attributes:
        scales: `(scales,)` logarithms of the scales.
        turns: `(anisotropies, 2)` values of `log(1 / ratio) (cos(2 angle), sin(2 angle))`.
        deviations: `(k, p)` log standard deviations; `(k - r, p)` for a model of rank `r`.
        correlations: `(k, pairs)` partial correlations as Fisher's z; for a model of rank `r`, the
            `(r, p)` loadings.
    """

    scales: Array
    turns: Array
    deviations: Array
    correlations: Array

    def flat(self) -> Array:
        """The parts as one vector."""
        return namespace(self).concatenate([x.ravel() for x in self])


class Coding(eqx.Module):
    """The map between vectors and the models that have the structures and labels of `like`."""

    like: LMC

    def __call__(self, vector: Array) -> LMC:
        """The model that a vector stands for."""
        if jnp.shape(vector) != (self.size,):
            raise ValueError(f"the vector must have shape ({self.size},), got {jnp.shape(vector)}")
        return full_precision(self.decode)(self.split(on_device(vector)))

    @property
    def factors(self) -> list[StructurePart]:
        """The structures, or their sides in space and time, that have a scale."""
        return factors_of(self.like.structures)

    @property
    def turned(self) -> list[bool]:
        """Whether each of the `factors` is anisotropic."""
        return [factor.structure.ratio is not None for factor in self.factors]

    @property
    def size(self) -> int:
        """The length of a vector."""
        return sum(map(math.prod, self.shapes))

    def split(self, vector: Array) -> Unconstrained:
        """Split a flat vector into its parts."""
        pieces = jnp.split(vector, np.cumsum([math.prod(x) for x in self.shapes[:-1]]))
        return Unconstrained(
            *(x.reshape(shape) for x, shape in zip(pieces, self.shapes, strict=True))
        )

    def decode(self, parts: Unconstrained) -> LMC:
        """The model that a vector's parts stand for."""
        scales, turns = iter(parts.scales), iter(parts.turns)

        def shaped(factor: StructurePart) -> Structure:
            if factor.structure.ratio is None:
                return changed(factor.structure, scale=jnp.exp(next(scales)))
            x, y = next(turns)
            # A circle has no angle, and so no derivative in this form. A slight ellipse has both.
            least = epsilon(x) ** 0.4
            x = jnp.where(x**2 + y**2 < least**2, x + 2 * least, x)
            stretch, angle = jnp.hypot(x, y), jnp.degrees(jnp.arctan2(y, x) / 2) % 180
            scale = jnp.exp(next(scales) + stretch / 2)
            return changed(factor.structure, scale=scale, angle=angle, ratio=jnp.exp(-stretch))

        deviations = jnp.exp(parts.deviations)
        if rank := factor_count(self.like):
            sills = full_sills(jnp.concatenate([deviations**2, parts.correlations]), rank)
        else:
            p = deviations.shape[1]
            roots = deviations[:, :, None] * _correlation_roots(parts.correlations, p)
            sills = (roots[:, :, None] * roots[:, None]).sum(axis=-1)
        return with_parts(self.like, map_factors(shaped, self.like.structures), sills)

    def encode(self) -> Unconstrained:
        """The parts that stand for `like`. A model on the boundary is moved just inside."""
        sills, least = self.like.sills, epsilon(self.like.sills) ** 0.5
        total = diagonal(sills).sum(axis=0)
        deviations = jnp.sqrt(jnp.maximum(diagonal(sills), least * jnp.where(total > 0, total, 1)))
        if rank := factor_count(self.like):
            own, loadings = jnp.log(deviations[:-rank]), compact_sills(sills, rank)[-rank:]
            return Unconstrained(*self.encode_shapes(), own, loadings)
        identity = np.eye(len(total), dtype=bool)
        root = cholesky(jnp.where(identity, 1, (1 - least) * sills / outer(deviations)))
        # A partial correlation is an entry of the root, over the length of the rest of its row.
        rest = jnp.sqrt(jnp.square(root) @ np.tri(len(total), k=-1, dtype=root.dtype))
        lower = np.tril_indices(len(total), -1)
        correlations = jnp.arcsinh(root[:, *lower] / rest[:, *lower])
        return Unconstrained(*self.encode_shapes(), jnp.log(deviations), correlations)

    def encode_shapes(self) -> tuple[Array, Array]:
        """The `scales` and the `turns` that stand for the structures of `like`."""
        xp, dtype, scales, turns = namespace(self.like), self.like.sills.dtype, [], []
        for s, *_ in self.factors:
            stretch = 0 if s.ratio is None else -xp.log(s.ratio)
            scales.append(xp.log(s.scale) - stretch / 2)
            if s.ratio is not None:
                turns.append([stretch * f(2 * xp.radians(s.angle)) for f in (xp.cos, xp.sin)])
        return xp.asarray(scales, dtype), xp.asarray(turns, dtype).reshape(-1, 2)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The shapes of a vector's parts."""
        (k, p, _), rank = self.like.sills.shape, factor_count(self.like)
        sills = [(k - rank, p), (rank, p)] if rank else [(k, p), (k, p * (p - 1) // 2)]
        return [(len(self.factors),), (sum(self.turned), 2), *sills]


def log_cosh(z: Array) -> Array:
    """`log(cosh(z))`, without overflow."""
    return (size := jnp.abs(z)) + jnp.log1p(jnp.expm1(-2 * size) / 2)


def _correlation_roots(z: Array, p: int) -> Array:
    """`(k, p, p)` Cholesky factors of correlation matrices, from their partial correlations' z."""
    if p == 1:
        return jnp.ones((len(z), 1, 1), z.dtype)
    places = np.eye(p * p, dtype=z.dtype)[np.flatnonzero(np.tri(p, k=-1))]
    z = (z @ places).reshape(-1, p, p)
    remaining = jnp.exp(-log_cosh(z) @ np.tri(p, k=-1, dtype=z.dtype).T)
    return (jnp.tanh(z) + np.eye(p, dtype=z.dtype)) * remaining
