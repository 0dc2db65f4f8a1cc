"""Fitted models as readable, versioned JSON files."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import replacing
from .._core.basics.aliases import ArrayLike, Numbers
from .._core.basics.arrays import on_device, to_host
from .._core.basics.checks import as_choice, require_type
from .._core.families.registry import FAMILIES, MEASURED, family_class
from .._core.model import structures
from .._core.model.estimation import Estimation, recorded_family
from .._core.model.lmc import LMC, estimation_of, factor_count, with_estimation, with_factors
from .._core.model.loadings import compact_sills, full_sills
from .._core.model.reported import reported
from .._core.model.space_time import Seasonal, SpaceTime, has_time
from .formats import MODEL_FORMAT, STRUCTURES, model_content

_TYPES = {name: getattr(structures, kind) for name, kind in STRUCTURES.items()}
_TYPES["seasonal"] = Seasonal
_NUMBERS = {  # the field of an `Estimation`, by its key in a file
    "variance_inflation": "inflation",
    "lowering": "lowering",
    "standard_errors": "errors",
    "log_likelihood": "log_likelihood",
}
# For each of a family's parameters: the trait of the families that have it, and its open interval.
_PARAMETERS = {
    "dispersion": ("dispersed", np.finfo(np.float32).tiny, np.inf),
    "power": ("powered", 1, 2),
}


def save_model(model: LMC, path: str | os.PathLike[str]) -> None:
    """Write a model to a readable JSON file, for `load_model` and the command line.

    The file holds the structures, the sills, the variables' names and any record of the fit, but no
    data. An existing file survives a failure.

    Args:
        model: one `LMC` of built-in structures with finite sills, such as `fitted.model`.
        path: the file to write.

    Examples:
        >>> pck.io.save_model(fitted.model, "model.json")
        >>> pck.io.load_model("model.json").names
        ('rare', 'common')
    """
    require_type("model", model, LMC, "an LMC, such as cokriger.model")
    if np.ndim(model.sills) != 3 or not np.isfinite(model.sills).all():
        raise ValueError(
            "only one model with finite sills can be saved, not a batch or a failed fit"
        )
    parts = zip(model.structures, np.asarray(model.sills, float), strict=True)
    content = {
        "format": MODEL_FORMAT,
        "version": 1,
        "method": "lognormal" if model.logarithmic else "poisson",
        "variables": model.names,
        "distance_unit": model.distance_unit,
        "relative_to_trend": model.relative,
        "exponentiated": model.exponentiated,
        "structures": [_describe(s) | {"partial_sills": sill.tolist()} for s, sill in parts],
    }
    # A model is written in the first format that holds it, for earlier releases to read.
    if (record := _describe_fit(estimation_of(model))) is not None:
        content |= {"version": 2, "estimation": record}
    if has_time(model.structures) or estimation_of(model).clock:
        content |= {"version": 3, "estimation": record, "times": estimation_of(model).clock}
    found = estimation_of(model)
    if _needs_families(found) or (factor_count(model) and model.logarithmic):
        own: dict[str, Any] = {"family": found.families(p := model.sills.shape[-1])}
        own |= {key: _by_variable(getattr(found, key), p) for key in _PARAMETERS}
        content |= {"version": 4, "estimation": (record or {}) | own, "times": found.clock}
    if rank := factor_count(model):
        content |= {"version": 5, "times": found.clock, "estimation": content.get("estimation")}
        content["structures"] = _describe_low_rank(model, rank)
    with replacing(Path(path)) as scratch:
        scratch.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", "utf-8")


def load_model(path: str | os.PathLike[str]) -> LMC:
    """Read a model that `save_model` or `jaxpck fit` wrote.

    Args:
        path: the JSON file.

    Returns:
        The model, with any record of its fit. The `condition` of its method turns it and some data
        into a predictor.

    Raises:
        ValueError: if the file is no model file, is damaged, or is of a newer format.
    """
    path = Path(path)
    content = model_content(path)
    try:
        parts = [dict(part) for part in content["structures"]]
        sills: ArrayLike
        if content["version"] > 4:
            sills, rank = _low_rank_sills(parts)
        else:
            sills, rank = [part.pop("partial_sills") for part in parts], 0
        model = LMC(
            list(map(_built, parts)),
            sills,
            content["variables"],
            distance_unit=content["distance_unit"],
            relative=content["relative_to_trend"],
            exponentiated=content["exponentiated"],
            logarithmic=content["method"] == "lognormal",
        )
        model = with_factors(model, rank)
        record = content["estimation"] if content["version"] > 1 else None
        found = None if record is None else _estimation(record, model, content["version"])
        if (clock := content["times"] if content["version"] > 2 else None) is not None:
            found = replace(
                found or Estimation(), clock=as_choice("times", clock, ("number", "date"))
            )
        return with_estimation(model, found)
    except KeyError as error:
        raise ValueError(
            f"the model file {path} is damaged: {error} is missing or unknown"
        ) from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"the model file {path} is damaged: {error}") from None


def _describe_low_rank(model: LMC, rank: int) -> list[dict[str, Any]]:
    """The entries of a low-rank model's structures in a file.

    Each has `p` numbers: the variances of the variables' own nugget, or a factor's loadings.
    """
    compact = compact_sills(np.asarray(model.sills, float), rank)  # type: ignore[arg-type]
    keys = ["own_sills"] * (len(compact) - rank) + ["loadings"] * rank
    parts = zip(model.structures, keys, compact.tolist(), strict=True)
    return [_describe(structure) | {key: numbers} for structure, key, numbers in parts]


def _low_rank_sills(parts: list[dict[str, Any]]) -> tuple[Numbers, int]:
    """The sills and the rank that `_describe_low_rank` wrote. They are removed from `parts`."""
    own = [x.pop("own_sills") for x in parts[:1] if "own_sills" in x and x["type"] == "nugget"]
    compact = np.array([*own, *(x.pop("loadings") for x in parts[len(own) :])], float)
    if compact.ndim != 2 or len(compact) == len(own):
        raise ValueError("it needs at least one factor, with a loading for each variable")
    return full_sills(compact, rank := len(compact) - len(own)), rank  # type: ignore[arg-type]


def _describe_fit(found: Estimation) -> dict[str, Any] | None:
    """The "estimation" entry of a file; None for a fit with no family and no inflation."""
    numbers = {"dispersion": found.dispersion}
    numbers |= {key: getattr(found, field) for key, field in _NUMBERS.items()}
    if found.family is None and found.inflation is None:
        return None
    listed = {
        key: None if x is None else np.asarray(x, float).tolist() for key, x in numbers.items()
    }
    return {"family": found.family, "terms": found.terms} | listed


def _needs_families(found: Estimation) -> bool:
    """Whether a fit has a family for each variable, or a power, and so needs format 4."""
    return isinstance(found.family, tuple) or found.power is not None


def _by_variable(parameter: Numbers | None, p: int) -> list[float | None]:
    """A family's parameter as a list of `p` values, with None for a variable that has none."""
    return [x or None for x in np.broadcast_to(0.0 if parameter is None else parameter, p).tolist()]


