"""Cross-validation in which the model is estimated again without each fold."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np

from ..._wording import Message
from ..basics.arrays import concrete, on_device
from ..basics.messages import JaxpckWarning
from ..basics.status import JaxpckError
from ..data.base import Data, sites_of, with_sites
from ..data.counts import Counts
from ..results.validation import Folds, Future
from ..runtime.progress import with_progress

P = ParamSpec("P")
T = TypeVar("T")


class Recipe(NamedTuple):
    """The function that made a fit, and its arguments by name."""

    function: Callable[..., Any]
    arguments: dict[str, Any]


def refittable(fit: Callable[P, T]) -> Callable[P, T]:
    """Decorate a fitting function so that its results remember their `Recipe`.

    The recipe is not a field of the fitted object, so it cannot cause a recompilation.
    """
    signature = inspect.signature(fit)

    @wraps(fit)
    def remembering(*args: P.args, **kwargs: P.kwargs) -> T:
        fitted = fit(*args, **kwargs)
        recipe = Recipe(fit, signature.bind(*args, **kwargs).arguments)
        recipe.arguments.update(getattr(fitted, "_restated", {}))
        object.__setattr__(fitted, "_recipe", recipe)
        return fitted

    return remembering


def restated(fitted: T, **arguments: object) -> T:
    """Mark a fit so that its recipe has these arguments in place of those that the user gave."""
    object.__setattr__(fitted, "_restated", arguments)
    return fitted


def recipe_of(fitted: object) -> Recipe:
    """The recipe of a fit. An object that has none is refused."""
    if (recipe := getattr(fitted, "_recipe", None)) is None:
        said = "`refit=True` needs the result of a fit. This model was given, or came through jit"
        raise ValueError(Message(said))
    return recipe


def refits(
    recipe: Recipe, data: Data, variable: int, folds: Folds, same_shapes: bool
) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield, for each fold, a mask of its rows among the variable's, and the fit without them.

    Args:
        data: the data as the first fit holds them.
        same_shapes: whether the held-out cells stay in the arrays as unobserved, so that the first
            fit's compiled programs serve again.
    """
    parts = list(_held_out_cells(data, variable, folds))
    for number, (rows, cells) in with_progress(enumerate(parts, 1), len(parts), "refitting"):
        fewer = _without(recipe.arguments["data"], cells, same_shapes, number)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", JaxpckWarning)  # the first fit has given them
                fitted = recipe.function(**recipe.arguments | {"data": fewer})
        except (ValueError, JaxpckError) as error:
            raise ValueError(
                Message("the fit without fold {} failed: {}", number, str(error))
            ) from error
        yield rows, fitted


def _held_out_cells(
    data: Data, variable: int, folds: Folds
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield masks of each fold's rows among the variable's, and of the `(n, p)` cells to hide."""
    sites = sites_of(data)
    seen, shape = concrete(sites.seen[variable]), (len(sites.points), len(data.names))
    if isinstance(folds, Future):
        step = np.searchsorted(folds.origins, concrete(sites.points)[:, -1], "right") - 1
        for i in np.unique(step[seen][step[seen] >= 0]):
            yield step[seen] == i, np.broadcast_to(step[:, None] >= i, shape)
        return
    labels = folds[sites.by_place().position(variable)]
    for fold in range(folds.max() + 1):
        cells = np.zeros(shape, bool)
        cells[seen[labels == fold], variable] = True
        yield labels == fold, cells


def _without(data: Data, cells: np.ndarray, same_shapes: bool, number: int) -> Data:
    """The data with the `(n, p)` `cells` of fold `number` unobserved."""
    fewer, counted = copy.copy(data), isinstance(data, Counts)
    masks = {"values": cells}
    if counted:
        masks = {"counts": cells, "at_most": cells, "joint": cells[:, :, None] | cells[:, None]}
    for name, mask in masks.items():
        if (values := getattr(data, name)) is not None:
            object.__setattr__(fewer, name, on_device(np.where(mask, np.nan, values)))
    left = np.asarray(getattr(fewer, "counts" if counted else "values"))
    for a in np.flatnonzero(
        ~(left != 0 if counted else left == left).any(axis=0, where=~np.isnan(left))
    ):
        said = "without fold {}, {!r} has no case left to fit to: take other folds"
        raise ValueError(Message(said, number, data.names[a]))
    return fewer if same_shapes else with_sites(fewer, sites_of(data).without(cells))
