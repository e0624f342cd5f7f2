"""The findings of many groups as plain arrays, for a checkpoint."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from ..kernels.cleaning import Recipe
from ..kernels.maps import Model
from ..kernels.weights import Weighting
from ..stats.findings import Findings, no_changes
from ..stats.settings import Settings


def _date_effect(recipe: Recipe) -> np.ndarray | None:
    return recipe.design[:, -1] if recipe.design is not None and recipe.date_effects else None


def pack_findings(groups: dict[int, Findings]) -> dict[str, np.ndarray]:
    records = [
        {
            "group": group,
            "changes": found.changes,
            "fitted": found.model.recipe.changes,
            "date_effect": _date_effect(found.model.recipe),
            "weighting": found.model.weighting,
            "levels": found.model.levels,
            "edges": found.model.edges,
            "used": found.used,
            "infinities": found.infinities,
            "diagnostics": found.diagnostics,
        }
        for group, found in groups.items()
    ]
    text = json.dumps(records, default=lambda array: array.tolist())
    return {"groups": np.frombuffer(text.encode(), np.uint8)}


def unpack_findings(
    stored: dict[str, np.ndarray], settings: Settings, n_steps: int
) -> dict[int, Findings]:
    groups, columns = {}, no_changes(settings)
    for record in json.loads(stored["groups"].tobytes()):
        recipe = replace(settings.recipe(n_steps), changes=tuple(record["fitted"]))
        if (column := record.get("date_effect")) is not None and recipe.design is not None:
            design = np.column_stack([recipe.design, column])
            recipe = replace(recipe, design=design, date_effects=1)
        fields: list[Any] = [
            tuple(x) if isinstance(x, list) else x for x in record["weighting"] or ()
        ]
        changes = {"duration": [1] * len(record["levels"])} | record["changes"]  # once all jumps
        groups[record["group"]] = Findings(
            {name: np.array(changes[name], like.dtype) for name, like in columns.items()},
            Model(
                recipe,
                Weighting(*fields) if fields else None,
                np.array(record["edges"], np.int64),
                np.array(record["levels"], np.float64),
                np.array(changes["duration"], np.int64),
            ),
            np.empty(0, np.int64),
            record["used"],
            record["infinities"],
            diagnostics=record["diagnostics"],
        )
    return groups