def _estimation(record: dict[str, Any], model: LMC, version: int) -> Estimation:
    """The record of a fit, from the "estimation" entry of a file. Every number is checked."""
    terms, p = record["terms"], model.sills.shape[-1]
    names = _family_names(record["family"], model, version)
    if not isinstance(terms, list) or not all(isinstance(x, str) for x in terms):
        raise ValueError(f"terms must be a list of names, got {terms!r}")
    record = record if version > 3 and names else record | {"power": None}
    own = {key: _parameter(key, record[key], names, p) for key in _PARAMETERS}
    with np.errstate(all="ignore"):
        count = len(
            reported(to_host(model), factor_count(model), *(x[x > 0] for x in own.values()))
        )
    numbers: dict[str, Any] = {key: on_device(x) for key, x in own.items() if x.any()}
    rules = {
        "variance_inflation": ((p,), 1.0),
        "lowering": ((p,), 0.0),
        "standard_errors": ((count,), 0.0),
        "log_likelihood": ((), -np.inf),
    }
    for key, (shape, least) in rules.items():
        if record[key] is not None:
            values = np.asarray(record[key], float)
            if values.shape != shape or not (np.isfinite(values) & (values >= least)).all():
                raise ValueError(
                    f"{key} must have shape {shape}, be finite, and be at least {least:g}"
                )
            numbers[_NUMBERS[key]] = on_device(values)
    family = recorded_family(names) if names else None
    return Estimation(family=family, terms=tuple(terms), **numbers)


def _family_names(family: Any, model: LMC, version: int) -> list[str]:
    """The name of each variable's family; an empty list for a model of the risk itself."""
    if family is None and not model.logarithmic and version != 4:
        return []
    p, known = model.sills.shape[-1], [*FAMILIES, MEASURED]
    names = family if version > 3 else [family] * p
    if not isinstance(names, list) or len(names) != p:
        raise ValueError(f"family must be a list of {p} names, got {family!r}")
    if not model.logarithmic or any(x not in known for x in names) or set(names) == {MEASURED}:
        raise ValueError(f"the family {family!r} is unknown, or not of this method")
    return names


def _parameter(key: str, listed: object, names: list[str], p: int) -> np.ndarray:
    """`(p,)` values of a family's parameter, with 0 for each variable that has none."""
    trait, low, high = _PARAMETERS[key]
    own = [getattr(family_class(name), trait) for name in names] or [False] * p
    listed = [None] * p if listed is None else listed
    if not isinstance(listed, list) or len(listed) != p:
        raise ValueError(f"{key} must have shape ({p},)")
    if [x is not None for x in listed] != own:
        raise ValueError(f"a variable whose family takes one has a {key}, and no other")
    values = np.array([x or 0 for x in listed], float)
    if not ((values > low) & (values < high))[own].all():
        raise ValueError(f"{key} must be above {low:g} and below {high:g}")
    return values


def _built(part: dict[str, Any]) -> structures.Structure:
    """The structure that an entry of a file describes: the inverse of `_describe`."""
    if part["type"] == "space_time":
        return SpaceTime(*(part[x] and _built(dict(part[x])) for x in ("space", "time")))
    structure = _TYPES[part["type"]](**{k: v for k, v in part.items() if k != "type"})
    if missing := _describe(structure).keys() - part.keys():
        raise KeyError(missing.pop())
    return structure


def _describe(structure: structures.Structure) -> dict[str, Any]:
    """A structure's type and parameters, as its entry in a file."""
    if isinstance(structure, SpaceTime):
        sides = {"space": structure.space, "time": structure.time}
        return {"type": "space_time"} | {k: x and _describe(x) for k, x in sides.items()}
    name = next((name for name, kind in _TYPES.items() if type(structure) is kind), None)
    if name is None:
        raise ValueError(f"{type(structure).__name__} is not built in, so a file cannot name it")
    values = {
        field: getattr(structure, field, None)
        for field in ("scale", "nu", "power", "period", "angle", "ratio")
    }
    return {"type": name} | {field: float(x) for field, x in values.items() if x is not None}
