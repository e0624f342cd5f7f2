"""The result Dataset: findings and maps, in the input's labels."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._version import __version__
from ..engine.source import Array
from ..forms import FORMS, NO_CHANGE
from ..geo.georeference import mapping_of, placed
from ..inputs.attributes import grid_attributes, is_storable
from ..inputs.elapsed import slope_time
from ..inputs.options import is_number
from ..inputs.request import Request
from ..inputs.steps import date_starts
from ..inputs.times import decimal_years, is_cftime
from ..model.usable import Status
from ..series.panels import EachFindings
from ..stats.findings import KINDS, Findings, no_changes
from .advice import advice
from .conventions import as_cf
from .masked import PADDING
from .view import TIMES, uncut_attributes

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
_DIMS_OF_SEGMENT = {
    "path_explained": ("count",),
    "path_position": ("count", "rank"),
    "similarity": ("stretch", "other_stretch"),
    "similarity_start": ("stretch",),
}
_LEADING = {"segment_slope": "segment", "segment_sd": "segment", "coefficient": "regressor"}
OF_A_CHANGE = (
    *("position", "time_before", "time_after", "jump", "strength", "slope_after"),
    *("form", "duration", "time_end", "recovery_time", "level_before", "level_sign"),
)
_OF_A_BAND = (
    *("jump", "slope_after", "cycle_change", "level_before", "level_sign"),
    *("initial_level", "initial_slope", "coefficient", "scale"),
)
_SLOPES = ("segment_slope", "slope_after", "initial_slope")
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


def assemble(
    request: Request,
    findings: Findings | dict[int, Findings] | EachFindings,
    maps: dict[str, Array],
) -> xr.Dataset:
    """Return the result of a request.

    `findings` are those of the panel, of each group by its code, or of `detect_each`. The last axes
    of the `maps` are the series' dimensions.
    """
    panel = request.panel
    attrs: dict[str, Any]
    variables: dict[str, xr.Variable]
    if isinstance(findings, EachFindings):
        variables = {}
        maps = _each_maps(request, maps)
        used = findings.used
        leading = dict.fromkeys((*OF_A_CHANGE, "cycle_change"), "ordinal") | _LEADING
        attrs = {"each": 1, "critical_strength": findings.model.prior.critical}
    elif isinstance(findings, dict):
        variables = _group_variables(request, findings)
        attrs = {}
        leading = {"jump": "ordinal", "changed": "ordinal", "segment_mean": "segment"} | _LEADING
        used = sum(found.used for found in findings.values())
    else:
        variables = _change_variables(request, findings.changes)
        variables |= {f"tree_{name}": xr.Variable("node", v) for name, v in findings.tree.items()}
        for name, table in findings.path.items():
            variables[name] = xr.Variable(_DIMS_OF_SEGMENT[name], table)
        if request.settings.finds_epochs:
            variables["state"] = xr.Variable("segment", _states(findings))
        for name, column in findings.epochs.items() if request.settings.joins else ():
            variables[f"epoch_{name}"] = xr.Variable("epoch", column)
        variables["segment_start"] = xr.Variable("segment", findings.segments.edges[:-1])
        variables["segment_onset"] = xr.Variable(
            "segment", np.append(1, findings.changes["duration"])
        )
        leading = {"jump": "change", "changed": "change", "segment_mean": "segment"} | _LEADING
        attrs = findings.diagnostics | advice(request, findings)
        used = findings.used

    ours = {"design", "elapsed", *variables, *maps, *leading.values(), "change", "node", "region"}
    ours |= {dim for variable in variables.values() for dim in map(str, variable.dims)}
    ours |= {"cycles", "wave"} if "cycle_change" in maps else set()
    array = panel.array if request.bands is None else request.bands
    renamed: dict[Hashable, str] = {
        n: f"input_{n}" for n in (*array.dims, *array.coords) if n in ours
    }
    array = array.rename(renamed)
    band = () if request.bands is None else array.dims[1:2]
    series_dims = array.dims[1 + len(band) :]
    if "cycle_change" in maps:
        variables["cycles"] = xr.Variable(array.dims[0], request.settings.cycles)
    if request.settings.design is not None:
        variables["design"] = xr.Variable((array.dims[0], "regressor"), request.settings.design)
    if request.options.has_slopes:
        elapsed, unit = slope_time(panel)
        variables["elapsed"] = xr.Variable(array.dims[0], elapsed, {"unit": unit})
        steps_a_unit = (len(elapsed) - 1) / float(elapsed[-1])
        maps = maps | {name: maps[name] * steps_a_unit for name in _SLOPES if name in maps}
        if "recovery_time" in maps:
            maps["recovery_time"] = maps["recovery_time"] / steps_a_unit
    for name, values in maps.items():
        dims: list[Hashable] = [leading[name]] if name in leading else []
        dims += ["wave"] * (name == "cycle_change") + list(band) * (name in _OF_A_BAND)
        variables[name] = xr.Variable(
            (*dims, *series_dims), values if series_dims else values[..., 0]
        )
    for name, variable in variables.items():
        variable.attrs |= _variable_attributes(name, array, name in maps)
        if name in _SLOPES:
            variable.attrs["per"] = unit

    coords = coordinates_of(array, variables["status"])
    if "region" in variables:
        coords["region"] = variables.pop("region")
    layout = {
        "dim": array.dims[0],
        "time_coordinate": renamed.get(panel.labels_name, panel.labels_name),
        "time_zone": panel.time_zone,
        "input_dims": json.dumps([str(renamed.get(d, d)) for d in panel.input_dims]),
        "input_name": array.name,
        "bands": band[0] if band else None,
        "renamed": json.dumps(list(map(str, renamed))) if renamed else None,
    }
    attrs = {
        "buhda_format": FORMAT,
        "buhda_version": __version__,
        **{key: str(value) for key, value in layout.items() if value is not None},
        **grid_attributes(array),
        **_option_attributes(request),
        "series_used": used,
        **attrs,
    }
    # rioxarray refuses to clip a Dataset with any other variable of two dimensions than a map.
    tables = [name for name, v in variables.items() if v.ndim > 1 and name not in maps]
    result = as_cf(placed(xr.Dataset(variables, coords, attrs).set_coords(tables)))
    return with_date_encoding(result.assign_attrs(uncut_attributes(result)), result)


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


def _each_maps(request: Request, maps: dict[str, Array]) -> dict[str, Array]:
    maps = dict(maps)
    labels = request.panel.labels
    if request.settings.design is None:
        del maps["coefficient"]
    maps["time_before"] = labels_at(labels, maps.pop("before"))
    maps["time_after"] = labels_at(labels, maps["position"])
    maps["time_end"] = labels_at(labels, np.maximum(maps["position"] + maps["duration"] - 1, -1))
    for name in maps.keys() & _OF_A_BAND if request.bands is None else ():
        maps[name] = maps[name].squeeze(-request.values.ndim)
    maps["changes_found"] = (maps["position"] >= 0).sum(axis=0).astype(np.int16)
    return maps


def labels_at(labels: np.ndarray, positions: Array) -> Array:
    """Position -1 gives a missing label. cftime has none, so its dates become decimal years."""
    labels = decimal_years(labels) if is_cftime(labels) else _storable_text(labels)
    if labels.dtype.kind in "Mm":
        padded = np.append(labels, np.array("NaT", labels.dtype))
    else:
        padded = np.append(labels, "" if labels.dtype == object else np.nan)
    if isinstance(positions, np.ndarray):
        return np.asarray(padded[positions])
    meta = np.empty((0,) * positions.ndim, padded.dtype)
    return positions.map_blocks(padded.__getitem__, meta=meta)


def _change_variables(request: Request, changes: dict[str, np.ndarray]) -> dict[str, xr.Variable]:
    labels = _storable_text(request.panel.labels)
    if "position_low" in changes:  # no change lies among the steps of one date
        starts = date_starts(request.panel.labels)
        changes = changes | {
            "position_low": starts[np.searchsorted(starts, changes["position_low"])]
        }
    columns = {
        **changes,
        "time_before": labels[changes["before"]],
        "time_after": labels[changes["after"]],
        "time_end": labels[changes["after"] + changes["duration"] - 1],
        "kind": KINDS[changes["kind"]].astype(TEXT),
    }
    names = request.settings.of
    bits = columns.pop("of", ())
    if names != ("mean",):
        shown = (" ".join(name for k, name in enumerate(names) if own >> k & 1) for own in bits)
        columns["of"] = np.array([text or "none" for text in shown], TEXT)
    return {name: xr.Variable("change", columns[name]) for name in MEANINGS if name in columns}


def _states(findings: Findings) -> np.ndarray:
    """Return each segment's state. One that crosses a join of runs has that of its longest part."""
    edges = findings.segments.edges
    starts, states = (findings.epochs.get(name, np.zeros(1, int)) for name in ("start", "state"))
    segments = edges.searchsorted(starts, side="right") - 1
    order = np.lexsort((-np.diff(starts, append=edges[-1]), segments))
    return np.asarray(states[order[np.unique(segments[order], return_index=True)[1]]])


