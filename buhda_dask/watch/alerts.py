"""Views of a watch's ledger: tables of alerts, and the confirmed ones as changes."""

import math
from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from .._errors import InputError
from ..forms import jump
from ..inputs.times import spelled
from ..model.usable import Status
from ..results.schema import MEANINGS, NODATA, form_flags, labels_at, with_date_encoding
from ..results.tables import as_frame
from ..results.view import View
from .dataset import BAND, MASKED, PREFIX, by_band, dated, labels_of, series_dims
from .ledger import (
    last_rows,
    ledger_of,
    located,
    provisional_rows,
    read_rows,
    row_map,
    spread,
    still_idle,
)
from .state import Kind, Rows

_KIND_NAMES = np.array(["", *(kind.name.lower() for kind in Kind)], object)


def rows_since(watch: xr.Dataset, since: Any) -> Rows:
    """Return the alerts since a date, since "start", or of the "last" update."""
    provisional = provisional_rows(watch)
    if isinstance(since, str) and since == "last":
        is_new = provisional.update == watch.attrs["updates"]
        return Rows.joined([last_rows(watch), provisional.take(is_new)])
    first = 0 if isinstance(since, str) and since == "start" else first_step_from(watch, since)
    settled = read_rows(ledger_of(watch), first_step=first)
    return Rows.joined([settled, provisional.take(provisional.step >= first)])


def standing_rows(watch: xr.Dataset) -> Rows:
    """Return every confirmed alert, those still provisional, and the series that are still idle."""
    rows = read_rows(ledger_of(watch), (Kind.CONFIRMED, Kind.STOPPED, Kind.STUCK))
    is_confirmed = rows.kind == Kind.CONFIRMED
    idle = [] if is_confirmed.all() else [still_idle(watch, rows.take(~is_confirmed))]
    return Rows.joined([rows.take(is_confirmed), provisional_rows(watch), *idle])


def first_step_from(watch: xr.Dataset, date: Any) -> int:
    """Return the first step on or after a date, which may be text, as on the command line."""
    labels = labels_of(watch)
    steps = xr.DataArray(np.arange(len(labels)), {"time": labels})
    try:
        if labels.dtype.kind == "M":
            date = pd.Timestamp(str(date) if isinstance(date, int) else date)
            date = date if date.tz else date.tz_localize(watch.attrs.get("time_zone", "UTC"))
            return int(np.searchsorted(labels, date.tz_convert(None).to_datetime64()))
        start = float(date) if labels.dtype.kind in "iuf" else date
        return len(labels) - len(steps.sel(time=slice(start, None)))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f'since takes "start", "last" or a time such as {spelled(labels[-1])}, not {date!r}'
        ) from error


def alert_table(watch: xr.Dataset, rows: Rows, new_update: int | None = None) -> pd.DataFrame:
    """With `new_update`, a column `new` marks the alerts of the update of that number."""
    rows = rows.take(np.lexsort((rows.onset, rows.series, rows.kind)))
    is_held, indices = located(watch, rows.series)
    rows = rows.take(is_held)
    labels = labels_of(watch)
    names = ["jump"]
    if "bands" in watch.attrs:
        names = [f"jump_{band}" for band in watch[watch.attrs["bands"]].values]
    series = {
        str(dim): watch[dim].values[index]
        for dim, index in zip(series_dims(watch), indices, strict=False)
        if dim in watch.dims
    }
    confirmed = np.where(rows.kind == Kind.CONFIRMED, rows.step, -1)
    table = as_frame(
        {
            **series,
            "alert": _KIND_NAMES[rows.kind],
            "time_after": labels_at(labels, rows.onset),
            "time_confirmed": labels_at(labels, confirmed),
            **dict(zip(names, rows.size, strict=True)),
            "strength": rows.log_odds / math.log(10),
        },
        watch,
    )
    return table if new_update is None else table.assign(new=rows.update == new_update)


