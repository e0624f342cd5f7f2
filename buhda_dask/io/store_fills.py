"""The values that mark gaps in zarr stores and NetCDF files."""

import numpy as np
import xarray as xr
import zarr

from .._errors import warn
from .places import Place
from .precedent import Precedent

ZERO_FILL = "buhda_zero_fill"


def with_gap_marks(variable: xr.DataArray, kind: str, nodata: list[float]) -> xr.DataArray:
    """With every further mark of a gap in the attribute `nodata`."""
    marks = [*nodata, *np.ravel(variable.attrs.get("nodata", ()))]
    if kind == "netcdf" and "_FillValue" not in variable.attrs and variable.dtype.itemsize > 1:
        from .netcdf import default_fill

        marks += default_fill(variable.dtype)
    return variable.assign_attrs(nodata=marks) if marks else variable


def usual_fills(variable: xr.DataArray, precedent: Precedent | None) -> list[float]:
    """Return the fill values of earlier files, for a variable that declares none."""
    if precedent is None:
        return []
    key = f"{variable.name} {variable.dtype}"
    names = ("_FillValue", "missing_value", "nodata")
    marks = [float(mark) for name in names for mark in np.ravel(variable.attrs.get(name, ()))]
    if marks := [mark for mark in marks if not np.isnan(mark)]:
        precedent.fill_values.setdefault(key, marks)
        return []
    return precedent.fill_values.get(key, [])


def as_flags(variable: xr.DataArray) -> xr.DataArray:
    """A quality layer as stored, but unsigned if it says so, with its fill values as `nodata`."""
    names = ("_FillValue", "missing_value", "nodata")
    marks = np.array([mark for name in names for mark in np.ravel(variable.attrs.get(name, ()))])
    if str(variable.attrs.get("_Unsigned")).lower() == "true" and variable.dtype.kind == "i":
        marks = marks.astype(np.int64) % 2 ** (8 * variable.dtype.itemsize)
        variable = variable.chunk().astype(f"u{variable.dtype.itemsize}")
    return variable.drop_attrs(deep=False).assign_attrs(nodata=marks)


def default_zero_fills(node: zarr.Group) -> set[str]:
    """The arrays of a store in format 2 whose `fill_value` is 0 only because zarr made it so.

    For zarr that is the value of a chunk never written. xarray keeps `_FillValue` in the same
    field, and so takes every 0 for a gap. It gives no coordinate a 0 there, and zarr gives all.
    """
    arrays = dict(node.arrays()) if node.metadata.zarr_format == 2 else {}
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "iuf"}
    if any(array.fill_value is None for array in numeric.values()):
        return set()
    zeros = {name for name, array in numeric.items() if array.fill_value == 0}
    axes = {name for name, a in numeric.items() if a.attrs.get("_ARRAY_DIMENSIONS") == [name]}
    return zeros if axes <= zeros else set()


def tell_of_zeros(variable: xr.DataArray, place: Place, nodata: list[float] | None) -> None:
    """Warn of how the zeros were read, where a store in format 2 leaves that in doubt."""
    if nodata is None or 0 in nodata or ZERO_FILL not in variable.encoding:
        return
    start = f"{variable.name!r} in {place} has fill_value 0, which in zarr format 2 may mark gaps"
    warn(
        f"{start}, but is also zarr's default. Its zeros were kept: if they are gaps, give "
        "--nodata 0"
        if variable.encoding[ZERO_FILL] == "default"
        else f'{start}. Its zeros became gaps: if they are values, set "fill_value" to null in '
        "its .zarray and in .zmetadata"
    )
