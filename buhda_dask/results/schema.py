"""What a stored result holds: its format, its variables' meanings, and how they are encoded."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..engine.source import Array
from ..forms import FORMS, NO_CHANGE
from ..geo.georeference import mapping_of
from ..inputs.attributes import is_storable
from ..inputs.options import is_number
from ..inputs.times import decimal_years, is_cftime
from ..model.usable import Status
from .masked import PADDING
from .view import TIMES

FORMAT = 4  # of a result
STATE_FORMAT = 2  # of a watch
TEXT = np.dtype(object, metadata={"element_type": str})  # stays text in a file when empty
MEANINGS = {
    "position": "index of the first step of the new segment",
    "time_before": "last step with data before the change",
    "time_after": "first step with data after the change",
    "duration": "steps that the change takes",
    "time_end": "last step of the change, which is at the new level",
    "position_low": "95% interval of the position, lower end",
    "position_high": "95% interval of the position, upper end",
    "l2": "L2 norm of the CUSUMs between the neighbouring changes",
    "linf": "largest absolute CUSUM between the neighbouring changes",
    "kind": "norms that pass their thresholds",
    "strength": "-log10 of the p-value, allowing for the search",
    "explained": "share of the panel's variation that is lost without the change",
    "significant": "whether detect's test passes the change",
    "of": "what changes significantly",
    "state": "number that epochs share if they are alike",
    "epoch_start": "first step of each epoch, where the join of two runs begins one too",
    "epoch_state": "state of each such epoch",
    "similarity": "cosine between the standardised panel in two stretches of time",
    "similarity_start": "first step of each stretch",
    "segment_sd": "standard deviation in the segment",
    "path_explained": "share of the panel's variation that the best so many changes explain",
    "path_position": "positions of the best so many changes",
    "jump": "mean after the change less mean before",
    "changed": "whether the series took part in the change",
    "segment_mean": "mean of the segment",
    "segment_start": "index of the segment's first step",
    "segment_onset": "steps that the change into the segment takes",
    "segment_slope": "slope of the segment",
    "slope_after": "slope after the change",
    "level_before": "the fitted level, without its season, at time_before",
    "level_sign": "1 where the level rises, -1 where it falls, and else 0",
    "recovery_time": "time constant with which the change's own slope fades, in elapsed's unit",
    "form": "what the change looks like",
    "cycle_change": "change in the season's cosine and sine",
    "cycles": "seasons since the first step",
    "initial_level": "the fitted line's value at the first step",
    "initial_slope": "slope before any change",
    "changes_found": "number of changes",
    "coefficient": "the series' coefficient of each column of design",
    "design": "season, trend and confounds, as orthogonal columns",
    "elapsed": "time since the first step, in the unit of the slopes",
    "scale": "noise scale",
    "status": "whether the series was used",
    "group": "group in which the change was found",
    "group_ordinal": "the change's number in its group: its row of jump and changed",
    "series_region": "the series' group, as an index along region; -1 for none",
}
OF_A_CHANGE = (
    *("position", "time_before", "time_after", "jump", "strength", "slope_after"),
    *("form", "duration", "time_end", "recovery_time", "level_before", "level_sign"),
)
_IN_DATA_UNITS = (
    *("jump", "segment_mean", "segment_sd", "scale", "initial_level", "coefficient"),
    *("cycle_change", "level_before"),
)
# What rioxarray puts outside a clip, in the maps that cannot hold NaN.
NODATA = {name: int(value) for name, value in PADDING.items()} | {
    "status": int(Status.MASKED),
    "changes_found": 0,
    "changed": 0,
    "series_region": -1,
}


def form_flags() -> dict[str, Any]:
    """Return the CF attributes that name the codes of `form`."""
    names = ["none", *(form.name for form in FORMS.values())]
    return {
        "flag_values": np.array([NO_CHANGE, *FORMS], np.uint8),
        "flag_meanings": " ".join(names),
    }


def with_date_encoding(maps: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """Stores then mark "no change" by CF's `missing_value`, in a unit that reaches any century."""
    labels = result[result.attrs["time_coordinate"]].values
    for name in (
        name for name in (*TIMES, "time_confirmed", "time_seen") if name in maps.variables
    ):
        variable = maps.variables[name]
        if variable.dtype.kind == "M" and "change" not in variable.dims:
            is_fine = labels.dtype.kind == "M" and (labels != labels.astype("M8[us]")).any()
            # xarray writes every date as missing if the unit is finer than the array's own.
            coarser = {"s": "", "ms": "milli"}.get(np.datetime_data(variable.dtype)[0], "micro")
            variable.encoding = {
                "units": f"{'nano' if is_fine else coarser}seconds since 1970-01-01",
                "calendar": "proleptic_gregorian",
                "dtype": np.dtype(np.int64),
                "missing_value": np.iinfo(np.int64).min,  # rioxarray fails on a date's _FillValue
            }
    return maps


