"""A block's share of the result: each series' means, jumps and part in the changes."""

from typing import NamedTuple

import numpy as np

from .._jit import helper, kernel
from . import contrasts, tiles
from .cleaning import Raw, Recipe, Series, Status, clean
from .prepare import Builder, weigh_dates
from .weights import Weighting, weights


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
    counts = counts[edges] if len(counts) else edges[:, None].repeat(sums.shape[1], axis=1)
    return AtEdges(sums[edges], counts.astype(np.uint32), series)


def maps(raw: Raw, marking: Marking, known: AtEdges | None = None) -> Maps:
    """Means are of the values as they came, less the fitted design: only the tests are robust.

    `known` saves preparing the block again, where there is no design.
    """
    recipe, weighting, edges, levels = marking
    width = raw.values.shape[1]
    means, centre, parts = np.empty((len(edges) - 1, width)), np.zeros(width), []
    if known is not None and raw.values.dtype == np.float32:
        # Summed in float64, these need no centring.
        means = _segment_means(*tiles.rows_of(raw.values), width, edges)
    else:
        for tile in tiles.tiles_of(raw.values):
            if known is None:
                parts.append(_prepared(tile, raw, recipe, edges))
            means[:, tile.columns] = _segment_means(
                *tiles.rows_of(tile.values), len(tile.centre), edges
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
    cleaned, builder = clean(tile, raw, recipe), Builder(tile.values.shape, recipe, tile.buffers)
    builder.add(tile._replace(columns=slice(0, len(tile.centre))), cleaned)
    sums, counts, series, *_ = weigh_dates(builder.finish(), recipe.precision)
    return at_edges(sums, counts, series, edges)


def _joined(parts: list[AtEdges]) -> AtEdges:
    sums, counts, series = zip(*parts, strict=True)
    whole = Series(*map(np.concatenate, zip(*series, strict=True)))
    return AtEdges(np.hstack(sums), np.hstack(counts), whole)


@helper
def _counted(x: float, wanted: bool) -> tuple[float, float]:
    seen = wanted & (abs(x) < np.inf)
    return (np.float64(x) if seen else 0.0), (1.0 if seen else 0.0)


@kernel
def _segment_means(values: np.ndarray, pitch: int, width: int, edges: np.ndarray) -> np.ndarray:
    means, count = np.zeros((len(edges) - 1, width)), np.empty(width)
    for segment in range(len(means)):
        total, count[:] = means[segment], 0
        stop = edges[segment + 1]
        for t in range(edges[segment], stop, 4):
            a, b = values[t * pitch :], values[min(t + 1, stop - 1) * pitch :]
            c, d = values[min(t + 2, stop - 1) * pitch :], values[min(t + 3, stop - 1) * pitch :]
            for j in range(width):
                first, second = _counted(a[j], True), _counted(b[j], t + 1 < stop)
                third, fourth = _counted(c[j], t + 2 < stop), _counted(d[j], t + 3 < stop)
                total[j] += (first[0] + second[0]) + (third[0] + fourth[0])
                count[j] += (first[1] + second[1]) + (third[1] + fourth[1])
        total /= count
    return means
