"""One table of changes, from those of several derived panels."""

import math

import numpy as np

from ..derived import Derived
from ..stats.settings import Settings

Table = dict[str, np.ndarray]
"""The result's columns along `change`, in the input's steps."""


def merged_tables(tables: dict[Derived, Table], settings: Settings, most: int | None) -> Table:
    """Return the `most` strongest changes. Where several panels show one, the strongest dates it.

    The strengths allow for the number of panels. The column `of` has a bit for each of
    `settings.of` that shows the change.
    """
    tables = {of: _without_blur(table, of.window) for of, table in tables.items()}
    lengths = [len(table["position"]) for table in tables.values()]
    first = next(iter(tables.values()))
    every = {name: np.concatenate([table[name] for table in tables.values()]) for name in first}
    bits = np.repeat([1 << settings.of.index(of.name) for of in tables], lengths)
    reach = np.repeat([max(of.window, settings.min_size) // 2 for of in tables], lengths)
    lows = np.minimum(every["position_low"], every["position"] - reach)
    highs = np.maximum(every["position_high"], every["position"] + every["duration"] - 1 + reach)
    every["of"] = bits.copy()
    kept = np.empty(0, np.int64)
    for k in np.argsort(-every["strength"].astype(np.float32), kind="stable"):
        same = kept[(bits[kept] != bits[k]) & (lows[kept] <= highs[k]) & (lows[k] <= highs[kept])]
        every["of"][same[:1]] |= bits[k]
        kept = kept if len(same) else np.append(kept, k)
    kept = kept[:most][np.argsort(every["position"][kept[:most]])]
    table = {name: column[kept] for name, column in every.items()}
    return table | {"strength": allowing_for_panels(table["strength"], settings)}


def allowing_for_panels(strengths: np.ndarray, settings: Settings) -> np.ndarray:
    return np.asarray(np.maximum(strengths - math.log10(len(settings.of)), 0))


def _without_blur(table: Table, window: int) -> Table:
    """Features blur a jump over their window, so a ramp within that becomes a jump."""
    moves = np.where(table["duration"] <= window, table["duration"] // 2, 0)
    moved = {name: table[name] + moves for name in ("position", "before", "after")}
    return (
        table
        | moved
        | {
            "duration": np.where(moves, 1, table["duration"]),
            "position_high": np.maximum(table["position_high"], moved["position"] + moves),
        }
    )
