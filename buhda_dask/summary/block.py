"""From a block of series to its summary: partial L2 sums, and the series with the L∞ maxima."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._tuning import DOMINANT, INSPECTED_SERIES, LEADING, STILL
from ..derived import DERIVED
from ..engine.source import Block
from ..kernels.raw import Raw
from ..model.centring import counts_of
from ..model.tails import MIDDLES, histogram
from ..model.usable import Status, usable_tiles
from .absences import count_absent
from .leaders import Leaders, leading
from .products import Accumulator
from .recipe import Recipe
from .residuals import Residuals, residuals_of
from .scan import Scan, scanned
from .summary import Summaries, Summary, added
from .survey import survey_of

_COUNTED_VALUES = 2**22  # of a whole panel, that are enough for the histogram of its tails
_STEEPEST = 3  # times the limit, up to which a dominant series' weight falls with the square
_MOST_SPREAD = 1.5  # in noise scales, that a dominant series has when it counts


class _Tile(NamedTuple):
    columns: np.ndarray  # of the block
    seen: np.ndarray
    residuals: Residuals
    scan: Scan
    weights: np.ndarray  # that the residuals get in the Gram matrix
    whole_weights: np.ndarray  # and that they get where dominant series count


def _tiles(raw: Raw, status: np.ndarray, recipe: Recipe) -> Iterator[_Tile]:
    least = LEADING * recipe.chance_square
    for columns, series in usable_tiles(raw, status, recipe.min_count):
        given = None if raw.scale is None else raw.scale[columns]
        own = residuals_of(series, recipe.timeline, recipe.has_slopes, recipe.limit, given)
        scan = scanned(own.values, series.seen, min(recipe.min_size, 4), least)
        weights = whole = 1 / np.sqrt(np.maximum(own.variance, np.float32(1e-30)))
        if not recipe.is_standardised:
            excess = np.maximum(scan.largest / np.float32(recipe.chance_square + DOMINANT), 1)
            weights = 1 / (excess * np.minimum(excess, _STEEPEST))
            whole = np.where(excess > 1, np.clip(whole * _MOST_SPREAD, weights, 1), 1)
        yield _Tile(columns, series.seen, own, scan, weights, whole)


def _derived_blocks(block: Block, recipe: Recipe) -> Iterator[Block]:
    """Yield the recipe's derived panel of a block, in parts that are no larger than the block."""
    of = DERIVED[recipe.of]
    if of.features is None:
        yield block
        return
    for columns in np.array_split(np.arange(len(block.indices)), of.n_features):
        part = block.take(columns)
        values = of.of_series(part.raw, recipe.timeline, recipe.min_count)
        if of.is_of_pairs and not recipe.has_few_pairs:
            # Sums of steps tell nothing of their products, so one step stands for each bin.
            values[np.isin(np.arange(len(values)), recipe.bins, invert=True)] = np.nan
        indices = part.indices[:, None] * of.n_features + np.arange(of.n_features)
        yield Block(Raw(values), indices.ravel())


def summaries_of(block: Block, recipes: list[Recipe]) -> Summaries:
    """Return a block's summary for each recipe, under the name of what it is of."""
    return {
        recipe.of: added(
            [summarise(part, recipe) for part in _derived_blocks(block, recipe)], recipe.bins
        )
        for recipe in recipes
    }


def summarise(block: Block, recipe: Recipe) -> Summary:
    """Summarise the block's series as they are."""
    raw = block.raw
    n_steps, width = raw.values.shape
    n_wanted = width if raw.mask is None else int(np.count_nonzero(raw.mask))
    products, withheld = (Accumulator(n_steps, n_wanted, recipe.bins) for _ in range(2))
    total = np.zeros(n_steps)
    tails = np.zeros(len(MIDDLES), np.int64)
    n_dominant = 0
    observed, absent = np.zeros((2, n_steps), np.int64)
    status = np.full(width, Status.MASKED, np.uint8)
    scan = Scan.zeros(width)
    stride = min(max(n_steps * recipe.n_series // _COUNTED_VALUES, 1), n_steps // 8 + 1)
    for tile in _tiles(raw, status, recipe):
        values = tile.residuals.values
        observed += counts_of(tile.seen.T)
        count_absent(tile.seen, absent)
        tails += histogram(_noise_of(tile.residuals, stride, recipe.limit), tile.seen[::stride])
        total += values @ (1 / np.sqrt(np.maximum(tile.residuals.variance, 1)))
        for whole, part in zip(scan, tile.scan, strict=True):
            whole[tile.columns] = part
        if len(dominant := np.flatnonzero(tile.whole_weights > tile.weights)):
            lost = np.sqrt(tile.whole_weights**2 - tile.weights**2)[dominant]
            withheld.add(values.take(dominant, axis=1) * lost, tile.seen.take(dominant, axis=1))
            n_dominant += len(dominant)
        values *= tile.weights
        products.add(values, tile.seen)
    used = np.flatnonzero(status == Status.USED)
    chosen = used[leading(Scan(*(part[used] for part in scan)), block.indices[used], n_steps)]
    leaders = Leaders(
        _as_floats(raw.values[:, chosen]),
        np.full(len(chosen), np.nan) if raw.scale is None else raw.scale[chosen].astype(float),
        block.indices[chosen],
        *(part[chosen] for part in scan),
    )
    survey = survey_of(block, status, observed, seed=0, size=INSPECTED_SERIES)
    return Summary(
        survey, products.products(), withheld.products(), n_dominant, absent, total, tails, leaders
    )


def _noise_of(residuals: Residuals, stride: int, limit: float) -> np.ndarray:
    """Return the noise at some steps: about the mean, or the running median if that moves."""
    departures = residuals.departures[::stride]
    unclipped = residuals.values[::stride] + departures - departures.clip(-limit, limit)
    return np.where(residuals.variance < STILL, unclipped, departures)


def weighted_columns(raw: Raw, recipe: Recipe) -> np.ndarray:
    """Return a few series as a summary would keep them, as (step, series) with NaN in gaps."""
    tiles = _tiles(raw, np.empty(raw.values.shape[1], np.uint8), recipe)
    parts = [np.where(tile.seen, tile.residuals.values * tile.weights, np.nan) for tile in tiles]
    return np.hstack([np.empty((recipe.n_steps, 0)), *parts])


def _as_floats(values: np.ndarray) -> np.ndarray:
    """Convert to floats. From 64-bit integers, first subtract each series' first value."""
    if values.dtype.kind in "iu" and values.itemsize == 8:
        values = (values - values[:1]).view(np.int64)
    return values.astype(float)


def projected(
    block: Block, recipe: Recipe, contrasts: np.ndarray, counts_dominant: bool
) -> np.ndarray:
    """Return the Gram matrix of single steps times the (step, k) `contrasts`, without making it."""
    out = np.zeros(contrasts.shape)
    for part in _derived_blocks(block, recipe):
        for tile in _tiles(part.raw, np.empty(len(part.indices), np.uint8), recipe):
            weights = tile.whole_weights if counts_dominant else tile.weights
            values = tile.residuals.values * weights
            out += values @ (values.T @ contrasts.astype(np.float32))
    return out