def _storable_text(values: np.ndarray) -> np.ndarray:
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


def _group_variables(request: Request, findings: dict[int, Findings]) -> dict[str, xr.Variable]:
    assert request.groups is not None
    names = _storable_text(request.groups.names)
    tables = [no_changes(request.settings), *(f.changes for f in findings.values())]
    changes = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    counts = [len(table["position"]) for table in tables]
    codes = np.repeat([0, *findings], counts)
    ordinals = np.concatenate([np.arange(count) for count in counts])
    order = np.lexsort((codes, changes["position"]))
    variables = _change_variables(request, {name: v[order] for name, v in changes.items()})
    variables["group"] = xr.Variable("change", names[codes[order]])
    variables["group_ordinal"] = xr.Variable("change", ordinals[order])

    starts = np.full((len(names), max(counts) + 1), len(request.panel.labels))
    starts[:, 0] = 0
    starts[codes, ordinals + 1] = changes["position"]
    variables["segment_start"] = xr.Variable(("region", "segment"), starts)
    onsets = np.ones_like(starts)
    onsets[codes, ordinals + 1] = changes["duration"]
    variables["segment_onset"] = xr.Variable(("region", "segment"), onsets)

    if request.settings.finds_epochs:
        states = np.full_like(starts, -1)
        for code, found in findings.items():
            states[code, : len(found.segments.levels) + 1] = _states(found)
        variables["state"] = xr.Variable(("region", "segment"), states)

    regional = {"series_used": np.zeros(len(names), np.int64)}
    for code, found in findings.items():
        regional["series_used"][code] = found.used
        known = dict(found.diagnostics)
        known |= zip(("threshold_l2", "threshold_linf"), known.pop("thresholds", ()), strict=False)
        for name, value in known.items():
            if name not in regional:
                regional[name] = np.full(len(names), np.nan)
            regional[name][code] = value
    if request.groups.tiles and request.groups.grid:
        cuts = dict(zip(request.panel.series_dims, request.groups.grid, strict=True))
        places = np.unravel_index(names, [cut.n_groups for cut in cuts.values()])
        for (dim, cut), place in zip(cuts.items(), places, strict=True):
            if dim in request.groups.tiles:
                regional[f"start_{dim}"] = place * cut.width
    variables |= {f"region_{name}": xr.Variable("region", v) for name, v in regional.items()}
    return variables | {"region": xr.Variable("region", names)}


