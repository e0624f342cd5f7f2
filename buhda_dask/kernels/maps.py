"""A block's share of the result: each series' means, jumps and part in the changes."""

from typing import NamedTuple

import numpy as np

from .._jit import kernel
from . import contrasts, tiles
from .cleaning import Recipe, Series, Status, clean
from .lanes import LANES, double, get, load, prefetch, put, store, where
from .memory import empty
from .raw import Raw
from .summaries import Summaries, summarise
from .sums import Builder
from .tiles import ROWS_AT_ONCE
from .weights import Weighting, steps_of_dates, weights, with_rows

_STRIPS_AT_ONCE = 64

Maps = dict[str, np.ndarray]
"""By the name of a variable of the result. The last axis is the series."""


class Model(NamedTuple):
    """A fitted model: all that a block needs to know of a finished analysis."""

    recipe: Recipe
    weighting: Weighting | None
    edges: np.ndarray  # 0, the changes, n
    levels: np.ndarray  # the squared CUSUM above which a series took part in each change
    durations: np.ndarray | int = 1  # of the changes, in steps

    @property
    def plateaus(self) -> tuple[np.ndarray, np.ndarray]:
        """The edges with those at which ramps end; and which stretches lie between changes."""
        arrivals = np.append(0, self.edges[1:-1] + self.durations - 1)
        edges = np.union1d(self.edges, arrivals)
        return edges, edges.searchsorted(arrivals)


class Weighed(NamedTuple):
    """A block that is ready for questions."""

    summaries: Summaries
    series: Series
    weights: np.ndarray


def _unknown(*shape: int) -> np.ndarray:
    array = empty(shape, np.float64)
    array.fill(np.nan)
    return array


def blank_maps(recipe: Recipe, n_changes: int, n_series: int) -> Maps:
    maps = {
        "jump": _unknown(n_changes, n_series),
        "changed": np.zeros((n_changes, n_series), bool),
        "segment_mean": _unknown(n_changes + 1, n_series),
        "scale": np.full(n_series, np.nan),
        "status": np.full(n_series, Status.MASKED, np.uint8),
    }
    if recipe.clock is not None:
        maps["segment_slope"] = np.full((n_changes + 1, n_series), np.nan)
    if recipe.design is not None:
        given = recipe.design.shape[1] - recipe.date_effects
        maps["coefficient"] = np.full((given, n_series), np.nan, np.float32)
    return maps


def maps(raw: Raw, model: Model, known: Weighed | None = None) -> Maps:
    """Means are of the values as they came, less the fitted design: only the tests are robust.

    `known` saves preparing the block again, where there is no design.
    """
    recipe, weighting, edges, levels, durations = model
    cuts, plateaus = model.plateaus
    n_steps, width = raw.values.shape
    out, centre = blank_maps(recipe, len(levels), width), np.zeros(width)
    builder = None if known else Builder(raw.values.shape, recipe)
    means = out["segment_mean"]
    if known and raw.values.dtype == np.float32 and recipe.clock is None:
        # Summed in float64, these need no centring.
        means = segment_means(*tiles.rows_of(raw.values), LANES, width, cuts)[plateaus]
    else:
        for tile in tiles.tiles_of(raw.values):
            centre[tile.columns] = tile.centre
            if builder is not None:
                builder.add(tile, cleaned := clean(tile, raw, recipe))
                if cleaned.coefficients is not None:
                    fitted = tiles.by_series(cleaned.coefficients, len(tile.centre))
                    out["coefficient"][:, tile.columns] = fitted[: len(out["coefficient"])]
            if recipe.clock is None:
                flat, _ = tiles.rows_of(tile.values.reshape(-1, LANES))
                pitches = LANES, tile.values[0].size
                means[:, tile.columns] = segment_means(flat, *pitches, len(tile.centre), cuts)[
                    plateaus
                ]
            else:
                lines = _segment_lines(tile.values, recipe.clock, len(tile.centre), edges)
                means[:, tile.columns], out["segment_slope"][:, tile.columns] = lines
    if builder is not None:
        prepared = builder.finish()
        summaries = summarise(prepared, recipe.clock)
        known = Weighed(summaries, prepared.series, weights(summaries, prepared.series, weighting))
    assert known is not None

    series = known.series
    np.subtract(means[1:], means[:-1], out=out["jump"])
    if recipe.clock is not None:
        out["jump"] += _drift_between(out["segment_slope"], recipe.clock, edges)
    np.add(means, centre, out=out["segment_mean"])
    out["status"] = series.status.copy()
    unfitted = np.flatnonzero(np.isin(series.status, [Status.MASKED, Status.TOO_FEW_VALUES]))
    for name in out.keys() - {"changed", "status"}:
        out[name][..., unfitted] = np.nan
    used = series.status == Status.USED
    out["scale"][used] = (series.unit * np.sqrt(series.variance))[used]
    if weighting is not None:
        steps = steps_of_dates(weighting.empty_steps, n_steps)
        last = steps.searchsorted(edges[1:-1] + durations - 1)
        edges = steps.searchsorted(edges)
        edges[1:-1] = (edges[1:-1] + last + 1) // 2  # the norms see a ramp at its middle
    triples = with_rows(edges[np.arange(len(levels))[:, None] + np.arange(3)], weighting, n_steps)
    cusums = contrasts.cusums(known.summaries, known.weights, triples)
    out["changed"] = (np.square(cusums, out=cusums) > levels[:, None, None]).any(axis=1)
    return out


def _drift_between(slopes: np.ndarray, clock: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """From the difference of two lines' means to their gap at the later one's first step."""
    middles, at = np.add.reduceat(clock, edges[:-1]) / np.diff(edges), clock[edges[1:-1]]
    return slopes[1:] * (at - middles[1:])[:, None] - slopes[:-1] * (at - middles[:-1])[:, None]


@kernel
def _segment_lines(
    values: np.ndarray, clock: np.ndarray, width: int, edges: np.ndarray
) -> np.ndarray:
    """(2, segment, series): each line's mean over all steps of its segment, and its slope."""
    out = np.empty((2, len(edges) - 1, width))
    for segment in range(len(edges) - 1):
        start, stop, middle = edges[segment], edges[segment + 1], 0.0
        for t in range(start, stop):
            middle += clock[t] / (stop - start)
        for s in range(len(values)):
            size = times = squares = sums = products = double(0)
            for t in range(start, stop):
                x, time = get(values, (s, t)), clock[t] - middle
                seen, x = double(x == x), where(x == x, x, 0)
                size, times, squares = (
                    size + seen,
                    times + seen * time,
                    squares + seen * (time * time),
                )
                sums, products = sums + x, products + x * time
            slope = (products - sums * times / size) / (squares - times * times / size)
            slope = where(size > 1, slope, np.nan)
            store(out, (0, segment, s * LANES), width - s * LANES, (sums - slope * times) / size)
            store(out, (1, segment, s * LANES), width - s * LANES, slope)
    return out


@kernel
def segment_means(
    values: np.ndarray, pitch: int, strip_pitch: int, width: int, edges: np.ndarray
) -> np.ndarray:
    """The pitches are the distances in flat `values` between rows, and between strips."""
    means, batch = np.empty((len(edges) - 1, width)), ROWS_AT_ONCE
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
