"""Pairs of a tile and a target, packed into the fixed shapes that a compiled program takes.

A *chunk* is a fixed number of one tile's targets, and a *piece* a fixed number of its chunks.
"""

from typing import NamedTuple

import numpy as np

from ..neighborhoods.grouping import ranks

MEAN_ONLY, FULL = 1, 2  # what a chunk needs: its means, or its variances too; 0 marks padding


class TilePieces(NamedTuple):
    """Targets in *chunks* of equal width, and those in *pieces* that each lie in one tile.

    A tile's system is factorised once for each of its pieces.

    Attributes:
        tiles: `(pieces,)` index of each piece's tile.
        kinds: `(pieces, chunks)` what each chunk needs: `MEAN_ONLY`, `FULL`, or 0 for padding.
        segments: `(pieces, chunks)` the smoother's segment that holds each chunk's times.
        members: `(pieces, chunks, width)` indices of each chunk's targets.
        position: `(pairs,)` where each pair stands among the flattened members.
    """

    tiles: np.ndarray
    kinds: np.ndarray
    segments: np.ndarray
    members: np.ndarray
    position: np.ndarray

    @staticmethod
    def of(
        tiles: np.ndarray,
        members: np.ndarray,
        full: np.ndarray,
        segments: np.ndarray | None,
        chunks: int,
        width: int,
    ) -> "TilePieces":
        """Pack pairs of a tile and a target into pieces of `chunks` chunks of `width` targets.

        Args:
            tiles, members: `(pairs,)` indices of each pair's tile and target.
            full: `(pairs,)` mask of the pairs that need a variance.
            segments: `(pairs,)` the smoother's segment for each target's time, or None.
        """
        segments = np.zeros_like(tiles) if segments is None else segments
        keys = (tiles * (segments.max() + 1) + segments) * 2 + full
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        in_run = ranks(np.diff(starts, append=len(order)))
        leaders = order[in_run % width == 0]  # the first pair of each chunk
        in_tile = ranks(np.unique(tiles[leaders], return_counts=True)[1])
        opens = in_tile % chunks == 0
        chunk = (np.cumsum(opens) - 1) * chunks + in_tile % chunks
        position = np.empty(len(order), np.int64)
        position[order] = chunk[np.cumsum(in_run % width == 0) - 1] * width + in_run % width
        kinds, when = np.zeros((2, opens.sum() * chunks), np.int32)
        kinds[chunk], when[chunk] = np.where(full[leaders], FULL, MEAN_ONLY), segments[leaders]
        targets = members[leaders[opens]].repeat(chunks * width)
        targets[position] = members
        kinds, when = kinds.reshape(-1, chunks), when.reshape(-1, chunks)
        return TilePieces(
            tiles[leaders[opens]], kinds, when, targets.reshape(*kinds.shape, -1), position
        )
