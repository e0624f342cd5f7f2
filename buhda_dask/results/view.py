"""The layout of a result: its dimensions, labels, groups and segments."""

import functools
import json
import zlib
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError, listed
from ..forms import SEASONAL_CODES, jump, ramp
from ..inputs.attributes import grid_attributes
from ..inputs.panel import Panel
from ..inputs.times import comparable, spelled
from .masked import unmasked

TIMES = ("time_before", "time_after", "time_end")
# A selection keeps these variables of all the changes too, as `whole_position` and so on.
OF_THE_FIT = (
    "position",
    "form",
    "duration",
    "jump",
    "slope_after",
    "recovery_time",
    "cycle_change",
)
WHOLE = "whole_"

UNCUT_SIZES = "uncut_sizes"
REGION_DIGEST = "region_digest"


def uncut_attributes(result: xr.Dataset) -> dict[str, str]:
    """What lets a later `sel` or `isel` be noticed, along the dimensions that indices count."""
    dims = (result.attrs["dim"], "ordinal", "segment", "region", "regressor")
    counted = [d for d in dims if d in result.dims and d not in result["status"].dims]
    attrs = {UNCUT_SIZES: json.dumps({str(dim): result.sizes[dim] for dim in counted})}
    if "region" in counted:
        attrs[REGION_DIGEST] = _digest(result["region"].values)
    return attrs


def _digest(names: np.ndarray) -> str:
    if names.dtype.kind in "Mm":  # a store may change their unit
        names = names.astype(f"{names.dtype.kind}8[s]")
    return f"{zlib.crc32(' '.join(map(str, names.tolist())).encode()):08x}"


