"""A grid in degrees, or in another CRS than the model's, as a lattice on a plane."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._core.basics.arrays import concrete, numpy_for, on_device
from .._core.basics.messages import warn
from .._core.model.lmc import LMC
from .._core.model.structures import changed
from .._core.space.crs import is_lonlat, reproject
from .._core.space.geometry import Frame
from .._core.space.grid import Grid

_MOST_DISTORTION = 0.1


class Plane(NamedTuple):
    """The projection that is true at a grid's centre, and keeps its cells on a lattice.

    Attributes:
        source: the grid in its own coordinates, without a mask.
        stretch: `(2,)` distances for one unit of the grid's x and y.
        turn: `(2, 2)` matrix from the model's east and north to the grid's.
    """

    source: Grid
    stretch: np.ndarray
    turn: np.ndarray

    @staticmethod
    def of(grid: Grid, frame: Frame) -> "Plane":
        """Build a grid's plane, and warn of how much it distorts distances; refuse over 10%."""
        frame = jax.tree.map(concrete, frame)
        grid = Grid(grid.bounds, grid.shape, crs=grid.crs or frame.crs)
        (low, high), probes = np.reshape(grid.bounds, (2, 2)), np.indices((3, 3)).reshape(2, -1).T
        step = (high - low) / 200
        probes = low + step + probes * (high - low - 2 * step) / 2

        def slope(shift: np.ndarray) -> np.ndarray:
            ends = [frame.points(probes + sign * shift, grid.crs) for sign in (1, -1)]
            return (ends[0] - ends[1]) / (2 * shift.sum())

        slopes = np.stack([slope(shift) for shift in np.diag(step)], axis=1)
        stretch = np.linalg.norm(slopes[4], axis=1)
        slopes /= stretch[:, None]
        distortion = np.abs(np.linalg.svd(slopes, compute_uv=False) - 1).max()
        if distortion > _MOST_DISTORTION:
            raise ValueError(
                f"a large grid is simulated on a plane, which would distort this one's distances "
                f"by {distortion:.0%}: give the Grid a projected crs that suits the region"
            )
        warn(
            "a large grid is simulated on a plane that is true at its centre, and distorts "
            f"distances by up to {distortion:.1%} at its edge"
        )
        axes = np.eye(2) if frame.axes is None else frame.axes[:2]
        return Plane(grid, stretch, slopes[4] @ axes.T)

    @property
    def grid(self) -> Grid:
        """The grid's cells on the plane, centred on the origin."""
        half = np.ptp(np.reshape(self.source.bounds, (2, 2)), axis=0) * self.stretch / 2
        return Grid((*-half, *half), self.source.shape)

    def coords(self, coords: np.ndarray, crs: str | None) -> np.ndarray:
        """Project `(n, 2)` coordinates in `crs` onto the plane."""
        centre = np.reshape(self.source.bounds, (2, 2)).mean(axis=0)
        offsets = reproject(coords, crs, self.source.crs) - centre
        if is_lonlat(self.source.crs):
            offsets[:, 0] = (offsets[:, 0] + 180) % 360 - 180
        return offsets * self.stretch

    def model(self, model: LMC) -> LMC:
        """The model with its angles of anisotropy measured from the grid's north."""
        structures = list(model.structures)
        for k, structure in enumerate(structures):
            if structure.ratio is not None:
                xp = numpy_for(structure)
                angle = xp.radians(xp.asarray(structure.angle))
                east, north = self.turn @ xp.stack([xp.sin(angle), xp.cos(angle)])
                structures[k] = changed(
                    structure, angle=on_device(xp.degrees(xp.arctan2(east, north)))
                )
        return eqx.tree_at(lambda m: m.structures, model, tuple(structures))
