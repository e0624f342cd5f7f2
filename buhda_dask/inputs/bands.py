"""A dimension whose series change together."""

from dataclasses import replace
from typing import Any

import dask.array as da
import xarray as xr

from .._errors import InputError, listed
from ..engine.source import Array
from .panel import Panel

MOST_BANDS = 32


def split_bands(panel: Panel, bands: Any) -> tuple[Panel, xr.DataArray | None]:
    """The panel of the first band, and the whole as (time, band, series…)."""
    if bands is None or bands is False:
        return panel, None
    dims = panel.series_dims
    if bands is True:
        named = [dim for dim in dims if dim in ("variable", "band")] or dims
        if len(named) != 1:
            raise InputError(
                f"bands=True cannot tell which dimension holds them: name one of {listed(dims)}"
                if dims
                else "bands needs several variables or columns, and there is only one series"
            )
        bands = named[0]
    if bands not in dims:
        raise InputError(
            f"bands={bands!r} names no dimension of the series ({listed(dims) or 'there are none'})"
        )
    if panel.array.sizes[bands] > MOST_BANDS:
        raise InputError(
            f"{bands!r} holds {panel.array.sizes[bands]:,} bands, and at most {MOST_BANDS} can "
            "change together: select some, or use detect for the dates that all series share"
        )
    whole = panel.array.transpose(panel.dim, bands, ...)
    return replace(panel, array=whole.isel({bands: 0}, drop=True)), whole


def folded(bands: xr.DataArray) -> Array:
    """With a row for each band of each step, so that a block holds all bands of its series."""
    values: Array = bands.data
    if isinstance(values, da.Array):
        values = values.rechunk({1: -1})
    return values.reshape(-1, *(values.shape[2:] or (1,)))