def labels_at(labels: np.ndarray, positions: Array) -> Array:
    """Position -1 gives a missing label. cftime has none, so its dates become decimal years."""
    labels = decimal_years(labels) if is_cftime(labels) else storable_text(labels)
    if labels.dtype.kind in "Mm":
        padded = np.append(labels, np.array("NaT", labels.dtype))
    else:
        padded = np.append(labels, "" if labels.dtype == object else np.nan)
    if isinstance(positions, np.ndarray):
        return np.asarray(padded[positions])
    meta = np.empty((0,) * positions.ndim, padded.dtype)
    return positions.map_blocks(padded.__getitem__, meta=meta)


def storable_text(values: np.ndarray) -> np.ndarray:
    """Objects that no file can hold, such as intervals, become their text."""
    if values.dtype.kind not in "OUT" or is_cftime(values):
        return values
    if values.dtype == object and not all(isinstance(value, str) for value in values.flat):
        given = [np.nan if value is None else value for value in values.flat]
        if all(map(is_number, given)):
            return np.array(given).reshape(values.shape)
        texts = ["" if value is None else str(value) for value in values.flat]
        values = np.array(texts, object).reshape(values.shape)
    return values.astype(TEXT)


def variable_attributes(name: str, array: xr.DataArray, is_map: bool) -> dict[str, Any]:
    attrs: dict[str, Any] = {"long_name": MEANINGS[name]} if name in MEANINGS else {}
    if name in _IN_DATA_UNITS and isinstance(array.attrs.get("units"), str):
        attrs["units"] = array.attrs["units"]
    if name == "status":
        attrs["flag_values"] = np.array(list(Status), np.uint8)
        attrs["flag_meanings"] = " ".join(status.name.lower() for status in Status)
    if name == "form":
        attrs |= form_flags()
    if is_map and name in NODATA:
        attrs["nodata"] = NODATA[name]
    if is_map and (mapping := mapping_of(array)) is not None:
        attrs["grid_mapping"] = mapping
    return attrs


def coordinates_of(array: xr.DataArray, status: xr.Variable) -> dict[Hashable, xr.Variable]:
    """Without the input file's encodings, which would not suit another file."""
    coords = {}
    for name, coordinate in array.coords.items():
        variable = coordinate.variable
        if array.dims[0] in variable.dims and variable.ndim > 1:
            continue
        if variable.chunks and variable.ndim and set(variable.dims) <= set(status.chunksizes):
            variable = variable.chunk({d: status.chunksizes[d] for d in variable.dims})
        elif name not in array.indexes:
            variable = variable.compute()
        attrs = {k: v for k, v in variable.attrs.items() if k != "bounds" and is_storable(v)}
        values = variable.data if variable.chunks else storable_text(variable.values)
        coords[name.replace("/", "_") if isinstance(name, str) else name] = xr.Variable(
            variable.dims, values, attrs
        )
    return coords
