"""Blocks of sites for the low-rank solver. A block holds all the variables of each of its sites."""

from dataclasses import replace

import equinox as eqx
import numpy as np
from jax import Array

from ...basics.arrays import is_concrete, on_host_if_concrete
from ...data.sites import Sites, used_rows
from ..blocks import BLOCK_VALUES, MOST_BLOCKS, compact_blocks, nested_blocks

# A block's matrix has a row for each site and factor. It aims at so many rows, but has at least so
# many sites.
_BLOCK_ROWS, _LEAST_SITES = 512, 64


class SiteBlocks(eqx.Module):
    """The layout for the low-rank solver: blocks of sites, for `p` variables and `rank` factors.

    Attributes:
        sites: `(blocks, m)` rows of the data, -1 for padding.
        repeats: whether some of those rows may share a place.
    """

    sites: Array
    p: int = eqx.field(static=True)
    rank: int = eqx.field(static=True)
    repeats: bool = eqx.field(static=True)

    @staticmethod
    def whole(sites: Sites, rank: int) -> "SiteBlocks":
        """One block of all the sites."""
        repeats = sites.repeats is not None or not is_concrete(sites.points)
        return SiteBlocks(used_rows(sites)[None], len(sites.rows), rank, repeats)

    @staticmethod
    def cut(sites: Sites, ties: Array | None, rank: int, for_fit: bool) -> "SiteBlocks":
        """The `nested_blocks` of the sites for a fit, and otherwise their `compact_blocks`."""
        alike = Sites(sites.frame, sites.points, (used_rows(sites),), None, None, None)
        blocks = (nested_blocks if for_fit else compact_blocks)(alike, ties, _block_sites(rank))
        return replace(SiteBlocks.whole(sites, rank), sites=blocks.rows)

    @property
    def rows(self) -> Array:
        """The `(blocks, m p)` row of the data for each slot, site by site."""
        return on_host_if_concrete(self.sites).repeat(self.p, axis=1)

    @property
    def variables(self) -> np.ndarray:
        """The `(blocks, m p)` index of each slot's variable."""
        return np.tile(np.arange(self.p, dtype=np.int32), self.sites.shape)


def are_sites_sampled(sites: Sites, rank: int) -> bool:
    """Whether the blocks of a fit leave some of the sites out."""
    return len(used_rows(sites)) > MOST_BLOCKS * _block_sites(rank)


def _block_sites(rank: int) -> int:
    return min(max(_BLOCK_ROWS // rank, _LEAST_SITES), BLOCK_VALUES)
