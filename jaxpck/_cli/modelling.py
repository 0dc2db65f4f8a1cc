"""From the model flags to a variogram, a model and a cokriger."""

from argparse import Namespace

from .._core.cokriger import Cokriger
from .._core.counts import Counts
from .._core.fit_lmc import fit_lmc
from .._core.lmc import LMC
from .._core.neighbors import Nearest
from .._core.status import warn
from .._core.structures import Structure
from .._core.text import tabulate
from .._core.validation import CrossValidation, overall_mean
from .._core.variogram import Variogram
from .._core.verbs import condition, default_variogram
from ..io import _TYPES, load_model

MAX_GLOBAL = 5000


def estimate(args: Namespace, data: Counts) -> Variogram:
    """The empirical variogram."""
    return default_variogram(data, args.bins, args.max_distance)


def obtain_model(args: Namespace, data: Counts) -> LMC:
    """The saved model if there is one, or else a fitted one."""
    if getattr(args, "model", None) is None:
        structures = args.structures and [_structure(name) for name in args.structures]
        return fit_lmc(estimate(args, data), structures).model
    model = load_model(args.model)
    if model.names and set(model.names) != set(data.names) and len(model.names) == len(data.names):
        warn(
            f"the model was fitted to {', '.join(model.names)}, and is used for "
            f"{', '.join(data.names)}"
        )
    return model


def _structure(text: str) -> Structure:
    name, _, shape = text.lower().partition(":")
    if name not in _TYPES or (shape and name not in ("matern", "powered_exponential")):
        raise ValueError(
            f"--structures takes {', '.join(_TYPES)}, the last two as in matern:2.5; got {text!r}"
        )
    return _TYPES[name](None, float(shape)) if shape else _TYPES[name]()


def obtain_cokriger(args: Namespace, data: Counts, on_grid: bool = False) -> Cokriger:
    """With the neighbours asked for; otherwise with all the data, as long as that is quick."""
    neighbors = None if args.neighbors is None else Nearest(args.neighbors)
    if neighbors is None and (size := sum(map(len, data._sites.rows))) > MAX_GLOBAL:
        sharing = ", shared between nearby cells" if on_grid else ""
        print(
            f"{size:,} counts are too many for a global solve: using the 16 nearest "
            f"neighbors{sharing}."
        )
        neighbors = Nearest(16, shared=on_grid)
    cokriger = condition(obtain_model(args, data), data, neighbors)
    print(cokriger)
    return cokriger


def score_table(results: dict[str, CrossValidation], per: float) -> str:
    """The scores of each method."""
    rows: list[list[str | float]] = [["method", "RMSE", "bias", "deviance", "MSSE", "95% coverage"]]
    for name, result in results.items():
        s = {key: float(value) for key, value in result.scores.items()}
        rows.append(
            [name, per * s["rmse"], per * s["bias"], s["deviance"], s["msse"], s["coverage"]]
        )
    return tabulate(rows)


def compare(
    cokriger: Cokriger, folds: int | None = None, seed: int = 0
) -> dict[str, CrossValidation]:
    """Cross-validation of the target, beside that of the overall mean on the same folds."""
    return {
        "overall mean": overall_mean(cokriger.data, folds, seed),
        "this model": cokriger.cross_validate(0, folds, seed=seed),
    }
