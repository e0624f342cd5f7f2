"""The attributes that the CF conventions ask of a stored Dataset."""

import xarray as xr

from .._version import __version__


def as_cf(data: xr.Dataset) -> xr.Dataset:
    """Return it with a title, a name for each variable, and no fill value in a coordinate."""
    data = data.copy()
    for name, variable in data.variables.items():
        attrs = dict(variable.attrs)
        if name in data.indexes:
            variable.encoding = variable.encoding | {"_FillValue": None}
        if name == data.attrs["time_coordinate"] and variable.dtype.kind == "M":
            attrs.setdefault("standard_name", "time")
        if "standard_name" not in attrs:
            attrs.setdefault("long_name", str(name).replace("_", " "))
        variable.attrs = attrs
    title = "A watch for changes" if "buhda_state_format" in data.attrs else "Changes"
    title += f" in {data.attrs['input_name']}" if "input_name" in data.attrs else ""
    added = {"title": title, "history": f"made by buhda-dask {__version__}"}
    data.attrs = added | data.attrs | {"Conventions": "CF-1.11"}
    return data
