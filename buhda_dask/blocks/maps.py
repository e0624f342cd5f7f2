"""A block's share of the result: each series' means, jumps and part in the changes."""

from typing import NamedTuple

import numpy as np

from .._jit import kernel
from . import contrasts, tiles
from .cleaning import Raw, Recipe, Series, Status, clean
from .counts import rows
from .lanes import LANES, double, get, load, prefetch, put, store, where
from .sums import Builder, weigh_dates
from .weights import Weighting, weights

_STRIPS_AT_ONCE = 64


class Marking(NamedTuple):
    """All that a block needs to know of a finished analysis."""

    recipe: Recipe
    weighting: Weighting | None
    edges: np.ndarray  # 0, the changes, n
    levels: np.ndarray  # the squared CUSUM above which a series took part in each change


class Maps(NamedTuple):
    jump: np.ndarray  # (change, series)
    changed: np.ndarray
    segment_mean: np.ndarray  # (segment, series)
    scale: np.ndarray  # (series,)
    status: np.ndarray


def blank_maps(n_changes: int, n_series: int) -> Maps:
    return Maps(
        np.full((n_changes, n_series), np.nan),
        np.zeros((n_changes, n_series), bool),
        np.full((n_changes + 1, n_series), np.nan),
        np.full(n_series, np.nan),
        np.full(n_series, Status.MASKED, np.uint8),
    )


class AtEdges(NamedTuple):
    """The rows of a prepared block that the maps need."""

    sums: np.ndarray
    counts: np.ndarray
    series: Series


def at_edges(sums: np.ndarray, counts: np.ndarray, series: Series, edges: np.ndarray) -> AtEdges:
    return AtEdges(sums[edges], rows(counts, len(sums), edges), series)


def maps(raw: Raw, marking: Marking, known: AtEdges | None = None) -> Maps:
    """Means are of the values as they came, less the fitted design: only the tests are robust.

    `known` saves preparing the block again, where there is no design.
    """
    recipe, weighting, edges, levels = marking
    width = raw.values.shape[1]
    means, centre, parts = np.empty((len(edges) - 1, width)), np.zeros(width), []
    if known is not None and raw.values.dtype == np.float32:
        # Summed in float64, these need no centring.
        means = _segment_means(*tiles.rows_of(raw.values), LANES, width, edges)
    else:
        for tile in tiles.tiles_of(raw.values):
            if known is None:
                parts.append(_prepared(tile, raw, recipe, edges))
            flat, _ = tiles.rows_of(tile.values.reshape(-1, LANES))
            means[:, tile.columns] = _segment_means(
                flat, LANES, tile.values[0].size, len(tile.centre), edges
            )
            centre[tile.columns] = tile.centre
    sums, counts, series = known or _joined(parts)
    means[:, (series.status == Status.MASKED) | (series.status == Status.TOO_FEW_VALUES)] = np.nan
    scale = np.where(series.status == Status.USED, series.unit * np.sqrt(series.variance), np.nan)
    triples = np.arange(len(levels))[:, None] + np.arange(3)
    weight = weights(series, weighting, sums.dtype)
    changed = contrasts.squared_cusums(sums, counts, weight, triples) > levels[:, None]
    return Maps(means[1:] - means[:-1], changed, means + centre, scale, series.status.copy())


def _prepared(tile: tiles.Tile, raw: Raw, recipe: Recipe, edges: np.ndarray) -> AtEdges:
    shape = (len(raw.values), len(tile.centre))
    cleaned, builder = clean(tile, raw, recipe), Builder(shape, recipe, tile.buffers)
    builder.add(tile._replace(columns=slice(0, shape[1])), cleaned)
    sums, counts, series, *_ = weigh_dates(builder.finish(), recipe.precision)
    return at_edges(sums, counts, series, edges)


def _joined(parts: list[AtEdges]) -> AtEdges:
    sums, counts, series = zip(*parts, strict=True)
    whole = Series(*map(np.concatenate, zip(*series, strict=True)))
    return AtEdges(np.hstack(sums), np.hstack(counts), whole)


@kernel
def _segment_means(
    values: np.ndarray, pitch: int, strip_pitch: int, width: int, edges: np.ndarray
) -> np.ndarray:
    """The pitches are the distances in flat `values` between rows, and between strips."""
    means, batch = np.empty((len(edges) - 1, width)), tiles.ROWS_AT_ONCE
    state = np.empty((2, _STRIPS_AT_ONCE, LANES))
    for start in range(0, width, _STRIPS_AT_ONCE * LANES):
        n_strips = min(_STRIPS_AT_ONCE, -(-(width - start) // LANES))
        for segment in range(len(means)):
            state[:], stop = 0.0, edges[segment + 1]
            for first in range(edges[segment], stop, batch):
                for s in range(n_strips):
                    whole, seen, j = get(state, (0, s)), get(state, (1, s)), start + s * LANES
                    for t in range(first, min(first + batch, stop)):
                        at = t * pitch + j // LANES * strip_pitch
                        prefetch(values, at + batch * pitch)
                        x = double(load(values, at, width - j))
                        finite = abs(x) < np.inf
                        whole, seen = where(finite, whole + x, whole), where(finite, seen + 1, seen)
                    put(state, (0, s), whole)
                    put(state, (1, s), seen)
            for s in range(n_strips):
                j = start + s * LANES
                store(means, (segment, j), width - j, get(state, (0, s)) / get(state, (1, s)))
    return means
