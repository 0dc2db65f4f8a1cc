"""Fitted models as readable, versioned JSON files."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import replacing
from .._core.basics.checks import require_type
from .._core.model import structures
from .._core.model.lmc import LMC
from .formats import MODEL_FORMAT, MODEL_VERSION, STRUCTURES, model_content

_TYPES = {name: getattr(structures, kind) for name, kind in STRUCTURES.items()}


def save_model(model: LMC, path: str | os.PathLike[str]) -> None:
    """Write a model of built-in structures. An existing file survives a failure."""
    require_type("model", model, LMC, "an LMC, such as cokriger.model")
    if np.ndim(model.sills) != 3 or not np.isfinite(model.sills).all():
        raise ValueError(
            "only one model with finite sills can be saved, not a batch or a failed fit"
        )
    parts = zip(model.structures, np.asarray(model.sills, float), strict=True)
    content = {
        "format": MODEL_FORMAT,
        "version": MODEL_VERSION,
        "method": "lognormal" if model.logarithmic else "poisson",
        "variables": model.names,
        "distance_unit": model.distance_unit,
        "relative_to_trend": model.relative,
        "exponentiated": model.exponentiated,
        "structures": [_describe(s) | {"partial_sills": sill.tolist()} for s, sill in parts],
    }
    with replacing(Path(path)) as scratch:
        scratch.write_text(json.dumps(content, indent=2, ensure_ascii=False) + "\n", "utf-8")


def load_model(path: str | os.PathLike[str]) -> LMC:
    """Read a model that `save_model` or `jaxpck fit` wrote."""
    path = Path(path)
    content = model_content(path)
    try:
        parts = [dict(part) for part in content["structures"]]
        sills = [part.pop("partial_sills") for part in parts]
        built = [
            _TYPES[part["type"]](**{k: v for k, v in part.items() if k != "type"}) for part in parts
        ]
        for structure, part in zip(built, parts, strict=True):
            if missing := _describe(structure).keys() - part.keys():
                raise KeyError(missing.pop())
        return LMC(
            built,
            sills,
            content["variables"],
            distance_unit=content["distance_unit"],
            relative=content["relative_to_trend"],
            exponentiated=content["exponentiated"],
            logarithmic=content["method"] == "lognormal",
        )
    except KeyError as error:
        raise ValueError(
            f"the model file {path} is damaged: {error} is missing or unknown"
        ) from None
    except (TypeError, ValueError) as error:
        raise ValueError(f"the model file {path} is damaged: {error}") from None


def _describe(structure: structures.Structure) -> dict[str, Any]:
    name = next((name for name, kind in _TYPES.items() if type(structure) is kind), None)
    if name is None:
        raise ValueError(f"{type(structure).__name__} is not built in, so a file cannot name it")
    values = {
        field: getattr(structure, field, None)
        for field in ("scale", "nu", "power", "angle", "ratio")
    }
    return {"type": name} | {field: float(x) for field, x in values.items() if x is not None}
