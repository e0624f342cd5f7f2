"""A row for each change of each series, made some series at a time."""

from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..forms import FORMS
from ..geo.georeference import find_plane
from ..geo.pixels import Pixels
from .columns import columns_of, in_band, looked_up
from .tables import as_frame
from .view import TIMES, View, slabs_of

_CELLS_AT_ONCE = 2**21
_ORDER = (
    *("position", "time_before", "time_after", "time_end", "time_confirmed", "duration", "form"),
    *("jump", "level_before", "slope_after", "recovery_time", "strength", "new"),
)


def pixels_of(view: View) -> Pixels | None:
    """Return the result's pixels, if it is a map with a CRS."""
    status = view.result["status"]
    if find_plane(status) is None or find_spec("rasterio") is None:
        return None
    pixels = Pixels(status, view.result.attrs)
    return pixels if pixels.crs is not None and pixels.is_placed else None


def _cells(view: View) -> xr.Dataset:
    """Return the table's columns over the rows and the series, with a variable for each band."""
    columns = columns_of(view)
    cells = {}
    if "row" in columns:
        for name in (name for name in TIMES if name in view.result):
            columns[name] = looked_up(view.result[name].values, columns["row"])
        cells["change"] = columns["row"]
    for name in (name for name in _ORDER if name in columns):
        has_bands = bool(set(view.band_dims) & set(columns[name].dims))
        for band in view.band_names or () if has_bands else ():
            cells[f"{name}_{band}"] = in_band(view, columns[name], band)
        cells |= {} if has_bands else {name: columns[name]}
    return xr.Dataset({f"column {name}": cell for name, cell in cells.items()})


def change_tables(view: View) -> Iterator[pd.DataFrame]:
    """Yield the table in parts, in the order of the series. There is at least one part."""
    status = view.result["status"]
    dims = view.series_dims
    pixels = pixels_of(view)
    forms = np.full(max(FORMS) + 1, "", object)
    forms[list(FORMS)] = [form.name for form in FORMS.values()]
    cells = _cells(view)
    for first, slab in slabs_of(cells, dims[0], _CELLS_AT_ONCE) if dims else [(0, cells.compute())]:
        position = slab["column position"].transpose(*dims, view.row_dim)
        at = np.nonzero(position.values >= 0)
        places = dict(zip(dims, (at[0] + first, *at[1:]), strict=False))
        table: dict[str, Any] = {str(dim): status[dim].values[places[dim]] for dim in dims}
        for name, coordinate in status.coords.items():
            if coordinate.ndim and name not in dims:
                points = {dim: xr.Variable("point", places[dim]) for dim in coordinate.dims}
                table[str(name)] = coordinate.variable.isel(points).values
        for name, cell in slab.items():
            table[str(name).removeprefix("column ")] = cell.variable.set_dims(
                position.sizes
            ).values[at]
        table["form"] = forms[table["form"]]
        if pixels is not None:
            table["hectares"] = pixels.hectares(*(places[dim] for dim in pixels.plane))
        yield as_frame(table, view.result)


def changes_of(view: View) -> pd.DataFrame:
    return pd.concat(change_tables(view), ignore_index=True)
