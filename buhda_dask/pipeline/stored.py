"""The findings of many groups as plain arrays, for a checkpoint."""

import json

import numpy as np

from ..stats.findings import Findings, Segments, no_changes
from ..stats.settings import Settings


def pack_findings(groups: dict[int, Findings]) -> dict[str, np.ndarray]:
    """Return the groups' findings as an array of JSON, for a checkpoint."""
    records = [
        {
            "group": group,
            "changes": found.changes,
            "segments": found.segments,
            "used": found.used,
            "infinities": found.infinities,
            "diagnostics": found.diagnostics,
            "epochs": found.epochs,
        }
        for group, found in groups.items()
    ]
    text = json.dumps(records, default=lambda array: array.tolist())
    return {"groups": np.frombuffer(text.encode(), np.uint8)}


def unpack_findings(stored: dict[str, np.ndarray], settings: Settings) -> dict[int, Findings]:
    """Undo `pack_findings`."""
    groups = {}
    columns = no_changes(settings)
    for record in json.loads(stored["groups"].tobytes()):
        edges, durations, levels, fitted, far, derived_levels, partners = record["segments"]
        groups[record["group"]] = Findings(
            {name: np.array(record["changes"][name], like.dtype) for name, like in columns.items()},
            Segments(
                np.array(edges),
                np.array(durations, int),
                np.array(levels),
                tuple(fitted),
                far,
                {name: np.array(own) for name, own in derived_levels.items()},
                tuple(map(np.array, partners)),
            ),
            record["used"],
            record["infinities"],
            diagnostics=record["diagnostics"],
            epochs={name: np.array(own) for name, own in record["epochs"].items()},
        )
    return groups