def _variable_attributes(name: str, array: xr.DataArray, is_map: bool) -> dict[str, Any]:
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
        values = variable.data if variable.chunks else _storable_text(variable.values)
        coords[name.replace("/", "_") if isinstance(name, str) else name] = xr.Variable(
            variable.dims, values, attrs
        )
    return coords


def _option_attributes(request: Request) -> dict[str, Any]:
    """Files hold neither None nor booleans: what is unset is left out."""
    options = request.options
    groups = request.groups
    by = groups and (
        json.dumps({str(d): n for d, n in groups.tiles.items()}) if groups.tiles else "labels"
    )
    scale = options.scale
    values = {
        **{
            name: getattr(options, name)
            for name in ("method", "norm", "seed", "trend", "max_changes", "n_changes")
        },
        **{name: float(getattr(options, name)) for name in ("alpha", "rho", "c_pm")},
        "min_size": request.settings.min_size,
        "postprocess": None if options.robust else int(options.postprocess),
        "pca": "all" if options.pca is True else int(options.pca),
        "season": None if options.season is None else ",".join(map(str, options.periods)) or "none",
        "regressors": 0 if request.settings.design is None else request.settings.design.shape[1],
        "confounds": None if options.confounds is None else "given",
        "mask": None if options.mask is None else "given",
        "scale": None
        if scale is None
        else float(scale)
        if np.ndim(scale) == 0 and not isinstance(scale, str)
        else "given",
        "thresholds": options.thresholds and list(options.thresholds),
        "task": "segment" if request.settings.finds_epochs else None,
        "of": None if options.of == ("mean",) else " ".join(options.of),
        "n_states": options.n_states,
        "by": by,
        "forms": (options.each and " ".join(FORMS[k].name for k in request.settings.forms)) or None,
        "segments": "linear"
        if options.has_slopes
        else "constant"
        if request.settings.finds_epochs
        else None,
        "joins": list(request.settings.joins) or None,
    }
    return {name: value for name, value in values.items() if value is not None}
