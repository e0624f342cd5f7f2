"""The pixels and hectares that changed, by period and by district."""

from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd

from ..engine.source import regions
from ..geo.pixels import Pixels
from ..inputs.per_series import labels_of
from .changes import pixels_of
from .columns import columns_of
from .periods import check_every, periods_of
from .tables import as_frame
from .view import View


def areas_of(view: View, by: Any = None, every: str | None = "year") -> pd.DataFrame:
    """Return a row for each label and period. A pixel counts once in a period."""
    check_every(view.template, every)
    periods = every and periods_of(view.template, every)
    periods = periods or (np.zeros(len(view.labels), int), np.zeros(1))
    position = columns_of(view)["position"].transpose(view.row_dim, *view.series_dims)
    positions = da.asarray(position.data if view.series_dims else position.data[:, None]).rechunk(
        {0: -1}
    )
    shape = positions.shape[1:]
    chunks = positions.chunks[1:]
    title, names, codes = (
        ("", np.zeros(1), np.zeros((), np.int32)) if by is None else labels_of(by, view.template)
    )
    labels = da.broadcast_to(codes, shape, chunks).rechunk(chunks).to_delayed()
    pixels = pixels_of(view)
    blocks = positions.to_delayed()
    axes = [view.series_dims.index(dim) for dim in pixels.plane] if pixels else []
    shared = dask.delayed(_Counter(periods[0], len(periods[1]), pixels, axes), traverse=False)
    parts = [
        dask.delayed(_Counter.count)(
            shared, blocks[(0, *at)], labels[at], [side.start for side in part]
        )
        for at, part in regions(chunks)
    ]
    sums = pd.concat(dask.compute(*parts)).groupby(level=0).sum()
    sums = sums.reindex(range(len(names) * len(periods[1])), fill_value=0)
    table = {title: names.repeat(len(periods[1]))} if by is not None else {}
    table |= {every: np.tile(periods[1], len(names))} if every else {}
    hectares = sums["hectares"].to_numpy(float).round(8) if pixels else np.full(len(sums), np.nan)
    return as_frame(
        table | {"pixels": sums["pixels"].to_numpy(), "hectares": hectares}, view.result
    )


class _Counter:
    def __init__(
        self, periods: np.ndarray, n_periods: int, pixels: Pixels | None, axes: list[int]
    ) -> None:
        """`periods` has each step's code, and `axes` says which series dimensions are y and x."""
        self._periods = periods
        self._n_periods = n_periods
        self._pixels = pixels
        self._axes = axes
        if pixels is not None:
            pixels.hectares(
                *np.zeros((2, 1))
            )  # so that the areas are measured once, and not by each task

    def count(self, position: np.ndarray, labels: np.ndarray, starts: list[int]) -> pd.DataFrame:
        """Return one chunk's pixels and hectares, by a number for the label and the period."""
        rows, series = np.divmod(np.flatnonzero((position >= 0) & (labels >= 0)), labels.size)
        periods = self._periods[position.reshape(len(position), labels.size)[rows, series]]
        series, periods = np.divmod(pd.unique(series * self._n_periods + periods), self._n_periods)
        places: Any = np.unravel_index(series, labels.shape)
        cells = labels[places].astype(np.int64) * self._n_periods + periods
        hectares = np.zeros(len(cells))
        if self._pixels is not None:
            hectares = self._pixels.hectares(*(places[axis] + starts[axis] for axis in self._axes))
        return pd.DataFrame({"pixels": 1, "hectares": hectares}, cells).groupby(level=0).sum()