class View:
    def __init__(self, result: xr.Dataset) -> None:
        if "buhda_format" not in result.attrs or "position" not in result.variables:
            raise InputError("this Dataset is not a result: call .buhda.detect() on it first")
        self.is_each = "each" in result.attrs
        if self.is_each and "ordinal" not in result.dims:
            raise InputError("select with a list, as isel(ordinal=[0]), to keep the dimension")
        if not self.is_each and "change" not in result.dims:
            raise InputError(
                "select changes with a list, as isel(change=[0]), to keep the dimension"
            )
        self.result = result = unmasked(result)
        self.is_watch = result.attrs.get("method") == "monitor"
        self.has_fit = not self.is_each or "initial_level" in result
        self.dim: str = result.attrs["dim"]
        self.series_dims: tuple[Hashable, ...] = result["status"].dims
        band: Any = result.attrs.get("bands")
        self.band_dims: tuple[str, ...] = (band,) if band in result["scale"].dims else ()
        self.is_grouped = "group_ordinal" in result.variables
        self.row_dim = (
            "ordinal" if self.is_grouped or self.is_each else "change"
        )  # of jump and changed

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """Of the steps that positions count."""
        self.require_whole(self.dim)
        return self.result[self.result.attrs["time_coordinate"]].values

    @property
    def band_names(self) -> list[Any] | None:
        return list(self.result[self.band_dims[0]].values.tolist()) if self.band_dims else None

    def chosen_band(self, band: Any) -> Any:
        """Return `band`, or else the one that `select` was given."""
        return self.result.attrs.get("selected_band") if band is None and self.band_dims else band

    def jump_names(self, separator: str) -> dict[str, Any]:
        """Return the names of the jumps in a file, and their bands. A chosen band is alone."""
        band = self.chosen_band(None)
        if band is not None or not self.band_names:
            return {"jump": band}
        return {f"jump{separator}{name}": name for name in self.band_names}

    @functools.cached_property
    def template(self) -> Panel:
        """A panel on the result's steps and grid. Only its labels mean anything."""
        attrs = self.result.attrs
        status = self.result["status"]
        name = attrs["time_coordinate"]
        array = status.expand_dims({self.dim: len(self.labels)})
        array = array.assign_coords({name: self.result[name].variable})
        array = array.assign_attrs(grid_attributes(xr.DataArray(attrs=attrs)))
        return Panel(array, name, attrs.get("time_zone"), array.dims)

    def whole_fit(self) -> "View":
        """Return a result of `detect_each` as it was before any selection among its changes."""
        names = [name for name in OF_THE_FIT if WHOLE + name in self.result]
        return View(self.result.assign({name: self.result[WHOLE + name] for name in names}))

    def level_signs(self) -> xr.Variable:
        """Return each change's `level_sign`. A result without that has it in the sign of `jump`."""
        if "level_sign" in self.result:
            return self.result["level_sign"].variable
        sizes = self.result["jump"].variable
        if "form" in self.result:
            sizes = sizes.where(~self.result["form"].isin(SEASONAL_CODES).variable)
        return (sizes > 0).astype(np.int8) - (sizes < 0).astype(np.int8)

    def table_columns(self) -> dict[str, xr.Variable]:
        """Return the `position`, `duration`, `form`, `strength` and `row` of shared changes."""
        positions = self.result["position"].values
        durations = np.asarray(self.result.get("duration", np.ones_like(positions)))
        table = {"position": positions, "row": np.arange(len(positions)), "duration": durations}
        table["form"] = np.where(durations > 1, ramp.FORM.code, jump.FORM.code).astype(np.int8)
        if "strength" in self.result:
            table["strength"] = self.result["strength"].values
        return {name: xr.Variable("change", values) for name, values in table.items()}

    def of_band(self, index: int) -> "View":
        return View(self.result.isel(dict.fromkeys(self.band_dims, index)))

    def was_resized(self, dim: str) -> bool:
        size = json.loads(self.result.attrs.get(UNCUT_SIZES, "{}")).get(dim)
        return size is not None and size != self.result.sizes.get(dim)

    def is_cut(self, *dims: str) -> bool:
        """Whether a selection along any of these has moved what the result's indices point to."""
        return any(self.was_resized(dim) or self._is_out_of_order(dim) for dim in dims)

    def _is_out_of_order(self, dim: str) -> bool:
        """What the values themselves show, which serves for results of any version."""
        result = self.result
        if dim == self.dim:
            if dim not in result.dims or ("elapsed" in result and result["elapsed"].values[0]):
                return True
            values: Any = comparable(result[result.attrs["time_coordinate"]].values)
            if values is not None and (values[1:] < values[:-1]).any():
                return True
            return not (self.is_each or self._is_relabelled() or self.dates_fit_positions())
        if dim == "segment" and dim in result.dims and "segment_start" in result:
            starts = result["segment_start"].values
            return bool(starts[..., :1].any() or (np.diff(starts) < 0).any())
        if dim == "region" and REGION_DIGEST in result.attrs:
            return bool(result.attrs[REGION_DIGEST] != _digest(result["region"].values))
        return False

    def _is_relabelled(self) -> bool:
        labels = self.result[self.result.attrs["time_coordinate"]].values
        is_foreign = not pd.Index(self.result["time_after"].values).isin(labels).any()
        return is_foreign and UNCUT_SIZES in self.result.attrs

    def dates_fit_positions(self) -> bool:
        """Whether each shared change lies between the steps that its two times name."""
        labels = self.result[self.result.attrs["time_coordinate"]].values
        steps = pd.Series(np.arange(len(labels)), labels).groupby(level=0, sort=False)
        position = self.result["position"].values
        before = steps.min().reindex(self.result["time_before"].values).to_numpy()
        after = steps.max().reindex(self.result["time_after"].values).to_numpy()
        return bool(((before < position) & (position <= after)).all())

    def require_whole(self, *dims: str) -> None:
        for dim in dims:
            if self.is_cut(dim):
                raise InputError(
                    f"this result was cut or reordered along {dim!r}, which its positions count: "
                    "choose from the whole result with select(between=..., where=...) instead"
                )

    def change_names(self) -> list[str]:
        first = self.result["time_after"].values
        last = self.result.get("time_end", self.result["time_after"]).values
        return [
            f"jump at {spelled(a)}" if a == b else f"ramp from {spelled(a)} to {spelled(b)}"
            for a, b in zip(first, last, strict=True)
        ]

    def regions(self) -> np.ndarray:
        """Each change's group, as an index along `region`."""
        self.require_whole("region")
        return np.asarray(self.result.indexes["region"].get_indexer(self.result["group"].values))

    @property
    def has_named_series(self) -> bool:
        kinds = [self.result[dim].dtype.kind for dim in self.series_dims]
        return bool(kinds) and all(kind in "OUT" for kind in kinds)

    def series_names(self, flat: np.ndarray) -> list[str]:
        places = np.unravel_index(flat, self.result["status"].shape) if self.series_dims else ()
        parts = [self.result[d].values[at] for d, at in zip(self.series_dims, places, strict=True)]
        words = [[f"{x:.7g}" if isinstance(x, np.floating) else str(x) for x in p] for p in parts]
        only = [self.result.attrs.get("input_name", "series")] * len(flat)
        return [", ".join(name) for name in zip(*words, strict=True)] if words else only

    def rows(self) -> np.ndarray:
        """Each change's row of `jump` and `changed`."""
        if self.is_grouped:
            self.require_whole("ordinal")
            return self.result["group_ordinal"].values
        return np.arange(self.result.sizes["change"])

    @property
    def edges(self) -> np.ndarray:
        """Of an ungrouped result's segments, which stay whole if some changes are selected."""
        self.require_whole("segment")
        return np.append(self.result["segment_start"].values, len(self.labels))

    def states_at(self, steps: np.ndarray) -> np.ndarray | None:
        """Return the state at each of those steps, or None unless the result is of `segment`."""
        if "state" not in self.result or self.is_grouped:
            return None
        names = (
            ("epoch_start", "epoch_state")
            if "epoch_state" in self.result
            else ("segment_start", "state")
        )
        starts, states = (self.result[name].values for name in names)
        return np.asarray(states[starts.searchsorted(steps, side="right") - 1])

    @property
    def joins(self) -> np.ndarray:
        """The first step of each run but the first."""
        return np.atleast_1d(self.result.attrs.get("joins", [])).astype(int)

    def positions_by_region(self) -> np.ndarray:
        """(region, change in it), padded with n. A last row without any serves for region -1."""
        self.require_whole("segment", "region")
        starts = np.atleast_2d(self.result["segment_start"].values)[:, 1:]
        return np.vstack([starts, np.full(starts.shape[1], len(self.labels))])

    def durations_by_region(self) -> np.ndarray:
        """Laid out as `positions_by_region`."""
        durations = np.ones_like(self.positions_by_region())
        if "segment_onset" in self.result:
            durations[:-1] = np.atleast_2d(self.result["segment_onset"].values)[:, 1:]
        return durations

    def series_region(self) -> xr.DataArray:
        return self.result["series_region"] if self.is_grouped else xr.DataArray(0)

    def of_group(self, group: Any) -> "View":
        """One group's result, as if it had been segmented alone."""
        if not self.is_grouped:
            raise InputError("group applies only to a result made with by")
        known = self.result.indexes["region"]
        if group not in known:
            raise InputError(f"there is no group {group!r}: choose from {listed(known)}")
        code = known.get_loc(group)
        own = self.result.isel(change=np.flatnonzero(self.regions() == code))
        starts = own["segment_start"].values[code]
        inside = own["series_region"] == code
        starts = starts[starts < len(self.labels)]
        rows = own["group_ordinal"].values
        onsets = np.append(1, self.durations_by_region()[code])[: len(starts)]
        own = own.isel(ordinal=rows, segment=slice(len(starts)))
        states = {"state": own["state"].variable[code]} if "state" in own else {}
        own = own.drop_dims("region").assign(states)
        maps = {
            "jump": own["jump"].where(inside).rename(ordinal="change"),
            "changed": (own["changed"] & inside).rename(ordinal="change"),
        }
        for name in ("segment_mean", "segment_slope", "segment_sd", "coefficient", "scale"):
            if name in own:
                maps[name] = own[name].where(inside)
        own = own.drop_vars([*maps, "group", "group_ordinal", "series_region"])
        own = own.assign(maps).assign(
            segment_start=("segment", starts), segment_onset=("segment", onsets)
        )
        own.attrs = {key: value for key, value in own.attrs.items() if key != REGION_DIGEST}
        return View(own.assign_attrs(uncut_attributes(own)))


def slabs_of(maps: xr.Dataset, dim: Hashable, n_cells: int) -> Iterator[tuple[int, xr.Dataset]]:
    """Yield runs along `dim` of about so many cells a variable, computed, with their first index.

    They are cut between chunks, so that no chunk is computed twice.
    """
    size = maps.sizes[dim]
    length = max(n_cells * size // max(max(v.size for v in maps.values()), 1), 1)
    ends = np.cumsum(
        next((v.chunksizes[dim] for v in maps.values() if dim in v.chunksizes), [1] * size)
    )
    first = 0
    while first < size:
        stop = ends[min(int(ends.searchsorted(first + length)), len(ends) - 1)]
        yield first, maps.isel({dim: slice(first, stop)}).compute()
        first = int(stop)
