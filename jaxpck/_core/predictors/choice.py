"""The one place where a neighbourhood is turned into a kind of kriging."""

from jax import Array

from ..data.base import Data, require_table_room, sites_of
from ..methods.from_all import MATRICES, condition_globally, require_room
from ..methods.from_groups import condition_on_groups, require_groupable
from ..methods.from_nearest import condition_locally
from ..methods.kriging import PointKriging
from ..model.lmc import LMC
from ..neighborhoods.neighbors import Nearest, as_nearest, is_far
from ..solvers.choice import Markovian


def require_solvable(
    data: Data,
    neighbors: int | Nearest | None,
    structures: Markovian,
    matrices: float = MATRICES,
    rank: int = 0,
) -> None:
    """Refuse, before any fit, data that cannot be kriged with these `neighbors`.

    Args:
        matrices: how many matrices of all the values the method holds in memory at once.
        rank: the number of factors of a low-rank model, or 0.
    """
    require_table_room(data)
    if neighbors is None:
        require_room(data, structures, matrices, rank=rank)
    elif is_far(neighbors):
        require_groupable(sites_of(data), structures)


def krige(
    model: LMC, data: Data, neighbors: int | Nearest | None, means: Array | None
) -> PointKriging:
    """Set up kriging from all the data, from near sites and distant groups, or from neighbours.

    Unlike `condition`, this leaves it to the caller to check the input and to read the status.
    """
    if neighbors is None:
        return condition_globally(model, data, means)
    if isinstance(neighbors, Nearest) and neighbors.far:
        return condition_on_groups(model, data, means, neighbors)
    return condition_locally(model, data, means, as_nearest(neighbors))
