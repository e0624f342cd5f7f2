"""Standardised principal component scores, from the Gram matrix of the panel's shorter side."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import dask.array as da
import numpy as np

from .._errors import InputError, warn
from ..engine.blocks import Blocks, OneBlock
from ..engine.pool import Pool
from ..engine.source import Array, Block
from ..kernels.raw import Raw
from ..model.usable import Status, usable_tiles
from ..stats.settings import LARGEST_GRAM, Settings
from ..summary.survey import Survey

GATHERED_VALUES = 2**23

_NEGLIGIBLE = 1e-10  # of the largest variance
_SLAB_VALUES = 2**22

LongScores = Callable[[np.ndarray, np.ndarray, int | bool], Pool]
"""Pools `scores_by_slabs` of the used series' indices, the dates with data, and how many."""


def for_scores(settings: Settings) -> Settings:
    """The paper scales its standardised scores no further."""
    return replace(settings, pca=False, known_scale=not settings.robust)


def _complete_dates(survey: Survey) -> np.ndarray:
    """A score needs every series. Filling a gap in would make changes at both its ends."""
    complete = survey.observed == survey.used
    with_data = np.count_nonzero(survey.observed)
    lost = with_data - np.count_nonzero(complete)
    if with_data - lost < max(with_data / 2, 4):
        raise InputError(
            f"pca needs steps without gaps, and {lost} of {with_data} have some: mask the series "
            "with gaps, or drop pca, since the robust method allows for correlated series"
        )
    if lost:
        warn(f"pca leaves out the steps at which any series has a gap: {lost} of {with_data}")
    return complete


def _standardised(values: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """0 at the other dates, so that they add nothing to any product."""
    centred = values[dates].astype(np.float64)
    centred -= centred.mean(axis=0)
    out = np.zeros(values.shape)
    out[dates] = centred / np.maximum(centred.std(axis=0), 1e-150)
    return out


def _used(block: Block, min_count: int) -> np.ndarray:
    status = np.full(block.raw.values.shape[1], Status.MASKED, np.uint8)
    tiles = usable_tiles(block.raw, status, min_count)
    return np.concatenate([np.empty(0, np.int64), *(columns for columns, _ in tiles)])


def _columns(block: Block, min_count: int, dates: np.ndarray) -> np.ndarray:
    return _standardised(block.raw.values[:, _used(block, min_count)], dates)


def _time_gram(block: Block, min_count: int, dates: np.ndarray) -> np.ndarray:
    used = _used(block, min_count)
    n_steps = len(block.raw.values)
    gram = np.zeros((n_steps, n_steps))
    width = max(2**19 // n_steps, 256)
    for start in range(0, len(used), width):
        columns = _standardised(block.raw.values[:, used[start : start + width]], dates)
        gram += columns @ columns.T
    return gram


def _positions(block: Block, min_count: int) -> np.ndarray:
    return block.indices[_used(block, min_count)]


def _leading(gram: np.ndarray, wanted: int | bool) -> tuple[np.ndarray, np.ndarray]:
    variances, vectors = np.linalg.eigh(gram)
    kept = np.flatnonzero(variances > _NEGLIGIBLE * variances[-1])[::-1]
    kept = kept if wanted is True else kept[:wanted]
    return variances[kept], vectors[:, kept]


def _scores(columns: Array, gram: np.ndarray, dates: np.ndarray, wanted: int | bool) -> Array:
    variances, loadings = _leading(gram, wanted)
    scores = columns @ (loadings * np.sqrt((dates.sum() - 1) / variances))
    return np.where(dates[:, None], scores, np.nan)


def scores_of(
    blocks: Blocks, survey: Survey, settings: Settings, long_scores: LongScores | None
) -> Blocks:
    """A panel of (time, component), each of variance 1, and NaN at incomplete dates."""
    n_steps = blocks.n_steps
    dates = _complete_dates(survey)
    min_count = settings.min_count
    if survey.used < n_steps and (n_steps * survey.used <= GATHERED_VALUES or not long_scores):
        columns = np.hstack(
            blocks.each("components", partial(_columns, min_count=min_count, dates=dates))
        )
        return _one_block(_scores(columns, columns.T @ columns, dates, settings.pca), settings)
    if n_steps <= LARGEST_GRAM:
        gram = blocks.total("components", partial(_time_gram, min_count=min_count, dates=dates))
        scores = _leading(gram, settings.pca)[1] * np.sqrt(dates.sum() - 1)
        return _one_block(np.where(dates[:, None], scores, np.nan), settings)
    assert long_scores is not None
    used = np.concatenate(blocks.each("components", partial(_positions, min_count=min_count)))
    return long_scores(np.sort(used), dates, settings.pca)


def _one_block(scores: Array, settings: Settings) -> OneBlock:
    scale = np.ones(scores.shape[1]) if for_scores(settings).known_scale else None
    return OneBlock(Block(Raw(np.asarray(scores), None, scale), np.arange(scores.shape[1])))


def scores_by_slabs(
    values: Array,
    compute: Callable[[da.Array], np.ndarray],
    used: np.ndarray,
    dates: np.ndarray,
    wanted: int | bool,
) -> Array:
    """For a long panel of few series: a few steps of all of them at a time, and lazy scores."""
    rows = max(_SLAB_VALUES * len(values) // values.size, 1)
    slabs = da.asarray(values).rechunk((rows, *values.shape[1:])).reshape(len(values), -1)[:, used]
    slabs = da.where(dates[:, None], slabs.astype(np.float64), np.nan).rechunk({1: -1})
    moments = compute(da.stack([da.nanmean(slabs, axis=0), da.nanstd(slabs, axis=0)]))
    columns = da.nan_to_num((slabs - moments[0]) / np.maximum(moments[1], 1e-150))
    shape = (1, len(used), len(used))
    grams = columns.map_blocks(_slab_gram, new_axis=2, chunks=shape, dtype=np.float64)
    return _scores(columns, compute(grams.sum(axis=0, split_every=4)), dates, wanted)


def _slab_gram(slab: np.ndarray) -> np.ndarray:
    return (slab.T @ slab)[None]