def chosen_rows(watch: xr.Dataset, rows: Rows, select: Callable[[View], View]) -> Rows:
    """Return the alerts that `select` keeps of each kind, and all the series that fell idle."""
    kept = [rows.take(rows.kind >= Kind.STOPPED)]
    for kind in (Kind.CONFIRMED, Kind.PROVISIONAL, Kind.WITHDRAWN):
        own = rows.take(rows.kind == kind)
        alerts = own._replace(kind=np.full_like(own.kind, Kind.CONFIRMED))
        changes = as_changes(watch, alerts, number=np.arange(1.0, len(own.kind) + 1))
        numbers = da.asarray(select(View(changes)).result["number"].data)
        kept.append(own.take(numbers[numbers > 0].compute().astype(int) - 1))
    return Rows.joined(kept)


def as_changes(watch: xr.Dataset, rows: Rows | None = None, **more: np.ndarray) -> xr.Dataset:
    """Return the confirmed alerts, of some `rows` or of all, as `detect_each` holds changes.

    Each of `more` has a value for each of the `rows`, and becomes a variable.
    """
    rows = read_rows(ledger_of(watch), (Kind.CONFIRMED,)) if rows is None else rows
    order = np.lexsort((rows.onset, rows.series))
    order = order[rows.kind[order] == Kind.CONFIRMED]
    is_held, indices = located(watch, rows.series[order])
    order = order[is_held]
    rows = rows.take(order)
    ordinal = np.arange(len(rows.series)) - np.searchsorted(rows.series, rows.series)
    dims = series_dims(watch) or ("only",)
    status = watch.variables["status"].set_dims(dims)
    numbers = row_map(indices, ordinal, status.shape, status.chunks)
    selected_away = {dim: 0 for dim in dims if dim not in watch["status"].dims}

    def mapped(column: np.ndarray, missing: float) -> xr.Variable:
        own_dims = (*(BAND,) * (column.ndim - 1), "ordinal", *dims)
        variable = xr.Variable(own_dims, spread(column, numbers, missing))
        return variable.isel(selected_away).transpose("ordinal", ...)

    position = mapped(rows.onset, -1)
    squares = watch.variables[PREFIX + "squares"]
    diagonal = [squares[{BAND: k, PREFIX + "other_band": k}] for k in range(watch.sizes[BAND])]
    variance = xr.Variable.concat(diagonal, BAND)
    freedom = watch.variables[PREFIX + "freedom"]
    is_masked = watch.variables["status"] == MASKED
    used = xr.where(freedom > 0, Status.USED, Status.TOO_FEW_VALUES).where(
        ~is_masked, Status.MASKED
    )
    variables = {
        "position": position,
        "time_before": dated(watch, mapped(rows.before, -1)),
        "time_after": dated(watch, position),
        "step_confirmed": mapped(rows.step, -1),
        "time_confirmed": dated(watch, mapped(rows.step, -1)),
        "duration": position.where(position < 0, 1),
        "form": (position >= 0).astype(np.uint8) * np.uint8(jump.FORM.code),
        "jump": by_band(watch, mapped(rows.size, np.nan)),
        "level_before": by_band(watch, mapped(rows.level, np.nan)),
        "strength": mapped(rows.log_odds, np.nan) / np.float32(math.log(10)),
        "changes_found": (position >= 0).sum("ordinal").astype(np.int16),
        "scale": by_band(watch, (variance / freedom.where(freedom > 0)) ** 0.5),
        "status": used.astype(np.uint8),
    }
    variables |= {name: mapped(column[order], 0) for name, column in more.items()}
    mapping = {key: v for key, v in watch["status"].attrs.items() if key == "grid_mapping"}
    for name, variable in variables.items():
        variable.attrs = mapping | ({"long_name": MEANINGS[name]} if name in MEANINGS else {})
    variables["form"].attrs |= form_flags()
    for name in variables.keys() & NODATA:
        variables[name].attrs["nodata"] = NODATA[name]
    variables["strength"].attrs = dict(watch["strength"].attrs)
    if "input_units" in watch.attrs:
        variables["jump"].attrs["units"] = watch.attrs["input_units"]
    attrs = {key: value for key, value in watch.attrs.items() if key != "buhda_state_format"}
    attrs |= {"each": 1, "method": "monitor"}
    changes = xr.Dataset(variables, watch.coords, attrs)
    return with_date_encoding(changes, changes)
