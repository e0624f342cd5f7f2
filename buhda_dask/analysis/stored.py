"""The findings of many groups as plain arrays, for a checkpoint."""

import json
from dataclasses import replace

import numpy as np

from ..blocks.maps import Marking
from ..blocks.weights import Weighting
from .settings import Findings, Settings, no_changes


def pack_findings(groups: dict[int, Findings]) -> dict[str, np.ndarray]:
    records = [
        {
            "group": group,
            "changes": found.changes,
            "fitted": found.marking.recipe.changes,
            "precision": found.marking.recipe.precision,
            "weighting": found.marking.weighting,
            "levels": found.marking.levels,
            "edges": found.marking.edges,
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
    groups, columns = {}, no_changes(settings.robust)
    for record in json.loads(stored["groups"].tobytes()):
        precision, weighting = record["precision"], record["weighting"]
        recipe = replace(
            settings.recipe(n_steps),
            changes=tuple(record["fitted"]),
            precision=None if precision is None else np.array(precision, np.int64),
        )
        groups[record["group"]] = Findings(
            {name: np.array(record["changes"][name], like.dtype) for name, like in columns.items()},
            Marking(
                recipe,
                weighting and Weighting(*weighting),
                np.array(record["edges"], np.int64),
                np.array(record["levels"], np.float64),
            ),
            np.empty(0, np.int64),
            record["used"],
            record["infinities"],
            diagnostics=record["diagnostics"],
        )
    return groups
