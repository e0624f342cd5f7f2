"""The result Dataset: findings and maps, in the input's labels."""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._version import __version__
from ..engine.source import Array
from ..forms import FORMS
from ..geo.georeference import placed
from ..inputs.attributes import grid_attributes
from ..inputs.elapsed import slope_time
from ..inputs.request import Request
from ..inputs.steps import date_starts
from ..series.panels import EachFindings
from ..stats.findings import KINDS, Findings, no_changes
from .advice import advice
from .conventions import as_cf
from .schema import (
    FORMAT,
    MEANINGS,
    OF_A_CHANGE,
    TEXT,
    coordinates_of,
    labels_at,
    storable_text,
    variable_attributes,
    with_date_encoding,
)
from .view import uncut_attributes

_DIMS_OF_SEGMENT = {
    "path_explained": ("count",),
    "path_position": ("count", "rank"),
    "similarity": ("stretch", "other_stretch"),
    "similarity_start": ("stretch",),
}
_LEADING = {"segment_slope": "segment", "segment_sd": "segment", "coefficient": "regressor"}
_OF_A_BAND = (
    *("jump", "slope_after", "cycle_change", "level_before", "level_sign"),
    *("initial_level", "initial_slope", "coefficient", "scale"),
)
_SLOPES = ("segment_slope", "slope_after", "initial_slope")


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
        variable.attrs |= variable_attributes(name, array, name in maps)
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


def _change_variables(request: Request, changes: dict[str, np.ndarray]) -> dict[str, xr.Variable]:
    labels = storable_text(request.panel.labels)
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


def _group_variables(request: Request, findings: dict[int, Findings]) -> dict[str, xr.Variable]:
    assert request.groups is not None
    names = storable_text(request.groups.names)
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
